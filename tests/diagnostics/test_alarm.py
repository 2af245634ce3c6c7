"""The alarm, on twins whose truth says whether the filter is lost."""

import numpy as np
import pytest

import hpcpf
from tests.filters.cases import smooth_prior
from tests.support import run, torus

L96 = "run.cycles=150", "run.burn_in=0", "ensemble.size=20", "filter.name=letkf"
OPERATORS = [
    [],
    ["observations.error_kind=laplace"],
    ["observations.operator=abs"],
    ["observations.operator=arctan", "observations.error_std=0.05"],
    ["observations.gross_error=3"],
]


@pytest.mark.parametrize("case", OPERATORS, ids=str)
def test_it_sounds_once_for_a_lost_filter_and_not_for_a_sound_one(tmp_path, case):
    sound = run(tmp_path / "sound", *L96, *case, "filter.inflation=1.06", preset="lorenz96-letkf")
    assert sound["rmse"] < 1.5 * sound["spread"]
    assert (sound["lost_cycles"], sound["warnings"]) == (0, [])
    lost = run(tmp_path / "lost", *L96, *case, "filter.inflation=0.8", preset="lorenz96-letkf")
    assert lost["rmse"] > 10 * lost["spread"]
    assert lost["lost_cycles"] > 25
    assert ["lost track" in warning for warning in lost["warnings"]] == [True]


class Drifting:
    grid = torus(64, 64)

    def initial_state(self, rng):
        return np.zeros(64 * 64)

    def step(self, states, time):
        pass


@pytest.mark.filterwarnings("ignore:hpcpf")
def test_a_part_of_the_domain_is_named(tmp_path):
    y, x = np.indices((32, 32)).reshape(2, -1) * 2
    values = np.random.default_rng(0).standard_normal((4, 1024)) + 9 * ((y >= 48) & (x < 16))
    rows = [f"{t + 1},{y[k]},{x[k]},{value}" for (t, k), value in np.ndenumerate(values)]
    (tmp_path / "obs.csv").write_text("\n".join(["time,y,x,value", *rows]))
    tables = {"model": {"name": Drifting}, "filter": {"name": "none"}, "ensemble": {"size": 4}}
    tables["observations"] = {"file": tmp_path / "obs.csv", "error_std": 1}
    summary = hpcpf.run(tables, tmp_path / "out").summary
    assert summary["lost_cycles"] == 2
    assert "lost track near y = 48, x = 0 by cycle 3" in summary["warnings"][0]


@pytest.mark.filterwarnings("ignore:hpcpf")
@pytest.mark.parametrize(("offset", "lost"), [(0, 0), (5, 1)])
def test_a_single_analysis(offset, lost):
    states = smooth_prior(torus(80), 21)
    table = {"x": np.arange(80.0), "value": states[0] + offset, "error_std": 0.2}
    summary = hpcpf.analyse(states[1:], torus(80), table, "letkf").summary
    assert summary["lost_cycles"] == len(summary["warnings"]) == lost
