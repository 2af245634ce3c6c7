"""Where and when the values of a NetCDF file are, in any group and in any form."""

import h5py
import numpy as np
import pytest

from hpcpf.errors import InputError
from tests.formats.observations.files import STATION, days, read, read_at_a_station, used, write

TWO = {"f": ("n", [1.0, 2.0])}
METRES, DOWN = {"units": "m"}, {"units": "m", "positive": "down"}
VERTICAL = {"depth", "height", "pressure", "altitude", "height_above_ground", "elevation"}


def levels(table):
    return {name: list(table.columns[name]) for name in VERTICAL & set(table.columns)}


@pytest.mark.parametrize(
    ("name", "attributes", "expected"),
    [
        ("z", {"standard_name": "height"}, {"height_above_ground": [100, 200]}),
        ("z", {"standard_name": "altitude", "units": "km"}, {"altitude": [1e5, 2e5]}),
        ("z", {"units": "m", "positive": "up"}, {"height": [100, 200]}),
        ("z", {"standard_name": "altitude", "positive": "down"}, {"depth": [100, 200]}),
        ("height", {"units": "m AGL"}, {"height_above_ground": [100, 200]}),
        ("height", {"units": "m MSL"}, {"altitude": [100, 200]}),
        ("alt", {"long_name": "Height above ground level"}, {"height_above_ground": [100, 200]}),
        (
            "h",
            {"standard_name": "height", "long_name": "above sea level"},
            {"altitude": [100, 200]},
        ),
        ("z", {"standard_name": "geopotential", "units": "m2 s-2"}, {"altitude": [10.197, 20.394]}),
        ("z", {"standard_name": "barometric_altitude"}, {"pressure": [100129, 98945]}),
        ("lev", {"units": "hPa"}, {"pressure": [1e4, 2e4]}),
        ("zs", {"standard_name": "surface_altitude"}, {"elevation": [100, 200]}),
        ("depth", {"standard_name": "sea_floor_depth_below_sea_surface"}, {}),
        ("elevation", {"units": "degree"}, {}),
        ("depth", {"standard_name": "water_depth"}, {"depth": [100, 200]}),
        ("elev", {"positive": "up"}, {"altitude": [100, 200], "elevation": [100, 200]}),
    ],
)
def test_vertical_labels(tmp_path, name, attributes, expected):
    variables = {"f": ("n", [1.0, 2], {"coordinates": name}), name: ("n", [100.0, 200], attributes)}
    table = read_at_a_station(tmp_path, variables)
    assert levels(table) == {name: pytest.approx(values, 1e-4) for name, values in expected.items()}
    assert not table.warnings


def test_a_satellites_altitude_is_not_the_observations(tmp_path):
    assert not levels(read_at_a_station(tmp_path, TWO | {"alt": ("n", [1.3e6] * 2, METRES)}))


@pytest.mark.parametrize("attributes", [{"standard_name": "height"}, {"long_name": "range"}])
def test_a_profilers_own_altitude_is_its_elevation(tmp_path, attributes):
    variables = TWO | {"n": ("n", [50.0, 900], METRES | attributes), "alt": ("", 300.0, METRES)}
    expected = {"height_above_ground": [50, 900], "elevation": [300, 300]}
    assert levels(read_at_a_station(tmp_path, variables)) == expected


def test_the_bins_of_a_current_profiler_count_from_its_sensor(tmp_path):
    variables = {
        "f": ("t bin", np.ones((2, 2))),
        "DEPTH": ("t", [40.0, 41], DOWN),
        "bin": ("bin", [5.0, 9], METRES | {"positive": "up", "long_name": "height above sensor"}),
    }
    assert levels(read_at_a_station(tmp_path, variables)) == {"depth": [35, 31, 36, 32]}


def test_measured_places_beat_nominal_ones_which_fill_their_gaps(tmp_path):
    variables = {
        "f": ("n", [1.0, 2], {"coordinates": "lat lon NOMINAL_DEPTH"}),
        "NOMINAL_DEPTH": ("", 50.0, DOWN),
        "DEPTH": ("n", [np.nan, 8000], DOWN | {"units": "cm"}),
        "precise_lat": ("n", [10.5, np.nan], {"units": "degrees_north"}),
        "lat_error": ("n", [0.1, 0.1], {"units": "degrees_north"}),
    }
    table = read_at_a_station(tmp_path, variables)
    assert (levels(table), list(table.columns["lat"])) == ({"depth": [50, 80]}, [10.5, 10])
    del variables["DEPTH"]
    pressure = {"standard_name": "sea_water_pressure", "units": "kPa"}
    table = read_at_a_station(tmp_path, variables | {"P": ("n", [1000.0, np.nan], pressure)})
    assert table.columns["depth"] == pytest.approx([99.4, 50], abs=0.05)  # as in UNESCO's table


@pytest.mark.parametrize(
    ("variables", "name"),
    [
        ({"s": ("s", [0.1, 0.9], {"positive": "down", "units": "1"}), "f": ("s", [1.0, 2])}, "s"),
        ({"f": ("channel", [1.0, 2])}, "channel"),
        ({"f": ("n amb", np.ones((2, 2))), "lat": ("n", [1.0, 2])}, "amb"),
        ({"f": ("n", [1.0, 2], {"cell_methods": "time: maximum"})}, "cell_methods"),
        ({"f": ("n", [1.0, 2], {"cell_methods": "time: mean over years"})}, "cell_methods"),
    ],
)
def test_what_is_not_understood_is_doubted_until_a_key_settles_it(tmp_path, variables, name):
    (warning,) = read_at_a_station(tmp_path, variables).warnings
    assert all(word in warning for word in ("obs.nc", name, "observations.columns"))
    assert not read_at_a_station(tmp_path, variables, columns={name: ""}).warnings


@pytest.mark.parametrize(("length", "doubts"), [(1, 0), (30, 1)])
def test_only_a_long_mean_is_doubted(tmp_path, length, doubts):
    variables = {
        "f": ("time", [1.0], {"cell_methods": "area: mean time: mean (interval: 1 hour)"}),
        "time": ("time", [0.0], {"units": "days since 2020-01-01", "bounds": "cells"}),
        "cells": ("time two", [[0.0, length]]),
    }
    assert len(read_at_a_station(tmp_path, variables).warnings) == doubts


def test_a_mean_with_no_bounds_is_as_long_as_its_spacing(tmp_path):
    variables = {
        "f": ("time", [1.0, 2], {"cell_methods": "time: mean"}),
        "time": ("time", [0.0, 31], {"units": "days since 2020-01-01"}),
    }
    assert "over 31 days" in read_at_a_station(tmp_path, variables).warnings[0]


def numbers(**parts):
    return {name: ("n", [value] * 2) for name, value in parts.items()}


SINCE = {"units": "hours since 2020-03-08"}


@pytest.mark.parametrize(
    ("variables", "attributes"),
    [
        ({"time": ("n", ["2020-03-08T06:30:00Z"] * 2)}, {}),
        ({"date": ("n", ["2020-03-08"] * 2), "time": ("n", ["06:30"] * 2)}, {}),
        ({"time": ("n c", np.array([list("2020-03-08 01:30 -05:00")] * 2, "S1"))}, {}),
        (numbers(year=2020, month=3, day=8, hour=6, minute=30), {}),
        (numbers(year=2020, day=68, msec=23400000), {}),
        (numbers(date=20200308, datesec=23400), {}),
        (numbers(date=20200308) | {"time": ("n", [63000] * 2, {"units": "hhmmss"})}, {}),
        ({"base_time": ("", 6, SINCE), "time_offset": ("n", [1800] * 2, {"units": "s"})}, {}),
        ({"time": ("", 0, SINCE), "delta_time": ("n", [390] * 2, {"units": "minutes"})}, {}),
        ({"time": ("", 0, SINCE), "delta_time": ("n", [6.5] * 2, SINCE)}, {}),
        ({"time": ("n", [1.5] * 2, SINCE | {"time_zone": "UTC-5"})}, {}),
        ({"time": ("n", [8.5] * 2, SINCE)}, {"time_zone": "+02:00"}),
        ({"time": ("n", [6.5] * 2, SINCE)}, {"local_time_zone": 8}),
        ({}, {"time_coverage_start": "20200308T060000Z", "time_coverage_end": "20200308T070000Z"}),
    ],
)
def test_times_in_any_form(tmp_path, variables, attributes):
    table = read_at_a_station(tmp_path, TWO | variables, attributes)
    assert table.columns["time"] == pytest.approx(days("2020-03-08 06:30") * 2, abs=1e-8)


@pytest.mark.parametrize(("month", "day"), [(2, 30), (99, 99), (0, 8), (13, 1)])
def test_a_date_that_does_not_exist_is_no_other_one(tmp_path, month, day):
    parts = {"year": ("n", [2020] * 2), "month": ("n", [2, month]), "day": ("n", [29, day])}
    table = read_at_a_station(tmp_path, TWO | parts, {})
    np.testing.assert_array_equal(table.columns["time"], [*days("2020-02-29 00:00"), np.nan])
    assert not table.warnings


def test_a_local_time_with_no_zone_is_doubted(tmp_path):
    variables = TWO | {"time": ("n", [1.5] * 2, SINCE | {"long_name": "local time"})}
    assert "observations.time_zone" in read_at_a_station(tmp_path, variables).warnings[0]
    table = read_at_a_station(tmp_path, variables, time_zone="-05:00")
    assert (table.columns["time"], table.warnings) == (
        pytest.approx(days("2020-03-08 06:30") * 2),
        [],
    )


@pytest.mark.parametrize(
    "attributes", [{"units": "degrees_west"}, {"units": "degrees", "long_name": "west longitude"}]
)
def test_degrees_west(tmp_path, attributes):
    table = read_at_a_station(tmp_path, TWO | {"lon": ("", 70.0, attributes)})
    assert list(table.columns["lon"]) == [-70, -70]


def test_one_place_from_attributes_or_the_settings(tmp_path):
    path = write(tmp_path / "a.nc", TWO, site_latitude=10.0, site_longitude="20")
    assert list(read(path).columns["lon"]) == [20, 20]
    table = read(write(tmp_path / "b.nc", TWO), place={"lat": 1, "lon": 2, "depth": 3})
    assert (list(table.columns["lon"]), levels(table)) == ([2, 2], {"depth": [3, 3]})


def test_projected_axes(tmp_path):
    """On a sphere, a polar stereographic plane has the latitude φ at 2R tan(45° − φ/2)."""
    mapping = {
        "grid_mapping_name": "polar_stereographic",
        "straight_vertical_longitude_from_pole": -45.0,
        "latitude_of_projection_origin": 90.0,
        "scale_factor_at_projection_origin": 1.0,
        "earth_radius": 6371e3,
    }
    away = 2 * 6371 * np.tan(np.radians(10))
    variables = {
        "f": ("y x", [[1.0, 2]], {"grid_mapping": "crs"}),
        "x": ("x", [-away, away], {"units": "km", "standard_name": "projection_x_coordinate"}),
        "y": ("y", [0.0], {"units": "km", "standard_name": "projection_y_coordinate"}),
        "crs": ("", 0, mapping),
    }
    columns = read(write(tmp_path / "obs.nc", variables)).columns
    assert (columns["lat"], columns["lon"]) == (pytest.approx([70, 70]), pytest.approx([-135, 45]))


def places(folder, lat=(1.0, 2)):
    return {f"{folder}lat": ("n", list(lat)), f"{folder}lon": ("n", [3.0, 4])}


@pytest.mark.parametrize("folder", ["", "a/", "a/b/", "a/b/child/", "navigation/"])
def test_coordinates_in_any_group(tmp_path, folder):
    table = read(write(tmp_path / "obs.nc", places(folder) | {"a/b/f": ("n", [5.0, 6])}))
    assert (list(table.columns["lat"]), list(table.columns["value"])) == ([1, 2], [5, 6])


def test_groups_that_could_be_confused(tmp_path):
    variables = places("a/") | places("b/", (7.0, 8)) | {f"{g}/ku/f": ("n", [5.0, 6]) for g in "ab"}
    path = write(tmp_path / "obs.nc", variables)
    with pytest.raises(InputError, match=r"several groups \(a/ku, b/ku\).*observations.group"):
        read(path)
    assert list(read(path, group="/b").columns["lat"]) == [7, 8]
    assert list(read(path, types={"b/ku/f": "f"}).columns["lat"]) == [7, 8]
    assert list(read(path, group="*/ku").columns["lat"]) == [1, 2, 7, 8]
    with pytest.raises(InputError, match="no variables in a group 'c'"):
        read(path, group="c")
    variables = places("a/") | places("b/", (7.0, 8))
    with pytest.raises(InputError, match="no coordinate 'lat'"):
        read(write(path, variables | {"c/f": ("n", [5.0, 6])}))
    for paths in ("/b/lat /b/lon", "../b/lat ../b/lon"):
        write(path, variables | {"c/f": ("n", [5.0, 6], {"coordinates": paths})})
        assert list(read(path).columns["lat"]) == [7, 8]


def test_plain_hdf5(tmp_path):
    with h5py.File(tmp_path / "obs.h5", "w") as file:
        file["Data/f"] = np.arange(6.0).reshape(2, 3)
        file["Data/f"].attrs["ScaleFactor"] = 2.0
        file["Geolocation/Latitude"], file["Geolocation/Longitude"] = [1.0, 2], [3.0, 4, 5]
    columns = read(tmp_path / "obs.h5").columns
    assert list(columns["value"]) == [0, 2, 4, 6, 8, 10]
    assert (list(columns["lat"]), list(columns["lon"])) == ([1, 1, 1, 2, 2, 2], [3, 4, 5] * 2)


def test_gathered_points_and_casts_that_lack_a_variable(tmp_path):
    gathered = {"lat": ("lat", [1.0, 2]), "lon": ("lon", [3.0, 4, 5])} | TWO
    gathered["n"] = "n", [2, 3], {"compress": "lat lon"}
    columns = read(write(tmp_path / "a.nc", gathered)).columns
    assert (list(columns["lat"]), list(columns["lon"])) == ([1, 2], [5, 3])
    casts = {name: ("casts", [1.0, 2]) for name in STATION} | TWO
    casts |= {"z": ("z_obs", [5.0, 10, 20], DOWN)}
    casts |= {"z_size": ("casts", [1, 2], {"sample_dimension": "z_obs"})}
    casts |= {"f_size": ("casts", [0, 2], {"sample_dimension": "n"})}
    table = read(write(tmp_path / "b.nc", casts))
    assert (levels(table), used(table)) == ({"depth": [10, 20]}, [True, True])


def test_oceansites_positions_follow_its_times(tmp_path):
    variables = {name: (name, [1.0, 2]) for name in ("LATITUDE", "LONGITUDE")}
    variables |= {"f": ("TIME DEPTH", np.ones((2, 1))), "POSITION_QC": ("POSITION", [1, 4])}
    table = read(write(tmp_path / "obs.nc", variables))
    assert (list(table.columns["lat"]), used(table)) == ([1, 2], [True, False])


def test_the_account_has_every_variable_and_attribute(tmp_path):
    own = {"units": "m/s", "long_name": "Eastward wind at 10 m", "colour": "red"}
    table = read_at_a_station(tmp_path, {"f": ("n", [1.0, 2], own), "battery": ("n", [1.0, 2])})
    verdicts = {item.name: item.verdict for item in table.account}
    assert {verdicts[name] for name in ("lat", "lon", "n", "f:units")} == {"understood"}
    assert {verdicts[name] for name in ("battery", "f:colour")} == {"unused"}
    assert (table.standard_names, table.warnings) == ({"f": "eastward_wind"}, [])
