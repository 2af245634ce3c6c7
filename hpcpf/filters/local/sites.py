"""Where a tile's analyses are made, and how much of each its points take. Units are grid points."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from hpcpf.geometry.grid import Grid
from hpcpf.geometry.points import PointSet
from hpcpf.geometry.tapers import taper
from hpcpf.kernels.arrays import Array, Indices

#: A tile's length along an axis, and the positions of sites along it, counted from its start.
Axis = tuple[int, tuple[float, ...]]


@dataclass(frozen=True, eq=False)
class Blend:
    """Each point's share of each site's analysis. A point's shares add up to 1."""

    shares: Array

    @cached_property
    def by_site(self) -> tuple[Indices, Array]:
        """Each site's points and their shares, padded with shares of zero."""
        most = (self.shares > 0).sum(axis=0).max()
        points = np.argsort(self.shares.T == 0, axis=1, kind="stable")[:, :most]
        return np.ascontiguousarray(points), np.take_along_axis(self.shares.T, points, axis=1)


@dataclass(frozen=True)
class Sites:
    positions: Array
    #: absent if the sites are the tile's own points
    blend: Blend | None = None

    @classmethod
    def at(cls, points: PointSet, which: Indices, blend: Blend | None = None) -> "Sites":
        return cls(points.grid.positions(which), blend)

    def nearest(self, points: PointSet) -> Indices:
        """The point nearest to each."""
        indices = tuple(np.rint(self.positions).astype(np.int64).T)
        return np.asarray(np.ravel_multi_index(indices, points.grid.shape, "wrap"))

    def places(self, points: PointSet) -> Array:
        return (
            points.grid.places(self.positions)
            if points.regular
            else points.places[self.nearest(points)]
        )

    def serving(self, rows: Indices) -> "Sites":
        """Those that some of the tile's points need."""
        if self.blend is None:
            return Sites(self.positions[rows])
        used = self.blend.shares[rows].any(axis=0)
        return Sites(self.positions[used], Blend(self.blend.shares[rows][:, used]))


def nodes(grid: Grid, tile: Array, block: int) -> Sites:
    """Sites at every `block`-th point, with multilinear interpolation between them."""

    def along(length: int, periodic: bool, first: float, last: float) -> Array:
        marks = np.append(np.arange(0.0, length, block), length if periodic else length - 1)
        marks = np.unique(marks)
        return marks[np.searchsorted(marks, first, "right") - 1 : np.searchsorted(marks, last) + 1]

    if block == 1:
        return Sites(tile)
    positions, axes = _lay_out(grid, tile, along)
    return Sites(positions, _interpolation(axes))


def blocks(grid: Grid, tile: Array, block: int, strength: float, reach: float, kind: str) -> Sites:
    """Sites at the centres of blocks.

    A point takes the part `strength` from the sites within `reach`, and the rest from its own.
    """
    reach = reach if strength else 0.0

    def along(length: int, periodic: bool, first: float, last: float) -> Array:
        starts = np.arange(0, length, block)
        centres = (starts + np.minimum(starts + block, length) - 1) / 2
        own = centres[int(first) // block], centres[int(last) // block]
        if periodic:
            centres = np.concatenate([centres - length, centres, centres + length])
        low, high = min(own[0], first - reach), max(own[1], last + reach)
        return np.asarray(centres[(centres >= low) & (centres <= high)])

    if block == 1 and not reach:
        return Sites(tile)
    positions, axes = _lay_out(grid, tile, along)
    # A block is named by its centre; the last of an axis may be short.
    starts = tile // block * block
    own = (starts + np.minimum(starts + block, grid.shape) - 1) / 2 - tile[0]
    return Sites(positions, _smoothing(axes, own.tobytes(), strength, reach, kind))


def _lay_out(
    grid: Grid, tile: Array, along: Callable[[int, bool, float, float], Array]
) -> tuple[Array, tuple[Axis, ...]]:
    first, last = tile[0], tile[-1]
    marks = list(map(along, grid.shape, grid.periodic, first, last))
    axes = tuple(
        (int(stop - start) + 1, tuple(m - start))
        for m, start, stop in zip(marks, first, last, strict=True)
    )
    return _product(marks) % np.array(grid.shape), axes


def _product(marks: list[Array]) -> Array:
    return np.stack(np.meshgrid(*marks, indexing="ij"), axis=-1).reshape(-1, len(marks))


# Most tiles have the same shape and sites, and so share one blend.


@lru_cache(maxsize=256)
def _interpolation(axes: tuple[Axis, ...]) -> Blend:
    shares: Any = np.ones((1, 1))
    for length, marks in axes:
        hats = [np.interp(np.arange(length), marks, hat) for hat in np.eye(len(marks))]
        shares = np.kron(shares, np.column_stack(hats))
    return Blend(shares)


@lru_cache(maxsize=256)
def _smoothing(
    axes: tuple[Axis, ...], own: bytes, strength: float, reach: float, kind: str
) -> Blend:
    points = _product([np.arange(float(length)) for length, _ in axes])
    sites = _product([np.array(marks) for _, marks in axes])
    mine = (np.frombuffer(own).reshape(points.shape)[:, None] == sites).all(axis=2)
    near = taper(kind, np.linalg.norm(points[:, None] - sites, axis=2), reach)
    near = np.where(near.any(axis=1, keepdims=True), near, mine)
    return Blend((1 - strength) * mine + strength * near / near.sum(axis=1, keepdims=True))
