"""The three methods against quadrature."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import hpcpf
from hpcpf.diagnostics.mixing import effective_draws, r_hat
from hpcpf.fitting.fit import Fit
from hpcpf.fitting.plan import load_fit
from hpcpf.models.priors import Prior, Unknowns
from hpcpf.parallel.communicator import Communicator
from hpcpf.storage.folder import RunFolder
from tests.fitting import cases
from tests.series import nile

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")


def running_evidence(folder):
    return float(xr.load_dataset(folder / "posterior.nc", group="history")["log_evidence"][-1])


def test_the_quadrature_is_the_published_one():
    means, spreads, evidence = cases.posterior()
    np.testing.assert_allclose(
        [*means, *spreads, evidence], [44.22, 122.92, 16.37, 12.91, -635.915], atol=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pmmh", "smc2"])
def test_the_whole_nile_at_the_defaults(tmp_path, method):
    summary = hpcpf.fit(cases.experiment(tmp_path, method), tmp_path / "fit").summary
    cases.assert_posterior(summary)
    assert summary["warnings"] == []
    assert summary["log_evidence"] == (
        None if method == "pmmh" else pytest.approx(-635.915, abs=0.3)
    )


def test_pmmh_with_priors_that_are_cut_off_opens_in_arviz(tmp_path):
    tables = cases.experiment(tmp_path, "pmmh", years=12)
    tables["parameters"] = {
        "q": {"mean": 0, "std": 60, "minimum": 0},
        "r": {"distribution": "lognormal", "mean": 130, "std": 60, "minimum": 50, "maximum": 250},
    }
    fit = hpcpf.fit(tables, tmp_path / "fit", {"fit.iterations": 900, "fit.warm_up": 200})
    q, r = cases.GRID
    width = np.sqrt(np.log1p((60 / 130) ** 2))
    prior = stats.norm(0, 60).pdf(q) * stats.lognorm(width, scale=130 / np.exp(width**2 / 2)).pdf(r)
    cases.assert_posterior(fit.summary, 12, prior)
    with warnings.catch_warnings(action="ignore"):
        import arviz
    opened = arviz.from_netcdf(fit.path / "posterior.nc")
    assert opened.posterior["q"].shape == (4, 700)
    own = fit.summary["parameters"]["q"]
    assert float(arviz.rhat(opened)["q"]) == pytest.approx(own["r_hat"], abs=1e-9)
    assert float(arviz.ess(opened)["q"]) == pytest.approx(own["ess"], rel=0.03)


def test_smc2_with_an_error_that_is_a_key(tmp_path):
    fit = hpcpf.fit(
        cases.experiment(tmp_path, "smc2", nile.Level, 30), tmp_path / "fit", {"fit.samples": 500}
    )
    cases.assert_posterior(fit.summary, 30)
    assert fit.summary["log_evidence"] == pytest.approx(cases.posterior(30)[2], abs=0.3)
    assert running_evidence(fit.path) == pytest.approx(cases.posterior(30)[2], abs=0.3)


def test_smc2_tempers_a_cycle_that_says_much(tmp_path):
    """400 readings at once of one constant, whose prior is 2,000 times as wide as its posterior."""
    values = np.random.default_rng(0).normal(3, 1, 400)
    pd.DataFrame({"time": 1, "level": values}).to_csv(file := tmp_path / "many.csv", index=False)

    @dataclass
    class Constant:
        level: float = 0.0
        grid = nile.Level.grid

        def initialise(self, states, at):
            states[:] = self.level

        def simulate(self, states, at):
            pass

    settings = {"model.name": Constant, "filter.name": "bootstrap", "ensemble.size": 2}
    settings |= {"observations.file": file, "observations.error_std": 1, "fit.method": "smc2"}
    found = hpcpf.fit(
        {"parameters": {"level": {"mean": 0, "std": 100}}}, tmp_path / "fit", settings
    ).summary
    exact = stats.multivariate_normal(cov=np.eye(400) + 1e4).logpdf(values)
    assert found["log_evidence"] == pytest.approx(exact, abs=0.3)
    assert running_evidence(tmp_path / "fit") == pytest.approx(exact, abs=0.3)
    assert found["parameters"]["level"]["spread"] == pytest.approx(0.05, rel=0.1)


@dataclass
class Drop:
    """A known level, which drops once."""

    drop: float = 0.0
    year: float = 1900.0
    grid = nile.Level.grid

    def initialise(self, states, at):
        pass

    def simulate(self, states, at):
        states[:] = 1100 - self.drop * (at.time + 1 >= self.year)


@pytest.mark.parametrize("seed", range(3))
def test_smc2s_evidence_survives_a_late_surprise(tmp_path, seed):
    """Few samples have the year of the drop when it comes, which spoils the running estimate."""
    tables = cases.experiment(tmp_path, "smc2", nile.Level, 45) | {"model": {"name": Drop}}
    tables["parameters"] = {
        "drop": {"mean": 0, "std": 200},
        "year": {"distribution": "uniform", "minimum": 1871, "maximum": 1916},
    }
    settings = {"fit.samples": 100, "ensemble.size": 2, "observations.error_std": 130, "seed": seed}
    found = hpcpf.fit(tables, tmp_path / "fit", settings).summary
    each = [
        stats.multivariate_normal(cov=130**2 * np.eye(45) + 200**2 * np.outer(after, after)).logpdf(
            nile.FLOW[1:46] - 1100
        )
        for after in np.triu(np.ones((45, 45)))
    ]
    exact = np.logaddexp.reduce(each) - np.log(45)
    assert abs(found["log_evidence"] - exact) < 3 * found["log_evidence_error"] < 0.5


def test_smc2_says_when_its_evidence_has_no_standard_error(tmp_path):
    """The posterior is two narrow peaks, far apart."""

    class Even(Drop):
        def simulate(self, states, at):
            states[:] = abs(self.drop)

    tables = cases.experiment(tmp_path, "smc2", nile.Level, 1) | {"model": {"name": Even}}
    tables["parameters"] = {"drop": {"mean": 0, "std": 1000}}
    settings = {"fit.samples": 300, "ensemble.size": 2, "observations.error_std": 3}
    found = hpcpf.fit(tables, tmp_path / "fit", settings).summary
    assert found["log_evidence_error"] is None
    assert "no standard error" in found["warnings"][-1]
    exact = np.log(2) + stats.norm(0, 1000).logpdf(nile.FLOW[1])
    assert found["log_evidence"] == pytest.approx(exact, abs=1)


def test_smc2s_error_allows_for_a_narrow_peak_that_the_last_draws_miss(tmp_path):
    """It lies beside a wide one, and holds half of the posterior."""

    class Spiked(Drop):
        def simulate(self, states, at):
            wide = nile.FLOW[1] + np.hypot(3.72, self.drop - 2)
            states[:] = wide if self.drop > -1 else nile.FLOW[1] + 1000 * (self.drop + 2)

    tables = cases.experiment(tmp_path, "smc2", nile.Level, 1) | {"model": {"name": Spiked}}
    tables["parameters"] = {"drop": {"distribution": "uniform", "minimum": -5, "maximum": 5}}
    settings = {"fit.samples": 20, "ensemble.size": 2, "observations.error_std": 1}
    with Fit(
        load_fit(tables, "test", settings), Communicator(), RunFolder(tmp_path / "fit")
    ) as job:
        method = job.method
        drops = np.append(np.full(10, -2.0), np.random.default_rng(0).normal(2, 1, 10))
        method.free = method.unknowns.free(drops[:, None])
        method.totals = job.likelihoods.at(method.free)[:, None]
        assert method.outcome().facts["log_evidence_error"] is None


def test_if2_finds_the_maximum_and_the_profiles_interval(tmp_path):
    settings = {"fit.profiles": ["R"], "fit.chains": 2, "fit.iterations": 40}
    found = hpcpf.fit(cases.experiment(tmp_path, "if2"), tmp_path / "fit", settings).summary
    q, r = found["parameters"]["q"], found["parameters"]["r"]
    exact = cases.log_likelihood(q["best"], r["best"])
    assert exact > cases.surface().max() - 0.3
    assert abs(found["log_evidence"] - exact) < 4 * found["log_evidence_error"] < 0.8
    inside = cases.GRID[1][0, cases.surface().max(axis=0) > cases.surface().max() - 1.92]
    np.testing.assert_allclose([r["low"], r["high"]], inside[[0, -1]], atol=3)
    assert (found["swarm_of"], found["warnings"]) == ("particles", [])
    rerun = hpcpf.run(tmp_path / "fit/fitted.toml", tmp_path / "run")
    assert rerun.summary["log_evidence"] == pytest.approx(exact, abs=1)


@dataclass
class Line:
    level: float = 0.0
    slope: float = 0.0
    grid = nile.Level.grid

    def initialise(self, states, at):
        pass

    def simulate(self, states, at):
        states[:, 0] = at.parameters["level"] + at.parameters["slope"] * (at.time + 1)


def test_if2_cools_to_the_likelihoods_width_under_wide_bounds(tmp_path):
    times = np.arange(1, 13)
    values = np.random.default_rng(0).normal(2 + 0.02 * times**2, 0.5)
    pd.DataFrame({"time": times, "level": values}).to_csv(file := tmp_path / "y.csv", index=False)
    wide = {"distribution": "uniform", "minimum": -10, "maximum": 10}
    settings = {"model.name": Line, "filter.name": "bootstrap", "observations.file": file}
    settings |= {"observations.error_std": 0.5, "fit.method": "if2", "fit.profiles": ["level"]}
    found = hpcpf.fit(
        {"parameters": {"level": wide, "slope": wide}}, tmp_path / "fit", settings
    ).summary
    design = np.column_stack([np.ones(12), times])
    best, error = (
        np.linalg.lstsq(design, values)[0],
        0.5 * np.linalg.inv(design.T @ design)[0, 0] ** 0.5,
    )
    assert found["log_evidence"] > stats.norm(design @ best, 0.5).logpdf(values).sum() - 0.1
    ends = [found["parameters"]["level"][end] for end in ("low", "high")]
    np.testing.assert_allclose(ends, best[0] + error * np.array([-1.96, 1.96]), atol=0.15 * error)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"start": 240, "walk": 0.2}, "higher beside the best r"),
        ({"maximum": 100}, "the best r lies at or near a bound"),
    ],
)
def test_if2_warns_if_it_has_not_reached_the_top(tmp_path, keys, words):
    tables = cases.experiment(tmp_path, "if2")
    tables["parameters"] = {"r": cases.R | keys}
    settings = {"fit.chains": 1, "fit.iterations": 2, "fit.cooling": 1, "ensemble.size": 1000}
    warnings = hpcpf.fit(tables, tmp_path / "fit", settings).summary["warnings"]
    assert words in "".join(warnings)


def test_if2_fits_keys_under_a_kalman_filter(tmp_path):
    settings = {"filter.name": "kalman", "fit.chains": 1, "fit.iterations": 20, "fit.replicates": 2}
    found = hpcpf.fit(
        cases.experiment(tmp_path, "if2", nile.Still, 30), tmp_path / "fit", settings
    ).summary
    best = (own["best"] for own in found["parameters"].values())
    assert found["log_evidence"] == pytest.approx(cases.log_likelihood(*best, 30), abs=1e-8)
    assert found["log_evidence"] > cases.surface(30).max() - 0.3


def test_a_model_that_reads_its_own_options_is_still_fitted_right(tmp_path):
    class Late(cases.Noisy):
        def simulate(self, states, at):
            q = at.parameters["q"] if at.time < 1875 else self.q
            states[:, 0] += q * at.rng.standard_normal(len(states))

    settings = {"fit.chains": 1, "fit.iterations": 20, "ensemble.size": 500}
    found = hpcpf.fit(
        cases.experiment(tmp_path, "if2", Late, 40), tmp_path / "fit", settings
    ).summary
    best = (own["best"] for own in found["parameters"].values())
    assert cases.log_likelihood(*best, 40) > cases.surface(40).max() - 0.3
    assert "at.parameters" in found["warnings"][0]


@pytest.mark.parametrize("size", [2000, 2001])
@pytest.mark.parametrize("below", [1, 0.3])
def test_the_small_filter_and_the_engine_estimate_one_likelihood(tmp_path, size, below):
    """Two blocks are too many for the small one."""
    settings = {"ensemble.size": size, "ensemble.block": 2000, "filter.resample_below": below}
    settings |= {"fit.iterations": 0, "fit.chains": 1, "fit.replicates": 16}
    settings |= {"parameters.q.start": 30, 'parameters."observations.error_std".start': 90}
    found = hpcpf.fit(
        cases.experiment(tmp_path, "if2", nile.Level, 40), tmp_path / "fit", settings
    ).summary
    assert found["log_evidence"] == pytest.approx(cases.log_likelihood(30, 90, 40), abs=0.4)


@pytest.mark.parametrize(
    "keys",
    [
        {"mean": 1, "std": 2},
        {"mean": 1, "std": 2, "maximum": 1.5},
        {"mean": 1, "std": 2, "minimum": 0, "maximum": 9},
        {"distribution": "lognormal", "mean": 3, "std": 2, "minimum": 0},
        {"distribution": "log-uniform", "minimum": 0.1, "maximum": 9},
    ],
)
def test_a_priors_draws_have_its_density(keys):
    unknowns = Unknowns(
        {"x": Prior(**{k: v if k == "distribution" else float(v) for k, v in keys.items()})}, 1
    )
    free = np.linspace(-15, 15, 6001)
    cumulative = np.exp(unknowns.log_prior(free[:, None])).cumsum()
    draws = unknowns.draw(np.random.default_rng(0), 5000)[:, 0]
    assert (
        stats.kstest(draws, lambda x: np.interp(x, free, cumulative / cumulative[-1])).pvalue > 0.01
    )


def test_chains_that_differ_in_spread_alone_have_not_mixed():
    draws = np.random.default_rng(0).normal(0, [[1], [1], [1], [4]], (4, 500))
    assert r_hat(draws[:3]) < 1.01 < 1.1 < r_hat(draws)
    assert effective_draws(draws[:3].repeat(10, axis=1)) == pytest.approx(1500, rel=0.15)
