"""Companions follow in the record that is analysed, and in their own units."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.formats.states.members import MemberFiles
from hpcpf.formats.states.restarts import Restart
from hpcpf.formats.states.settings import PriorSettings
from hpcpf.parallel.communicator import Communicator
from tests.formats.states.restart_files import analysed, dataset, nemo, noise, seen, wrf


def newest_first():
    members = wrf(0)
    for name in ("T", "THM"):
        members[name] = members[name].expand_dims(Time=2, axis=1).copy()
    return members.assign(Times=("Time", [b"2020-01-01_06:00:00", b"2020-01-01_00:00:00"]))


@pytest.mark.parametrize("form", ["files", "one file", "dataset"])
def test_the_latest_record_s_companions(tmp_path, form):
    before, rows = newest_first(), [seen("T", 2, level=1)]
    after, _ = analysed(tmp_path, before, ["T"], rows, form, {"record": "latest"})
    assert abs(after.THM - before.THM)[:, 0].max() > 0.3
    assert_allclose(after.THM, after["T"], atol=1e-4)
    assert_array_equal(after.THM[:, 1], before.THM[:, 1])


def test_the_latest_record_of_a_program_s_restart(tmp_path):
    before, paths = newest_first(), [[tmp_path / f"{k}.nc"] for k in range(2)]
    for k, (path,) in enumerate(paths):
        before.isel(realization=k).to_netcdf(path)
    settings = PriorSettings(files=(str(tmp_path / "*.nc"),), variables=("T",), record="latest")
    files = MemberFiles(settings, {})
    layout = files.read(Ensemble(Communicator(), 2, files.layout.state_size))
    restart = Restart(layout, settings, {}, files.revision)
    restart.write(paths[0], restart.read(paths[0]) + 1, {})
    change = xr.load_dataset(paths[0][0]).THM - before.THM[0]
    assert_allclose(change.mean(change.dims[1:]), [1, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("h", "sfc", "factor"),
    [("kg m-2", "meter", 1 / 1035), ("kg m-2", "kg m-2", 1), ("m", "cm", 100), ("m", "", 1)],
)
def test_mom6_s_sea_level(tmp_path, h, sfc, factor):
    fields = {"Temp": noise(3), "h": 100 + noise(3), "sfc": noise()}
    before = dataset(("Layer", "lath", "lonh"), fields)
    before.h.attrs["units"], before.sfc.attrs["units"] = h, sfc
    rows = [seen("Temp", 2, level=1)]
    after, warnings = analysed(tmp_path, before, ["Temp", "h"], rows, "dataset")
    total = (after.h - before.h).sum("Layer")
    assert abs(total).max() > 0.3
    assert not warnings
    assert_allclose(after.sfc - before.sfc, factor * total, atol=1e-10)


def two_levels(tmp_path, now, earlier, offset=0.0):
    before = nemo(tn=10 + noise(3), tb=10 + offset + noise(3))
    before.tn.attrs["units"], before.tb.attrs["units"] = now, earlier
    return before, *analysed(tmp_path, before, ["tn"], [seen("tn", 12, level=1)], "dataset")


def test_a_time_level_in_other_units(tmp_path):
    before, after, _ = two_levels(tmp_path, "degC", "K", 273.15)
    assert abs(after.tn - before.tn).max() > 0.3
    assert_allclose(after.tb, after.tn + 273.15)
    before, after, _ = two_levels(tmp_path, "degC", "degF")
    assert_allclose(after.tb - before.tb, 1.8 * (after.tn - before.tn), atol=1e-10)


def test_a_companion_in_unlike_units_is_named(tmp_path):
    before, after, warnings = two_levels(tmp_path, "degC", "J m-3")
    assert np.array_equal(after.tb, before.tb)
    assert "it is in J m-3, and that in degC" in warnings[0]
