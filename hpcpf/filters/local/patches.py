"""Patches: the parts of a tile whose elements share their points' analyses.

A tile is one patch of whole columns. With a vertical taper, each of its levels is a patch. So
are the variables that the same observation sets may change.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from hpcpf.geometry.layout import Layout
from hpcpf.geometry.tiles import Tile
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.kernels.compiled import kernel


@dataclass(frozen=True)
class Patch:
    points: Indices
    #: its rows among this rank's columns: a run, or a row of them for each point, padded with −1
    rows: slice | Indices
    #: one of its layers, if it is not of whole columns
    layer: int | None = None

    def take(self, columns: Array) -> Array:
        """Its values, with axes for points, rows and particles. The padding is zero."""
        if isinstance(self.rows, slice):
            values = columns[self.rows]
        else:
            values = _take(columns.reshape(len(columns), -1), self.rows.ravel())
        return values.reshape(len(self.points), -1, columns.shape[-1])

    def put(self, columns: Array, values: Array) -> None:
        """The inverse of `take`."""
        if isinstance(self.rows, slice):
            columns[self.rows] = values.reshape(columns[self.rows].shape)
        else:
            own = np.ascontiguousarray(values).reshape(self.rows.size, *columns.shape[1:])
            if columns.ndim == 2:
                columns, own = columns[:, None], own[:, None]
            for k in range(columns.shape[1]):
                _put(columns[:, k], self.rows.ravel(), own[:, k])

    def fill(self, notes: Array, at_points: Array) -> None:
        """Give each of its rows its point's value."""
        if isinstance(self.rows, slice):
            notes[self.rows] = at_points.repeat(
                (self.rows.stop - self.rows.start) // len(at_points)
            )
        else:
            each = np.asarray(at_points, float).repeat(self.rows.shape[1])
            _put(notes[:, None], self.rows.ravel(), each.reshape(self.rows.size, 1))


def layer_groups(layout: Layout, by_level: bool, updates: Mask | None) -> Indices | None:
    """For each layer, the first that shares its analyses, unless all do.

    Those lie at its level if `by_level`, and have its field's row of `updates`.
    """
    if not by_level and updates is None:
        return None
    first: dict[Hashable, int] = {}
    keys = (
        (
            id(field.points),
            by_level and (field.levels and field.levels.identity, int(k)),
            updates is None or updates[number].tobytes(),
        )
        for number, field in enumerate(layout)
        for k in field.level_numbers
    )
    return np.array([first.setdefault(key, layer) for layer, key in enumerate(keys)])


def patches_of(
    layout: Layout, tile: Tile, elements: Indices, rows: slice, groups: Indices | None
) -> Iterator[Patch]:
    """`elements` are the tile's, at `rows` of this rank's columns. `groups` are those of layers."""
    if groups is None and not np.ptp(tile.counts):
        yield Patch(tile.wet, rows)
        return
    layers, points = layout.split(elements)
    numbers = np.arange(rows.start, rows.stop)
    if groups is None:
        yield Patch(*padded(points, numbers))
        return
    for layer in np.unique(groups[layers]):
        own = groups[layers] == layer
        yield Patch(*padded(points[own], numbers[own]), int(layer))


def padded(points: Indices, rows: Indices) -> tuple[Indices, Indices]:
    """`points` ascend."""
    distinct, counts = np.unique(points, return_counts=True)
    table = np.full((len(distinct), counts.max()), -1)
    table[np.arange(counts.max()) < counts[:, None]] = rows
    return distinct, table


@kernel
def _take(columns: Array, rows: Indices) -> Array:
    values = np.empty((len(rows), columns.shape[1]))
    for i in range(len(rows)):
        for k in range(columns.shape[1]):
            values[i, k] = columns[np.uint64(rows[i]), k] if rows[i] >= 0 else 0.0
    return values


@kernel
def _put(columns: Array, rows: Indices, values: Array) -> None:
    for i in range(len(rows)):
        for k in range(columns.shape[1] if rows[i] >= 0 else 0):
            columns[np.uint64(rows[i]), k] = values[i, k]
