"""Grid mappings, against Snyder's formulas on a sphere and against pyproj's own reading of CF."""

import numpy as np
import pyproj
import pytest

from hpcpf.errors import InputError
from hpcpf.formats.projections import to_lat_lon

RADIUS = 6371000.0
LAT, LON = np.array([48.0, 52.5, 55.0]), np.array([5.0, 11.0, 16.0])
ORIGIN = {"latitude_of_projection_origin": 50.0, "longitude_of_projection_origin": 10.0}
MERIDIAN = {"latitude_of_projection_origin": 50.0, "longitude_of_central_meridian": 10.0}
SCALE = {"scale_factor_at_projection_origin": 0.99}
MAPPINGS = {
    "albers_conical_equal_area": {**MERIDIAN, "standard_parallel": [40.0, 60.0]},
    "azimuthal_equidistant": ORIGIN,
    "geostationary": {
        "longitude_of_projection_origin": 10.0,
        "perspective_point_height": 35785831.0,
        "sweep_angle_axis": "x",
    },
    "lambert_azimuthal_equal_area": ORIGIN,
    "lambert_conformal_conic": {**MERIDIAN, "standard_parallel": [40.0, 60.0]},
    "lambert_cylindrical_equal_area": {**MERIDIAN, "standard_parallel": 30.0},
    "mercator": {"longitude_of_projection_origin": 10.0, **SCALE},
    "orthographic": ORIGIN,
    "polar_stereographic": {
        "latitude_of_projection_origin": 90.0,
        "straight_vertical_longitude_from_pole": -45.0,
        "standard_parallel": 70.0,
    },
    "rotated_latitude_longitude": {
        "grid_north_pole_latitude": 39.25,
        "grid_north_pole_longitude": -162.0,
    },
    "sinusoidal": {"longitude_of_projection_origin": 10.0},
    "stereographic": {**ORIGIN, **SCALE},
    "transverse_mercator": {**MERIDIAN, "scale_factor_at_central_meridian": 0.9996},
    "vertical_perspective": {**ORIGIN, "perspective_point_height": 3e7},
}


def mapping(name, **more):
    return {"grid_mapping_name": name, **MAPPINGS.get(name, {}), **more}


def forward(system):
    return pyproj.Transformer.from_crs(4326, system, always_xy=True).transform(LON, LAT)


def assert_placed(found):
    np.testing.assert_allclose(found, [LAT, LON], atol=1e-6)


@pytest.mark.parametrize("name", MAPPINGS)
def test_each_mapping_undoes_pyprojs_reading(name):
    own = mapping(name, semi_major_axis=6378137.0, inverse_flattening=298.257223563)
    own |= {"false_easting": 5e4, "false_northing": -2e4}
    units = "degrees" if name.startswith("rotated") else "m"
    assert_placed(to_lat_lon(own, *forward(pyproj.CRS.from_cf(own)), units))


def test_a_tangent_cone_counts_from_its_origin_and_not_from_its_parallel():
    cone = np.sin(np.radians(30))

    def rho(lat):
        ratio = np.tan(np.radians(45 + 30 / 2)) / np.tan(np.radians(45 + lat / 2))
        return RADIUS / np.tan(np.radians(30)) * ratio**cone

    turn = cone * np.radians(LON - 10)
    own = mapping("lambert_conformal_conic", standard_parallel="30", earth_radius=RADIUS / 1000)
    assert_placed(to_lat_lon(own, rho(LAT) * np.sin(turn), rho(50) - rho(LAT) * np.cos(turn), "m"))


def test_a_rotated_mercator_has_x_to_the_east():
    own = mapping("oblique_mercator", **ORIGIN, **SCALE, azimuth_of_central_line=89.999)
    lat, lon = to_lat_lon(own, np.array([0.0, 10]), np.zeros(2), "km")
    np.testing.assert_allclose([lat, lon], [[50, 50], [10, 10.141]], atol=1e-3)


@pytest.mark.parametrize(
    ("units", "length", "false"), [("km", 1e3, 500), ("km", 1e3, 5e5), ("ft", 0.3048, 5e5 / 0.3048)]
)
def test_the_false_easting_is_in_the_axes_units_unless_that_is_absurd(units, length, false):
    own = mapping("transverse_mercator", false_easting=false, longitude_of_central_meridian=9)
    x, y = forward(32632)
    own["latitude_of_projection_origin"] = 0
    assert_placed(to_lat_lon(own, x / length, y / length, units))


@pytest.mark.parametrize(
    "own",
    [
        {"crs_wkt": pyproj.CRS(3035).to_wkt()},
        {"spatial_ref": pyproj.CRS(3035).to_wkt("WKT1_GDAL")},
        {"EPSG_code": "EPSG:3035"},
        {"epsg": np.int32(3035)},
        {"proj4": "+proj=laea +lat_0=52 +lon_0=10 +x_0=4321000 +y_0=3210000 +ellps=GRS80"},
    ],
)
def test_whole_definitions(own):
    x, y = forward(3035)
    assert_placed(to_lat_lon(own, x / 1000, y / 1000, "km"))


def test_scanning_angles_and_points_in_space():
    own = mapping("geostationary")
    x, y = np.array(forward(pyproj.CRS.from_cf(own))) / own["perspective_point_height"]
    assert_placed(to_lat_lon(own, x, y, "rad"))
    assert np.isnan(to_lat_lon(own, np.array([0.15]), np.array([0.15]), "rad")).all()


@pytest.mark.parametrize(
    ("own", "units", "cause"),
    [
        ({}, "m", "neither grid_mapping_name"),
        (mapping("bonne"), "m", "'bonne' is none of"),
        ({"grid_mapping_name": "mercator"}, "m", "lacks the attribute longitude_of"),
        (mapping("mercator", false_easting="far"), "m", "not a number"),
        (mapping("mercator"), "degrees", "not a length"),
        (mapping("latitude_longitude"), "m", "is of degrees"),
        (mapping("stereographic", latitude_of_projection_origin=120), "m", "PROJ cannot"),
        ({"crs_wkt": "nonsense"}, "m", "no map projection"),
    ],
)
def test_refusals_name_the_cause(own, units, cause):
    with pytest.raises(InputError, match=cause):
        to_lat_lon(own, LON, LAT, units)
