"""What one feature does must not bend another's scores or results."""

import csv

import numpy as np
import pytest

import hpcpf
from hpcpf.filters.local import crowding
from tests.release import own
from tests.support import launch, sets

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")

RING = hpcpf.Grid(12, periodic=True)
PRIOR = np.random.default_rng(0).standard_normal((8, 12))


def test_a_withheld_observation_counts_however_badly_it_fits():
    places = np.arange(60) % 12
    table = {"x": places, "value": np.where(places < 6, 50.0, 0.0), "error_std": 1}
    settings = {"observations.withhold": 0.5, "observations.gross_error": 4}
    done = hpcpf.analyse(PRIOR, RING, table, "etkf", settings)
    status = np.array(done.feedback["status"])
    assert set(status[places < 6]) == {"withheld", "gross_error"}
    misses = (table["value"] - PRIOR.mean(axis=0)[places])[status == "withheld"]
    assert done.summary["forecast_withheld_rms"] == pytest.approx(np.sqrt(np.mean(misses**2)))


def test_a_sweep_does_not_favour_the_setting_that_rejects_most(tmp_path):
    quick = {"run.cycles": 60, "run.burn_in": 0, "output.fields_every": 0}
    hpcpf.run("lorenz96-letkf", tmp_path / "twin", quick | {"output.observations": True})
    with open(tmp_path / "twin/observations.csv") as file:
        rows = [f"{row['time']},{row['x']},{row['value']}\n" for row in csv.DictReader(file)]
    (tmp_path / "y.csv").write_text("time,x,value\n" + "".join(rows))
    keys = quick | {"observations.file": tmp_path / "y.csv", "observations.gross_error": 3}
    done = launch(
        *("sweep", "lorenz96-letkf", "-o", tmp_path / "sweep"),
        *("--vary", "observations.error_std=0.05,1"),
        *sets(*(f"{key}={value}" for key, value in keys.items())),
    )
    assert done.returncode == 0, done.stderr
    with open(tmp_path / "sweep/sweep.csv") as file:
        strict, right = csv.DictReader(file)
    assert float(strict["innovation_rms_mean"]) < float(right["innovation_rms_mean"])
    assert (right["verdict"], strict["verdict"] == "best") == ("best", False)


@pytest.mark.parametrize("method", [own.Moments, own.Wrapped, own.LocalMoments])
def test_the_ess_of_a_users_transform_is_that_of_its_weights(method):
    """They temper their weights to an ESS of half the ensemble."""
    table = {"x": np.arange(12), "value": np.zeros(12), "error_std": 0.1}
    assert hpcpf.analyse(PRIOR, RING, table, method).summary["ess"] == pytest.approx(4, abs=0.2)


def test_a_users_transform_sees_parameters_with_a_spread_near_1(tmp_path):
    spreads = []

    class Looking(hpcpf.Transform):
        def transform(self, evidence, values):
            spreads.extend(values.std(axis=2, ddof=1).ravel())
            return values

    tables = {
        "model": {"name": "lorenz96"},
        "observations": {"every": 1},
        "ensemble": {"initial_spread": 1},
        "parameters": {"forcing": {"mean": 8, "std": 1e-7}},
        "filter": {"name": Looking},
    }
    with hpcpf.Assimilator(tables) as job:
        job.step()
    assert min(spreads) > 0.3


def test_supplied_predictions_skip_the_operator_of_other_sets(tmp_path):
    names = [f"predicted_{k + 1}" for k in range(8)]
    with open(tmp_path / "supplied.csv", "w") as file:
        csv.writer(file).writerows([["x", "value", *names], [2, 1.5, *PRIOR[:, 2] ** 2]])
    (tmp_path / "plain.csv").write_text("x,value\n7,0.5\n")
    (tmp_path / "both.csv").write_text("x,value\n2,1.5\n7,0.5\n")
    keys = {"observations.operator": "square", "observations.error_std": 0.5, "filter.inflation": 1}
    expected = hpcpf.analyse(PRIOR, RING, tmp_path / "both.csv", "etkf", keys)
    keys["observations.sets"] = [
        {"file": str(tmp_path / name)} for name in ("supplied.csv", "plain.csv")
    ]
    found = hpcpf.analyse(PRIOR, RING, tmp_path / "plain.csv", "etkf", keys)
    np.testing.assert_allclose(found.states, expected.states, atol=1e-12)


def test_crowded_predictions_share_sites_and_give_the_same_state(monkeypatch):
    rng = np.random.default_rng(1)
    places = rng.uniform(0, 12, 3000)
    predicted = [np.interp(places, range(12), row, period=12) for row in PRIOR]
    table = {"x": places, "value": rng.standard_normal(3000), "error_std": 20}
    table |= {f"predicted_{k + 1}": row for k, row in enumerate(predicted)}
    sites, analyse = [], hpcpf.filters.kalman.etkf.LETKF.transform

    def counting(self, evidence, values):
        sites.append(len(values))
        return analyse(self, evidence, values)

    monkeypatch.setattr(hpcpf.filters.kalman.etkf.LETKF, "transform", counting)
    shared = hpcpf.analyse(PRIOR, RING, table, {"name": "letkf", "radius": 5})
    assert sum(sites) < 200
    monkeypatch.setattr(crowding, "_MOST_SITES", 10**6)
    apart = hpcpf.analyse(PRIOR, RING, table, {"name": "letkf", "radius": 5})
    assert sum(sites) > 3000
    np.testing.assert_allclose(shared.states, apart.states, atol=1e-12)
    np.testing.assert_allclose(
        shared.feedback["analysis_departure"], apart.feedback["analysis_departure"], atol=0.1
    )


def test_a_run_without_scores_opens_resumes_and_is_drawn(tmp_path):
    settings = {"run.burn_in": 0, "output.scores": "none"}
    hpcpf.run("lorenz96-letkf", tmp_path, settings | {"run.cycles": 2})
    done = hpcpf.run("lorenz96-letkf", tmp_path, settings | {"run.cycles": 3}, resume=True)
    assert (done.summary["cycles"], done.summary["lost_cycles"]) == (3, None)
    drawn = launch("plot", tmp_path)
    assert drawn.returncode == 0, drawn.stderr
