"""GRIB priors, written and read back by ecCodes itself, against the same members in NetCDF."""

import json
import sys

import numpy as np
import pytest
import xarray as xr

from hpcpf.errors import InputError
from hpcpf.formats.netcdf import open_in_place, open_input
from tests.formats.analysing import LAT, LON, analysed, described

eccodes = pytest.importorskip("eccodes")

FIELDS = 280 + np.random.default_rng(0).standard_normal((5, 2, len(LAT), len(LON))).round(2)
LEVELS = (500, 850)
TABLE = "lat,lon,pressure (hPa),value (degC),error_std,variable\n12,25,700,8,0.3,t\n"


def message(values, edition=2, sample="regular_ll_pl", **keys):
    """`values` has the order of the message."""
    handle = eccodes.codes_grib_new_from_samples(f"{sample}_grib{edition}")
    if edition == 2 and "number" in keys:
        eccodes.codes_set(handle, "productDefinitionTemplateNumber", 1)
    grid = {"Ni": len(LON), "Nj": len(LAT), "jScansPositively": 1, **corners(LAT, LON)}
    steps = {f"{axis}DirectionIncrementInDegrees": 10 for axis in "ij"}
    usual = {"dataDate": 20200301, "dataTime": 1800, "step": 12, "paramId": 130, "bitsPerValue": 16}
    for key, value in (usual | (grid | steps if "regular" in sample else {}) | keys).items():
        setter = eccodes.codes_set_array if np.ndim(value) else eccodes.codes_set
        setter(handle, key, value)
    eccodes.codes_set(handle, "bitmapPresent", int(np.isnan(values).any()))
    eccodes.codes_set_values(handle, np.nan_to_num(values, nan=9999).ravel())
    return eccodes.codes_get_message(handle)


def corners(lat, lon):
    return {
        f"{name}Of{which}GridPointInDegrees": float(axis[k])
        for name, axis in (("latitude", lat), ("longitude", lon))
        for which, k in (("First", 0), ("Last", -1))
    }


def handles(path):
    with open(path, "rb") as file:
        return list(iter(lambda: eccodes.codes_grib_new_from_file(file), None))


def temperatures(paths):
    found = [h for p in paths for h in handles(p) if eccodes.codes_get(h, "paramId") == 130]
    values = np.array([eccodes.codes_get_values(handle) for handle in found])
    return np.where(values == 9999, np.nan, values).reshape(FIELDS.shape)


@pytest.mark.parametrize(("edition", "in_one_file"), [(1, False), (2, False), (2, True)])
def test_the_analysis_is_that_of_the_same_members_in_netcdf(tmp_path, edition, in_one_file):
    fields = FIELDS.copy()
    fields[:, :, 0, 0] = np.nan
    other = message(FIELDS[0, 0], edition, paramId=134, typeOfLevel="surface")
    members = [
        other
        + b"".join(
            message(field, edition, level=level, **({"number": k} if in_one_file else {}))
            for field, level in zip(member, LEVELS, strict=True)
        )
        for k, member in enumerate(fields)
    ]
    members = [b"".join(members)] if in_one_file else members
    (tmp_path / "in").mkdir()
    paths = [tmp_path / "in" / f"m{k}.grib" for k in range(len(members))]
    for path, content in zip(paths, members, strict=True):
        path.write_bytes(content)
    axes = {"p": ("p", list(LEVELS), {"units": "hPa"}), "lat": LAT, "lon": LON}
    twin = xr.Dataset({"t": (("realization", *axes), temperatures(paths), {"units": "K"})}, axes)
    twin.to_netcdf(tmp_path / "prior.nc")
    right = xr.load_dataset(*analysed(tmp_path, "prior.nc", TABLE, "right")).t.values

    written = analysed(tmp_path, "in/*", TABLE)
    assert np.nanmax(abs(right - twin.t.values)) > 0.5
    np.testing.assert_allclose(temperatures(written), right, atol=2e-6, rtol=0)
    assert all(path.read_bytes().startswith(other) for path in written)
    assert [path.read_bytes() for path in sorted((tmp_path / "in").iterdir())] == members
    assert not json.loads((tmp_path / "out/summary.json").read_text())["warnings"]
    assert not list(tmp_path.rglob("*.idx"))


@pytest.mark.parametrize("southward", [0, 1])
@pytest.mark.parametrize("westward", [0, 1])
@pytest.mark.parametrize("by_columns", [0, 1])
@pytest.mark.parametrize("alternating", [0, 1])
def test_any_order_of_scanning(tmp_path, southward, westward, by_columns, alternating):
    lat, lon = LAT[::-1] if southward else LAT, LON[::-1] if westward else LON
    values = lat[:, None] * 100 + lon
    values = values.T.copy() if by_columns else values
    if alternating:
        values[1::2] = values[1::2, ::-1]
    flags = {"jScansPositively": 1 - southward, "iScansNegatively": westward}
    flags |= {"jPointsAreConsecutive": by_columns, "alternativeRowScanning": alternating}
    (path := tmp_path / "f").write_bytes(message(values, **flags, **corners(lat, lon)))
    with open_in_place(path, "realization") as file:
        field, lat, lon = (file.variables[name] for name in ("t", "latitude", "longitude"))
        np.testing.assert_allclose(field[...], lat[:][:, None] * 100 + lon[:])
        field[...] = field[...] + 1
    np.testing.assert_allclose(eccodes.codes_get_values(*handles(path)), values.ravel() + 1)


def test_a_projected_grid_lies_the_same_from_any_corner_and_its_winds_follow_it(tmp_path):
    def seen(values, lat, lon, flags=8, **more):
        keys = {"Nx": 4, "Ny": 3, "DxInMetres": 1e5, "DyInMetres": 1e5, "LaDInDegrees": 60}
        keys |= corners([lat], [lon]) | {"paramId": 131, "resolutionAndComponentFlags": flags}
        keys = {key: value for key, value in keys.items() if "Last" not in key}
        (tmp_path / "f").write_bytes(message(values, 2, "polar_stereographic_pl", **keys, **more))
        with open_input(tmp_path / "f") as file:
            found = [file.variables[name][...] for name in ("u", "latitude", "longitude")]
            return np.array(found), file.variables["u"].standard_name

    values = np.arange(12.0).reshape(3, 4)
    usual, name = seen(values, 50, 20, jScansPositively=1)
    corner = usual[1:, -1, -1]
    turned, _ = seen(values[::-1, ::-1], *corner, jScansPositively=0, iScansNegatively=1)
    np.testing.assert_allclose(turned, usual, atol=1e-4)
    assert (name, seen(values, 50, 20, 0)[1]) == ("x_wind", "eastward_wind")


@pytest.mark.parametrize("edition", [1, 2])
def test_levels_of_several_kinds_and_the_valid_time(tmp_path, edition):
    field = FIELDS[0, 0]
    kinds = [{"level": level} for level in LEVELS] + [
        {"typeOfLevel": "tropopause"},
        {"paramId": 167, "typeOfLevel": "heightAboveGround", "level": 2},
    ]
    (tmp_path / "f").write_bytes(b"".join(message(field, edition, **keys) for keys in kinds))
    with open_input(tmp_path / "f") as file:
        assert file.variables["t"].dimensions == ("isobaricInhPa", "latitude", "longitude")
        assert file.variables["t_tropopause"].ndim == 2
        assert "heightAboveGround" in file.variables["t2m"].coordinates
        height = file.variables["heightAboveGround"]
        assert (height.standard_name, height[...]) == ("height", 2)
    assert described(tmp_path / "f", "t").clock.text(0).startswith("2020-03-02 6:00")


@pytest.mark.parametrize(("number", "pressure"), [(134, 1e5), (152, np.log(1e5))])
def test_hybrid_levels_get_their_pressures(tmp_path, number, pressure):
    hybrid = {"typeOfLevel": "hybrid", "PVPresent": 1, "pv": [0.0, 2e4, 0, 0, 0.4, 1.0]}
    parts = [message(FIELDS[0, k], **hybrid, level=k + 1) for k in range(2)]
    where = {"typeOfLevel": "surface"} if number == 134 else hybrid | {"level": 1}
    parts.append(message(np.full(FIELDS.shape[2:], pressure), paramId=number, **where))
    (tmp_path / "f").write_bytes(b"".join(parts))
    levels = described(tmp_path / "f", "t").layout["t"].levels.values["pressure"]
    np.testing.assert_allclose(np.exp(levels[:, 0]), [3e4, 8e4], rtol=1e-5)


def test_one_of_two_fields_in_a_message_is_changed(tmp_path):
    both, path = eccodes.codes_grib_multi_new(), tmp_path / "f"
    for number in (131, 132):
        field = eccodes.codes_new_from_message(message(FIELDS[0, 0] * 0 + number, paramId=number))
        eccodes.codes_grib_multi_append(field, 4, both)
    with path.open("wb") as file:
        eccodes.codes_grib_multi_write(both, file)
    with open_in_place(path, "realization") as file:
        file.variables["u"][...] = FIELDS[0, 0]
    u, v = map(eccodes.codes_get_values, handles(path))
    np.testing.assert_allclose(u, FIELDS[0, 0].ravel(), atol=1e-6, rtol=0)
    assert set(v) == {132}


@pytest.mark.parametrize(
    ("packing", "kept"),
    [
        *((name, name) for name in ("ccsds", "ieee", "complex_spatial_differencing")),
        ("jpeg", "simple"),
    ],
)
def test_packings_keep_small_increments_and_the_bytes_round_them(tmp_path, packing, kept):
    field = eccodes.codes_new_from_message(message(FIELDS[0, 0]))
    eccodes.codes_set(field, "packingType", f"grid_{packing}")
    heading, path = b"HTXA50 KWBC 011800\r\r\n", tmp_path / "f"
    path.write_bytes(heading + eccodes.codes_get_message(field) + heading)
    with open_in_place(path, "realization") as file:
        file.variables["t"][...] = FIELDS[0, 0] + 1e-3
    (field,) = handles(path)
    np.testing.assert_allclose(eccodes.codes_get_values(field), FIELDS[0, 0].ravel() + 1e-3, 1e-7)
    assert eccodes.codes_get(field, "packingType") == f"grid_{kept}"
    assert path.read_bytes().count(heading) == 2


@pytest.mark.parametrize("edition", [1, 2])
def test_layers_of_soil_are_in_metres(tmp_path, edition):
    def layer(top, bottom):
        keys = {"topLevel": top, "bottomLevel": bottom}
        if edition == 2:
            keys = {f"scaleFactorOf{which}FixedSurface": 2 for which in ("First", "Second")}
            keys |= {
                "scaledValueOfFirstFixedSurface": top,
                "scaledValueOfSecondFixedSurface": bottom,
            }
        return message(FIELDS[0, 0], edition, typeOfLevel="depthBelowLandLayer", **keys)

    (tmp_path / "f").write_bytes(layer(10, 40) + layer(0, 10))
    with open_input(tmp_path / "f") as file:
        assert file.variables["depthBelowLandLayer"][...].tolist() == [0.05, 0.25]
        assert file.variables["depthBelowLandLayer_bounds"][1].tolist() == [0.1, 0.4]


def test_rounding_passes_no_bound(tmp_path):
    (path := tmp_path / "f").write_bytes(message(FIELDS[0, 0] * 0))
    for field in FIELDS[:, 0] - 180:
        with open_in_place(path, "realization") as file:
            file.variables["t"][...] = np.minimum(field, 100.1)
        assert 100.0999 < eccodes.codes_get_values(*handles(path)).max() <= 100.1


def test_what_cannot_be_read_is_named(tmp_path, monkeypatch):
    def problem(content):
        (tmp_path / "f").write_bytes(content)
        with pytest.raises(InputError) as caught, open_input(tmp_path / "f") as file:
            file.variables["t"][...]
        return str(caught.value)

    whole = message(FIELDS[0, 0])
    assert "is truncated" in problem(whole + whole[:-20])
    assert "same member, time and level" in problem(whole * 2)
    spectral = eccodes.codes_get_message(eccodes.codes_grib_new_from_samples("sh_pl_grib2"))
    assert "spectral" in problem(spectral)
    monkeypatch.setitem(sys.modules, "cfgrib", None)
    assert 'pip install ".[grib]"' in problem(whole)
