"""The grid that a state lives on, and its division into tiles."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from hpcpf.errors import InputError
from hpcpf.geometry.coordinates import (
    Counting,
    Geometry,
    closed_dimensions,
    geometry_of,
    standard_name,
)
from hpcpf.geometry.space import Space
from hpcpf.kernels.arrays import Array, Indices, Mask


class Grid:
    """A rectangular grid of one to three dimensions, with some variables at every point.

    A state is flat: the first variable at every point in C order, then the second, and so on.

    `dimensions` default to the last of z, y, x. `periodic` is one flag, or one for each dimension.
    `coordinates` maps a name to an axis for each dimension in turn, or two names to arrays of the
    grid's shape. Without it, coordinates count grid points from zero. Those named `lat` and `lon`
    are degrees: distances are then kilometres, and a full circle of longitude wraps.
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        dimensions: Sequence[str] | None = None,
        periodic: bool | Sequence[bool] = False,
        variables: Sequence[str] = ("u",),
        coordinates: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self.shape = tuple(int(n) for n in ([shape] if isinstance(shape, int) else shape))
        rank = len(self.shape)
        self.dimensions = _names(dimensions or ("z", "y", "x")[-rank:])
        self.variables = _names(variables)
        flags = [periodic] * rank if isinstance(periodic, bool) else list(periodic)
        if not (1 <= rank <= 3 and min(self.shape) > 0 and self.variables):
            raise InputError(f"a grid needs 1 to 3 positive lengths and a variable, not {shape}.")
        if len(self.dimensions) != rank or len(flags) != rank or str in map(type, flags):
            raise InputError(
                f"a grid of shape {self.shape} needs {rank} names in `dimensions`, and {rank} of "
                "True or False in `periodic`."
            )
        self.coordinates = {k: np.array(v, float) for k, v in (coordinates or {}).items()}
        if set(self.coordinates) == set(self.dimensions):
            self.coordinates = {name: self.coordinates[name] for name in self.dimensions}
        if rank == 3 and {"lat", "lon"} <= set(map(standard_name, self.coordinates)):
            raise InputError(
                "a grid of latitude and longitude has two dimensions. Make each level a variable."
            )
        if self.coordinates:
            shapes = [values.shape for values in self.coordinates.values()]
            if shapes not in ([(n,) for n in self.shape], [self.shape] * 2 if rank == 2 else None):
                raise InputError(
                    f"coordinates of shapes {shapes} do not suit a grid of shape {self.shape}. "
                    "Give an axis for each dimension in turn, or two arrays of the grid's shape."
                )
            flags = list(np.logical_or(flags, closed_dimensions(self.coordinates)))
        self.periodic = tuple(map(bool, flags))

    def fields(self, states: Array) -> dict[str, Array]:
        """Each variable of a state, or of rows of states, as a view with the grid's shape."""
        parts = np.split(states, len(self.variables), axis=-1)
        shape = (*states.shape[:-1], *self.shape)
        return {name: p.reshape(shape) for name, p in zip(self.variables, parts, strict=True)}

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
        """The positions of flat point indices, one row each, in the order of `dimensions`."""
        return np.stack(np.unravel_index(points, self.shape), axis=1).astype(np.float64)

    @cached_property
    def geometry(self) -> Geometry:
        if self.coordinates:
            return geometry_of(self.coordinates, self.periodic)
        axes = zip(self.dimensions, self.shape, strict=True)
        return Counting({name: np.arange(float(n)) for name, n in axes}, self.periodic)

    @property
    def space(self) -> Space:
        """The space in which distances are measured."""
        return self.geometry.space

    def places(self, positions: Array) -> Array:
        """Where `positions`, which count grid points, lie in `space`."""
        return self.geometry.places(positions)

    @property
    def spacing(self) -> float:
        """The largest distance between neighbouring points."""
        return self.geometry.spacing


def _names(names: Sequence[str]) -> tuple[str, ...]:
    listed = (names,) if isinstance(names, str) else tuple(names)
    if len(set(listed)) < len(listed) or not all(isinstance(name, str) for name in listed):
        raise InputError(f"a grid's names must be different texts, not {listed}.")
    return listed


@dataclass(frozen=True)
class Stack:
    """A quantity with further dimensions, such as depth. Each layer is a variable of the grid."""

    first: int
    #: the coordinates along each further dimension; layers are in C order
    axes: Mapping[str, Array] = field(default_factory=dict)

    @property
    def layers(self) -> slice:
        return slice(self.first, self.first + math.prod(map(len, self.axes.values())))


@dataclass(frozen=True)
class Region:
    """A grid as observations meet it: its quantities by name, and the elements that are land."""

    grid: Grid
    stacks: Mapping[str, Stack]
    land: Mask | None = None
    #: other names by which a file may call the grid's coordinates
    aliases: Mapping[str, str] = field(default_factory=dict)
    #: of the quantities and the coordinates, where a file states them
    units: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, grid: Grid, land: Mask | None = None) -> "Region":
        return cls(grid, {name: Stack(k) for k, name in enumerate(grid.variables)}, land)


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


def state_shapes(grid: Grid) -> list[tuple[int, ...]]:
    """The shapes in which users may hand over one state."""
    count = len(grid.variables)
    shapes = [(grid.state_size,), (count, *grid.shape), *[grid.shape] * (count == 1)]
    return list(dict.fromkeys([*shapes, (count, grid.points)]))
