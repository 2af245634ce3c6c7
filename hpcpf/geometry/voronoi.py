"""The faces between the Voronoi cells of places on a plane, which may wrap, or on the sphere."""

from typing import Any

import numpy as np

from hpcpf.geometry.space import Space, Sphere
from hpcpf.kernels.arrays import Array, Indices

#: Of the largest coordinate. Less would be lost in rounding.
_LEAST_JITTER = 1e-11


def faces(space: Space, places: Array, reach: float, jitter: float) -> tuple[Any, Array]:
    """A sparse matrix of the faces' lengths, and for how many places each cell stands.

    Gaps that hold a circle of radius `reach` lie outside all cells. The places are first moved by
    about `jitter`, since Qhull is slow or fails if many lie on a line or a circle. Of places that
    it cannot tell apart, one gets the cell.
    """
    from scipy import sparse
    from scipy.spatial import Delaunay

    count, jitter = len(places), max(jitter, _LEAST_JITTER * abs(places).max())
    moved = places + jitter * np.random.default_rng(0).standard_normal(places.shape)
    points, names = _with_images(space, moved, 2 * reach)
    flat = _stereographic(points) if isinstance(space, Sphere) else points
    found = Delaunay(flat - flat.mean(axis=0))
    left_out = found.coplanar[found.coplanar[:, 0] < count]
    counts = 1 + np.bincount(names[left_out[:, 2]], minlength=count)
    corners = found.simplices
    del found
    # Side k is opposite corner k, and its part of a face runs to the circumcentre.
    starts, ends = np.roll(corners, 1, axis=1), np.roll(corners, 2, axis=1)
    squares = sum((axis[starts] - axis[ends]) ** 2 for axis in points.T)
    total = np.sum(squares, axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        fourfold_area = np.sqrt(total**2 - 2 * np.sum(squares**2, axis=1, keepdims=True))
        radii = np.sqrt(np.prod(squares, axis=1)) / fourfold_area[:, 0]
        parts = np.sqrt(squares) * (total - 2 * squares) / (2 * fourfold_area)
    # A triangle with no side as long as its radius is a bend in a line of places, and no gap.
    kept = (radii <= reach) & (radii**2 <= np.max(squares, axis=1))
    first, second = np.append(starts[kept], ends[kept]), np.append(ends[kept], starts[kept])
    own = (first < count) & (first != names[second])
    entries = np.tile(parts[kept].ravel(), 2)[own], (first[own], names[second[own]])
    lengths = sparse.csr_matrix(entries, (count, count)).maximum(0)
    return (lengths + lengths.T) / 2, counts.astype(np.float64)


def _with_images(space: Space, places: Array, margin: float) -> tuple[Array, Indices]:
    """The places, then their periodic images within the margin; and which place each is."""
    names = np.arange(len(places))
    places = places.copy()
    for axis in np.flatnonzero(space.periods):
        period = space.periods[axis]
        places[:, axis] %= period
        width, step = min(margin, period / 4), period * np.eye(places.shape[1])[axis]
        low, high = places[:, axis] < width, places[:, axis] > period - width
        places = np.vstack([places, places[low] + step, places[high] - step])
        names = np.concatenate([names, names[low], names[high]])
    return places, names


def _stereographic(places: Array) -> Array:
    """This projection keeps circles, and so the triangles. Its pole is far from all places."""
    units = places / np.linalg.norm(places, axis=1, keepdims=True)
    heights = np.hstack([units, -units])
    pole = int(heights.max(axis=0).argmin())
    return np.asarray(np.delete(units, pole % 3, axis=1) / (1 - heights[:, pole, None]))
