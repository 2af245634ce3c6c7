"""A file that is not read is called what it is."""

import gzip

import pytest
import xarray as xr

from hpcpf.errors import InputError
from hpcpf.formats.netcdf import open_input
from hpcpf.formats.paths import expand


def problem(path, action=lambda file: None):
    with pytest.raises(InputError) as caught, open_input(path) as file:
        action(file)
    return str(caught.value).replace(str(path), "")


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("f.nc", b"", "empty"),
        ("f.nc", b"\x0e\x03\x13\x01" + bytes(99), "HDF4"),
        ("f", b"ISMN01 EGRR\r\r\nBUFR\0\0\x40\x04", "BUFR"),
        ("f", (20).to_bytes(8) + (1).to_bytes(8) + bytes(99), "fieldsfile"),
        ("f", (256).to_bytes(4) + bytes(256) + (256).to_bytes(4), "PP"),
        ("T.meta", b" nDims = [   3 ];", "MITgcm"),
        ("archv.a", b"\x71\x80\0\0" * 9, "HYCOM"),
        ("f", b"II*\0\x08\0\0\0", "GeoTIFF"),
        ("f.grib.gz", gzip.compress(b"GRIB\0\0\0\2", 0, mtime=0), "gzip"),
        ("f.zarr.zip", b"PK\x03\x04", "zip"),
        ("f.nc", b"version https://git-lfs.example/spec/v1\n", "Git LFS"),
        ("f.nc", b"\n<!DOCTYPE HTML><title>404</title>", "HTML"),
        ("f.nc", bytes(range(256)), "unknown format"),
        ("f.csv", b"lat,lon\n", "unknown format"),
    ],
)
def test_formats_are_named(tmp_path, name, content, words):
    (tmp_path / name).write_bytes(content)
    assert words in problem(tmp_path / name)
    assert "truncated" not in problem(tmp_path / name)


def test_a_folder_is_called_that(tmp_path):
    assert "is a folder" in problem(tmp_path)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("kept", [2, 20, -1])
def test_a_short_file_is_truncated(tmp_path, kind, kept):
    xr.Dataset({"t": ("x", [1.0, 2.0])}).to_netcdf(path := tmp_path / "f.nc", format=kind)
    path.write_bytes(path.read_bytes()[:kept])
    assert "is truncated" in problem(path)


def test_our_own_failure_is_not_the_files_damage(tmp_path):
    xr.Dataset().to_netcdf(tmp_path / "f.nc")
    message = problem(tmp_path / "f.nc", lambda file: {}["key"])
    assert "hpcpf failed" in message
    assert "damaged" not in message


def test_a_pattern_passes_over_the_indices_of_grib_files(tmp_path):
    for name in ("m1", "m1.5b7b6.idx", "m2", "m2.idx"):
        (tmp_path / name).touch()
    assert [path.name for path in expand([str(tmp_path / "m*")], "key")] == ["m1", "m2"]
