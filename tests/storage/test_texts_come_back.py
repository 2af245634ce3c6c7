"""Users' names, written into our tables and read again."""

import csv
import json

import numpy as np
import pytest
import xarray as xr
from netCDF4 import Dataset

import hpcpf
from tests.support import launch, sets

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")
TEXTS = ["NA", "nan", "None", "-30m", "=x", "'=x", "'a", " a,b ", "a\nb", "-1"]


@pytest.mark.parametrize("names", [TEXTS, ["007", "1e3"], ["true", "False"]])
def test_sets_keep_their_names(tmp_path, names):
    (tmp_path / "obs.csv").write_text("time,x,value\n0.05,0,1\n")
    each = [{"name": name, "file": tmp_path / "obs.csv"} for name in names]
    hpcpf.run("lorenz96-letkf", tmp_path, {"observations.sets": each, "run.burn_in": 0})
    assert hpcpf.open_run(tmp_path).feedback["set"].values.tolist() == names


class Named:
    grid = hpcpf.Grid(2, variables=("NA", "None", "nan"))

    def initial_state(self, rng):
        return np.zeros(6)

    def step(self, states, time):
        return states


def test_variables_keep_their_names_from_a_twin_to_the_feedback(tmp_path):
    tables = {"model": {"name": Named}, "filter": {"name": "etkf"}, "run": {"cycles": 1}}
    hpcpf.run(tables, tmp_path / "twin", {"output.observations": True})
    file = tmp_path / "twin/observations.csv"
    feedback = hpcpf.run(tables, tmp_path / "again", {"observations.file": file}).feedback
    assert feedback["variable"].values.tolist() == list(Named.grid.variables)
    assert set(feedback["status"].values) == {"used"}


def test_a_table_of_ours_is_read_as_observations_without_its_apostrophes(tmp_path):
    (tmp_path / "obs.csv").write_text("x,value,error_std,variable,format_version\n0,1,1,'-u,1\n")
    grid = hpcpf.Grid(2, variables=("-u", "v"))
    found = hpcpf.analyse(np.eye(4), grid, tmp_path / "obs.csv", "etkf")
    assert found.feedback["status"].tolist() == ["used"]


def test_a_sweep_keeps_its_values(tmp_path):
    names = ["007", "1_0", "nan"]
    varied = f"observations.name={','.join(map(json.dumps, names))}"
    short = sets("run.cycles=1", "run.burn_in=0")
    result = launch("sweep", "lorenz96-letkf", "-o", tmp_path, "--vary", varied, *short)
    assert result.returncode == 0, result.stderr
    with (tmp_path / "sweep.csv").open() as file:
        assert [row["observations.name"] for row in csv.DictReader(file)] == names
    assert xr.load_dataset(tmp_path / "sweep.nc").observations_name.values.tolist() == names
    with Dataset(tmp_path / "sweep.nc", "a") as file:  # as the releases stored them
        file["observations_name"][:] = np.array(["7", "10", "nan"], object)
    assert launch("plot", tmp_path).returncode == 0
    assert "<td>007</td>" in (tmp_path / "figures/report.html").read_text()
