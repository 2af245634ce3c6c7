import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import hpcpf
from hpcpf.models.sqg import SQG
from tests.support import results, run


@pytest.mark.skipif(
    "HPCPF_REFERENCE_DATA" not in os.environ, reason="HPCPF_REFERENCE_DATA is unset"
)
def test_a_forecast_matches_sqgturb(tmp_path):
    steps = xr.load_dataset(Path(os.environ["HPCPF_REFERENCE_DATA"], "sqg/nine_steps.nc"))
    xr.Dataset({"theta": steps.before.expand_dims(realization=1)}).to_netcdf(tmp_path / "first.nc")
    settings = {"ensemble": {"file": tmp_path / "first.nc", "size": 1}, "filter.name": "none"}
    done = hpcpf.run(
        "sqg-noisy", tmp_path / "out", settings | {"run.cycles": 1, "model.spin_up": 0}
    )
    np.testing.assert_allclose(done.ensemble.theta[0], steps.after, atol=5e-6)


def test_the_jet_is_approached_in_ten_days():
    states, model = np.zeros((1, 2 * 64 * 64)), SQG()
    model.leap(states, 72)
    wavenumber = 2 * np.pi / 2e7
    m = wavenumber * 0.01 * 1e4 / 1e-4
    q = -30 * m * np.cos(2 * np.pi * np.arange(64) / 64) / (2 * wavenumber * 1e4 * np.tanh(m / 2))
    expected = (1 - np.exp(-0.1)) * q * 1e-4 * 300 / 9.8
    np.testing.assert_allclose(
        states.reshape(2, 64, 64).mT, np.tile(expected, (2, 64, 1)), atol=1e-7
    )


@pytest.mark.mpi
def test_the_same_bits_on_any_ranks(groups, folder):
    small = "model.size=16", "model.spin_up=30", "observations.count=60", "ensemble.size=6"
    for comm in groups(1, 3, 4):
        run(folder / str(comm.size), *small, "run.cycles=2", preset="sqg-saturating", comm=comm)
    assert results(folder / "1") == results(folder / "3") == results(folder / "4")
