"""`log_evidence`, against exact values."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hpcpf
from tests.series import nile
from tests.support import launch

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")
PUBLISHED = -632.545625


def evidence(tables, settings):
    with hpcpf.Assimilator(tables, {"output.scores": "none"} | settings) as job:
        for _ in job:
            pass
        return job.log_evidence


def test_the_dense_reference_has_the_published_figures():
    found, means, spreads = nile.kalman()
    assert found == pytest.approx(PUBLISHED, abs=1e-5)
    np.testing.assert_allclose(means[[0, 27, 28]], [1111.668, 999.585, 950.930], atol=1e-3)
    np.testing.assert_allclose(spreads[[0, 27, 99]], [63.499, 48.236, 63.499], atol=1e-3)


def test_the_kalman_filter_is_exact(tmp_path):
    tables = nile.experiment(tmp_path, nile.Still)
    assert evidence(tables, {"filter.name": "kalman"}) == pytest.approx(PUBLISHED, abs=1e-5)


@pytest.mark.parametrize(
    ("model", "name", "source"),
    [
        (nile.Level, "bootstrap", "weights"),
        (nile.OwnLikelihood, "bootstrap", "weights"),
        (nile.OwnLikelihood, "lpf-block", "weights by blocks"),
        (nile.Level, "enkf", "Gaussian"),
        (nile.Still, "optimal", "weights"),
        (nile.Still, "auxiliary", "weights"),
        (nile.Still, "wenkf", "weights"),
        (nile.Still, "guided", "weights"),
        (nile.Still, "relaxation", "weights"),
    ],
)
def test_the_nile(tmp_path, model, name, source):
    settings = {"filter.name": name, "run.burn_in": 10, "output.scores": "none"}
    if name == "enkf":
        settings |= {"filter.inflation": 1, "ensemble.size": 1000}
    done = hpcpf.run(nile.experiment(tmp_path, model), tmp_path / "run", settings)
    assert done.summary["log_evidence"] == pytest.approx(PUBLISHED, abs=0.6)
    assert done.summary["evidence_from"] == source
    assert float(done.diagnostics.log_evidence.sum()) == pytest.approx(done.summary["log_evidence"])


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (nile.Level, {"name": "bootstrap"}),
        (nile.Level, {"name": "bootstrap", "resample_below": 0.4}),
        (nile.Still, {"name": "optimal", "resample_below": 0.6}),
        (nile.Still, {"name": "auxiliary"}),
    ],
)
def test_the_evidence_itself_is_unbiased_with_few_particles(tmp_path, model, options):
    tables, exact = nile.experiment(tmp_path, model, years=8), nile.kalman(8)[0]
    settings = {"filter": options, "ensemble.size": 6}
    logs = np.array([evidence(tables, settings | {"seed": k}) for k in range(300)]) - exact
    assert abs(np.exp(logs).mean() - 1) < 3 * stats.sem(np.exp(logs))
    assert logs.mean() < -4 * stats.sem(logs)  # so the sample can tell a bias of this size


@dataclass
class Line:
    """Five places that do not move."""

    grid = hpcpf.Grid(5)

    def initial_state(self, rng):
        return np.zeros(5)

    def step(self, states, time):
        return states


@pytest.mark.parametrize(
    ("options", "length", "by_blocks"),
    [
        ({"name": "etkf"}, 0, False),
        ({"name": "etkf"}, 1.5, False),
        ({"name": "letkf", "radius": 1}, 0, True),
        ({"name": "letkf", "radius": 3}, 0, True),
    ],
)
@pytest.mark.parametrize("size", [4, 9])
def test_an_ensembles_gaussian_density(tmp_path, options, length, by_blocks, size):
    places, values = np.array([0, 1, 1, 3, 4, 4]), np.array([0.3, -1, 0.2, 0.5, 1.2, 0.8])
    places, values = (places[[0, 1, 3, 4]], values[:4]) if length else (places, values)
    pd.DataFrame({"time": 1, "x": places, "value": values}).to_csv(tmp_path / "y.csv", index=False)
    errors = {"error_kind": "exponential", "error_length": length} if length else {}
    tables = {
        "model": {"name": Line},
        "observations": {"file": tmp_path / "y.csv", "error_std": 0.7, **errors},
        "filter": options | {"inflation": 1.1},
        "ensemble": {"size": size, "initial_spread": 1},
    }
    with hpcpf.Assimilator(tables) as job:
        seen = job.states[:, places].copy()
        job.step()
        found = job.log_evidence
    apart = abs(places[:, None] - places)
    covariance = 1.1**2 * np.cov(seen.T) * (apart == 0 if by_blocks else 1)
    covariance += 0.7**2 * (np.exp(-apart / length) if length else np.eye(len(places)))
    assert found == pytest.approx(
        stats.multivariate_normal(seen.mean(0), covariance).logpdf(values)
    )


@pytest.mark.parametrize("options", [{"name": "auto"}, {"name": "etkf", "inflation": "auto"}])
def test_what_is_fitted_to_an_observation_does_not_flatter_it(tmp_path, options):
    tables = nile.experiment(tmp_path, years=1)
    tables["observations"]["file"].write_text("time,level\n1872,2120\n")
    exact = stats.norm(1120, np.sqrt(2 * nile.R**2 + nile.Q**2)).logpdf(2120)
    assert evidence(tables, {"filter": options, "ensemble.size": 500}) == pytest.approx(
        exact, rel=0.1
    )


def test_a_filter_without_an_estimate_gives_none(tmp_path):
    tables = nile.experiment(tmp_path, nile.Still, years=3)
    assert evidence(tables, {"filter.name": "ewpf", "ensemble.size": 20}) is None


def test_a_sweep_finds_the_walks_size_without_a_truth(tmp_path):
    nile.experiment(tmp_path)
    (tmp_path / "nile.toml").write_text(
        'model.name = "tests.series.nile:Level"\nrun.start_time = 1871\nensemble.size = 1000\n'
        f'filter.name = "bootstrap"\n'
        f'observations = {{file = "nile-99.csv", error_std = {nile.R}}}\n'
    )
    arguments = "--vary", "model.q=5,38,150", "--score", "log_evidence", "-o", "sweep"
    done = launch("sweep", "nile.toml", *arguments, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    ranked = [line.split()[0] for line in done.stdout.splitlines() if line.split()[:1]]
    assert next(word for word in ranked if word in ("5", "38", "150")) == "38", done.stdout
