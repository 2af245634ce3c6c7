"""Options, parameters, sets and variables whose names differ in case alone."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import hpcpf
from tests.support import launch

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")
CODE = """
import hpcpf, numpy as np
class Model:
    grid = hpcpf.Grid(1, variables=("T", "t", "u"))
    def __init__(self, K: float = 10.0, k: float = 0.1, Ra: float = 1.0, aB=0, Ab=0):
        self.values = K, k, Ra
    def initial_state(self, rng): return np.zeros(3)
    def step(self, states, time): states[:] = self.values
"""
REST = """
[ensemble]
size = 5
[observations]
every = 1
[run]
cycles = 1
[filter]
name = "none"
"""


@pytest.fixture(autouse=True)
def _beside_the_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.py").write_text(CODE)


def write(keys=""):
    Path("e.toml").write_text(f'[model]\nname = "m.py:Model"\n{keys}\n{REST}')
    return "e.toml"


def values(results):
    return [float(results.ensemble[name].mean()) for name in ("T", "t", "u")]


@pytest.mark.parametrize(
    ("keys", "settings", "right"),
    [
        ("", {}, [10, 0.1, 1]),
        ("K = 2", {}, [2, 0.1, 1]),
        ("K = 2\nk = 3\nRA = 4", {}, [2, 3, 4]),
        ("k = 3\nra = 4", {"Model.K": 2, "model.RA": 5}, [2, 3, 5]),
        ("", {"model": {"K": 2, "k": 3}}, [2, 3, 1]),
        ("ra = 4", ["model.ra=5", "model.RA=6", "model.ra=7", "model.K=2"], [2, 0.1, 7]),
        ("[parameters.K]\nmean = 12\nstd = 1e-6", {}, [12, 0.1, 1]),
        ("[parameters.Ra]\nmean = 3\nstd = 1e-6", {"parameters.RA.mean": 4}, [10, 0.1, 4]),
        (
            "[parameters.K]\nmean = 12\nstd = 1e-6\n[parameters.k]\nmean = 3\nstd = 1e-6",
            {"parameters.K.mean": 13},
            [13, 3, 1],
        ),
    ],
)
def test_each_option_gets_its_own_value_and_resumes(keys, settings, right):
    assert values(hpcpf.run(write(keys), "out", settings)) == pytest.approx(right, abs=1e-4)
    again = hpcpf.run("out/config.toml", "out", {"run.cycles": 2}, resume=True)
    assert values(again) == pytest.approx(right, abs=1e-4)


@pytest.mark.parametrize(
    ("keys", "settings"),
    [
        ("ab = 1", {}),
        ("ra = 1\nRA = 2", {}),
        ("", {"model.ra": 1, "model.RA": 2}),
        ("", {"observations.updates": ["T"], "filter.name": "letkf"}),
    ],
)
def test_a_true_clash_is_refused(keys, settings):
    with pytest.raises(hpcpf.InputError, match="case"):
        hpcpf.run(write(keys), "out", settings)


def test_a_twin_observes_the_variable_that_is_named():
    summary = hpcpf.run(write(), "out", {"observations.variables": ["T"]}).summary
    assert summary["observations"]["used"] == 1


def test_a_setting_reaches_the_set_that_is_named():
    Path("obs.csv").write_text("time,x,variable,value\n1,0,u,1\n")
    each = [{"name": name, "file": "obs.csv", "error_std": 1} for name in ("A", "a")]
    settings = {"observations.sets": each, "observations.sets.a.error_std": 2}
    assert hpcpf.run(write(), "out", settings).feedback.error_std.values.tolist() == [1, 2]


def test_a_sweep_varies_both():
    varied = "--vary", "model.K=2,3", "--vary", "model.k=4", "--vary", "model.Ra=5"
    result = launch("sweep", write(), "-o", "out", *varied)
    assert result.returncode == 0, result.stderr
    found = values(hpcpf.open_run("out/runs/model.K=3,model.k=4,model.ra=5,seed=1"))
    np.testing.assert_allclose(found, [3, 4, 5])
    assert xr.load_dataset("out/sweep.nc").model_K.values.tolist() == [2, 3]
