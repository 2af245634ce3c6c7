"""Where a prior's points lie: projected, westward, cut, flat, staggered or numbered."""

import numpy as np
import pytest
import xarray as xr

import hpcpf
from hpcpf.errors import InputError
from hpcpf.figures.analysed import AnalysisView
from hpcpf.formats.states.datasets import MemberDataset
from hpcpf.formats.states.settings import Reading, VariableSettings
from hpcpf.geometry.space import Sphere
from tests.states import analyse_in, expected_increment, great_circle

NORTH, EAST, METRES = {"units": "degrees_north"}, {"units": "degrees_east"}, {"units": "m"}
LAT, LON = np.arange(-20.0, 21, 10), np.arange(0.0, 360, 20)
LAT2, LON2 = np.meshgrid(LAT, LON, indexing="ij")
RADIUS = 6371e3


def state(dimensions, shape, name="f", attributes=None, **others):
    values = np.random.default_rng(0).normal(size=(6, *shape))
    return xr.Dataset({name: (("realization", *dimensions), values, attributes), **others})


def described(data, names=("f",), grid=None, folder=None, chosen=(), **keys):
    if grid:
        xr.Dataset(grid).to_netcdf(folder / "grid.nc")
        keys["grid_files"] = (str(folder / "grid.nc"),)
    variables = {names[0].lower(): VariableSettings(coordinates=chosen)}
    return MemberDataset(data, names, Reading(**keys), variables).description


def assert_at(description, lat, lon, name="f", km=1e-6):
    expected = Sphere.at(*np.broadcast_arrays(lat, lon)).reshape(-1, 3)
    np.testing.assert_allclose(description.layout[name].points.places, expected, atol=km)
    assert description.account.warnings == []


def seen(description, values, **place):
    """The value that an observation at this place is compared with."""
    points = description.layout.analysed[0].points
    at = points.locate(np.array([[place[name] for name in points.names]], float))
    return float(np.ravel(values)[at.corners[0]] @ at.weights[0])


def lambert(transposed=False):
    """An equal-area grid about the north pole in km, and its places by Snyder's formula."""
    x, y = np.arange(100.0, 900, 100), np.arange(-2000.0, -1400, 100)
    crs = {
        "grid_mapping_name": "lambert_azimuthal_equal_area",
        "latitude_of_projection_origin": 90,
        "longitude_of_projection_origin": 10,
        "earth_radius": RADIUS,
    }
    km = {"units": "km"}
    data = state("yx", (6, 8), attributes={"grid_mapping": "crs"}, crs=((), 0, crs))
    data = data.assign_coords(x=("x", x, km), y=("y", y, km))
    lat = 90 - 2 * np.degrees(np.arcsin(np.hypot(x, y[:, None]) / (2 * 6371)))
    lon = 10 + np.degrees(np.arctan2(x, -y[:, None]))
    return (data.transpose(..., "x", "y"), lat.T, lon.T) if transposed else (data, lat, lon)


@pytest.mark.parametrize("on_earth", [True, False])
def test_a_projected_grid_takes_the_coordinates_of_its_observations(tmp_path, on_earth):
    data, lat, lon = lambert()
    data.to_netcdf(tmp_path / "prior.nc")
    h = data.f.values[:, 2, 3]
    place = {"lat": lat[2, 3], "lon": lon[2, 3]} | ({} if on_earth else {"x": 400, "y": -1800})
    row = place | {"value": h.mean() + 1, "error_std": 1}
    outcome = analyse_in(tmp_path, {"files": "prior.nc", "variables": ["f"]}, [row], radius=400)
    flat = np.hypot(data.x.values - 400, data.y.values[:, None] + 1800)
    distance = great_circle(lat, lon, lat[2, 3], lon[2, 3]) if on_earth else flat
    expected = expected_increment(data.f.values, h, 1, 1, distance, 400)
    method = {"name": "letkf", "radius": 400, "inflation": 1}
    in_memory = hpcpf.analyse(data, ["f"], {k: [v] for k, v in row.items()}, method).states
    for after in (xr.load_dataset(tmp_path / "out/ensemble.nc"), in_memory):
        np.testing.assert_allclose((after.f - data.f).mean("realization"), expected, atol=1e-7)
    assert outcome.warnings == []
    assert AnalysisView(tmp_path / "out").layout.names == (
        ("lat", "lon") if on_earth else ("y", "x")
    )


@pytest.mark.parametrize("transposed", [False, True])
def test_projections_by_attribute_and_by_key(transposed):
    data, lat, lon = lambert(transposed)
    assert set(described(data).layout.names) == {"x", "y"}
    data.f.attrs["grid_mapping"] = "plain: lat lon crs: x y"
    data["plain"] = ((), 0, {"grid_mapping_name": "latitude_longitude"})
    data["y"] = ("y", 1000 * data.y.values, METRES)
    assert_at(described(data, projection="file"), lat, lon)
    bare = data.drop_vars(["crs", "plain"])
    assert_at(described(bare, projection="+proj=laea +lat_0=90 +lon_0=10 +R=6371000"), lat, lon)
    with pytest.raises(InputError, match=r"which no file has.*prior\.projection"):
        described(bare, projection="file")


def test_a_mapping_that_is_not_understood_matters_only_to_latitudes():
    data, lat, lon = lambert()
    data.crs.attrs["grid_mapping_name"] = "bonne"
    row = {"value": [0.0], "error_std": [1.0]}
    hpcpf.analyse(data, ["f"], row | {"x": [400], "y": [-1800]}, "etkf")
    with pytest.raises(InputError, match=r"'bonne'.*prior\.projection"):
        hpcpf.analyse(data, ["f"], row | {"lat": [lat[0, 0]], "lon": [lon[0, 0]]}, "etkf")


def test_points_off_the_earth_are_masked():
    crs = {
        "grid_mapping_name": "geostationary",
        "longitude_of_projection_origin": 0,
        "perspective_point_height": 35786e3,
        "sweep_angle_axis": "y",
    }
    angles = np.linspace(-0.15, 0.15, 7)
    data = state("yx", (7, 7), attributes={"grid_mapping": "crs"}, crs=((), 0, crs))
    data = data.assign_coords({n: (n, angles, {"units": "rad"}) for n in "xy"})
    field = hpcpf.describe(data, ["f"], settings={"prior.projection": "file"})["f"]
    np.testing.assert_array_equal(
        field.water, np.hypot(*np.meshgrid(angles, angles)).ravel() < 0.151
    )


@pytest.mark.parametrize(
    ("lat", "lon"),
    [
        ((LAT, NORTH), (-LON % 360, {"units": "degrees_west"})),
        ((-LAT, {"units": "degree_S"}), (LON, EAST)),
        ((LAT, NORTH), (-LON, {"units": "degrees", "positive": "west"})),
        ((LAT, {}), (-LON % 360, {"long_name": "West longitude"})),
        ((LAT, {}), (LON, {"long_name": "longitude, west is negative"})),
        ((np.radians(LAT), {}), (np.radians(LON), {})),
    ],
)
def test_other_ways_to_count(lat, lon):
    data = state(["lat", "lon"], LAT2.shape, lat=("lat", *lat), lon=("lon", *lon))
    assert_at(described(data), LAT2, LON2)


def test_negative_degrees_west_are_doubted():
    west = ("lon", [-80.0, -70], {"units": "degrees_west"})
    data = state(["lat", "lon"], (5, 2), lat=("lat", LAT), lon=west)
    assert "prior.coordinate_units" in described(data).account.warnings[0]
    assert_at(described(data, coordinate_units="degrees"), LAT[:, None], [-80, -70])


@pytest.mark.parametrize("fields", [False, True])
@pytest.mark.parametrize(
    ("lon", "between", "outside"),
    [
        ([0, 20, 300, 320, 340], (-10, 0, 4), 160),
        ([340, 320, 300, 20, 0], (350, 0, 4), 21),
        ([-180, -160, 140, 160], (170, 0, 3), 0),
        ([0, 20, 40, 60, 80, 100, 260, 280, 300, 320, 340], (350, 0, 10), 180),
        ([0, 20, 320, 340, 360], (-10, 3, 4), 100),
        ([160, 180, -180, -160, -140, -60, -40], (-170, 2, 3), -100),
    ],
)
def test_a_box_across_the_ends_of_an_axis(lon, between, outside, fields):
    lon = np.array(lon, float)
    a, b = np.meshgrid(LAT, lon, indexing="ij")
    own = {"lat": ("yx", a), "lon": ("yx", b)} if fields else {"lat": ("y", LAT), "lon": ("x", lon)}
    data = state("yx", a.shape, **{n: (tuple(d), v) for n, (d, v) in own.items()})
    found, values = described(data), data.f.values[0]
    assert seen(found, values, lat=0, lon=between[0]) == pytest.approx(
        values[
            2,
            between[1:],
        ].mean()
    )
    assert np.isnan(seen(found, values, lat=0, lon=outside))
    for k, meridian in enumerate(lon):
        twins = values[2, (lon - meridian) % 360 == 0]
        assert abs(twins - seen(found, values, lat=0, lon=meridian + 1e-7)).min() < 1e-6, k


def test_unlabelled_latitudes():
    fields = {"lat2d": (("j", "i"), LAT2), "lon2d": (("j", "i"), LON2)}
    data = state("ji", LAT2.shape, **fields)
    assert described(data).layout.names == ("j", "i")
    assert_at(described(data, chosen=("lon2d", "lat2d")), LAT2, LON2)
    assert_at(described(data.rename(j="nlat", i="nlon")), LAT2, LON2)
    assert_at(described(data.rename(lat2d="a", lon2d="b"), chosen=("lat = a", "lon=b")), LAT2, LON2)
    row = {"lat": [10], "lon": [40], "value": [0], "error_std": [1]}
    summary = hpcpf.analyse(data, ["f"], row, "etkf").summary
    assert summary["innovation_mean"] == pytest.approx(-data.f.values[:, 3, 2].mean())


Y, X = np.meshgrid(10.0 * np.arange(5), 20.0 * np.arange(4), indexing="ij")
RHO, WRF = ("eta_rho", "xi_rho"), ("south_north", "west_east")
FLAT = {
    "roms": (RHO, {"x_rho": (RHO, X), "y_rho": (RHO, Y), "spherical": ((), 0)}, {}),
    "roms's lon": (RHO, {"lon_rho": (RHO, X), "lat_rho": (RHO, Y), "spherical": ((), b"F")}, {}),
    "lengths": (
        ("lat", "lon"),
        {"lat": ("lat", Y[:, 0], METRES), "lon": ("lon", X[0], METRES)},
        {},
    ),
    "mitgcm": (
        ("Y", "X"),
        {
            "XC": (("Y", "X"), X, EAST),
            "YC": (("Y", "X"), Y, NORTH),
            "X": ("X", X[0], METRES),
            "Y": ("Y", Y[:, 0], METRES),
        },
        {},
    ),
    "wrf": (WRF, {"XLAT": (WRF, 0 * X), "XLONG": (WRF, 0 * X)}, {"DX": 20.0, "DY": 10.0}),
    "mpas": (
        ("nCells",),
        {"xCell": ("nCells", X.ravel()), "yCell": ("nCells", Y.ravel())}
        | {"latCell": ("nCells", np.zeros(20)), "lonCell": ("nCells", np.zeros(20))},
        {"on_a_sphere": "NO  "},
    ),
    "fvcom": (
        ("node",),
        {"x": ("node", X.ravel(), METRES), "y": ("node", Y.ravel(), METRES)}
        | {"lat": ("node", np.zeros(20), NORTH), "lon": ("node", np.zeros(20), EAST)},
        {},
    ),
}


@pytest.mark.parametrize("model", FLAT)
def test_models_on_a_plane(model):
    dimensions, others, stated = FLAT[model]
    data = state(dimensions, X.shape if len(dimensions) == 2 else [20], **others)
    found = described(data.assign_attrs(stated))
    points = found.layout["f"].points
    assert [name.lower() for name in points.names] == ["y", "x"]
    corner = [5, 10] if model == "wrf" else 0
    np.testing.assert_allclose(points.places - corner, np.column_stack([Y.ravel(), X.ravel()]))
    assert found.account.warnings == []
    assert not {"lat", "lon"} & set(found.layout.aliases)


def test_degrees_on_a_grid_that_is_said_to_be_flat_are_doubted():
    data = state(RHO, X.shape, lon_rho=(RHO, X, EAST), lat_rho=(RHO, Y, NORTH), spherical=((), 0))
    assert "spherical = 0" in described(data).account.warnings[0]
    assert_at(described(data, ignore=("spherical",)), Y, X)
    assert described(data, coordinate_units="km").layout.names == ("y", "x")


def test_axes_in_different_units():
    data = state("yx", X.shape, x=("x", X[0] / 1000, {"units": "km"}), y=("y", Y[:, 0], METRES))
    found, values = described(data), data.f.values[0]
    assert seen(found, values, x=0.04, y=30) == pytest.approx(values[3, 2])
    np.testing.assert_allclose(found.layout["f"].points.places[-1], [0.04, 0.06])
    assert "are in km" in found.account.warnings[0]


def sheared(dy, dx, more=(0, 0)):
    """The places of a curvilinear grid, so many cells from its centres."""
    j, i = np.meshgrid(np.arange(5.0 + more[0]) + dy, np.arange(5.0 + more[1]) + dx, indexing="ij")
    return 0.1 * (j + 0.2 * i), 40 + 0.1 * (i - 0.2 * j)


def named(dimensions, lat, lon, *offsets):
    return {lat: (dimensions, sheared(*offsets)[0]), lon: (dimensions, sheared(*offsets)[1])}


WET = np.random.default_rng(1).random((5, 6)) < 0.7


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("own", [False, True])
def test_mom6s_velocities(tmp_path, symmetric, own):
    offsets = 0, 0.5 - symmetric, (0, int(symmetric))
    lat, lon = sheared(*offsets)
    centres, faces, wet = ("yh", "xh"), ("yh", "xq"), WET[:, : 5 + symmetric]
    grid = named(centres, "geolat", "geolon", 0, 0) | {"wet": (centres, 1.0 * WET[:, :5])}
    if own:
        grid |= named(faces, "geolat_u", "geolon_u", *offsets) | {"wet_u": (faces, 1.0 * wet)}
    data = state(["lath", "lonq"], lat.shape, lath=("lath", lat[:, 0]), lonq=("lonq", lon[0]))
    found = described(data, grid=grid, folder=tmp_path)
    assert_at(found, lat, lon, km=0.05)
    water = found.layout["f"].water.reshape(lat.shape)
    if own:
        np.testing.assert_array_equal(water, wet)
    else:
        np.testing.assert_array_equal(water[:, int(symmetric) : -1], WET[:, :4] & WET[:, 1:5])


ICE = ("nj", "ni")
POINTS = {"U": (0.5, 0.5), "N": (0.5, 0), "E": (0, 0.5), "T": (0, 0)}


@pytest.mark.parametrize(
    ("name", "point"),
    [("aicen", "T"), ("uvel", "U"), ("vvel", "U"), ("uvelE", "E"), ("vvelN", "N")],
)
@pytest.mark.parametrize("given", ["UNET", "T", "U"])
def test_cices_points_and_masks(tmp_path, name, point, given):
    grid = {}
    for k, letter in enumerate(given):
        pair = named(ICE, f"{letter}LAT", f"{letter}LON", *POINTS[letter])
        grid |= {n: (d, np.radians(values)) for n, (d, values) in pair.items()}
        grid[f"{letter.lower()}mask"] = ICE, 1.0 * np.roll(WET[:, :5], k, 0)
    found = described(state(ICE, (5, 5), name), [name], grid, tmp_path)
    assert_at(found, *sheared(*POINTS[point]), name, km=0.05)
    assert found.layout[name].sources["mask"] == (f"{point.lower()}mask" if point in given else "")


@pytest.mark.parametrize(("name", "offset", "mask"), [("temp", 0, "kmt"), ("v", 0.5, "kmu")])
def test_mom5s_restarts(tmp_path, name, offset, mask):
    t, u = ("yt_ocean", "xt_ocean"), ("yu_ocean", "xu_ocean")
    grid = named(u, "geolat_c", "geolon_c", 0.5, 0.5) | named(t, "geolat_t", "geolon_t", 0, 0)
    grid |= {"kmu": (u, np.ones((5, 5))), "kmt": (t, np.ones((5, 5)))}
    found = described(state(["yaxis_1", "xaxis_1"], (5, 5), name), [name], grid, tmp_path)
    assert_at(found, *sheared(offset, offset), name)
    assert found.layout[name].sources["mask"] == mask


def test_fv3s_winds_and_comodos_shifts(tmp_path):
    grid = named(("grid_yt", "grid_xt"), "grid_latt", "grid_lont", 0, 0)
    found = described(state(["yaxis_1", "xaxis_1"], (6, 5)), grid=grid, folder=tmp_path)
    assert_at(found, *sheared(-0.5, 0, (1, 0)), km=0.05)
    axes = {
        "a": ("a", np.arange(5), {"axis": "X"}),
        "b": ("b", np.arange(5), {"axis": "X", "c_grid_axis_shift": -0.5}),
    }
    data = state("jb", (5, 5), **axes, **named(("j", "a"), "lat", "lon", 0, 0))
    assert_at(described(data), *sheared(0, -0.5), km=0.05)


def test_two_pairs_that_fit_alike_are_doubted():
    pairs = named(ICE, "lat_a", "lon_a", 0, 0) | named(ICE, "lat_b", "lon_b", 0, 0.5)
    data = state(ICE, (5, 5), **{n: (*v, NORTH if "lat" in n else EAST) for n, v in pairs.items()})
    assert "variables.f.coordinates" in described(data).account.warnings[0]
    assert_at(described(data, chosen=("lat_b", "lon_b")), *sheared(0, 0.5))


def test_gathered_points():
    index = np.array([1, 2, 20, 21, 40, 89])
    axes = {"lat": ("lat", LAT), "lon": ("lon", LON)}
    data = state(["land"], [6], land=("land", index, {"compress": "lat lon"}), **axes)
    assert_at(described(data), LAT2.ravel()[index], LON2.ravel()[index])
    data.land.attrs["compress"] = "depth lat lon"
    with pytest.raises(InputError, match="two horizontal dimensions"):
        described(data)


def numbered(count, **crs):
    return state(["cell"], [count], attributes={"grid_mapping": "crs"}, crs=((), 0, crs))


def test_healpix():
    def places(level, scheme):
        crs = {"refinement_level": level, "indexing_scheme": scheme}
        data = numbered(12 * 4**level, grid_mapping_name="healpix", **crs)
        return described(data).layout["f"].points.places

    lat = np.repeat([1, 0, -1], 4) * np.degrees(np.arcsin(2 / 3))
    faces = Sphere.at(lat, np.tile([45, 135, 225, 315], 3) - 45.0 * (lat == 0))
    ring, nested = places(2, "ring"), places(2, "nested")
    np.testing.assert_allclose(places(0, "ring"), faces, atol=1e-6)
    np.testing.assert_allclose(places(0, "nested"), faces, atol=1e-6)
    np.testing.assert_allclose(nested.reshape(12, 16, 3).mean(axis=1), faces, atol=700)
    in_rings = np.linalg.norm(places(1, "nested")[:, None] - places(1, "ring"), axis=2).argmin(1)
    assert in_rings[:8].tolist() == [13, 5, 4, 0, 15, 7, 6, 1]
    assert np.linalg.norm(nested[:, None] - ring, axis=2).min(axis=0).max() < 1e-6


def test_a_reduced_gaussian_grid():
    crs = {"latitude_dimension": "lat", "points_per_latitude": "pl"}
    data = numbered(7, grid_mapping_name="reduced_gaussian", **crs)
    data = data.assign(lat=("lat", [35.0, -35], NORTH), pl=("lat", [3, 4]))
    assert_at(described(data), np.repeat([35, -35], [3, 4]), [0, 120, 240, 0, 90, 180, 270])


def test_masks_on_axes_that_serve_several_points():
    axes = {"YC": ("YC", LAT), "XG": ("XG", LON[:6])}
    data = state(["YC", "XG"], WET.shape, hFacW=(("YC", "XG"), 1.0 * WET), **axes)
    np.testing.assert_array_equal(described(data).layout["f"].water, WET.ravel())


def test_a_radius_in_metres_is_doubted_on_the_earth(tmp_path):
    data, lat, lon = lambert()
    data.to_netcdf(tmp_path / "prior.nc")
    row = {"lat": lat[2, 3], "lon": lon[2, 3], "value": 0, "error_std": 1}
    outcome = analyse_in(tmp_path, {"files": "prior.nc", "variables": ["f"]}, [row], radius=4e5)
    assert "is in kilometres" in outcome.warnings[0]


def test_true_latitudes_on_a_grid_that_is_said_to_be_flat():
    data = state(RHO, X.shape, lon_rho=(RHO, X), lat_rho=(RHO, Y), spherical=((), 0))
    row = {"lat": [10], "lon": [40], "value": [0], "error_std": [1]}
    summary = hpcpf.analyse(data, ["f"], row, "etkf").summary
    assert summary["innovation_mean"] == pytest.approx(-data.f.values[:, 1, 2].mean())


def test_a_periodic_mesh_wraps_its_distances_and_drops_the_triangles_across_it():
    cells = {"xCell": ("nCells", [0.0, 10, 0, 10, 70]), "yCell": ("nCells", [0.0, 0, 10, 10, 0])}
    triangles = (("nVertices", "vertexDegree"), [[1, 2, 3], [2, 4, 3], [5, 1, 3]])
    stated = {"on_a_sphere": "NO", "is_periodic": "YES", "x_period": 80.0, "y_period": 0.0}
    data = state(["nCells"], [5], cellsOnVertex=triangles, **cells).assign_attrs(stated)
    found = described(data)
    points = found.layout["f"].points
    assert points.space.distances(points.places[:1], points.places[4:]) == 10
    assert seen(found, data.xCell, x=7, y=6) == pytest.approx(7)
    assert np.isnan(seen(found, data.xCell, x=40, y=1))
