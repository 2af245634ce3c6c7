"""A rectangular grid finds the spacing that a search among all its points finds."""

import numpy as np
import pytest
from scipy.spatial import cKDTree

from hpcpf.geometry.grid import Grid
from hpcpf.geometry.points import Rectangle

UNEVEN = np.cumsum(np.random.default_rng(0).uniform(0.1, 1, 70))
AXES = [
    {"lat": np.arange(-90.0, 91, 2), "lon": np.arange(0.0, 360, 3)},
    {"lat": np.arange(90.0, -91, -5), "lon": np.arange(0.0, 361, 5)},
    {"lat": np.arange(-90.0, 91, 9), "lon": np.arange(-10.0, 371, 10)},
    {"lat": UNEVEN, "lon": UNEVEN - 10},
    {"lat": np.array([10.0]), "lon": UNEVEN},
    {"y": UNEVEN, "x": 3 * UNEVEN},
    {"x": UNEVEN},
]
GRIDS = [Grid(1), Grid(40, periodic=True), Grid((3, 9, 7))]
GRIDS += [Grid(tuple(map(len, axes.values())), coordinates=axes) for axes in AXES]


@pytest.mark.parametrize("grid", GRIDS)
def test_against_a_tree(grid):
    points = Rectangle(grid)
    places = points.places
    sample = places[:: max(1, len(places) // 2000)]
    gaps = cKDTree(places).query(sample, [min(2, len(places))])[0]
    assert points.usual_spacing == (np.median(gaps[gaps > 0]) if gaps.any() else 0)


def test_no_tree_is_built():
    points = Rectangle(Grid((30, 40)))
    assert points.usual_spacing == 1
    assert "tree" not in vars(points)
