"""Which items each tile can see, so that a rank gets those alone."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hpcpf.filters.base import Filter
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.tapers import TAPERS
from hpcpf.kernels.arrays import Array
from hpcpf.options import option
from hpcpf.parallel.transposition import Decomposition, Transposition


@dataclass(frozen=True)
class Tapered(Filter):
    """The options of every localized filter."""

    radius: float = option(
        10.0, "distance at which the taper reaches zero; `inf` for none", above=0, infinite=True
    )
    taper: str = option("gaspari-cohn", "an observation's weight by distance", choices=TAPERS)


class Neighbours:
    """For each tile, the items at `places` that may lie within `reach` of one of its points.

    A tree finds those within a ball round the tile. The lists do not depend on the ranks.
    """

    def __init__(self, grid: Grid, domain: Decomposition, places: Array, reach: float) -> None:
        tiling, space = domain.tiling, grid.space
        centres, extents = [], []
        for points in np.split(tiling.items, tiling.bounds[1:-1]):
            positions = grid.positions(points[:: len(grid.variables)])
            centres.append(grid.places(positions.mean(axis=0, keepdims=True)))
            extents.append(space.distances(centres[-1], grid.places(positions)).max())
        self.places = places
        #: the lists of all tiles
        self.lists = space.near(places, np.concatenate(centres), np.array(extents) + reach)
        bounds = domain.tiles.bounds
        wanted = [
            np.unique(np.concatenate([np.empty(0, np.int64), *self.lists[start:stop]]))
            for start, stop in pairwise(bounds)
        ]
        self.transposition = Transposition(domain.comm, domain.particles.count, wanted)
        #: the items that this rank sees
        self.items = self.transposition.items
        #: for each of this rank's tiles, where its items stand among those
        self.slots = [
            np.searchsorted(self.items, self.lists[t]) for t in domain.tiles.of(domain.comm.rank)
        ]
