"""Winds and currents along a grid, and potential temperatures."""

import warnings

import numpy as np
import pytest
import xarray as xr

import hpcpf
from hpcpf.errors import InputError
from tests.intake.comparing import (
    PLANE,
    analysed,
    everywhere,
    members,
    predicted,
    prior,
    warnings_of,
)

NAMES = {"observations.types": {"eastward_wind": "u", "northward_wind": "v"}}
NAMES["observations.standard_names"] = {name: name for name in NAMES["observations.types"]}
BOTH = ["eastward_wind", "northward_wind"]
ANGLE = {"standard_name": "angle_of_rotation_from_east_to_x", "units": "degree"}


def winds(degrees):
    """A wind of 3 m/s eastward and 4 northward, on a grid that is turned by so much."""
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return prior(
        u=members(everywhere(3 * c + 4 * s), PLANE, standard_name="x_wind"),
        v=members(everywhere(4 * c - 3 * s), PLANE, standard_name="y_wind"),
        angle=(PLANE, everywhere(degrees), ANGLE),
    )


@pytest.mark.parametrize("degrees", [0, 30, -90, 180])
def test_winds_are_turned_by_the_files_angle(degrees):
    found = analysed(winds(degrees), ["u", "v"], NAMES, variable=BOTH)
    assert (predicted(found), warnings_of(found)) == ([3, 4], [])


def test_the_angle_comes_from_the_places_if_no_file_gives_it():
    import pyproj

    x, y = np.meshgrid(np.arange(20) * 2e4 + 1e6, np.arange(20) * 2e4 - 2e6)
    lon, lat = pyproj.Proj("+proj=stere +lat_0=90 +lon_0=-20 +R=6371000")(x, y, inverse=True)
    turn = np.radians(lon + 20)  # the meridians converge on the pole
    dataset = xr.Dataset(
        {
            "u": members(3 * np.cos(turn) - 4 * np.sin(turn), "yx", standard_name="x_wind"),
            "v": members(3 * np.sin(turn) + 4 * np.cos(turn), "yx", standard_name="y_wind"),
        },
        {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)},
    )
    at = {"lat": lat[7:9, 7:9].mean(), "lon": lon[7:9, 7:9].mean(), "variable": BOTH}
    for each in (dataset, dataset.transpose("realization", "x", "y")):
        assert predicted(analysed(each, ["u", "v"], NAMES, **at)) == pytest.approx([3, 4], abs=2e-3)


@pytest.mark.parametrize("name", ["etkf", "letkf", "eakf"])
def test_a_turned_observation_gives_the_kalman_filters_increment(name):
    dataset, rng = winds(150), np.random.default_rng(0)
    for component in "uv":
        dataset[component].values += rng.standard_normal((4, 1, 1))
    method = {"name": name, "inflation": 1} | ({} if name == "etkf" else {"radius": np.inf})
    found = analysed(
        dataset, ["u", "v"], NAMES, method, variable="northward_wind", value=6, error_std=0.5
    )
    u, v = (dataset[component].values[:, 0, 0] for component in "uv")
    north = u * np.sin(np.radians(150)) + v * np.cos(np.radians(150))
    gain = np.cov(u, north)[0, 1] / (north.var(ddof=1) + 0.25)
    assert found.states.u[:, 2, 2].mean() - u.mean() == pytest.approx(gain * (6 - north.mean()))


def test_a_wind_under_the_states_own_name_lies_along_the_grid():
    own = analysed(winds(90), ["u", "v"], variable="u")
    assert (predicted(own), warnings_of(own)) == ([4], [])
    other = analysed(winds(90), ["u", "v"], {"observations.types": {"uwnd": "u"}}, variable="uwnd")
    assert predicted(other) == [4]
    assert 'uwnd = "eastward_wind"' in warnings_of(other)[0]


def test_one_component_cannot_be_turned():
    keys = {"observations.types": {"e": "u"}, "observations.standard_names": {"e": "eastward_wind"}}
    with pytest.raises(InputError, match="takes both components"):
        analysed(winds(30), ["u"], keys, variable="e")
    assert "takes both components" in warnings_of(analysed(winds(3), ["u"], keys, variable="e"))[0]
    with pytest.raises(InputError, match="the other component"):
        analysed(winds(30), ["u", "v"], keys | {"observations.types": {"e": "v"}}, variable="e")


def seen_as(standard_name):
    return {"observations.types": {"t": "f"}, "observations.standard_names": {"t": standard_name}}


def air(standard_name):
    axis = {"p": ("p", [1000.0, 700, 500, 300], {"units": "hPa"})}
    heights = ("p", *PLANE), everywhere([100, 3000, 5500, 9000]), {"standard_name": "altitude"}
    theta = members(everywhere([310] * 4), ("p", *PLANE), standard_name=standard_name, units="K")
    return prior(axis, f=theta, altitude=heights)


def test_a_thermometer_against_potential_temperature():
    """At 500 hPa the Exner function is 0.82034."""
    dataset, keys = air("air_potential_temperature"), seen_as("air_temperature")
    for level in ({"pressure": 5e4}, {"altitude": 5500}, {"level": 2}):
        found = analysed(dataset, ["f"], keys, variable="t", value=254.304, error_std=1, **level)
        assert found.feedback["forecast_departure"] == pytest.approx(0, abs=2e-3)
        assert found.feedback["error_std"] == pytest.approx(1 / 0.82034, rel=1e-4)
    keys = seen_as("air_potential_temperature")
    found = analysed(air("air_temperature"), ["f"], keys, variable="t", value=310, pressure=5e4)
    assert found.feedback["value"] == pytest.approx(254.304, abs=2e-3)


def test_a_temperature_of_no_stated_kind_is_doubted_under_another_name():
    dataset = air("air_potential_temperature")
    assert warnings_of(analysed(dataset, ["f"], value=310, pressure=5e4)) == []
    found = analysed(dataset, ["f"], {"observations.types": {"t": "f"}}, variable="t", pressure=5e4)
    assert 't = "air_temperature"' in warnings_of(found)[0]


def test_wrfs_temperatures():
    along = "bottom_top", "south_north", "west_east"
    lon, lat = np.meshgrid([11.0, 12, 13], [41.0, 42, 43])
    column = np.ones((3, 3, 3))
    dataset = xr.Dataset(
        {
            "T": members(10 * column, along, units="K"),
            "THM": members(12 * column, along, units="K"),
            "P": (along, 0 * column, {"units": "Pa"}),
            "PB": (along, column * np.array([9e4, 5e4, 2e4])[:, None, None], {"units": "Pa"}),
        },
        {"XLAT": (along[1:], lat), "XLONG": (along[1:], lon)},
    )
    keys, row = seen_as("air_temperature"), {"variable": "t", "value": 254.304, "pressure": 5e4}
    found = analysed(dataset, ["T"], keys | {"observations.types": {"t": "T"}}, **row)
    assert found.feedback["forecast_departure"] == pytest.approx(0, abs=2e-3)
    with pytest.raises(InputError, match="moist potential temperature"):
        analysed(dataset, ["THM"], keys | {"observations.types": {"t": "THM"}}, **row)
    dataset["QVAPOR"] = (
        dataset["T"].dims,
        0.01 + (dataset["T"].values - 10) / 100,
        {"units": "kg kg-1"},
    )
    dataset["THM"].values = (310 * (1 + 461.6 / 287 * dataset["QVAPOR"]) - 300).values
    found = analysed(dataset, ["THM", "QVAPOR"], keys | {"observations.types": {"t": "THM"}}, **row)
    for column in ("forecast_departure", "forecast_spread"):
        assert found.feedback[column] == pytest.approx(0, abs=2e-3)


@pytest.mark.parametrize("zero", [0.0, 273.15])
def test_a_deep_thermometer_reads_more_than_the_potential_temperature(zero):
    """UNESCO's tables (Fofonoff and Millard 1983) turn 10 °C at 5,000 dbar and 35 psu into 9.29."""
    axis = {"depth": ("depth", [0.0, 3000, 6000], {"units": "m", "positive": "down"})}
    theta = members(
        everywhere([9] * 3) + zero,
        ("depth", *PLANE),
        standard_name="sea_water_potential_temperature",
    )
    keys = seen_as("sea_water_temperature")
    found = analysed(
        prior(axis, f=theta), ["f"], keys, variable="t", value=10 + zero, depth=[0, 4903]
    )
    assert np.asarray(found.feedback["value"]) - zero == pytest.approx([10, 9.29], abs=5e-3)


@pytest.mark.parametrize(
    ("observed", "held", "doubted"),
    [
        ("sum", "", False),
        ("sum", "point", True),
        ("maximum", "", True),
        ("maximum", "maximum", False),
    ],
)
def test_a_sum_or_a_maximum_over_time_suits_a_field_that_is_one(tmp_path, observed, held, doubted):
    rain = "n", [1.0], {"cell_methods": f"time: {observed}"}
    places = {"lat": ("n", [42.0]), "lon": ("n", [12.0]), "error_std": ("n", [1.0])}
    xr.Dataset({"f": rain, **places}).to_netcdf(tmp_path / "obs.nc")
    dataset = prior(f=members(everywhere(1), PLANE, cell_methods=held and f"time: {held}"))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = hpcpf.analyse(dataset, ["f"], tmp_path / "obs.nc", "none")
    assert bool(warnings_of(found)) == doubted


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("by_degrees", [False, True])
def test_winds_on_a_projected_grid(by_degrees, step):
    import pyproj

    x, y = (np.arange(9) * 2e4 + 1e6)[::step], np.arange(8) * 2e4 - 2e6
    mapping = {"crs_wkt": "+proj=stere +lat_0=90 +lon_0=-20 +R=6371000"}
    lon, lat = pyproj.Proj(mapping["crs_wkt"])(*np.meshgrid(x, y), inverse=True)
    c, s = np.cos(np.radians(lon + 20)), np.sin(np.radians(lon + 20))
    dataset = xr.Dataset(
        {
            "u": members(3 * c - 4 * s, "yx", standard_name="x_wind", grid_mapping="crs"),
            "v": members(3 * s + 4 * c, "yx", standard_name="y_wind", grid_mapping="crs"),
            "crs": ((), 0, mapping),
        },
        {"x": ("x", x, {"units": "m"}), "y": ("y", y, {"units": "m"})},
    )
    at = {"lat": lat[3, 4], "lon": lon[3, 4]} if by_degrees else {"x": x[4], "y": y[3]}
    rows = at | {"variable": BOTH, "value": [0, 0], "error_std": 1e4}
    found = hpcpf.analyse(dataset, ["u", "v"], rows, "none", NAMES)
    assert predicted(found) == pytest.approx([3, 4], abs=2e-3)


def test_components_in_different_units():
    dataset = winds(30)
    dataset.u.attrs["units"], dataset.v.attrs["units"] = "m/s", "cm/s"
    dataset.v.values *= 100
    assert predicted(analysed(dataset, ["u", "v"], NAMES, variable=BOTH)) == [3, 400]


def test_an_eastward_wind_is_not_averaged_with_one_along_the_grid():
    keys = NAMES | {"observations.average": 50}
    assert predicted(analysed(winds(90), ["u", "v"], keys, variable=[BOTH[0], "u"])) == [3, 4]
