"""A state as a list of fields, each with its own points, levels, mask, units and bounds.

A state is flat: field after field, and within a field layer after layer, each with all its points.
A *layer* is one level, or one entry of any other dimension that is not horizontal.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hpcpf.account import Account
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.levels import HEIGHT, PRESSURE, Levels
from hpcpf.geometry.nowhere import Nowhere
from hpcpf.geometry.points import PointSet, Rectangle
from hpcpf.geometry.space import Space
from hpcpf.kernels.arrays import Array, Indices, Mask

#: The measure of a vertical distance where there are neither heights nor pressures.
LEVEL = "level"
#: The name of the field that holds a model's parameters, while they are analysed with the state.
PARAMETERS = "the parameters"


@dataclass(frozen=True)
class Bounds:
    minimum: float = -math.inf
    maximum: float = math.inf
    #: `log`, `logit` or `quantile`
    transform: str = ""
    #: what gave them
    source: str = ""

    def __bool__(self) -> bool:
        return self.minimum > -math.inf or self.maximum < math.inf


@dataclass(frozen=True, eq=False)
class Labels:
    """What a field's file said of it, by which another file is known to be on the same grid."""

    units: str = ""
    #: by each coordinate's name there: `lat`, `lon` or nothing, its dimensions, and its values
    coordinates: Mapping[str, tuple[str, Mapping[str, int], Array]] = dataclasses.field(
        default_factory=dict
    )


@dataclass(frozen=True, eq=False)
class Field:
    name: str
    points: PointSet
    #: the user's dimensions in the user's order, with their lengths
    sizes: Mapping[str, int]
    #: the coordinates along each long dimension that is not horizontal; layers are in C order
    axes: Mapping[str, Array] = dataclasses.field(default_factory=dict)
    #: absent if nothing is known of them
    levels: Levels | None = None
    #: where the state lives, with a row for each layer; absent for everywhere
    wet: Mask | None = None
    units: str = ""
    bounds: Bounds = Bounds()
    #: whether it only follows its particle
    auxiliary: bool = False
    #: where its `coordinates` and its `mask` came from
    sources: Mapping[str, str] = dataclasses.field(default_factory=dict)
    #: what is observed, if it holds predictions of observations and is no part of the model
    observed: str = ""
    #: CF's name for its quantity, where that is known
    standard_name: str = ""
    #: what must be added to its values to give that quantity
    offset: float = 0.0
    #: CF's words for what each value is of its cell, such as `time: maximum`
    cell_methods: str = ""
    #: a full turn, if it is a direction or the like
    period: float = 0.0
    #: the ground's height above sea level, if a file gives it: at each point, or one for all
    ground: Array | None = None
    #: likewise the angle from east to the grid's x axis, in radians anticlockwise
    angle: Array | None = None
    #: present if it comes from a file or a Dataset
    labels: Labels | None = None

    @property
    def layers(self) -> int:
        return math.prod(map(len, self.axes.values()))

    @property
    def size(self) -> int:
        return self.layers * self.points.size

    @property
    def water(self) -> Mask:
        """`wet` as a flat array, which is all true if the field has no land."""
        return np.ones(self.size, bool) if self.wet is None else self.wet.ravel()

    @property
    def layer_names(self) -> list[str]:
        return [f"{self.name} {k}" for k in range(self.layers)] if self.axes else [self.name]

    @cached_property
    def level_numbers(self) -> Indices:
        """Each layer's level."""
        dimension = self.levels.dimension if self.levels else None
        if dimension is None:
            return np.zeros(self.layers, np.int64)
        indices = np.unravel_index(np.arange(self.layers), list(map(len, self.axes.values())))
        return np.asarray(indices[list(self.axes).index(dimension)])

    def shaped(self, values: Array) -> Array:
        """A view of this field's part of a state, or of rows of states, as the user has it."""
        lead, lengths = values.ndim - 1, list(self.sizes.values())
        arranged = values.reshape(*values.shape[:-1], *(lengths[axis] for axis in self._order))
        return arranged.transpose(*range(lead), *(lead + np.argsort(self._order)))

    def flat(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `shaped`."""
        return self.by_layer(values).reshape(*values.shape[: -len(self.sizes) or None], self.size)

    def by_layer(self, values: np.ndarray) -> np.ndarray:
        """`flat`, with a row for each layer. Values broadcast over layers are not copied."""
        lead = values.ndim - len(self.sizes)
        arranged = values.transpose(*range(lead), *(lead + axis for axis in self._order))
        return arranged.reshape(*values.shape[:lead], self.layers, self.points.size)

    @cached_property
    def _order(self) -> list[int]:
        """The user's axes as they lie in the state."""
        rank, names = {d: k + 1 for k, d in enumerate(self.points.dimensions)}, list(self.sizes)
        return sorted(range(len(names)), key=lambda axis: rank.get(names[axis], 0))


class Layout:
    """What `hpcpf.describe` returns. A model may have one as its `grid`.

    `variables`, `state_size` and `fields` are as those of a `Grid`. The rest is private.
    """

    def __init__(
        self,
        fields: Sequence[Field],
        aliases: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        account: Account | None = None,
    ) -> None:
        #: how its files were understood
        self.account = account or Account()
        self._fields = {field.name: field for field in fields}
        #: other names by which a file of observations may call the coordinates
        self.aliases = aliases or {}
        #: of the fields, the coordinates and the axes, where they are known
        self.units = {**(units or {}), **{field.name: field.units for field in fields}}
        #: makes it again, with the keys of some [variables] tables
        self.redescribe: Callable[[Mapping[str, Any]], Layout] | None = None
        self.variables = tuple(self._fields)
        ends = np.cumsum([0, *(field.size for field in fields)], dtype=object).tolist()
        #: each field's elements
        self.slices = dict(zip(self.variables, map(slice, ends[:-1], ends[1:]), strict=True))
        self.state_size: int = ends[-1]
        self.analysed = [field for field in fields if not field.auxiliary]

    @classmethod
    def of(cls, grid: "Grid | Layout") -> "Layout":
        if isinstance(grid, Layout):
            return grid
        points = Rectangle(grid) if grid.shape else Nowhere(grid)
        sizes = dict(zip(grid.dimensions, grid.shape, strict=True))
        return cls([Field(n, points, sizes, auxiliary=n in grid.auxiliary) for n in grid.variables])

    def __iter__(self) -> Iterator[Field]:
        return iter(self._fields.values())

    def __getitem__(self, name: str) -> Field:
        return self._fields[name]

    def fields(self, states: Array) -> dict[str, Array]:
        """Each variable of a state, or of rows of states, as a view with its own shape."""
        return {f.name: f.shaped(states[..., self.slices[f.name]]) for f in self}

    def changed(self, change: Callable[[Field], Field]) -> "Layout":
        return Layout(list(map(change, self)), self.aliases, self.units, self.account)

    def extended(self, fields: Sequence[Field]) -> "Layout":
        """With further fields at its end."""
        return Layout([*self, *fields])

    def without(self, land: Mask) -> "Layout":
        """The same layout, with the elements in `land` masked as well."""

        def masked(field: Field) -> Field:
            dry = land[self.slices[field.name]].reshape(field.layers, -1)
            if not dry.any():
                return field
            return replace(field, wet=~dry if field.wet is None else field.wet & ~dry)

        return self.changed(masked)

    def with_one_mask(self) -> "Layout":
        """The same layout, with the fields' masks as views of `active`, to save memory."""
        active = self.active

        def viewing(field: Field) -> Field:
            if active is None or field.wet is None:
                return field
            return replace(field, wet=active[self.slices[field.name]].reshape(field.layers, -1))

        layout = self.changed(viewing)
        layout.active = active
        return layout

    @property
    def space(self) -> Space:
        return self.analysed[0].points.space

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the horizontal coordinates."""
        return self.analysed[0].points.names

    @property
    def place_names(self) -> tuple[str, ...]:
        """Those of the points, if the model has given any."""
        return self.analysed[0].points.grid.place_names

    @property
    def water(self) -> Mask:
        """Which elements are not land. Unlike `active`, that includes the auxiliary ones."""
        return np.concatenate([field.water for field in self])

    @property
    def has_one_place(self) -> bool:
        return all(points.size == 1 for points in self.point_sets)

    @property
    def spacing(self) -> float:
        """The usual distance between neighbours, among the points of the first variable."""
        return self.analysed[0].points.usual_spacing

    def points_within(self, distance: float) -> int:
        """`distance` in grid spacings, but at least 1 and at most 16, which is a tile's width."""
        return (
            int(np.clip(distance / (self.spacing or math.inf), 1, 16))
            if distance < math.inf
            else 16
        )

    @cached_property
    def point_sets(self) -> list[PointSet]:
        return list(dict.fromkeys(field.points for field in self.analysed))

    @cached_property
    def grid(self) -> Grid | None:
        """The layout as a `Grid` with a variable for each layer, if all lie on one rectangle."""
        points = self.analysed[0].points
        if not isinstance(points, Rectangle) or any(f.points is not points for f in self):
            return None
        grid, names = points.grid, tuple(name for f in self for name in f.layer_names)
        if grid.variables == names:
            return grid
        return Grid(grid.shape, grid.dimensions, grid.periodic, names, grid.coordinates)

    @cached_property
    def active(self) -> Mask | None:
        """Which elements are analysed, being neither land nor auxiliary. None if all are."""
        if all(field.wet is None and not field.auxiliary for field in self):
            return None
        active = np.zeros(self.state_size, bool)
        for field in self.analysed:
            active[self.slices[field.name]] = True if field.wet is None else field.water
        return active

    @property
    def has_levels(self) -> bool:
        return any(field.levels and field.levels.dimension for field in self.analysed)

    @property
    def has_bounds(self) -> bool:
        return any(field.bounds for field in self.analysed)

    @property
    def has_directions(self) -> bool:
        return any(field.period for field in self.analysed)

    @property
    def has_transforms(self) -> bool:
        return any(field.bounds.transform for field in self.analysed)

    @cached_property
    def layer_starts(self) -> Indices:
        """The first element of each layer, counting the layers of all fields."""
        sizes = np.repeat([f.points.size for f in self], [f.layers for f in self])
        return np.asarray(np.cumsum(sizes) - sizes)

    def first_layer(self, name: str) -> int:
        return int(np.searchsorted(self.layer_starts, self.slices[name].start))

    @cached_property
    def layer_fields(self) -> Indices:
        """The number of each layer's field."""
        return np.repeat(np.arange(len(self.variables)), [field.layers for field in self])

    def split(self, elements: Indices) -> tuple[Indices, Indices]:
        """The layer and the point of each element."""
        layers = np.searchsorted(self.layer_starts, elements, side="right") - 1
        return layers, elements - self.layer_starts[layers]

    def places(self, elements: Indices) -> Array:
        layers, points = self.split(elements)
        places = np.zeros((len(elements), len(self.space.periods)))
        for number, field in enumerate(self):
            if not field.auxiliary:
                own = self.layer_fields[layers] == number
                places[own] = field.points.places[points[own]]
        return places

    @property
    def landmarks(self) -> Array:
        """Where some elements lie, by which another grid of this size is told apart."""
        some = np.linspace(0, self.state_size - 1, 37).astype(np.int64)
        return np.nan_to_num(self.places(some)).ravel()

    def measure(self, by_pressure: bool) -> str:
        """What vertical distances are measured in, if observations come `by_pressure` or not."""
        known = {
            m for f in self.analysed if f.levels and f.levels.dimension for m in f.levels.values
        }
        wanted = (PRESSURE, HEIGHT) if by_pressure else (HEIGHT, PRESSURE)
        return next((measure for measure in wanted if measure in known), LEVEL)
