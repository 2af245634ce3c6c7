"""The Fortran snow model in drivers/snow, with few members."""

import runpy
import shutil
import subprocess

import numpy as np
import pytest
import xarray as xr

import hpcpf
from tests.support import ROOT

pytestmark = [
    pytest.mark.skipif(not shutil.which("gfortran"), reason="gfortran is not installed"),
    pytest.mark.filterwarnings("ignore:hpcpf"),
]
SEASON = {"observations.every": 273}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = shutil.copytree(ROOT / "drivers" / "snow", tmp_path_factory.mktemp("snow") / "copy")
    subprocess.run(["gfortran", "-o", "snow", "snow.f90"], cwd=folder, check=True, timeout=100)
    return folder


def run(home, name, settings):
    hpcpf.run(home / "experiment.toml", output=home / name, settings=settings)
    return home / name


def scores(home, folder):
    return runpy.run_path(str(home / "verify.py"))["scores"](folder)


def test_a_season_in_windows_is_the_programs_own(home):
    namelist = "&run start_file='first/start.txt' /\n&physics /\n"
    subprocess.run(["./snow"], input=namelist, text=True, cwd=home, check=True, timeout=100)
    still = {f"forcing.perturb.{key}": 1e-300 for key in ("snowfall.relative_std", "air.std")}
    out = run(home, "windows", still | {"ensemble.size": 2, "observations.every": 39})
    series, own = xr.load_dataset(out / "series.nc"), np.loadtxt(home / "out.txt")
    assert own[:, 4].max() > 300
    for column, name in enumerate(["depth", "swe", "runoff"], 3):
        assert np.array_equal(series[name][:, 0], own[:, column])


def test_the_batch_smoother_gains_snow_mass_from_depths(home):
    settings = SEASON | {"ensemble.size": 60}
    free = scores(home, run(home, "free", settings | {"filter.name": "none"}))
    settings |= {"observations.error_std": 1, "filter.resample_below": 0}
    assert scores(home, run(home, "batch", settings))["swe CRPS"] < 0.8 * free["swe CRPS"]


@pytest.mark.slow
def test_the_filter_gains_snow_mass_from_depths(home):
    settings = {"ensemble.size": 50}
    free = scores(home, run(home, "open", settings | SEASON | {"filter.name": "none"}))
    assert scores(home, run(home, "filter", settings))["swe CRPS"] < 0.6 * free["swe CRPS"]
