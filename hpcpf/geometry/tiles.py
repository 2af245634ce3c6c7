"""Tiles: compact groups of a state's elements, which do not depend on the number of ranks."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcpf.geometry.layout import Layout
from hpcpf.geometry.points import PointSet
from hpcpf.geometry.space import Space
from hpcpf.kernels.arrays import Array, Indices


@dataclass(frozen=True)
class Tile:
    points: PointSet
    #: its points, with those of its box that are land if it is a box of a rectangle
    box: Indices
    #: those that have elements, and how many each has
    wet: Indices
    counts: Indices
    #: the first element of each layer that lies on these points
    starts: Indices

    def ball(self, space: Space) -> tuple[Array, float]:
        """The centre and the radius of a ball that holds its points."""
        points, places = self.points, self.points.places[self.box]
        if points.regular:
            centre = points.grid.places(points.grid.positions(self.box).mean(axis=0, keepdims=True))
        else:
            centre = places[[((places - places.mean(axis=0)) ** 2).sum(axis=1).argmin()]]
        return centre[0], float(space.distances(centre, places).max())


class Tiling:
    """Tile t holds `items[bounds[t] : bounds[t + 1]]`. `size` counts those in no tile as well."""

    def __init__(self, items: Indices, bounds: Indices, size: int) -> None:
        self._items, self.bounds, self.size = items, bounds, size

    @property
    def items(self) -> Indices:
        return self._items

    @property
    def count(self) -> int:
        return len(self.bounds) - 1

    @property
    def length(self) -> int:
        """How many items are in a tile."""
        return int(self.bounds[-1])


class StateTiling(Tiling):
    """The tiles of a state. Land is in none. The large array `items` is made only if it is used."""

    def __init__(self, layout: Layout, tiles: Sequence[Tile]) -> None:
        self.layout, self.tiles = layout, tuple(tiles)
        bounds = np.cumsum([0, *(tile.counts.sum() for tile in tiles)])
        super().__init__(np.empty(0, np.int64), bounds, layout.state_size)

    @property
    def items(self) -> Indices:
        if not len(self._items):
            self._items = self.items_of(range(self.count))
        return self._items

    def items_of(self, tiles: range) -> Indices:
        if len(self._items):
            return self._items[self.bounds[tiles.start] : self.bounds[tiles.stop]]
        active, edges = self.layout.active, self.bounds - self.bounds[tiles.start]
        items = np.empty(edges[tiles.stop], np.int64)
        for number in tiles:
            tile = self.tiles[number]
            every = (tile.wet[:, None] + tile.starts).ravel()
            if active is not None and edges[number + 1] - edges[number] < len(every):
                every = every[active[every]]
            items[edges[number] : edges[number + 1]] = every
        return items

    def tiles_of(self, elements: Indices) -> Indices:
        """The tile that holds each element's point, or tile 0 if none does."""
        layers, points = self.layout.split(elements)
        numbers, fields = np.zeros(len(elements), np.int64), self.layout.layer_fields[layers]
        for k, field in enumerate(self.layout):
            if not field.auxiliary:
                numbers[fields == k] = self._at_points[field.points][points[fields == k]]
        return numbers

    @cached_property
    def _at_points(self) -> dict[PointSet, Indices]:
        numbers = {points: np.zeros(points.size, np.int64) for points in self.layout.point_sets}
        for number, tile in enumerate(self.tiles):
            numbers[tile.points][tile.wet] = number
        return numbers


def tile_state(layout: Layout, particles: int = 1) -> StateTiling:
    """Each tile has some points of one set, and lists point by point all that is analysed there.

    A large ensemble may have as many ranks as particles, so it gets more tiles, which are smaller.
    """
    count = sum(points.size for points in layout.point_sets)
    halvings = sum(particles >= 512 * 4**k and count < 256 // 4**k * particles for k in range(2))
    tiles = [tile for points in layout.point_sets for tile in tiles_on(layout, points, halvings)]
    return StateTiling(layout, tiles)


def tiles_on(layout: Layout, points: PointSet, halvings: int = 0) -> list[Tile]:
    """The tiles of the fields that lie on these points."""
    active, tiles = layout.active, []
    fields = [field for field in layout.analysed if field.points is points]
    starts = np.concatenate(
        [layout.slices[f.name].start + points.size * np.arange(f.layers) for f in fields]
    )
    counts = np.zeros(points.size, np.int64)
    for start in starts:
        counts += 1 if active is None else active[start : start + points.size]
    numbers = points.tile_numbers(counts > 0, halvings)
    for box in np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1]):
        if len(wet := box[counts[box] > 0]):
            tiles.append(Tile(points, box if points.regular else wet, wet, counts[wet], starts))
    return tiles


def tile_sequence(length: int, tile: int = 256) -> Tiling:
    """Cut a list, such as that of the observations, into runs of `tile` items."""
    return Tiling(np.arange(length), np.append(np.arange(0, length, tile), length), length)
