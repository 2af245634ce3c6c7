"""Observation positions, and the linear map from a state to its values there."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial

import numpy as np

from hpcpf.ensemble.halo import Inverse
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.heights import Heights
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.points import Located
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.kernels.compiled import kernel
from hpcpf.parallel.holding import UNDIVIDED, Holding


@dataclass(frozen=True)
class Lattice:
    """The coarsest regular subgrid through the origin that holds all observations."""

    shape: tuple[int, int]
    #: each observation's flat index in the lattice
    cells: Indices

    @property
    def coverage(self) -> float:
        return len(self.cells) / math.prod(self.shape)

    def fill(self, values: Array) -> Array:
        """Put each row of observed `values` on the lattice, with zeros elsewhere."""
        if self._complete_and_in_order:
            return values
        fields = np.zeros((len(values), math.prod(self.shape)))
        fields[:, self.cells] = values
        return fields

    @cached_property
    def _complete_and_in_order(self) -> bool:
        return np.array_equal(self.cells, np.arange(math.prod(self.shape)))


@dataclass(frozen=True)
class Stencils:
    """The rows of H, with a row in each array for each observation."""

    #: as `Located` has them
    positions: Array
    places: Array
    reach: Array
    #: the first layer that it reads
    layers: Indices
    #: the elements of the state that it reads, and their weights
    elements: Indices
    weights: Array
    #: the part of its weight that was not on land
    wet: Array
    #: its level, where it was given in the measure of vertical distances; else NaN
    heights: Array
    #: the number of its observation set
    sets: Indices
    #: errors are correlated only where both this and the layer are the same
    batches: Indices
    #: if it is not 0, those that share it are independent reports from one place
    stations: Indices

    @classmethod
    def of(
        cls, layout: Layout, at: Located, layers: Indices, shares: Array | None = None
    ) -> "Stencils":
        """`layers` has a row for each target, whose `shares` add up to 1.

        Corners on land hand their weight to the others.
        """
        shape = len(layers), layers.shape[1] * at.corners.shape[1]
        elements = (at.corners[:, None] + layout.layer_starts[layers][..., None]).reshape(shape)
        weights = (
            at.weights
            if shares is None
            else (at.weights[:, None] * shares[..., None]).reshape(shape)
        )
        wet = np.ones(len(layers))
        if layout.active is not None:
            land = ~layout.active[elements]
            wet -= (weights * land).sum(axis=1)
            weights = weights * ~land / np.maximum(wet, 1e-9)[:, None]
            heaviest = np.take_along_axis(elements, weights.argmax(axis=1)[:, None], axis=1)
            elements = np.where(land, heaviest, elements)
        heights, sets = np.full(len(layers), np.nan), np.zeros(len(layers), np.int64)
        batches, stations = np.zeros((2, len(layers)), np.int64)
        where = at.positions, at.places, at.reach, layers[:, 0]
        return cls(*where, elements, weights, wet, heights, sets, batches, stations)

    @classmethod
    def none(cls) -> "Stencils":
        table, column, whole = np.empty((0, 1)), np.empty(0), np.empty(0, np.int64)
        where = table, table, column, whole
        return cls(*where, whole[:, None], table, column, column, whole, whole, whole)

    @classmethod
    def joined(cls, parts: Sequence["Stencils"]) -> "Stencils":
        """Short rows are padded with weights of zero."""

        def join(name: str) -> np.ndarray:
            arrays = [getattr(part, name) for part in parts]
            if arrays[0].ndim == 2:
                width = max(array.shape[1] for array in arrays)
                arrays = [_widened(array, width, name == "elements") for array in arrays]
            return np.concatenate(arrays)

        return parts[0] if len(parts) == 1 else cls(*(join(field.name) for field in fields(cls)))

    def __getitem__(self, rows: Mask | Indices | slice) -> "Stencils":
        return self.mapped(lambda column: column[rows])

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Stencils":
        return Stencils(*(change(getattr(self, field.name)) for field in fields(self)))

    def for_analysis(
        self, take: Callable[[np.ndarray], np.ndarray], with_places: bool
    ) -> "Stencils":
        """`mapped`, with blanks that take no room for what a local analysis never reads."""
        read = ["elements", "weights", "sets", *(["places", "heights"] if with_places else [])]
        own = {name: take(getattr(self, name)) for name in read}

        def blank(column: np.ndarray) -> np.ndarray:
            nothing = np.array(np.nan if column.dtype.kind == "f" else -1, column.dtype)
            return np.broadcast_to(nothing, (len(own["sets"]), *column.shape[1:]))

        return replace(self.mapped(blank), **own)

    def combined(self, rows: Mask, own: Array, other: "Stencils", theirs: Array) -> "Stencils":
        """With the `rows` reading `own` times their value, plus `theirs` times that of `other`."""
        elements = np.repeat(self.elements[:, :1], other.elements.shape[1], axis=1)
        first, second, reach = self.weights.copy(), np.zeros(elements.shape), self.reach.copy()
        first[rows] *= own[:, None]
        elements[rows], second[rows] = other.elements, other.weights * theirs[:, None]
        reach[rows] = np.maximum(reach[rows], other.reach)
        elements, weights = np.hstack([self.elements, elements]), np.hstack([first, second])
        return replace(self, elements=elements, weights=weights, reach=reach)

    def pruned(self, holding: Holding = UNDIVIDED) -> "Stencils":
        """Without the corners that none of them uses."""
        read = holding.comm.any(np.asarray(self.weights.any(axis=0)))
        if read.all() and self.elements.flags.c_contiguous and self.weights.flags.c_contiguous:
            return self
        used = np.flatnonzero(read) if read.any() else [0]
        return replace(
            self, elements=self.elements.take(used, 1), weights=self.weights.take(used, 1)
        )


def _widened(array: np.ndarray, width: int, repeat: bool) -> np.ndarray:
    """With further columns: zeros, or copies of the first."""
    padding = array[:, :1] if repeat else np.zeros((len(array), 1), array.dtype)
    return np.hstack([array, padding.repeat(width - array.shape[1], axis=1)])


@dataclass(frozen=True, eq=False)
class Network:
    """Points at which the fields of a `layout` are sampled, by interpolation."""

    layout: Layout
    stencils: Stencils
    #: whether vertical distances are to be measured in pressure, if the layout has that
    by_pressure: bool = False
    #: present while the states are transformed
    inverse: Inverse | None = None

    @classmethod
    def at(cls, grid: Grid | Layout, positions: Array, layers: Indices | None = None) -> "Network":
        """At positions that count grid points, in a state that has one set of points."""
        layout = Layout.of(grid)
        layers = np.zeros(len(positions), np.int64) if layers is None else layers
        return cls(layout, Stencils.of(layout, layout.point_sets[0].at(positions), layers[:, None]))

    @property
    def size(self) -> int:
        return len(self.stencils.wet)

    @property
    def places(self) -> Array:
        return self.stencils.places

    @property
    def elements(self) -> Indices:
        return self.stencils.elements

    @property
    def weights(self) -> Array:
        return self.stencils.weights

    @property
    def read_elements(self) -> Indices:
        """Those that have a weight, once for each observation that reads them."""
        return self.elements[self.weights != 0]

    @property
    def main_elements(self) -> Indices:
        """The one that weighs most in each observation."""
        return np.asarray(self.elements[np.arange(self.size), abs(self.weights).argmax(axis=1)])

    @property
    def measure(self) -> str:
        """What vertical distances from these observations are measured in."""
        return self.layout.measure(self.by_pressure)

    @property
    def coordinates(self) -> dict[str, Array]:
        found = {name: np.empty(self.size) for name in self.layout.names}
        for field, rows in self.by_field():
            positions = self.stencils.positions[rows, : len(field.points.names)]
            coordinates = field.points.coordinates_at(positions).T
            for name, values in zip(field.points.names, coordinates, strict=True):
                found[name][rows] = values
        return found

    def by_field(self) -> list[tuple[Field, Indices]]:
        """Each field that is observed, and its observations."""
        numbers = self.layout.layer_fields[self.stencils.layers]
        pairs = ((field, np.flatnonzero(numbers == k)) for k, field in enumerate(self.layout))
        return [(field, rows) for field, rows in pairs if len(rows)]

    def element_heights(self) -> Heights:
        """The levels of the state's elements, in its `measure`."""
        return Heights.of(self.layout, self.measure)

    def heights(self, of_elements: Heights) -> Array:
        """The observations' levels, given those of the state's elements."""
        shares = self.weights
        if (mixed := (shares < 0).any(axis=1) | (shares.sum(axis=1) > 1.000001)).any():
            shares = shares.copy()  # those that read two fields do not add up to 1
            shares[mixed] = abs(shares[mixed]) / abs(shares[mixed]).sum(axis=1, keepdims=True)
        read = np.where(shares > 0, shares * of_elements[self.elements], 0.0).sum(axis=1)
        read[~self.weights.any(axis=1)] = np.nan
        return np.where(np.isnan(self.stencils.heights), read, self.stencils.heights)

    def physical(self) -> "Network":
        """For states whose transforms have been undone."""
        return replace(self, inverse=None) if self.inverse else self

    def subset(self, kept: Mask) -> "Network":
        return replace(self, stencils=self.stencils[kept])

    def drawn(self, numbers: Indices, holding: Holding) -> "Network":
        """That of a few observations, by their numbers among all, as `Holding.at` gives them."""
        return replace(self, stencils=self.stencils.mapped(partial(holding.at, numbers)))

    def sample(self, states: Array) -> Array:
        """Each state's values at the observations."""
        if self.inverse:
            read = self.inverse(self.elements.ravel(), states.T[self.elements.ravel()])
            order = np.arange(self.elements.size).reshape(self.elements.shape)
            return _sample(np.ascontiguousarray(read.T), order, self.weights)
        if self._picked is not None:
            return _pick(states, self._picked)
        return _sample(states, self.elements, self.weights)

    def departures(self, states: Array, values: Array, weights: Array, factor: float) -> Array:
        """(values − H x) · weights · factor. It may be in the precision of `states`."""
        if self._picked is not None and not self.inverse:
            return _picked_departures(states, self._picked, values, weights, factor)
        return (values - self.sample(states)) * weights * factor

    @cached_property
    def _picked(self) -> np.ndarray | None:
        """Each observation's element, if none reads more than one."""
        return self.elements[:, 0].view(np.uint64) if self.elements.shape[1] == 1 else None

    @cached_property
    def compact(self) -> tuple[Indices, "Network"]:
        """The elements that it reads, ascending, and the network for states of those alone."""
        if self.elements.size > (size := self.layout.state_size):  # a sort would take four copies
            read = np.zeros(size, bool)
            read[self.elements] = True
            elements, slots = np.flatnonzero(read), (np.cumsum(read) - 1)[self.elements]
        else:
            elements, slots = np.unique(self.elements, return_inverse=True)
        stencils = replace(self.stencils, elements=slots.reshape(self.elements.shape))
        return elements, replace(self, stencils=stencils)

    def interpolate(self, items: Indices, read: Array) -> Array:
        """The same for some observations, from a physical row for each element that they read."""
        weights = self.weights[items]
        if weights.shape[1] == 1:
            return read
        return np.asarray(
            (weights[..., None] * read.reshape(*weights.shape, read.shape[1])).sum(axis=1)
        )

    def spread(self, values: Array) -> Array:
        """The transpose of `sample`."""
        return _spread(values, self.elements, self.weights, self.layout.state_size)

    @cached_property
    def lattice(self) -> Lattice | None:
        """Exists if the observations are at distinct points of a periodic grid of one variable."""
        grid, points = self.layout.grid, self.elements[:, 0]
        if not grid or not all(grid.periodic) or len(grid.variables) > 1:
            return None
        if self.elements.shape[1] > 1 or len(np.unique(points)) < self.size:
            return None
        rows, columns = np.divmod(points, grid.plane[1])
        dy = int(np.gcd.reduce(rows, initial=grid.plane[0]))
        dx = int(np.gcd.reduce(columns, initial=grid.plane[1]))
        shape = grid.plane[0] // dy, grid.plane[1] // dx
        return Lattice(shape, rows // dy * shape[1] + columns // dx)


@kernel
def _pick(states: Array, elements: np.ndarray) -> Array:
    values = np.empty((len(states), len(elements)))
    for row in range(len(states)):
        for j in range(len(elements)):
            values[row, j] = states[row, elements[j]]
    return values


@kernel
def _picked_departures(
    states: Array, elements: np.ndarray, values: Array, weights: Array, factor: float
) -> Array:
    departures = np.empty((len(states), len(elements)), states.dtype)
    for row in range(len(states)):
        for j in range(len(elements)):
            departures[row, j] = (values[j] - states[row, elements[j]]) * weights[j] * factor
    return departures


@kernel
def _sample(states: Array, elements: Indices, weights: Array) -> Array:
    values = np.zeros((len(states), len(elements)))
    for row in range(len(states)):
        for j in range(len(elements)):
            for corner in range(elements.shape[1]):
                values[row, j] += weights[j, corner] * states[row, elements[j, corner]]
    return values


@kernel
def _spread(values: Array, elements: Indices, weights: Array, size: int) -> Array:
    states = np.zeros((len(values), size))
    for row in range(len(values)):
        for j in range(len(elements)):
            for corner in range(elements.shape[1]):
                states[row, elements[j, corner]] += weights[j, corner] * values[row, j]
    return states
