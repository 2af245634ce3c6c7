"""The simple case: every variable on one rectangular grid."""

import math
import re
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from hpcpf.errors import InputError
from hpcpf.geometry.coordinates import (
    Cartesian,
    Counting,
    Geometry,
    LatitudeLongitude,
    closed_dimensions,
    standard_name,
)
from hpcpf.geometry.curvilinear import Curvilinear
from hpcpf.geometry.space import Space
from hpcpf.kernels.arrays import Array, Indices


class Grid:
    """A rectangular grid of up to three dimensions, with some variables at every point.

    A state is flat: the first variable at every point in C order, then the second, and so on.
    With the shape `()`, each variable is one number.

    `dimensions` default to the last of z, y, x. `periodic` is one flag, or one for each dimension.
    `coordinates` maps a name to an axis for each dimension in turn, or two names to arrays of the
    grid's shape. Without it, coordinates count grid points from zero. Those named `lat` and `lon`
    are degrees: distances are then kilometres, and a full circle of longitude wraps. The axis of a
    line may hold names, such as those of towns, which then lie one unit apart.
    `auxiliary` names those of the variables that follow their particle, but are not analysed.
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        dimensions: Sequence[str] | None = None,
        periodic: bool | Sequence[bool] = False,
        variables: Sequence[str] = ("u",),
        coordinates: Mapping[str, ArrayLike] | None = None,
        auxiliary: Sequence[str] = (),
    ) -> None:
        self.shape = tuple(int(n) for n in ([shape] if isinstance(shape, int) else shape))
        rank = len(self.shape)
        self.dimensions = _names(dimensions or ("z", "y", "x")[3 - rank :])
        self.variables = _names(variables)
        self.auxiliary = _names(auxiliary)
        if self.auxiliary and not set(self.auxiliary) < set(self.variables):
            raise InputError(
                f"a grid's `auxiliary` must name some of its variables {self.variables}, and leave "
                "one to analyse."
            )
        flags = [periodic] * rank if isinstance(periodic, bool) else list(periodic)
        if not (rank <= 3 and min(self.shape, default=1) > 0 and self.variables):
            raise InputError(
                "a grid needs a shape of up to 3 positive lengths, and at least one variable. Its "
                f"shape is {shape}."
            )
        if len(self.dimensions) != rank or len(flags) != rank or str in map(type, flags):
            raise InputError(
                f"a grid of shape {self.shape} needs {rank} names in `dimensions`, and {rank} of "
                "True or False in `periodic`."
            )
        #: the names of a line's points, if it has any
        self.place_names = _place_names(coordinates or {}, self.shape)
        if coordinates and self.place_names:
            self.dimensions, coordinates = _names(dimensions or tuple(coordinates)), None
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
        if not self.shape:
            return {name: states[..., k] for k, name in enumerate(self.variables)}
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
            return _geometry_of(self.coordinates, self.periodic)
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


def _geometry_of(coordinates: Mapping[str, Array], periodic: Sequence[bool]) -> Geometry:
    """Coordinates named for latitude and longitude are degrees on the Earth."""
    named = {standard_name(name): values for name, values in coordinates.items()}
    spherical = set(named) == {"lat", "lon"}
    if spherical and (abs(named["lat"]) > 90.001).any():
        raise InputError("the grid's latitudes go beyond ±90. They must be in degrees.")
    if next(iter(named.values())).ndim == 2:
        return Curvilinear(named if spherical else coordinates, periodic)
    return LatitudeLongitude(named, periodic) if spherical else Cartesian(coordinates, periodic)


def _names(names: Sequence[str]) -> tuple[str, ...]:
    listed = (names,) if isinstance(names, str) else tuple(names)
    if len(set(listed)) < len(listed) or not all(isinstance(name, str) for name in listed):
        raise InputError(
            "a grid's dimensions and variables must each be named by different strings, not "
            f"{listed}."
        )
    return listed


def _are_ordered_numbers(texts: np.ndarray) -> bool:
    """Such texts are coordinates. Others, such as the numbers of stations, are names."""
    if any(re.match(r"\s*0\d", text) for text in texts.flat):
        return False
    try:
        steps = np.diff(texts.astype(float))
    except ValueError:
        return False
    return texts.ndim > 1 or bool((steps > 0).all() or (steps < 0).all())


def _place_names(coordinates: Mapping[str, ArrayLike], shape: tuple[int, ...]) -> tuple[str, ...]:
    axes = [np.asarray(values) for values in coordinates.values()]
    texts = [axis for axis in axes if axis.size and isinstance(axis.flat[0], str)]
    if not texts or _are_ordered_numbers(texts[0]):
        return ()
    names = tuple(str(name).strip() for name in texts[0].flat)
    if len(axes) > 1 or (len({name.lower() for name in names}),) != shape:
        raise InputError(
            "only a grid of one dimension can have names as its coordinates, with another for "
            "each point."
        )
    return names


def state_shapes(grid: Grid) -> list[tuple[int, ...]]:
    """The shapes in which users may hand over one state."""
    count = len(grid.variables)
    shapes = [(grid.state_size,), (count, *grid.shape)]
    if count == 1:
        shapes.append(grid.shape)
    return list(dict.fromkeys([*shapes, (count, grid.points)]))
