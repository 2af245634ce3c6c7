"""The grid that a state lives on, and its division into tiles."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcpf.numerics.arrays import Array, Indices
from hpcpf.numerics.space import Space


@dataclass(frozen=True)
class Grid:
    """A rectangular grid with unit spacing, whose coordinates count grid points from zero.

    A state is flat: the first variable at every point in C order, then the second, and so on.
    """

    shape: tuple[int, ...]
    dimensions: tuple[str, ...]
    periodic: tuple[bool, ...]
    variables: tuple[str, ...]

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def state_size(self) -> int:
        return self.points * len(self.variables)

    @property
    def plane(self) -> tuple[int, int]:
        """The shape as rows and columns; a line is one row."""
        return math.prod(self.shape[:-1]), self.shape[-1]

    def positions(self, points: Indices) -> Array:
        """The coordinates of flat point indices, one row each, in the order of `dimensions`."""
        return np.stack(np.unravel_index(points, self.shape), axis=1).astype(np.float64)

    @cached_property
    def space(self) -> Space:
        """The space in which distances are measured."""
        return Space(np.where(self.periodic, self.shape, 0).astype(np.float64))

    def places(self, positions: Array) -> Array:
        """Where `positions`, which count grid points, lie in `space`."""
        return positions

    @property
    def spacing(self) -> float:
        """The largest distance between neighbouring points."""
        return 1.0


@dataclass(frozen=True)
class Tiling:
    """Items in groups that do not depend on the number of ranks.

    Tile t holds `items[bounds[t] : bounds[t + 1]]`.
    """

    items: Indices
    bounds: Indices

    @property
    def count(self) -> int:
        return len(self.bounds) - 1


def tile_state(grid: Grid) -> Tiling:
    """Cut the state into boxes of the grid, each listing point by point all its variables."""
    edges = [min(max(length // 4, 8), 256 if len(grid.shape) == 1 else 16) for length in grid.shape]
    counts = [-(-length // edge) for length, edge in zip(grid.shape, edges, strict=True)]
    indices = np.unravel_index(np.arange(grid.points), grid.shape)
    tile = np.ravel_multi_index([i // edge for i, edge in zip(indices, edges, strict=True)], counts)
    points = np.argsort(tile, kind="stable")
    items = points[:, None] + grid.points * np.arange(len(grid.variables))
    sizes = np.bincount(tile) * len(grid.variables)
    return Tiling(items.ravel(), np.concatenate([[0], np.cumsum(sizes)]))


def tile_sequence(length: int, tile: int = 256) -> Tiling:
    """Cut a list, such as that of the observations, into runs of `tile` items."""
    return Tiling(np.arange(length), np.append(np.arange(0, length, tile), length))
