"""Which of the other variables in a NetCDF file bear on the observed one, and how."""

from dataclasses import replace

import numpy as np
import pytest

from hpcpf.errors import InputError
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Layout
from hpcpf.geometry.levels import ABOVE_GROUND, ALTITUDE, ELEVATION
from tests.formats.observations.files import (
    KELVIN,
    SURFACE,
    days,
    read,
    read_at_a_station,
    used,
    write,
)
from tests.formats.observations.writers import as_argo

METRES = {"units": "m"}
HEIGHT = METRES | {"standard_name": "height"}
F = {"f": ("n", [10.0, 11], KELVIN)}
GOOD_OR_BAD = {"flag_values": [0, 1], "flag_meanings": "good bad"}
MAST = {"wind_height": ("n", [50.0, 50], HEIGHT)}


@pytest.mark.parametrize(
    ("quantity", "others", "is_its"),
    [
        ("air_temperature", MAST, False),
        ("wind_speed", MAST, True),
        ("", MAST, True),
        ("sea_surface_temperature", {"height": ("", 50.0, HEIGHT)}, False),
        ("", {"z": ("", 50.0, HEIGHT)}, True),
        ("", {"z": ("", 50.0, HEIGHT), "u": ("n", [1.0, 2], {"coordinates": "z"})}, False),
        ("", {"cloud/height": ("n", [50.0, 50], HEIGHT)}, False),
    ],
)
def test_whose_height_it_is(tmp_path, quantity, others, is_its):
    variables = {"f": ("n", [10.0, 11], {"standard_name": quantity})} | others
    table = read_at_a_station(tmp_path, variables, layout=SURFACE)
    assert list(table.columns.get(ABOVE_GROUND, [])) == [50, 50] * is_its
    assert not table.warnings


def test_a_stations_height_counts_from_the_sea(tmp_path):
    height = {"alt": ("n", [5.0, 1500], HEIGHT | {"long_name": "station height"})}
    columns = read_at_a_station(tmp_path, F | height, layout=SURFACE).columns
    assert (list(columns[ELEVATION]), ABOVE_GROUND in columns) == ([5, 1500], False)


def test_another_field_of_a_grid_is_no_level(tmp_path):
    variables = {
        "lat": ("lat", [10.0, 20]),
        "lon": ("lon", [10.0, 20]),
        "f": ("lat lon", np.ones((2, 2))),
        "gh": ("lat lon", np.full((2, 2), 9600.0), {"standard_name": "geopotential_height"}),
    }
    assert ALTITUDE not in read(write(tmp_path / "obs.nc", variables), SURFACE).columns


@pytest.mark.parametrize(
    ("others", "error", "passed"),
    [({}, 0.2, [True, False]), ({"b/dew": ("n", [1.0, 2])}, 1, [True, True])],
)
def test_another_groups_errors_and_flags(tmp_path, others, error, passed):
    variables = {
        "a/f": F["f"],
        "b/uncertainty": ("n", [0.2, 0.2], KELVIN),
        "b/quality_flag": ("n", [0, 1], GOOD_OR_BAD),
    }
    table = read_at_a_station(tmp_path, variables | others)
    assert (table.columns["error_std"][0], used(table), table.warnings) == (error, passed, [])


def test_a_depth_that_a_comment_calls_nominal(tmp_path):
    levels = {
        "depth": ("n", [10.0, 10], METRES | {"comment": "These are nominal values."}),
        "pres": ("n", [50.3, 100.6], {"units": "dbar"}),
    }
    depths = read_at_a_station(tmp_path, F | levels).columns["depth"]
    assert depths == pytest.approx([50, 100], abs=0.1)


def test_level_numbers_are_not_metres(tmp_path):
    depth = {"obs_depth": ("n", [-20.0, 30], METRES | {"negative": "downwards"})}
    table = read_at_a_station(tmp_path, F | depth)
    assert (table.columns["depth"][0], used(table)) == (20, [True, False])
    assert "level numbers" in table.warnings[0]
    with pytest.raises(InputError, match="level numbers"):
        read_at_a_station(tmp_path, F | {"depth": ("", 30.0, {"negative": "downwards"})})


def test_a_bare_vertical_axis_is_asked_about(tmp_path):
    variables = F | {"z": ("z", [5.0], {"axis": "Z"}), "pressure": ("n", [5.0, 9])}
    variables["f"] = ("n z", [[10.0], [11]])
    with pytest.raises(InputError, match='z = "depth"'):
        read_at_a_station(tmp_path, variables)
    table = read_at_a_station(tmp_path, variables, columns={"z": "depth"})
    assert list(table.columns["depth"]) == [5, 5]


@pytest.mark.parametrize(
    ("comment", "hour"),
    [("time in CEST", 12), ("converted from CEST to UTC", 14), ("time of the MDT's pixel", 14)],
)
def test_a_zone_in_a_comment(tmp_path, comment, hour):
    time = {"time": ("", 14.0, {"units": "hours since 2020-07-01", "description": comment})}
    table = read_at_a_station(tmp_path, F | time)
    assert table.columns["time"][0] == pytest.approx(days(f"2020-07-01 {hour}:00")[0], abs=1e-6)


def test_an_offset_beside_the_times(tmp_path):
    variables = F | {"time": ("", 14.0, {"units": "hours since 2020-07-01"})}
    variables["utc_offset"] = ("", 2.0)
    assert "utc_offset" in read_at_a_station(tmp_path, variables, window=1.0).warnings[0]
    assert not read_at_a_station(tmp_path, variables, window=1.0, time_zone="UTC").warnings


def test_codes_that_say_what_each_row_observes(tmp_path):
    def kinds(meanings):
        codes = {"flag_values": [6, 7], "flag_meanings": meanings}
        return {"obs_value": ("n", [1.0, 2]), "obs_type": ("n", [7, 6], codes)}

    axes = {"lat": np.arange(-85, 90, 10), "lon": np.arange(0, 360, 10)}
    layout = Layout.of(Grid((18, 36), variables=["f", "salinity"], coordinates=axes))
    variables = kinds("temperature salinity")
    table = read_at_a_station(tmp_path, variables, layout=layout, types={"temperature": "f"})
    assert [table.names[k] for k in table.kinds] == ["salinity", "f"]
    table = read_at_a_station(tmp_path, variables, types={"obs_value": "f"})
    assert "several quantities" in table.warnings[0]
    table = read_at_a_station(tmp_path, kinds("ship buoy"))
    assert (used(table), table.warnings) == ([True, True], [])


@pytest.mark.parametrize(
    "variables",
    [
        {"f": ("n", [1.0, 2], {"quality_flag": "qual_ku"}), "qual_ku": ("n", [0, 1], GOOD_OR_BAD)},
        F | {"f_qc_executed": ("n", [29, 29]), "f_qc_results": ("n", [29, 28])},
    ],
)
def test_flags_of_altimeters_and_of_ooi(tmp_path, variables):
    table = read_at_a_station(tmp_path, variables)
    assert (used(table), table.warnings) == ([True, False], [])


def test_unknown_bits_are_named(tmp_path):
    bits = {"flag_masks": [1, 2, 4], "flag_meanings": "rain_detected over_ice bad"}
    table = read_at_a_station(tmp_path, F | {"f_flags": ("n", [0, 1], bits)})
    assert "(rain_detected)" in table.warnings[0]


def test_a_difference_has_no_offset(tmp_path):
    difference = {"units": "degC", "units_metadata": "temperature: difference"}
    layout = Layout([replace(SURFACE["f"], units="K")])
    for attributes, value in ((difference, 1.5), ({"units": "degC"}, 274.65)):
        table = read_at_a_station(tmp_path, {"f": ("n", [1.5], attributes)}, layout=layout)
        assert table.columns["value"] == pytest.approx([value])


def test_argo_says_that_it_takes_no_columns(tmp_path):
    data = {name: np.ones(1) for name in ("k", "lat", "lon", "time", "value", "error_std")}
    as_argo(path := tmp_path / "argo.nc", data | {"variable": np.array(["t"])})
    assert not read(path, types={"t": "f"}).warnings
    assert "no effect" in read(path, types={"t": "f"}, columns={"T_QC": ""}).warnings[0]
