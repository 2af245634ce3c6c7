"""Which points are next to each other, on a rectangle, on a mesh or in a bare list.

A path from neighbour to neighbour through wet points crosses no land.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcpf.geometry.points import PointSet, Rectangle, Scattered
from hpcpf.geometry.space import Space, Sphere
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.kernels.compiled import kernel

#: Across a seam, a point looks for its neighbour among so many, within so many cells' widths.
_SEAM_CANDIDATES, _SEAM_REACH = 8, 1.5
#: Points that are no more cells apart than this lie on the same side of a seam. The seam's other
#: side is sought as far from the rim, since models repeat up to four rows there.
_SAME_SIDE = 4
#: A listed point's neighbours are among so many nearest, or the second number if those are in line.
_CANDIDATES = (24, 256)
#: In a list, a link crosses land if it is so many times the usual longest link of points nearby.
#: One point left out of a lattice doubles a link.
_GAP = 1.9
#: Uneven points leave longer links by chance, so the limit is at least 1 plus this many times their
#: unevenness. Among points thrown at random that is about 4, which next to no link exceeds.
_CHANCE = 12.0
_BATCH = 2**24


class Adjacency(NamedTuple):
    """The neighbours of point i are `neighbours[starts[i] : starts[i + 1]]`."""

    starts: NDArray[np.uint32]
    neighbours: NDArray[np.uint32]
    lengths: NDArray[np.float32]
    #: the points beside land that is not among the points
    coast: Mask

    def within(self, wet: Mask) -> "Adjacency":
        """That of the `wet` points alone."""
        owners = np.repeat(np.arange(len(wet), dtype=np.uint32), np.diff(self.starts))
        to_water, numbers = wet[self.neighbours], (np.cumsum(wet) - 1).astype(np.uint32)
        coast = self.coast.copy()
        coast[owners[~to_water]] = True
        kept = to_water & wet[owners]
        counts = np.bincount(owners[kept], minlength=len(wet))[wet]
        starts = np.append(0, np.cumsum(counts)).astype(np.uint32)
        return Adjacency(starts, numbers[self.neighbours[kept]], self.lengths[kept], coast[wet])


def adjacency(points: PointSet) -> Adjacency:
    from scipy import sparse

    if isinstance(points, Rectangle):
        first, second, coast = _on_rectangle(points)
    elif isinstance(points, Scattered) and points.triangles is not None:
        first, second, coast = _at_corners(points.triangles, points.size)
    elif isinstance(points, Scattered) and points.corners is not None:
        first, second, coast = _in_cells(points.corners)
    else:
        first, second, coast = _in_list(points)
    known = points.placed[first] & points.placed[second] & (first != second)
    coast[first[~points.placed[second]]] = coast[second[~points.placed[first]]] = True
    ends, shape = (first[known], second[known]), (points.size, points.size)
    links = sparse.csr_matrix((np.ones(len(ends[0]), bool), ends), shape)
    links = links + links.T
    starts, neighbours = links.indptr.astype(np.uint32), links.indices.astype(np.uint32)
    lengths = _link_lengths(starts, neighbours, points.places, points.space.periods)
    return Adjacency(starts, neighbours, lengths, coast)


def _on_rectangle(points: Rectangle) -> tuple[Indices, Indices, Mask]:
    numbers, firsts, seconds = np.arange(points.size).reshape(points.shape), [], []
    for axis, wraps in enumerate(points.grid.periodic):
        lines = np.moveaxis(numbers, axis, 0)
        firsts.append((lines if wraps else lines[:-1]).ravel())
        seconds.append((np.roll(lines, -1, 0) if wraps else lines[1:]).ravel())
    if isinstance(points.space, Sphere):
        first, second = _across_seams(points)
        firsts.append(first)
        seconds.append(second)
    return np.concatenate(firsts), np.concatenate(seconds), np.zeros(points.size, bool)


def _across_seams(points: Rectangle) -> tuple[Indices, Indices]:
    """Join each point of the rim to the nearest that is far off in the grid, if that is close.

    That closes repeated columns, the fold of a tripolar grid, and the edges of a cube's faces.
    """
    from scipy.ndimage import maximum_filter

    grid, places = points.grid, points.places
    rim = np.flatnonzero(points.rim & points.placed)
    band = maximum_filter(points.rim.reshape(points.shape), 2 * _SAME_SIDE + 1).ravel()
    band = np.flatnonzero(band & points.placed)
    if not len(rim):
        return rim, rim
    near = band[points.space.nearest(places[band], _SEAM_CANDIDATES, places[rim])]
    positions, shape = grid.positions(rim), np.array(points.shape)
    apart = abs(grid.positions(near.ravel()).reshape(*near.shape, 2) - positions[:, None])
    apart = np.where(grid.periodic, np.minimum(apart, shape - apart), apart).max(axis=2)
    beyond = apart > _SAME_SIDE
    partners = near[np.arange(len(rim)), beyond.argmax(axis=1)]

    def step(offset: Array) -> Array:
        others = np.ravel_multi_index(tuple(((positions + offset) % shape).astype(int).T), shape)
        return np.asarray(np.linalg.norm(places[others] - places[rim], axis=1))

    # Of the two steps along an axis, the longer may cross a tear or the whole grid.
    widths = np.max([np.minimum(step(unit), step(-unit)) for unit in np.eye(2)], axis=0)
    close = np.linalg.norm(places[partners] - places[rim], axis=1) <= _SEAM_REACH * widths
    joined = close & beyond.any(axis=1)
    return rim[joined], partners[joined]


def _sides(corners: Indices) -> tuple[Indices, Indices]:
    """The cell and a number for each side of some polygons, whose rows are padded with −1."""
    following = np.roll(corners, -1, axis=1)
    following = np.where(following < 0, corners[:, :1], following)
    cells, count = np.nonzero(corners >= 0)[0], corners.max() + 1
    ends = corners[corners >= 0], following[corners >= 0]
    return cells, np.minimum(*ends) * count + np.maximum(*ends)


def _at_corners(triangles: Indices, size: int) -> tuple[Indices, Indices, Mask]:
    """A side that only one triangle has is the coast."""
    sides, uses = np.unique(_sides(triangles)[1], return_counts=True)
    first, second = np.divmod(sides, triangles.max() + 1)
    coast = np.zeros(size, bool)
    coast[first[uses == 1]] = coast[second[uses == 1]] = True
    return first, second, coast


def _in_cells(corners: Indices) -> tuple[Indices, Indices, Mask]:
    """A mesh's faces are neighbours if they share a side, and its edges if they share a node."""
    from scipy import sparse

    of_faces = corners.shape[1] > 2
    cells, parts = _sides(corners) if of_faces else (np.nonzero(corners >= 0)[0], corners.ravel())
    _, parts, uses = np.unique(parts[parts >= 0], return_inverse=True, return_counts=True)
    incidence = sparse.csr_matrix((np.ones(len(cells)), (cells, parts)))
    first, second = (incidence @ incidence.T).nonzero()
    coast = np.zeros(len(corners), bool)
    coast[cells[uses[parts] < (2 if of_faces else np.median(uses))]] = True
    return first, second, coast


def _in_list(points: PointSet) -> tuple[Indices, Indices, Mask]:
    """Gabriel's graph joins two points if no third lies in the ball that they span."""
    placed, coast = np.flatnonzero(points.placed), np.zeros(points.size, bool)
    places, space = points.places[placed], points.space
    rows, pairs = np.arange(len(places)), np.empty((0, 2), np.int64)
    for count in _CANDIDATES:
        pairs = np.concatenate([pairs, _gabriel(space, places, rows, count)])
        rows = np.flatnonzero(np.bincount(pairs[:, 0], minlength=len(places)) <= 2)
    codes = np.unique(pairs.min(axis=1) * len(places) + pairs.max(axis=1))
    first, second = np.divmod(codes, len(places))
    lengths = np.linalg.norm(space.shortest(places[first] - places[second]), axis=1)
    gaps = _gaps(space, places, first, second, lengths)
    coast[placed[first[gaps]]] = coast[placed[second[gaps]]] = True
    return placed[first[~gaps]], placed[second[~gaps]], coast


def _gabriel(space: Space, places: Array, rows: Indices, count: int) -> Indices:
    """The links of some `rows`, each among its `count` nearest."""
    pairs, step = [np.empty((0, 2), np.int64)], max(1, _BATCH // count)
    for start in range(0, len(rows), step):
        own = rows[start : start + step]
        near = space.nearest(places, count + 1, places[own])
        which, column = np.nonzero(_unhidden(own, near, places, space.periods))
        pairs.append(np.column_stack([own[which], near[which, column]]))
    return np.concatenate(pairs)


def _gaps(space: Space, places: Array, first: Indices, second: Indices, lengths: Array) -> Mask:
    """Which links cross land. Too few points show nothing of what is usual."""
    if len(places) < 2 * _CANDIDATES[0]:
        return np.zeros(len(lengths), bool)
    longest = np.zeros(len(places))
    np.maximum.at(longest, np.append(first, second), np.tile(lengths, 2))
    parts = np.array_split(places, 1 + len(places) * _CANDIDATES[0] // _BATCH)
    near = (space.nearest(places, _CANDIDATES[0], part) for part in parts)
    # Beside a strip of land, half of those nearby may have a link across it.
    usual = np.concatenate([np.quantile(longest[each], 0.25, axis=1) for each in near])
    unevenness = np.median(longest / np.where(usual > 0, usual, 1.0)) - 1
    limit = max(_GAP, 1 + _CHANCE * unevenness)
    return np.asarray(lengths > limit * np.maximum(usual[first], usual[second]))


@kernel
def _offset(a: float, b: float, period: float) -> float:
    return b - a - period * np.rint((b - a) / period) if period > 0 else b - a


@kernel
def _unhidden(rows: Indices, near: Indices, places: Array, periods: Array) -> Mask:
    """Which of each row's `near` points, nearest first, have no nearer one in their ball."""
    kept = np.zeros(near.shape, np.bool_)
    offsets, squares = np.empty((near.shape[1], len(periods))), np.empty(near.shape[1])
    for row in range(len(rows)):
        for j in range(near.shape[1]):
            squares[j] = 0.0
            for axis in range(len(periods)):
                here, there = places[rows[row], axis], places[near[row, j], axis]
                offsets[j, axis] = _offset(here, there, periods[axis])
                squares[j] += offsets[j, axis] ** 2
            kept[row, j] = near[row, j] != rows[row]
            for k in range(j):
                product = 0.0
                for axis in range(len(periods)):
                    product += offsets[j, axis] * offsets[k, axis]
                # The margin counts a lattice's corners as inside, which leaves out its diagonals.
                if 0 < squares[k] < 0.999 * squares[j] and product >= 0.95 * squares[k]:
                    kept[row, j] = False
                    break
    return kept


@kernel
def _link_lengths(
    starts: NDArray[np.uint32], neighbours: NDArray[np.uint32], places: Array, periods: Array
) -> NDArray[np.float32]:
    lengths = np.empty(len(neighbours), np.float32)
    for point in range(len(places)):
        for link in range(starts[point], starts[point + 1]):
            square = 0.0
            for axis in range(len(periods)):
                there = places[neighbours[link], axis]
                square += _offset(places[point, axis], there, periods[axis]) ** 2
            lengths[link] = np.sqrt(square)
    return lengths
