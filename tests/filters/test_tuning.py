"""An estimated inflation and radius, and the filter that uses both."""

import json

import numpy as np
import pytest
import xarray as xr

import hpcpf
from hpcpf.errors import InputError
from hpcpf.filters.needs import Need
from hpcpf.filters.registry import FILTERS
from hpcpf.filters.tuning.cross_validation import left_out_errors
from hpcpf.geometry.grid import Grid
from hpcpf.storage.estimates import read_estimates
from tests.filters.cases import analyse, options_of, plain, smooth_prior
from tests.states import analyse_in, smooth
from tests.support import choosing, contents, experiment, observe, run, torus

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")
L96 = "ensemble.size=20", "run.cycles=300", "run.burn_in=100", "ensemble.initial_spread=1"


def lorenz96(folder, *settings):
    return run(folder, *L96, *settings, preset="lorenz96-letkf")


def fields(rng, count, size, length):
    """Rows of a periodic Gaussian field with the variance 1."""
    shape = np.exp(-((2 * np.pi * np.fft.fftfreq(size) * length) ** 2) / 4)
    shape /= np.sqrt(np.mean(shape**2))
    return np.fft.ifft(np.fft.fft(rng.standard_normal((count, size))) * shape).real


def table_of(truth, points, std, rng):
    values = truth[points] + std * rng.standard_normal(len(points))
    return {"x": points.astype(float), "value": values, "error_std": std}


def test_the_closed_form_is_the_error_of_leaving_each_member_out():
    rng, count, found, slow = np.random.default_rng(0), 30, [], []
    weights = np.linspace(1, 0.1, 10)
    for _ in range(60):
        states = fields(rng, count, 64, 3)
        x, y = states[:, 1], states[:, 0:20:2] / 0.5
        spread = (y - y.mean(axis=0)).T / np.sqrt(count - 1)
        error = left_out_errors(x - x.mean(), spread, weights[None], lambda tapers, _: tapers)
        found.append(np.exp(error[0]) * x.var(ddof=1))
        for k in range(count):
            others = np.arange(count) != k
            c = np.cov(x[others], y[others].T)
            gain = np.linalg.solve(c[1:, 1:] + np.diag(1 / weights), c[0, 1:])
            miss = x[others].mean() + gain @ (y[k] - y[others].mean(axis=0)) - x[k]
            slow.append(miss**2 + gain @ gain)
    assert np.mean(found) == pytest.approx(np.mean(slow), rel=0.06)


@pytest.mark.parametrize(("count", "length", "stride"), [(8, 2, 1), (40, 2, 2), (20, 15, 5)])
def test_the_radius_is_nearly_as_good_as_the_best_for_the_truth(count, length, stride):
    rng, grid = np.random.default_rng(0), torus(4000)
    truth, *prior = fields(rng, 1 + count, 4000, length)
    table = table_of(truth, np.arange(0, 4000, stride), 0.5, rng)

    def error(radius):
        method = {"name": "letkf", "inflation": 1, "radius": radius}
        return (
            hpcpf.analyse(np.array(prior), grid, table, method).states.mean(axis=0) - truth
        ).std()

    errors = [error(radius) for radius in (2, 4, 8, 16, 32, 64, 128, 256)]
    assert error("auto") < 1.06 * min(errors) < 0.8 * max(errors)


def test_inflation_finds_where_the_spread_is_too_small_and_fades_with_the_observations():
    rng, grid, estimates = np.random.default_rng(0), torus(600), None
    size = np.where((np.arange(600) >= 100) & (np.arange(600) < 300), 2.0, 1.0)

    def factors(points):
        nonlocal estimates
        for _ in range(40):
            truth, *prior = fields(rng, 31, 600, 1)
            table, method = (
                table_of(size * truth, points, 0.5, rng),
                {"name": "letkf", "radius": 40},
            )
            method |= {"inflation": "auto", "block": 8}
            estimates = hpcpf.analyse(
                np.array(prior), grid, table, method, estimates=estimates
            ).estimates
        return np.exp(estimates["log_inflation"] / 2)

    found = factors(np.arange(600))
    assert found[150:250].mean() == pytest.approx(1.8, abs=0.3)
    assert found[380:580].mean() == pytest.approx(1, abs=0.2)
    assert factors(np.arange(400, 600))[150:250].max() < 1.05


def test_a_variable_that_nothing_tells_of_is_not_inflated_without_end():
    rng, grid = np.random.default_rng(0), Grid(100, periodic=True, variables=("u", "other"))
    other, estimates = fields(rng, 40, 100, 2), None
    for _ in range(25):
        truth, *prior = fields(rng, 41, 100, 2)
        table = table_of(3 * truth, np.arange(100), 1, rng) | {"variable": ["u"] * 100}
        done = hpcpf.analyse(np.hstack([prior, other]), grid, table, "auto", estimates=estimates)
        other, estimates = done.states[:, 100:], done.estimates
    assert np.exp(estimates["log_inflation"][:100].mean() / 2) > 2
    assert other.std(axis=0).mean() < 1


def test_estimates_pass_from_one_analysis_of_files_to_the_next(tmp_path):
    axes = {"lat": np.arange(-40.0, 41, 10), "lon": np.arange(0.0, 360, 20)}
    values = smooth(axes["lat"][:, None], axes["lon"])
    xr.Dataset({"f": (("realization", *axes), values)}, axes).to_netcdf(tmp_path / "prior.nc")
    size = 2 * values.std(axis=0).mean()
    rows = [
        {"lat": lat, "lon": lon, "value": mean + size, "error_std": size / 4}
        for lat, lon, mean in zip(
            [0] * 9, axes["lon"][::2], values.mean(axis=0)[4, ::2], strict=True
        )
    ]
    prior, factors = {"files": "prior.nc", "variables": ["f"]}, []
    for more in ({}, {}, {"estimates": "out/estimates.nc"}):
        summary = analyse_in(tmp_path, prior | more, rows, name="auto").summary
        factors.append(summary["inflation"])
    assert factors[0] == factors[1] < factors[2]
    assert summary["radius"] > 1000
    assert not summary["warnings"]
    with pytest.raises(InputError, match="does not exist"):
        analyse_in(tmp_path, prior | {"estimates": "none.nc"}, rows, name="auto")
    keys = {"observations": {"error_scale": "auto"}, "name": "etkf", "out": "plain"}
    handed_on = analyse_in(tmp_path, prior, rows, **keys).estimates["error_records"]
    assert np.array_equal(
        read_estimates(tmp_path / "plain/estimates.nc")["error_records"], handed_on
    )
    with pytest.raises(InputError, match="do not fit"):
        hpcpf.analyse(
            np.eye(3),
            torus(3),
            {"x": [0], "value": [1], "error_std": 1},
            "auto",
            estimates={"log_inflation": [1]},
        )


@pytest.mark.parametrize("name", [n for n in FILTERS if "inflation" in options_of(n)])
def test_every_filter_takes_auto_or_says_why_not(tmp_path, name):
    settings = [f"filter.{key}=auto" for key in {"radius", "inflation"} & options_of(name)]
    if Need.ADJOINT in FILTERS[name].needs:
        with pytest.raises(InputError, match=r'filter.\w+ .*"auto"'):
            experiment(*choosing(name), *settings)
        return
    summary = run(
        tmp_path,
        *L96,
        "run.cycles=3",
        "run.burn_in=0",
        f"filter.name={name}",
        *settings,
        preset="lorenz96-letkf",
    )
    assert summary["residual_rms"] < summary["innovation_rms"]
    assert summary["inflation"] >= 1
    assert 'inflation = "auto"' in (tmp_path / "config.toml").read_text()


@pytest.mark.parametrize("name", ["letkf", "eakf"])
@pytest.mark.slow
def test_auto_options_save_a_filter_that_forgets_the_model_error(tmp_path, name):
    case = "truth_model_error.kind=white", "truth_model_error.std=1", f"filter.name={name}"
    assert lorenz96(tmp_path / "fixed", *case)["rmse"] > 1.2
    summary = lorenz96(tmp_path / "auto", *case, "filter.inflation=auto", "filter.radius=auto")
    assert summary["rmse"] < 0.62


def test_relaxation_to_prior_perturbations():
    prior, seen = smooth_prior(torus(30), 8), observe(torus(30), [3, 9, 20], [1, 2, 3], 0.5)
    bare, relaxed = (analyse(plain("letkf", rtpp=r), prior, seen)[0] for r in (0, 0.6))
    expected = bare + 0.6 * (prior - prior.mean(axis=0) - bare + bare.mean(axis=0))
    np.testing.assert_allclose(relaxed, expected)


def test_auto_on_the_standard_twin_and_on_the_arctan_benchmark(tmp_path):
    summary = lorenz96(tmp_path / "plain", "filter.name=auto")
    assert summary["rmse"] < 0.23
    assert summary["method"] == "LETKF"
    summary = run(tmp_path / "arctan", preset="lorenz96-arctan")
    assert summary["rmse"] < 0.06
    assert (summary["method"], summary["warnings"]) == ("LETKF on pseudo-observations", [])


class Mean:
    def predict(self, states, points):
        return (points.sample(states) + points.sample(np.roll(states, 1, axis=1))) / 2


@pytest.mark.parametrize(
    "keys",
    [{"operator": Mean}, {"error_kind": "exponential", "error_length": 2}],
    ids=["many points", "correlated"],
)
def test_auto_takes_what_adaptive_refuses(tmp_path, keys):
    settings = {"observations": keys, "filter.name": "auto", "ensemble.size": 20}
    summary = hpcpf.run(
        "lorenz96-letkf", tmp_path, settings | {"run": {"cycles": 200, "burn_in": 50}}
    ).summary
    assert summary["rmse"] < 0.35


@pytest.mark.mpi
def test_auto_has_the_same_bits_on_any_ranks_and_resumed(groups, folder):
    case = "filter.name=auto", "observations.operator=abs", "truth_model_error.std=0.2"
    for comm in groups(1):
        run(folder / "whole", *case, "run.cycles=7", comm=comm)
    for comm in groups(5, 2):
        cycles = 3 if comm.size == 5 else 7
        run(folder / "cut", *case, f"run.cycles={cycles}", comm=comm, resume=cycles == 7)
    assert contents(folder / "cut") == contents(folder / "whole")
    assert json.loads((folder / "cut/summary.json").read_text())["inflation"] > 1.02


def test_auto_meets_a_precise_observation_between_its_analyses():
    prior = fields(np.random.default_rng(0), 60, 40, 8)
    table = {"x": [11], "value": [0.7], "error_std": 0.001}
    after = hpcpf.analyse(prior, torus(40), table, "auto").states[:, 11]
    assert after.mean() == pytest.approx(0.7, abs=1e-4)
    assert after.std() == pytest.approx(0.001, rel=0.1)


def test_estimates_of_another_grid_or_kind_are_refused():
    prior, table = smooth_prior(torus(12), 8), {"x": [3], "value": [2], "error_std": 1}
    last = hpcpf.analyse(prior, torus(12), table, "auto")
    wider = Grid(12, ["x"], coordinates={"x": 2 * np.arange(12.0)})
    for grid, estimates in ((wider, last.estimates), (torus(12), last), (torus(12), "none.nc")):
        with pytest.raises(InputError, match="estimates"):
            hpcpf.analyse(prior, grid, table, "auto", estimates=estimates)
