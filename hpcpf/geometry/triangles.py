"""Barycentric interpolation: in a mesh's own triangles, or in triangles made of near points.

Each target sees the points round it in its own tangent plane, with itself at the origin. On the
sphere that projection is gnomonic, so that the edges of triangles are great circles.
"""

from typing import Any

import numpy as np

from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel

#: A weight this far below zero is zero but for rounding.
_ON_EDGE = 1e-6
_BATCH = 2**20


def in_mesh(
    places: Array, triangles: Indices, centres: Any, targets: Array
) -> tuple[Indices, Array]:
    """The corners and weights of each target's triangle, with NaN weights if it is in none.

    `centres` is a tree of the triangles' centres.
    """
    corners, weights = np.zeros((len(targets), 3), np.int64), np.full((len(targets), 3), np.nan)
    left, tried = np.arange(len(targets)), 0
    for count in sorted({min(count, centres.n) for count in (2, 12, 96)}):
        for rows in _batches(left, 3 * count):
            near = triangles[centres.query(targets[rows], range(tried + 1, count + 1))[1]]
            plane = _tangent(places[near.reshape(len(rows), -1)], targets[rows])
            shares = _barycentric(plane.reshape(*near.shape, 2))
            least = np.nan_to_num(shares.min(axis=2), nan=-1.0)
            best = np.arange(len(rows)), least.argmax(axis=1)
            corners[rows] = near[best]
            weights[rows] = np.where(least[best][:, None] >= -_ON_EDGE, shares[best], np.nan)
        left, tried = left[np.isnan(weights[left, 0])], count
    return corners, _cleaned(weights)


def among_points(tree: Any, targets: Array, reach: Array) -> tuple[Indices, Array]:
    """As `in_mesh`, for the Delaunay triangle of the tree's points within each target's `reach`."""
    corners, weights = np.zeros((len(targets), 3), np.int64), np.full((len(targets), 3), np.nan)
    left = np.arange(len(targets))
    for count in sorted({min(count, tree.n) for count in (12, 40)}):
        for rows in _batches(left, count):
            distances, near = tree.query(targets[rows], range(1, count + 1))
            within = (distances <= reach[rows, None]).sum(axis=1)
            chosen, weights[rows] = _delaunay(_tangent(tree.data[near], targets[rows]), within)
            corners[rows] = np.take_along_axis(near, chosen, axis=1)
        left = left[np.isnan(weights[left, 0])]
    return corners, _cleaned(weights)


def _batches(rows: Indices, width: int) -> list[Indices]:
    step = max(1, _BATCH // width)
    return [rows[start : start + step] for start in range(0, len(rows), step)]


def _tangent(points: Array, targets: Array) -> Array:
    """Project each target's row of `points` on its tangent plane. The far hemisphere is NaN."""
    if targets.shape[1] == 2:
        return np.asarray(points - targets[:, None])
    up = targets / np.linalg.norm(targets, axis=1, keepdims=True)
    first = np.cross(up, np.eye(3)[abs(up).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    x, y, height = (
        (points * axis[:, None]).sum(axis=2) for axis in (first, np.cross(up, first), up)
    )
    return np.asarray(np.stack([x, y], axis=2) / np.where(height > 0, height, np.nan)[..., None])


def _barycentric(corners: Array) -> Array:
    """The origin's weights in triangles whose corners are on the last axis but one."""
    b, c = np.roll(corners, -1, axis=-2), np.roll(corners, -2, axis=-2)
    areas = b[..., 0] * c[..., 1] - b[..., 1] * c[..., 0]
    with np.errstate(all="ignore"):
        return np.asarray(areas / areas.sum(axis=-1, keepdims=True))


def _cleaned(weights: Array) -> Array:
    weights = np.where(weights < 1e-9, 0.0, weights)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


@kernel
def _delaunay(plane: Array, counts: Indices) -> tuple[Indices, Array]:
    """Of the triangles round the origin, Delaunay's has the least weighted squared distance."""
    chosen, weights = np.zeros((len(plane), 3), np.int64), np.full((len(plane), 3), np.nan)
    for row in range(len(plane)):
        x, y, best = plane[row, :, 0], plane[row, :, 1], np.inf
        squares = x * x + y * y
        for k in range(2, counts[row]):
            for j in range(1, k):
                a = x[j] * y[k] - y[j] * x[k]
                for i in range(j):
                    b, c = x[k] * y[i] - y[k] * x[i], x[i] * y[j] - y[i] * x[j]
                    area = a + b + c
                    if not abs(area) > 1e-6 * squares[k]:
                        continue
                    u, v, w = a / area, b / area, c / area
                    cost = u * squares[i] + v * squares[j] + w * squares[k]
                    if min(u, v, w) >= -_ON_EDGE and cost < best * (1 - 1e-9):
                        best = cost
                        chosen[row, 0], chosen[row, 1], chosen[row, 2] = i, j, k
                        weights[row, 0], weights[row, 1], weights[row, 2] = u, v, w
    return chosen, weights
