"""Noise with the correlation (1 + r/d) exp(−r/d) on any layout, at a cost linear in the state.

Each layer first gets noise that is correlated within its own water. The levels of each column are
then mixed, starting from the end that has more water. So noise passes a ridge only through the
levels above it, and the vertical correlation is the same beside a slope as anywhere.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.space import Sphere
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel
from hpcpf.numerics.covariance import Covariance, soar
from hpcpf.numerics.matern.distances import has_levels, heights_of, measure_of
from hpcpf.numerics.matern.layers import Layer, layers_of
from hpcpf.numerics.matern.vecchia import LEVELS_BEFORE, Factor, factorise_columns

#: Steps that differ by less than this part are even but for coordinates in float32.
_EVEN = 1e-3


def on_layout(
    layout: Layout, distances: Mapping[str, float], vertical_distances: Mapping[str, float]
) -> Covariance:
    """Unit variance in the water of the fields in `distances`. Zero leaves values independent."""
    grid, distinct = layout.grid, set(distances.values())
    everywhere = layout.active is None and len(distances) == len(layout.variables)
    alike = len(distinct) == 1 and all(distinct) and not any(vertical_distances.values())
    if grid and everywhere and alike and (spacing := _lattice_spacing(grid)):
        return soar(grid, 1.0, distinct.pop() / spacing)
    return LayoutCorrelation(layout, distances, vertical_distances)


def _lattice_spacing(grid: Grid) -> float:
    """That of an even, periodic line or plane, where an FFT is exact and quicker. Otherwise 0."""
    axes = list(grid.coordinates.values())
    if not all(grid.periodic) or len(grid.shape) > 2 or min(grid.shape) < 2:
        return 0.0
    if isinstance(grid.space, Sphere) or any(axis.ndim > 1 for axis in axes):
        return 0.0
    steps = np.concatenate([abs(np.diff(axis)) for axis in axes] or [np.ones(1)])
    return float(steps.mean()) if steps.min() > (1 - _EVEN) * steps.max() else 0.0


class LayoutCorrelation(Covariance):
    """Its white noise lies where the state's water does."""

    variance = 1.0

    def __init__(
        self, layout: Layout, distances: Mapping[str, float], vertical: Mapping[str, float]
    ) -> None:
        self.layout, self.distances, self.vertical = layout, distances, vertical

    def diagonal(self, size: int) -> Array:
        variances = np.zeros(size)
        for name in self.distances:
            variances[self.layout.slices[name]] = self.layout[name].water
        return variances

    def layers(self) -> list[Layer]:
        return [layer for _, own in layers_of(self.layout, self.distances) for layer in own]

    @cached_property
    def _fields(self) -> list[tuple[slice, "_FieldCorrelation"]]:
        layout, measure = self.layout, measure_of(self.layout)
        parts = []
        for name, layers in layers_of(layout, self.distances):
            columns = list(_columns(layout[name], self.vertical.get(name, 0.0), measure))
            factors = [layer.factor() for layer in layers]
            parts.append((layout.slices[name], _FieldCorrelation(factors, columns)))
        return parts

    def add_root(self, white: Array, states: Array) -> None:
        for own, field in self._fields:
            for noise, state in zip(white, states, strict=True):
                field.add_root(noise[own], state[own])

    def root_transpose(self, states: Array) -> Array:
        white = np.zeros_like(states)
        for own, field in self._fields:
            for noise, state in zip(white, states, strict=True):
                field.root_transpose(state[own], noise[own])
        return white

    def inverse_root(self, states: Array) -> Array:
        white = np.zeros_like(states)
        for own, field in self._fields:
            for noise, state in zip(white, states, strict=True):
                field.inverse_root(state[own], noise[own])
        return white


#: Layers in the order in which they are mixed, each point's kind of column, and the kinds' factors.
_Columns = tuple[Indices, NDArray[np.uint32], NDArray[np.float32]]


class _FieldCorrelation:
    """Each method takes one field's part of one vector."""

    def __init__(self, layers: list[Factor], columns: list[_Columns]) -> None:
        self.layers, self.columns = layers, columns
        self._room = np.empty(max(len(factor.points) for factor in layers))

    def add_root(self, white: Array, state: Array) -> None:
        target = np.zeros(len(state)) if self.columns else state
        for factor, noise, layer in zip(
            self.layers, self._by_layer(white), self._by_layer(target), strict=True
        ):
            _add_root(factor, noise, self._room, layer)
        if self.columns:
            for columns in self.columns:
                _mix(*columns, self._by_layer(target))
            state += target

    def root_transpose(self, state: Array, white: Array) -> None:
        layers = self._by_layer(state.astype(float) if self.columns else state)
        for columns in self.columns:
            _mix_transpose(*columns, layers)
        for factor, noise, layer in zip(self.layers, self._by_layer(white), layers, strict=True):
            _root_transpose(factor, layer, self._room, noise)

    def inverse_root(self, state: Array, white: Array) -> None:
        layers = self._by_layer(state.astype(float) if self.columns else state)
        for columns in self.columns:
            _unmix(*columns, layers)
        for factor, noise, layer in zip(self.layers, self._by_layer(white), layers, strict=True):
            _inverse_root(factor, layer, self._room, noise)

    def _by_layer(self, values: Array) -> Array:
        return values.reshape(len(self.layers), -1)


def _columns(field: Field, distance: float, measure: str) -> Iterator[_Columns]:
    """One for each entry of the field's other dimensions, such as its categories of ice."""
    if not (distance and has_levels(field)):
        return
    heights = heights_of(field, measure) / distance
    stacks = np.argsort(field.level_numbers, kind="stable").reshape(len(heights), -1).T
    for layers in stacks:
        wet, own = field.water.reshape(field.layers, -1)[layers], heights
        if wet[-1].sum() > wet[0].sum():
            layers, wet, own = layers[::-1], wet[::-1], own[::-1]
        kinds = np.arange(field.points.size)
        if own.shape[1] == 1:  # then columns differ only in their land
            masks = np.ascontiguousarray(np.packbits(wet, axis=0).T)
            _, examples, kinds = np.unique(masks.view(f"V{masks.shape[1]}")[:, 0], True, True)
            wet = wet[:, examples]
        table = factorise_columns(np.array(np.broadcast_to(own, wet.shape)), np.array(wet))
        yield np.array(layers), kinds.astype(np.uint32), table


@kernel
def _add_root(factor: Factor, white: Array, values: Array, layer: Array) -> None:
    points, numbers, starts, parents, weights, residuals = factor
    for k in range(len(points)):
        value = np.float64(residuals[k]) * white[points[k]]
        for entry in range(starts[k], starts[k + 1]):
            value += weights[entry] * values[parents[entry]]
        values[k] = value
    for i in range(len(points)):
        layer[points[i]] += values[numbers[i]]


@kernel
def _root_transpose(factor: Factor, layer: Array, values: Array, white: Array) -> None:
    points, numbers, starts, parents, weights, residuals = factor
    for i in range(len(points)):
        values[numbers[i]] = layer[points[i]]
    for k in range(len(points) - 1, -1, -1):
        value = values[k]
        white[points[k]] = residuals[k] * value
        if value != 0:  # as most are, if the layer holds only some observations
            for entry in range(starts[k], starts[k + 1]):
                values[parents[entry]] += weights[entry] * value


@kernel
def _inverse_root(factor: Factor, layer: Array, values: Array, white: Array) -> None:
    points, numbers, starts, parents, weights, residuals = factor
    for i in range(len(points)):
        values[numbers[i]] = layer[points[i]]
    for k in range(len(points)):
        value = values[k]
        for entry in range(starts[k], starts[k + 1]):
            value -= weights[entry] * values[parents[entry]]
        white[points[k]] = value / residuals[k] if residuals[k] > 0 else 0.0


@kernel
def _mix(
    stack: Indices, kinds: NDArray[np.uint32], table: NDArray[np.float32], layers: Array
) -> None:
    for level in range(1, len(stack)):
        own, factors = layers[stack[level]], table[level]
        for i in range(len(own)):
            own[i] *= factors[kinds[i], 0]
        for back in range(1, min(level, LEVELS_BEFORE) + 1):
            parent = layers[stack[level - back]]
            for i in range(len(own)):
                own[i] += factors[kinds[i], back] * parent[i]


@kernel
def _mix_transpose(
    stack: Indices, kinds: NDArray[np.uint32], table: NDArray[np.float32], layers: Array
) -> None:
    for level in range(len(stack) - 1, 0, -1):
        own, factors = layers[stack[level]], table[level]
        for back in range(1, min(level, LEVELS_BEFORE) + 1):
            parent = layers[stack[level - back]]
            for i in range(len(own)):
                if factors[kinds[i], back] != 0:  # land may hold anything
                    parent[i] += factors[kinds[i], back] * own[i]
        for i in range(len(own)):
            own[i] *= factors[kinds[i], 0]


@kernel
def _unmix(
    stack: Indices, kinds: NDArray[np.uint32], table: NDArray[np.float32], layers: Array
) -> None:
    for level in range(len(stack) - 1, 0, -1):
        own, factors = layers[stack[level]], table[level]
        for back in range(1, min(level, LEVELS_BEFORE) + 1):
            parent = layers[stack[level - back]]
            for i in range(len(own)):
                if factors[kinds[i], back] != 0:
                    own[i] -= factors[kinds[i], back] * parent[i]
        for i in range(len(own)):
            residual = factors[kinds[i], 0]
            own[i] = own[i] / residual if residual > 0 else 0.0
