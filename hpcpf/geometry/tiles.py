"""Tiles: compact groups of a state's elements, which do not depend on the number of ranks."""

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

    def ball(self, space: Space) -> tuple[Array, float]:
        """The centre and the radius of a ball that holds its points."""
        points, places = self.points, self.points.places[self.box]
        if points.regular:
            centre = points.grid.places(points.grid.positions(self.box).mean(axis=0, keepdims=True))
        else:
            centre = places[[((places - places.mean(axis=0)) ** 2).sum(axis=1).argmin()]]
        return centre[0], float(space.distances(centre, places).max())


@dataclass(frozen=True)
class Tiling:
    """Tile t holds `items[bounds[t] : bounds[t + 1]]`. Land is in none."""

    items: Indices
    bounds: Indices
    #: how many items there are, in a tile or not
    size: int
    #: where each lies, if the items are a state's elements
    tiles: tuple[Tile, ...] = ()

    @property
    def count(self) -> int:
        return len(self.bounds) - 1

    @cached_property
    def tile_of(self) -> Indices:
        """Each item's tile, and the first for those in none."""
        numbers = np.zeros(self.size, np.min_scalar_type(self.count))
        for tile in range(self.count):
            numbers[self.items[self.bounds[tile] : self.bounds[tile + 1]]] = tile
        return numbers


def tile_state(layout: Layout, particles: int = 1) -> Tiling:
    """Each tile has some points of one set, and lists point by point all that is analysed there.

    A large ensemble may have as many ranks as particles, so it gets more tiles, which are smaller.
    """
    active, tiles, bounds = layout.active, [], [0]
    count = sum(points.size for points in layout.point_sets)
    halvings = sum(particles >= 512 * 4**k and count < 256 // 4**k * particles for k in range(2))
    items = np.empty(layout.state_size if active is None else np.count_nonzero(active), np.int64)
    for points in layout.point_sets:
        fields = [field for field in layout.analysed if field.points is points]
        starts = np.concatenate(
            [layout.slices[f.name].start + points.size * np.arange(f.layers) for f in fields]
        )
        counts = np.zeros(points.size, np.int64)
        for start in starts:
            counts += 1 if active is None else active[start : start + points.size]
        numbers = points.tile_numbers(counts > 0, halvings)
        for box in np.split(
            np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1]
        ):
            if len(wet := box[counts[box] > 0]):
                tiles.append(Tile(points, box if points.regular else wet, wet, counts[wet]))
                elements = (wet[:, None] + starts).ravel()
                bounds.append(bounds[-1] + tiles[-1].counts.sum())
                items[bounds[-2] : bounds[-1]] = (
                    elements if active is None else elements[active[elements]]
                )
    return Tiling(items, np.array(bounds), layout.state_size, tuple(tiles))


def tile_sequence(length: int, tile: int = 256) -> Tiling:
    """Cut a list, such as that of the observations, into runs of `tile` items."""
    return Tiling(np.arange(length), np.append(np.arange(0, length, tile), length), length)
