"""Observation positions, and the linear map from a state to its values there."""

import copy
import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpcpf.geometry.grid import Grid
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.kernels.compiled import kernel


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


class Network:
    """Points at which variables are sampled, by multilinear interpolation between grid points.

    `variables` has an index for each observation, or a row of them with `shares` that add up to 1.
    Corners on `land` hand their weight to the others.
    """

    def __init__(
        self,
        grid: Grid,
        positions: Array,
        variables: Indices | None = None,
        shares: Array | None = None,
        land: Mask | None = None,
    ) -> None:
        self.grid, self.land = grid, land
        #: one row for each observation, in the order of the grid's dimensions
        self.positions = np.where(grid.periodic, positions % np.array(grid.shape), positions)
        self.places = grid.places(self.positions)
        self.size = len(positions)
        lower = np.floor(self.positions).astype(np.int64)
        fraction = self.positions - lower
        corners = list(itertools.product(*[(0, 1) if f.any() else (0,) for f in fraction.T]))
        modes: Any = tuple("wrap" if periodic else "clip" for periodic in grid.periodic)
        points = [np.ravel_multi_index(tuple((lower + c).T), grid.shape, modes) for c in corners]
        weights = np.stack([np.where(c, fraction, 1 - fraction).prod(1) for c in corners], 1)
        layers = np.zeros(self.size, np.int64) if variables is None else variables
        layers = layers if layers.ndim == 2 else layers[:, None]
        shape = self.size, len(corners) * layers.shape[1]
        #: the elements of the state that each observation reads, and their weights
        self.elements = (np.stack(points, 1)[:, None] + grid.points * layers[..., None]).reshape(
            shape
        )
        self.weights = (
            weights if shares is None else (weights[:, None] * shares[..., None]).reshape(shape)
        )
        #: the part of each observation's weight that is not on land
        self.wet = np.ones(self.size)
        if land is not None:
            self.wet -= (self.weights * land[self.elements]).sum(axis=1)
            self.weights = self.weights * ~land[self.elements] / np.maximum(self.wet, 1e-9)[:, None]

    @property
    def layers(self) -> Indices:
        """The first of the grid's variables that each observation reads."""
        return self.elements[:, 0] // self.grid.points

    def subset(self, kept: Mask) -> "Network":
        part = copy.copy(self)
        vars(part).pop("lattice", None)
        for name in ("positions", "places", "elements", "weights", "wet"):
            setattr(part, name, getattr(self, name)[kept])
        part.size = len(part.wet)
        return part

    def sample(self, states: Array) -> Array:
        """Each state's values at the observations."""
        if self.elements.shape[1] == 1:
            return _pick(states, self.elements[:, 0].view(np.uint64))
        return _sample(states, self.elements, self.weights)

    def spread(self, values: Array) -> Array:
        """The transpose of `sample`."""
        return _spread(values, self.elements, self.weights, self.grid.state_size)

    @cached_property
    def lattice(self) -> Lattice | None:
        """Exists if the observations are at distinct points of a periodic grid of one variable."""
        grid, points = self.grid, self.elements[:, 0]
        simple = all(grid.periodic) and len(grid.variables) == 1 and self.elements.shape[1] == 1
        if not simple or len(np.unique(points)) < self.size:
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
