"""The order of a stored state in which a run of tiles takes only a few reads.

The state is cut into *packs*, which are a few layers of one field. Each pack stays at its place in
the file, and lists its layers' values point by point, for the points of the tiles in their order.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpcpf.geometry.points import PointSet
from hpcpf.geometry.slabs import slabs
from hpcpf.geometry.tiles import StateTiling
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.transposes import gather, scatter

#: A large state is cut into about so many. With packs of a fixed size, the number of reads would
#: grow with the square of the state's size.
_PACKS = 12


class _Points:
    """Those of one set, in the order of the tiles."""

    def __init__(self, points: PointSet, tiling: StateTiling) -> None:
        own = [tile.wet if tile.points is points else tile.wet[:0] for tile in tiling.tiles]
        #: the points that are in a tile, and where each tile's begin among those
        self.wet, self.bounds = np.concatenate(own), np.cumsum([0, *map(len, own)])
        #: each point's place among the `wet` ones, or −1
        self.slots = np.full(points.size, -1)
        self.slots[self.wet] = np.arange(len(self.wet))


@dataclass(frozen=True)
class Pack:
    #: its place in the state
    elements: slice
    layers: int
    points: _Points

    @property
    def span(self) -> slice:
        """Its place in the file."""
        return slice(self.start_of(0), self.start_of(-1))

    def start_of(self, tile: int) -> int:
        """Where in the file its values on a tile begin."""
        return int(self.elements.start + self.layers * self.points.bounds[tile])

    def pack(self, values: Array) -> Array:
        packed = np.empty((len(self.points.wet), self.layers), values.dtype)
        gather(values.reshape(self.layers, -1), self.points.wet, packed, 0)
        return packed.ravel()

    def unpack(self, packed: Array, first: int, values: Array) -> None:
        """Fill `values`, which are whole layers from the element `first` on, except on land."""
        count = len(self.points.slots)
        layers, skipped = values.reshape(-1, count), (first - self.elements.start) // count
        scatter(packed.reshape(-1, self.layers), skipped, self.points.wet, layers)


class Packs:
    """Those of all fields that are analysed."""

    def __init__(self, tiling: StateTiling) -> None:
        self._tiling, layout = tiling, tiling.layout
        self._sets = {points: _Points(points, tiling) for points in layout.point_sets}
        self._packs = [
            Pack(slab.elements, slab.field.layers, self._sets[field.points])
            for field in layout.analysed
            for slab in slabs(layout, field, at_least=layout.state_size // _PACKS)
        ]

    def __iter__(self) -> Iterator[Pack]:
        return iter(self._packs)

    def positions(self, elements: Indices) -> Indices:
        """Where in the file some `elements` lie. They ascend, and none is land."""
        positions = elements.copy()
        for pack in self:
            start = pack.elements.start
            own = slice(*np.searchsorted(elements, [start, pack.elements.stop]))
            layers, points = np.divmod(elements[own] - start, len(pack.points.slots))
            positions[own] = start + pack.points.slots[points] * pack.layers + layers
        return positions

    def spans(self, tiles: range) -> list[slice]:
        """The parts of the file that hold a run of tiles: one for each pack, which may be empty."""
        return [slice(pack.start_of(tiles.start), pack.start_of(tiles.stop)) for pack in self]

    def as_read(self, tiles: range, offset: int) -> Indices:
        """Where the run's items lie, if its `spans` are read one after another from `offset` on."""
        sizes = [span.stop - span.start for span in self.spans(tiles)]
        starts, found = offset + np.cumsum([0, *sizes[:-1]]), [np.empty(0, np.int64)]
        active, last = self._tiling.layout.active, None
        for number in tiles:
            tile = self._tiling.tiles[number]
            if (points := self._sets[tile.points]) is not last:
                own = [
                    (p.layers, s) for p, s in zip(self, starts, strict=True) if p.points is points
                ]
                firsts = np.concatenate([start + np.arange(layers) for layers, start in own])
                steps = np.concatenate([np.full(layers, layers) for layers, _ in own])
                last = points
            slots = np.arange(*points.bounds[number : number + 2]) - points.bounds[tiles.start]
            every = (firsts + slots[:, None] * steps).ravel()
            if active is not None and tile.counts.min() < len(firsts):
                every = every[active[(tile.wet[:, None] + tile.starts).ravel()]]
            found.append(every)
        return np.concatenate(found)
