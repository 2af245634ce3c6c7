"""All of a member's state follows it: through analyses, failures and restarts."""

import sys
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr

import hpcpf
from tests.programs.cases import FORCING, prepare
from tests.support import run

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")

LEAPFROG = """
import shutil, sys, netCDF4
if sys.argv[1] == "file":
    shutil.copy("state.nc", "previous.nc")
with netCDF4.Dataset("state.nc", "a") as file:
    if sys.argv[1] == "variable":
        file.createVariable("previous", "f8", "x")[:] = file["u"][:]
    file["u"][:] += 1e-9
"""


@pytest.mark.parametrize("hidden", ["file", "variable"])
def test_members_are_not_rotated_away_from_state_that_a_program_adds(tmp_path, hidden):
    file = prepare(tmp_path)
    (tmp_path / "step.py").write_text(LEAPFROG)
    settings = {
        "model.command": [sys.executable, "{here}/step.py", hidden],
        "observations.error_std": 1e4,
        "observations.stride": 1,
        "filter.name": "auto",
        "filter.inflation": 1,
        "run.cycles": 1,
    }
    members = hpcpf.run(file, tmp_path / "run", settings).ensemble.u.values
    first = [xr.load_dataset(tmp_path / f"first/m{k}/state.nc").u for k in range(1, 6)]
    np.testing.assert_allclose(members, first, atol=1e-3)


@pytest.mark.parametrize("rerun", [False, True])
def test_a_lost_member_leaves_no_trace_in_a_window_or_the_past(tmp_path, rerun):
    """Its first state is all that differs between the two runs."""
    (tmp_path / "y.csv").write_text("time,x,value\n0.05,3,2\n0.1,9,1\n0.15,5,4\n0.2,20,0\n")
    settings = {
        "observations.file": tmp_path / "y.csv",
        "observations.asynchronous": True,
        "observations.every": 4,
        "model.min_members": 4,
        "model.retries": 0,
        "filter.name": "esmda",
        "filter.stages": 2,
        "filter.rerun": rerun,
        "run.cycles": 1,
    }
    found = []
    for shift in (0, 3):
        (home := tmp_path / str(shift)).mkdir()
        file = prepare(home)
        file.write_text(file.read_text().replace('truth = "first/truth"', ""))
        member = xr.load_dataset(path := home / "first/m2/state.nc")
        (member + shift).to_netcdf(path, format="NETCDF3_CLASSIC")
        (home / "2.1").write_text("fine fine crash")
        found.append(hpcpf.run(file, home / "run", settings))
    assert found[0].diagnostics.failed_particles == 1
    np.testing.assert_array_equal(found[0].ensemble.u, found[1].ensemble.u)
    np.testing.assert_array_equal(*(each.feedback.analysis_departure for each in found))


@dataclass
class Level:
    level: float = 0.0
    grid = hpcpf.Grid(1)

    def initial_state(self, rng):
        return np.zeros(1)

    def step(self, states, time):
        states[:] = self.level


@pytest.mark.parametrize(
    "method", [{"name": "etkf", "inflation": 1}, {"name": "bootstrap", "resample_below": 0}]
)
def test_a_run_from_anothers_ensemble_goes_on_from_its_parameters_and_weights(tmp_path, method):
    (tmp_path / "y.csv").write_text("time,x,value\n1,0,1.5\n2,0,0.5\n3,0,1.1\n4,0,2\n")
    tables = {
        "model": {"name": Level},
        "observations": {"file": tmp_path / "y.csv", "error_std": 1},
        "parameters": {"level": {"mean": 0, "std": 2}},
        "filter": method,
    }
    whole = hpcpf.run(tables, tmp_path / "whole").ensemble
    hpcpf.run(tables, tmp_path / "first", {"run.cycles": 2})
    later = {"ensemble.file": tmp_path / "first/ensemble.nc", "run.start_time": 2}
    (tmp_path / "y.csv").write_text("time,x,value\n3,0,1.1\n4,0,2\n")
    second = hpcpf.run(tables, tmp_path / "second", later).ensemble
    np.testing.assert_allclose(second.parameter_level, whole.parameter_level, atol=1e-9)
    np.testing.assert_allclose(second.log_weight, whole.log_weight, atol=1e-9)
    del tables["parameters"]
    unused = hpcpf.run(tables, tmp_path / "third", later).summary["warnings"]
    assert any("[parameters.level]" in warning for warning in unused)


def test_a_program_that_starts_from_a_runs_members_gets_their_parameters(tmp_path):
    file = prepare(tmp_path, forcing="{forcing}")
    run(tmp_path / "first-run", *FORCING, "run.cycles=1", preset=str(file))
    members = f"prior.members={tmp_path}/first-run/members/member_*"
    run(tmp_path / "next", *FORCING, members, "filter.name=none", "run.cycles=1", preset=str(file))
    left, taken = (hpcpf.open_run(tmp_path / name).ensemble for name in ("first-run", "next"))
    np.testing.assert_array_equal(taken.parameter_forcing, left.parameter_forcing)
