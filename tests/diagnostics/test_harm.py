"""The warnings that the analyses do harm, on models whose truth says whether they do."""

import numpy as np
import pytest

import hpcpf
from hpcpf.geometry.grid import Grid
from tests.filters.test_tuning import fields, table_of
from tests.support import contents, run, torus

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")


class Pair:
    """Two variables that have nothing to do with each other. Model error drives both from rest."""

    grid = Grid(24, periodic=True, variables=("u", "other"))
    factor = 0.95

    def initial_state(self, rng):
        return np.zeros(48)

    def step(self, states, time):
        states *= self.factor


class Growing(Pair):
    factor = 1.1


def twin(folder, model=Pair, more=None, **method):
    tables = {
        "seed": 21,
        "model": {"name": model},
        "model_error": {"kind": "white", "std": 0.3},
        "ensemble": {"size": 20, "initial_spread": 1e-3},
        "observations": {"variables": ["u"], "every": 1, "stride": 1, "error_std": 0.5},
        "filter": {"name": "letkf", "radius": 2} | method,
        "run": {"cycles": 50},
        "output": {"fields_every": 0},
    }
    return hpcpf.run(tables, folder, more or {}).summary


def harms(summary):
    return [warning for warning in summary["warnings"] if " harm" in warning]


def test_a_spread_that_inflation_blows_up_is_named_once(tmp_path):
    summary = twin(tmp_path / "fixed", inflation=1.15)
    assert summary["variables"]["other"]["spread"] > 5 * 0.3 / np.sqrt(1 - 0.95**2)
    assert ["spread of 'other'" in warning for warning in harms(summary)] == [True]
    assert not harms(twin(tmp_path / "quiet", more={"output.scores": "none"}, inflation=1.15))


@pytest.mark.parametrize(("model", "inflation"), [(Pair, 1.02), (Pair, "auto"), (Growing, 1.01)])
def test_a_spread_that_the_model_makes_is_no_harm(tmp_path, model, inflation):
    assert not harms(twin(tmp_path, model, inflation=inflation))


@pytest.mark.parametrize(("radius", "harmful"), [(4, False), (150, True)])
def test_withheld_observations_show_a_radius_that_is_far_too_long(radius, harmful):
    rng, method = np.random.default_rng(21), {"name": "letkf", "radius": radius, "inflation": 1}
    truth, *prior = fields(rng, 11, 4000, 0.5)
    table = table_of(truth, np.arange(4000), 0.1, rng)
    done = hpcpf.analyse(
        np.array(prior), torus(4000), table, method, {"observations.withhold": 0.9}
    )
    worse = (done.states.mean(axis=0) - truth).std() / (np.mean(prior, axis=0) - truth).std()
    assert (worse > 1.1) == harmful
    assert ["of 'u'" in warning for warning in harms(done.summary)] == [True] * harmful


def test_one_unlucky_observation_is_no_harm():
    prior = np.outer(np.arange(-5.0, 6), np.ones(400))
    table = {"x": np.arange(400.0), "value": 9.0 * (np.arange(400) == 0), "error_std": 1}
    table["withheld"] = (np.arange(400) > 0).astype(int)
    summary = hpcpf.analyse(prior, torus(400), table, "etkf").summary
    assert summary["withheld_rms"] > 5
    assert not harms(summary)


@pytest.mark.mpi
def test_the_records_are_the_same_on_any_ranks_and_resumed(groups, folder):
    case = (
        *("model.name=tests.diagnostics.test_harm:Pair", "observations.variables=['u']"),
        *("model_error.kind=white", "model_error.std=0.3", "observations.error_std=0.5"),
        *("observations.withhold=0.3", "variables.other.minimum=-30", "filter.radius=2"),
        *("filter.name=letkf", "ensemble.size=10", "output.fields_every=10", "run.burn_in=0"),
    )
    for inflation in ("1.3", "auto"):
        own = (*case, f"filter.inflation={inflation}", "truth_model_error.std=1")
        whole, cut = folder / f"whole{inflation}", folder / f"cut{inflation}"
        for comm in groups(1):
            run(whole, *own, "run.cycles=20", comm=comm, preset="lorenz96-letkf")
        for comm in groups(3, 2):
            cycles = 5 if comm.size == 3 else 20
            resume, length = cycles == 20, f"run.cycles={cycles}"
            run(cut, *own, length, comm=comm, resume=resume, preset="lorenz96-letkf")
        assert contents(cut) == contents(whole)
        assert len(harms(contents(whole)["summary"])) == (inflation != "auto")
