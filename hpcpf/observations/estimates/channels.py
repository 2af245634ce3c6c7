"""Channels: the observations of one variable in one set, whose errors are estimated together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel

#: So many neighbours make a block. Their median withstands three bad ones, and on Lorenz-96 the
#: forecast's errors are correlated over no more points than these.
BLOCK = 8
#: Reports are of the same station if they lie within this part of a grid spacing.
_SAME_PLACE = 1e-3


@dataclass(frozen=True)
class Channel:
    """Its observations are in an order that puts neighbours into the same block."""

    #: of the set and of the variable
    names: tuple[str, str]
    #: their indices among those that its rank has
    items: Indices
    #: where each block begins, and where the last ends
    blocks: Indices
    #: for each, two that are near it in its layer, or itself in their place
    nearest: Indices
    #: a hash of each one's grid cell, layer and turn there, and one of its exact place
    cells: Indices
    places: Indices
    #: three coordinates of its place, with zeros for those that the space lacks, and its layer
    points: Array
    #: in grid spacings, the least and the greatest of each coordinate, and of the layer
    box: Array


def channels_of(
    keys: Indices,
    places: Array,
    layers: Indices,
    spacing: float,
    variables: Sequence[str],
    sets: Sequence[str],
) -> list[Channel]:
    """A key is the number of a set times the count of `variables`, plus the index among those."""
    order = np.argsort(keys, kind="stable")
    spacing, points = spacing or 1.0, np.zeros((len(keys), 4))
    points[:, : min(places.shape[1], 3)] = places[:, :3]
    points[:, 3] = layers
    channels = []
    for items in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        number, kind = divmod(int(keys[items[0]]), len(variables))
        names = sets[number], variables[kind]
        channels.append(_channel(names, items, points[items], spacing))
    return channels


def _channel(names: tuple[str, str], items: Indices, points: Array, spacing: float) -> Channel:
    from scipy.spatial import cKDTree

    steps = points / [spacing, spacing, spacing, 1]
    order = cKDTree(steps, leafsize=2).indices
    items, points, steps = items[order], points[order], steps[order]
    blocks = np.linspace(0, len(items), max(round(len(items) / BLOCK), 1) + 1).astype(np.int64)
    cells, places = _hashed(steps), _hashed(steps / _SAME_PLACE)
    by_cell = np.lexsort((items, places, cells))
    turns = np.arange(len(items)) - np.searchsorted(cells[by_cell], cells[by_cell])
    cells[by_cell] += turns
    box = np.array([steps.min(axis=0) - 0.5, steps.max(axis=0) + 0.5])
    return Channel(names, items, blocks, _nearest(steps), cells, places, points, box)


@kernel
def _nearest(points: Array) -> Indices:
    """Among those within a block's length in this order."""
    nearest = np.empty((len(points), 2), np.int64)
    for i in range(len(points)):
        first, second, least, next_least = i, i, np.inf, np.inf
        for j in range(max(i - BLOCK, 0), min(i + BLOCK + 1, len(points))):
            if j == i or points[j, 3] != points[i, 3]:
                continue
            distance = 0.0
            for axis in range(3):
                distance += (points[j, axis] - points[i, axis]) ** 2
            if distance < least:
                first, second, least, next_least = j, first, distance, least
            elif distance < next_least:
                second, next_least = j, distance
        nearest[i, 0], nearest[i, 1] = first, second
    return nearest


def _hashed(points: Array) -> Indices:
    """Of the nearest whole numbers, by SplitMix64's mixing. It has 51 bits, so a float holds it."""
    mixed = np.zeros(len(points), np.uint64)
    for column in np.floor(points.T + 0.5).astype(np.int64).view(np.uint64):
        mixed = (mixed + column + np.uint64(0x9E3779B97F4A7C15)) * np.uint64(0xBF58476D1CE4E5B9)
        mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        mixed ^= mixed >> np.uint64(31)
    return (mixed >> np.uint64(13)).astype(np.int64)
