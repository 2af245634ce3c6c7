"""A refusal or a failure changes nothing that is stored, and what is accepted can finish."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest
import xarray as xr

import hpcpf
from tests.programs.cases import files_in, outcome, prepare

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")


@pytest.fixture
def finished(tmp_path):
    file = prepare(tmp_path, members=3)
    hpcpf.run(file, tmp_path / "run", {"run.cycles": 2})
    return file, tmp_path / "run"


def stored(folder):
    """All but what tells of a failure."""
    files = files_in(folder)
    return {name: files[name] for name in files if ".failed" not in name and ".log" not in name}


@pytest.mark.parametrize("change", [{"filter.inflation": 1.2}, {"run.cycles": 1}, {"seed": 5}])
def test_a_refused_resume_changes_no_file(finished, change):
    file, folder = finished
    before = files_in(folder)
    with pytest.raises(hpcpf.InputError):
        hpcpf.run(file, folder, change, resume=True)
    assert files_in(folder) == before


def test_a_resume_whose_program_fails_leaves_the_finished_run(finished):
    file, folder = finished
    before = stored(folder)
    (file.parent / "2.3").write_text("crash crash")
    with pytest.raises(hpcpf.RunError, match="the sea boiled"):
        hpcpf.run(file, folder, resume=True)
    assert stored(folder) == before
    hpcpf.run(file, folder, resume=True)
    hpcpf.run(file, folder.with_name("whole"))
    assert outcome(folder) == outcome(folder.with_name("whole"))


class Coast:
    """Its grid and its step come from outside the experiment's keys."""

    design: ClassVar[dict] = {}

    def __init__(self):
        land, spacing, self.dt = (self.design.get(key, 1) for key in ("land", "spacing", "dt"))
        values = np.where(np.arange(8) == land, np.nan, self.design.get("first", 3.0))
        self.first = xr.Dataset({"u": ("x", values)}, {"x": spacing * np.arange(8.0)})
        self.grid = hpcpf.describe(self.first, ["u"])

    def initial_state(self, rng):
        return self.first

    def step(self, states, time):
        return 0.9 * states


COAST = {
    "model": {"name": Coast},
    "observations": {"every": 1},
    "ensemble": {"size": 4},
    "filter": {"name": "etkf"},
}


@pytest.mark.parametrize(("key", "words"), [("land", "land"), ("spacing", "grid"), ("dt", "step")])
def test_a_resume_is_refused_if_the_states_would_mean_something_else(
    tmp_path, monkeypatch, key, words
):
    hpcpf.run(COAST, tmp_path, {"run.cycles": 2})
    before = files_in(tmp_path)
    monkeypatch.setattr(Coast, "design", {key: 2})
    with pytest.raises(hpcpf.InputError, match=words):
        hpcpf.run(COAST, tmp_path, {"run.cycles": 3}, resume=True)
    assert files_in(tmp_path) == before
    monkeypatch.setattr(Coast, "design", {"first": 4.0})
    assert hpcpf.run(COAST, tmp_path, {"run.cycles": 3}, resume=True).summary["cycles"] == 3


def test_too_many_observations_for_the_kalman_filter_are_refused_at_the_start(tmp_path):
    rows = ["1,3,0.5\n", *["2,4,0.5\n"] * 4097]
    (tmp_path / "many.csv").write_text("time,x,value\n" + "".join(rows))
    tables = {
        "model": {"name": "diagonal"},
        "observations": {"file": tmp_path / "many.csv", "error_std": 1},
        "filter": {"name": "kalman"},
    }
    with pytest.raises(hpcpf.InputError, match="at most 4,096 observations"):
        hpcpf.run(tables, tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("name", ["a/b", "time", ""])
def test_a_score_that_cannot_be_stored_is_refused_in_its_first_cycle(tmp_path, name):
    cycles = []

    @dataclass(frozen=True)
    class Noting(hpcpf.Filter):
        def analyse(self, ensemble, cycle):
            cycles.append(cycle.number)
            cycle.scores[name] = 1.0

    with pytest.raises(hpcpf.InputError, match="cannot hold"):
        hpcpf.run(COAST | {"filter": {"name": Noting}}, tmp_path)
    assert cycles == [1]
