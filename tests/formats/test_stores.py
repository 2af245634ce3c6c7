"""Zarr priors, written and read back by xarray, against the same members in NetCDF."""

import sys

import numpy as np
import pytest
import xarray as xr

from hpcpf.errors import InputError
from hpcpf.formats.netcdf import open_input
from hpcpf.storage.trees import checksum
from tests.formats.analysing import LAT, LON, analysed, described, status_of

zarr = pytest.importorskip("zarr")
pytest.importorskip("xarray", "2025.1")  # which makes the stores
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")

TABLE = "lat,lon,value,error_std\n12,25,281,0.3\n"
VALUES = 280 + np.random.default_rng(0).standard_normal((4, len(LAT), len(LON)))
VALUES[:, 0, 0] = np.nan
PRIOR = xr.Dataset(
    {
        "t": (("realization", "lat", "lon"), VALUES, {"units": "K", "actual_range": [0.0, 1.0]}),
        "other": (("lat", "lon"), VALUES[0] > 280),
    },
    {"lat": LAT, "lon": LON, "time": np.datetime64("2020-03-01T06", "ns"), "model": "ours"},
    {"history": {"made": ["here"]}},
)
PACKED = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 280.0, "_FillValue": -32767}


@pytest.mark.parametrize(
    ("version", "in_one_store", "encoding"),
    [
        (2, True, {"_FillValue": -9e9}),
        (3, True, PACKED),
        (2, False, PACKED),
        (3, False, {"_FillValue": -9e9}),
    ],
)
def test_the_analysis_is_that_of_the_same_members_in_netcdf(
    tmp_path, version, in_one_store, encoding
):
    PRIOR.drop_attrs(deep=False).assign(t=PRIOR.t).to_netcdf(
        tmp_path / "prior.nc", encoding={"t": encoding}
    )
    right = xr.load_dataset(*analysed(tmp_path, "prior.nc", TABLE, "right")).t
    members = [PRIOR] if in_one_store else [PRIOR.isel(realization=k) for k in range(4)]
    for k, member in enumerate(members):
        member.to_zarr(tmp_path / f"in/m{k}.zarr", zarr_format=version, encoding={"t": encoding})
    before = checksum(tmp_path / "in")

    written = analysed(tmp_path, "in/*.zarr", TABLE)
    if in_one_store:
        assert analysed(tmp_path, "in/m0.zarr/", TABLE) == written
    stores = [xr.open_zarr(path, chunks=None) for path in written]
    got = np.reshape([store.t for store in stores], VALUES.shape)
    assert np.nanmax(abs(got - VALUES)) > 0.1
    np.testing.assert_array_equal(got, right)
    assert stores[0].t.actual_range == pytest.approx(
        [np.nanmin(stores[0].t), np.nanmax(stores[0].t)]
    )
    assert stores[0].drop_vars("t").identical(members[0].drop_vars("t"))
    assert checksum(tmp_path / "in") == before
    assert not list((tmp_path / "out").glob(".*partial"))
    assert described(written[0], "t").clock.text(0).startswith("2020-03-01 6:00")


def test_no_input_is_changed(tmp_path, capsys):
    PRIOR.to_zarr(tmp_path / "real.zarr", zarr_format=2)
    (tmp_path / "linked.zarr").mkdir()
    for path in (tmp_path / "real.zarr").iterdir():
        (tmp_path / "linked.zarr" / path.name).symlink_to(path)
    before = checksum(tmp_path / "real.zarr")
    (written,) = analysed(tmp_path, "linked.zarr", TABLE)
    assert status_of(tmp_path, f"out/{written.name}", TABLE)
    assert "would replace the input" in capsys.readouterr().err
    assert status_of(tmp_path, "real.zarr", TABLE, "real.zarr/t")
    assert "within the input" in capsys.readouterr().err
    assert checksum(tmp_path / "real.zarr") == before


def test_a_folder_of_the_users_is_not_taken_for_an_old_member(tmp_path, capsys):
    for k in range(2):
        PRIOR.isel(realization=k).to_zarr(tmp_path / f"m{k}")
    (tmp_path / "out/m1/notes").mkdir(parents=True)
    assert status_of(tmp_path, "m?", TABLE)
    assert "would replace the folder" in capsys.readouterr().err
    assert (tmp_path / "out/m1/notes").exists()


def test_a_store_may_hold_the_grid(tmp_path):
    xr.Dataset({"t": (("realization", "y", "x"), VALUES)}).to_netcdf(tmp_path / "prior.nc")
    lon, lat = np.meshgrid(LON, LAT)
    xr.Dataset({"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}).to_zarr(tmp_path / "grid")
    assert analysed(tmp_path, "prior.nc", TABLE, more='grid_files = ["grid"]')


def test_zarrs_default_fill_value_is_a_number_like_any_other(tmp_path):
    group = zarr.open_group(tmp_path, mode="w", zarr_format=2)
    group.create_array("lat", data=LAT, attributes={"_ARRAY_DIMENSIONS": ["lat"]})
    with open_input(tmp_path) as store:
        assert store.variables["lat"].ncattrs() == []


def test_a_damaged_chunk_is_called_that(tmp_path, capsys):
    PRIOR.to_zarr(tmp_path / "prior.zarr", zarr_format=2)
    (tmp_path / "prior.zarr/t/0.0.0").write_bytes(b"not this chunk, nor any other one")
    assert status_of(tmp_path, "prior.zarr", TABLE)
    assert "seems damaged" in capsys.readouterr().err


def test_the_extra_is_named(tmp_path, monkeypatch):
    (tmp_path / "zarr.json").write_text("{}")
    monkeypatch.setitem(sys.modules, "zarr", None)
    with (
        pytest.raises(InputError, match=r'is Zarr.*pip install "\.\[zarr\]"'),
        open_input(tmp_path),
    ):
        pass
