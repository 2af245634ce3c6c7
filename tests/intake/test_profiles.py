"""Which observations count for a field that has a single level."""

import numpy as np
import pytest

from hpcpf.errors import InputError
from tests.intake.comparing import (
    LAT,
    LON,
    PLANE,
    analysed,
    everywhere,
    members,
    prior,
    warnings_of,
)


def field(name="f", height=None, **attributes):
    level = {"standard_name": "height", "units": "m", "positive": "up"}
    coordinates = {} if height is None else {"level": ((), float(height), level)}
    return prior(coordinates, **{name: members(everywhere(0), PLANE, **attributes)})


def used(dataset, settings=None, **columns):
    """The indices of the observations that were used, and whether there was a warning."""
    found = analysed(dataset, list(dataset.data_vars)[:1], settings, **columns)
    return np.flatnonzero(found.feedback["status"] == "used").tolist(), bool(warnings_of(found))


def test_a_mast_gives_the_sensor_at_the_fields_height():
    mast = [2.0, 10, 50, 100]
    assert used(field(height=2), agl=mast) == ([0], False)
    assert used(field(height=100), agl=mast) == ([3], False)
    assert used(field(height=10), height=mast) == ([1], False)
    assert used(field("U10"), agl=mast) == ([1], False)
    assert used(field(), agl=mast) == ([0], True)


def test_lone_sensors_near_the_fields_height_count():
    assert used(field(height=10), lon=[11, 12, 13], agl=[4, 25, 500]) == ([0, 1], False)


@pytest.mark.parametrize("height", [None, 2])
@pytest.mark.parametrize("column", ["height", "altitude", "elevation", "pressure"])
def test_stations_on_mountains_count(column, height):
    rng = np.random.default_rng(1)
    elevations = np.append(2.0, rng.uniform(0, 3500, 399))
    values = 101325 * np.exp(-elevations / 8000) if column == "pressure" else elevations
    places = {"lat": rng.uniform(42, 43, 400), "lon": rng.uniform(12, 13, 400)}
    assert used(field(height=height), **places, **{column: values}) == (list(range(400)), False)


def test_one_stations_pressure_changes_with_the_weather():
    assert used(field(height=2), pressure=[98000, 101000, 103000]) == ([0, 1, 2], False)
    assert used(field(height=2), pressure=[980, 1010, 1030]) == ([0, 1, 2], False)


def test_a_field_may_lie_at_any_one_level():
    assert used(field(), lon=[11, 12], pressure=25000) == ([0, 1], False)


@pytest.mark.parametrize("height", [None, 2])
@pytest.mark.parametrize("column", ["altitude", "pressure"])
@pytest.mark.parametrize("drift", [0.0, 1.5])
def test_a_sonde_gives_its_first_reading(column, height, drift):
    heights = np.linspace(300, 24000, 200)
    heights[50] = heights[48]  # a downdraught
    values = 101325 * np.exp(-heights / 8000) if column == "pressure" else heights
    track = {"lon": 12 + drift * np.linspace(0, 1, 200), column: values}
    assert used(field(height=height), **track) == ([0], True)
    assert used(field(height=height), {"observations.columns": {column: ""}}, **track)[0] == [
        *range(200)
    ]


def test_a_sonde_with_its_stations_elevation_needs_no_guess():
    assert used(field(height=2), altitude=[1502, 1700, 9000], elevation=1500) == ([0], False)


def test_an_aircraft_is_no_station():
    dataset = field(height=2).assign(orog=(PLANE, everywhere(100), {"units": "m"}))
    assert used(dataset, lon=[11, 13, 15], altitude=[150, 5000, 11000])[0] == [0]
    assert used(dataset, lon=[11, 13], altitude=[150, 3000]) == ([0, 1], True)


def test_a_sea_profile_in_negative_heights():
    assert used(field("sst"), height=[-1, -5, -50, -500])[0] == [0, 1]


def test_a_soils_surface_is_thin():
    depths = [0.05, 0.2, 0.5, 1.0]
    assert used(field(standard_name="soil_temperature"), depth=depths) == ([0], True)
    assert used(field(standard_name="soil_temperature"), lon=[11, 12], depth=0.5) == ([0, 1], False)
    assert used(field("sst"), depth=depths) == ([0, 1, 2, 3], False)
    assert used(field(), depth=depths) == ([0, 1, 2, 3], True)
    layer = field(standard_name="soil_temperature").assign_coords(depth=((), 0.5, {"units": "m"}))
    assert used(layer, depth=depths) == ([2], False)


def test_heights_against_one_pressure_level_are_doubted():
    dataset = field().assign_coords(level=((), 500.0, {"units": "hPa"}))
    assert used(dataset, height=[100, 5500, 9000]) == ([0, 1, 2], True)
    assert used(dataset, height=[100, 5500], pressure=[1e5, 5e4]) == ([1], False)


def test_a_raster_of_terrain_is_no_track():
    lat, lon = (
        part.ravel()
        for part in np.meshgrid(np.linspace(*LAT[[0, -1]], 30), np.linspace(*LON[[0, -1]], 30))
    )
    terrain = 1500 + 1400 * np.sin(lat * 2) * np.cos(lon)
    assert used(field(height=2), lat=lat, lon=lon, altitude=terrain) == ([*range(900)], False)


def test_a_short_climb_is_doubted():
    assert used(field(height=2), lon=[12, 12.2], altitude=[20, 3000]) == ([0, 1], True)
    assert used(field(height=2), lon=[12, 15], altitude=[20, 3000]) == ([0, 1], False)


def test_a_buoy_in_deep_water_measures_the_air():
    assert used(field(height=10), depth=3000) == ([0], False)


def test_the_seas_pressure_is_not_the_airs():
    profile = {"pressure (dbar)": [3.0, 8, 50, 500, 2000]}
    assert used(field(), **profile) == used(field("sst"), **profile) == ([0, 1], False)


def test_pressures_without_units_do_not_say_which_end_is_the_surface():
    with pytest.raises(InputError, match=r"pressure \(dbar\)"):
        used(field("sst"), pressure=[2.0, 100, 1000])
    assert used(field("sst"), lon=[11, 12], pressure=[1013.0, 990]) == ([0, 1], False)


def test_depths_that_count_upwards():
    assert used(field("sst"), depth=[-1.0, -500]) == ([0], False)


def test_heights_that_say_nothing_of_the_field():
    assert used(field("sst"), lon=[11, 12], agl=[20, 45]) == ([0, 1], False)
    assert used(field(height=2), lon=[11, 15], altitude=[20, 9999]) == ([0, 1], False)
    assert used(field(height=2), lon=[11, 15], pressure=[101000, 9999]) == ([0, 1], False)
    assert used(field("zos"), lon=[11, 12], depth=[30, 4000]) == ([0, 1], False)


def test_a_car_climbs_a_road_and_a_drone_the_air():
    way = np.linspace(0, 1, 15)
    assert used(field(height=2), lon=12 + way / 5, altitude=1500 * way) == ([*range(15)], False)
    assert used(field(height=2), lon=12 + way / 1e3, altitude=400 * way) == ([0], True)


def test_a_level_that_only_the_names_give():
    assert used(field("T850"), pressure=[20000, 85000]) == ([1], False)
    assert used(field(long_name="Temperature at 500 mbar"), pressure=[5e4, 85000]) == ([0], False)
    assert used(field(long_name="100 metre U wind component"), agl=[10, 100]) == ([1], False)
    assert used(field("t2m"), pressure=50000) == ([0], True)
    floor = field(standard_name="sea_water_potential_temperature_at_sea_floor")
    assert used(floor, depth=[1, 50, 99]) == ([2], True)
