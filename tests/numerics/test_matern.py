"""Noise on any layout, against the dense matrix of (1 + r/d) exp(−r/d)."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter, label
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

import hpcpf
from hpcpf.engine.factoring import set_up_together
from hpcpf.errors import InputError
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.levels import HEIGHT, Levels
from hpcpf.geometry.points import Rectangle, Scattered
from hpcpf.numerics.matern import layers
from hpcpf.numerics.matern.distances import check_distances, overlong_distances
from hpcpf.numerics.matern.on_layout import on_layout

REAL = Path(os.environ.get("HPCPF_REFERENCE_DATA", "/nowhere")) / "real"
KEYS = "model_error.distance", "model_error.vertical_distance"


def soar(r):
    return (1 + r) * np.exp(-r)


def arcs(lat, lon, rows=slice(None)):
    lat, lon = np.radians(np.ravel(lat)), np.radians(np.ravel(lon))
    a, b = lat[rows, None], lon[rows, None]
    half = np.sin((lat - a) / 2) ** 2 + np.cos(a) * np.cos(lat) * np.sin((lon - b) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(np.minimum(half, 1)))


def dense(layout, distance, vertical=0.0):
    """Q, from its root alone."""
    name = layout.variables[0]
    root = on_layout(layout, {name: distance}, {name: vertical}).root(np.eye(layout.state_size))
    return root.T @ root


def some_rows(layout, distance, rows):
    noise = on_layout(layout, {layout.variables[0]: distance}, {})
    units = np.zeros((len(rows), layout.state_size))
    units[np.arange(len(rows)), rows] = 1
    return noise.root(noise.root_transpose(units))


def masked(wet, **keys):
    return Layout.of(Grid(wet.shape, **keys)).without(~wet.ravel())


def listed(x, y, triangles=None, names="xy"):
    points = Scattered(["n"], dict(zip(names, (x, y), strict=True)), triangles)
    return Layout([Field("u", points, {"n": len(x)})])


def ocean(depths, wet):
    """A section, with `depths` for each level or for each value."""
    levels = Levels("z", {HEIGHT: -depths.reshape(len(wet), -1)})
    sizes = dict(zip("zx", wet.shape, strict=True))
    axes = {"z": np.arange(len(wet), dtype=float)}
    return Layout([Field("u", Rectangle(Grid(wet.shape[1])), sizes, axes, levels, wet)])


@pytest.mark.parametrize("distance", [1, 2.5, 7, 300])
@pytest.mark.parametrize("shape", [(60,), (21, 24), (6, 7, 8)])
def test_a_grid_has_the_correlation_up_to_its_edges(shape, distance):
    places = np.indices(shape).reshape(len(shape), -1).T
    found = dense(Layout.of(Grid(shape)), distance)
    assert abs(found - soar(cdist(places, places) / distance)).max() < 0.035


@pytest.mark.parametrize("meshed", [False, True])
def test_so_have_uneven_points(meshed):
    places = np.random.default_rng(2).uniform(0, 100, (500, 2))
    layout = listed(*places.T, Delaunay(places).simplices.astype(np.int64) if meshed else None)
    found = dense(layout, 12)
    assert abs(found - soar(cdist(places, places) / 12)).max() < 0.05
    assert abs(found.diagonal() - 1).max() < 0.02


GLOBES = {
    "points at the poles": (np.linspace(-90, 90, 25), np.arange(0, 360, 7.5)),
    "none at the poles": (np.arange(86.25, -90, -7.5), np.arange(-180, 180, 7.5)),
    "a repeated column": (np.arange(-86.25, 90, 7.5), np.arange(0, 361, 7.5)),
}


@pytest.mark.parametrize("distance", [800, 1500, 3000])
@pytest.mark.parametrize("globe", GLOBES)
def test_the_sphere_has_it_at_the_poles_and_across_the_seam(globe, distance):
    lat, lon = GLOBES[globe]
    grid = Grid((len(lat), len(lon)), ("lat", "lon"), coordinates={"lat": lat, "lon": lon})
    found = dense(Layout.of(grid), distance)
    assert abs(found - soar(arcs(*np.meshgrid(lat, lon, indexing="ij")) / distance)).max() < 0.05
    assert abs(found.diagonal() - 1).max() < 0.025


@pytest.mark.parametrize("repeats", [False, True])
def test_it_crosses_the_fold_of_a_tripolar_grid(repeats):
    """Ellipses round a slit, whose two sides are the halves of the last row."""
    rows = np.arange(12)[::-1, None] + (0 if repeats else 0.5)
    plane = 15 * np.cosh(0.13 * rows + 2j * np.pi * (np.arange(40) + 0.5) / 40)
    lat, lon = 90 - abs(plane), np.degrees(np.angle(plane))
    found = dense(Layout.of(Grid(lat.shape, coordinates={"lat": lat, "lon": lon})), 600)
    assert abs(found - soar(arcs(lat, lon) / 600)).max() < 0.05


@pytest.mark.skipif(not REAL.is_dir(), reason="needs HPCPF_REFERENCE_DATA")
def test_it_crosses_the_seam_and_the_fold_of_orca2():
    with xr.open_dataset(REAL / "nemo_orca2.nc", decode_times=False) as data:
        layout = hpcpf.describe(data, ["votemper"])
        lat, lon = data.nav_lat.values, data.nav_lon.values
    rows = np.ravel_multi_index(([30, 30, 147, 147], [0, 179, 45, 135]), lat.shape)
    wet, far = layout["votemper"].water, arcs(lat, lon, rows)
    assert wet[rows].all()
    misses = some_rows(layout, 250, rows) - soar(far / 250)
    assert abs(misses[wet & (far < 500)]).max() < 0.05


@pytest.mark.parametrize("distance", [1, 3, 12])
def test_it_crosses_no_land_and_has_its_variance_on_every_coast(distance):
    wet = gaussian_filter(np.random.default_rng(4).normal(size=(30, 32)), 1.2) > -0.13
    wet[np.arange(30), np.arange(30)] = False  # a wall whose cells touch only at their corners
    found, basins = dense(masked(wet), distance), label(wet)[0].ravel()
    assert basins.max() > 2
    assert not found[basins[:, None] != basins].any()
    assert not found[basins == 0].any()
    assert abs(found.diagonal()[basins > 0] - 1).max() < 0.025


def peninsula(kind):
    """A plane of 25 × 24 with no column 12 in its first 19 rows, and the number of each cell."""
    wet = np.ones((25, 24), bool)
    wet[:19, 12] = False
    if kind == "mask":
        return masked(wet), np.arange(wet.size).reshape(wet.shape)
    (y, x), numbers = np.nonzero(wet), np.where(wet, np.cumsum(wet).reshape(wet.shape) - 1, -1)
    if kind == "faces":
        first = y * 25 + x
        corners = np.column_stack([first, first + 1, first + 26, first + 25])
        node_y, node_x = np.divmod(np.arange(26 * 25.0), 25)
        mesh = {"cf_role": "mesh_topology", "node_coordinates": "x y"}
        data = xr.Dataset(
            {
                "mesh": ((), 0, mesh | {"face_node_connectivity": "corners"}),
                "x": ("node", node_x, {"standard_name": "projection_x_coordinate"}),
                "y": ("node", node_y, {"standard_name": "projection_y_coordinate"}),
                "corners": (("face", "four"), corners),
                "u": ("face", 1.0 + x, {"mesh": "mesh", "location": "face"}),
            }
        )
        layout = hpcpf.describe(data, ["u"])
        assert layout["u"].points.corners is not None
        return layout, numbers
    a, b, c, d = (numbers[i : i + 24, j : j + 23].ravel() for i, j in np.ndindex(2, 2))
    triangles = np.vstack([np.column_stack([a, b, c]), np.column_stack([b, c, d])])
    triangles = triangles[(triangles >= 0).all(axis=1)] if kind == "mesh" else None
    return listed(1.0 * x, 1.0 * y, triangles), numbers


@pytest.mark.parametrize("kind", ["mask", "mesh", "faces", "list"])
def test_it_goes_round_a_peninsula(kind):
    layout, cell = peninsula(kind)
    found = dense(layout, 3)
    assert abs(found[cell[4, 11], cell[4, 13]]) < 0.01  # straight across, it would be 0.86
    assert found[cell[4, 11], cell[4, 9]] == pytest.approx(soar(2 / 3), abs=0.03)
    assert found[cell[4, 11], cell[9, 11]] == pytest.approx(soar(5 / 3), abs=0.03)
    assert found[cell[17, 11], cell[17, 13]] == pytest.approx(soar(5 / 3), abs=0.2)
    assert abs(found.diagonal()[cell[:, [11, 13]]] - 1).max() < 0.025


def test_a_periodic_plane_has_it_with_land_or_without():
    wet, axes = np.ones((24, 26), bool), {"y": 10.0 * np.arange(24), "x": 10.0 * np.arange(26)}
    y, x = np.indices(wet.shape).reshape(2, -1)
    wanted = soar(np.hypot(np.minimum(y, 24 - y), np.minimum(x, 26 - x)) / 1.4)
    for wet[12, 13] in (True, False):
        found = some_rows(masked(wet, periodic=True, coordinates=axes), 14, [0])[0]
        assert abs(found - wanted).max() < (1e-3 if wet.all() else 0.03)


DEPTHS = np.cumsum(5 * 1.25 ** np.arange(14))


@pytest.mark.parametrize("upwards", [False, True])
@pytest.mark.parametrize("vertical", [20, 200, np.inf])
def test_every_column_beside_a_slope_has_the_vertical_correlation(vertical, upwards):
    order = slice(None, None, -1 if upwards else 1)
    wet = (np.arange(14)[:, None] < np.arange(3, 15))[order]
    found = dense(ocean(DEPTHS[order], wet), 2, vertical).reshape(14, 12, 14, 12)
    wanted = soar(abs(DEPTHS[order, None] - DEPTHS[order]) / vertical)
    for column, own in enumerate(wet.T):
        assert abs(found[:, column, :, column] - wanted * np.outer(own, own)).max() < 0.015


def test_levels_that_follow_the_floor_go_by_their_own_depths():
    depths = DEPTHS[:, None] * np.linspace(0.2, 1, 6)
    found = dense(ocean(depths, np.ones((14, 6), bool)), 2, 60).reshape(14, 6, 14, 6)
    for column, own in enumerate(depths.T):
        assert abs(found[:, column, :, column] - soar(abs(own[:, None] - own) / 60)).max() < 0.015


def test_it_passes_a_ridge_only_through_the_water_above():
    wet = np.ones((14, 9), bool)
    wet[5:, 4] = False
    found = dense(ocean(DEPTHS, wet), 4, 30).reshape(14, 9, 14, 9)
    assert found[0, 3, 0, 5] == pytest.approx(soar(0.5), abs=0.02)
    assert 0.3 < found[5, 3, 5, 5] < soar(0.5)
    assert abs(found[13, 3, 13, 5]) < 1e-3
    assert not dense(ocean(DEPTHS, wet), 4).reshape(14, 9, 14, 9)[5, 3, 5, 5]


def two_fields():
    """One with categories within its levels, and one that is left out."""
    wet = np.repeat(np.arange(5)[:, None] < [1, 2, 0, 5, 5, 4, 3], 2, axis=0)
    axes, levels = {"z": np.arange(5.0), "kind": np.arange(2.0)}, Levels("z")
    ice = Field("ice", Rectangle(Grid(7)), {"z": 5, "kind": 2, "x": 7}, axes, levels, wet)
    return Layout([replace(ice, name="other"), ice])


def test_the_transpose_and_the_inverse_are_those_of_the_root():
    layout = two_fields()
    noise, units = on_layout(layout, {"ice": 2}, {"ice": 1.5}), np.eye(layout.state_size)
    root, noisy = noise.root(units), noise.diagonal(layout.state_size) > 0
    assert noisy.sum() == 40
    assert not root[~noisy].any()
    assert not root[:, ~noisy].any()
    units[:, ~layout.active] = np.nan
    np.testing.assert_allclose(noise.root_transpose(units), root.T, atol=1e-12)
    np.testing.assert_allclose(noise.inverse_root(root), np.diag(noisy), atol=1e-6)
    column = (root.T @ root)[70:, 70:].reshape(5, 2, 7, 5, 2, 7)[:, :, 3, :, :, 3]
    assert column[0, 1, 2, 1] == pytest.approx(soar(2 / 1.5), abs=0.01)
    assert not column[:, 0, :, 1].any()


def test_a_row_has_the_same_bits_in_any_batch():
    noise = on_layout(two_fields(), {"ice": 2}, {"ice": 1.5})
    white = np.random.default_rng(0).normal(size=(5, 140))
    for method in (noise.root, noise.root_transpose):
        assert np.array_equal(method(white)[3:4], method(white[3:4]))


@pytest.mark.parametrize(
    ("across", "up", "words"),
    [
        (0.9, 0, r"model_error.distance = 0.9 is shorter than the grid's spacing.* is 1,"),
        (2, 0.7, r"model_error.vertical_distance = 0.7 is shorter .* at least 6.25, in metres"),
    ],
)
def test_a_distance_shorter_than_the_spacing_is_refused(across, up, words):
    layout = ocean(DEPTHS, np.ones((14, 5), bool))
    check_distances(layout, {"u": 1}, {"u": 6.25}, KEYS)
    with pytest.raises(InputError, match=words):
        check_distances(layout, {"u": across}, {"u": up}, KEYS)


def test_a_distance_far_beyond_the_grid_is_warned_of():
    layout = ocean(DEPTHS, np.ones((14, 5), bool))
    assert not overlong_distances(layout, {"u": 10}, {"u": np.inf}, KEYS)
    assert not overlong_distances(layout, {"u": 10}, {"u": 1000}, KEYS)
    across, up = overlong_distances(layout, {"u": 2e5}, {"u": 2e4}, KEYS)
    assert across.startswith("model_error.distance = 200000 is far beyond")
    assert "model_error.vertical_distance = 20000" in up
    assert "in metres" in up


def test_a_vertical_distance_needs_levels_in_its_units():
    with pytest.raises(InputError, match="vertical_distance needs a variable with levels"):
        check_distances(Layout.of(Grid(5)), {"u": 1}, {"u": 1}, KEYS)
    known = ocean(DEPTHS, np.ones((14, 5), bool))["u"]
    layout = Layout([known, replace(known, name="v", levels=Levels("z"))])
    with pytest.raises(InputError, match="in metres, in which the levels of 'v' are not known"):
        check_distances(layout, {"u": 1, "v": 1}, {"u": 50, "v": 50}, KEYS)


@pytest.mark.mpi
def test_ranks_that_share_the_set_up_get_the_bits_of_one(groups, monkeypatch):
    white = np.random.default_rng(0).normal(size=(2, 140))
    alone = on_layout(two_fields(), {"ice": 2}, {"ice": 1.5}).root(white)
    made, factorise = [], layers.factorise
    monkeypatch.setattr(layers, "factorise", lambda *a: made.append(1) or factorise(*a))
    for comm in groups(2, 3):
        made.clear()
        noise = on_layout(two_fields(), {"ice": 2}, {"ice": 1.5})
        set_up_together(noise, comm)
        assert np.array_equal(noise.root(white), alone)
        assert comm.sum_counts(np.array([len(made)]))[0] == 5  # one for each level's mask
