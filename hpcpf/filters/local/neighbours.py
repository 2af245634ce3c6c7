"""Which items each tile can see, so that a rank gets those alone."""

import math
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise

import numpy as np

from hpcpf.errors import InputError
from hpcpf.filters.base import Cycle, Filter, Need
from hpcpf.geometry.space import Space
from hpcpf.geometry.tapers import TAPERS, taper
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.options import option
from hpcpf.parallel.transposition import Decomposition, Transposition


@dataclass(frozen=True)
class Tapered(Filter):
    """The options of every localized filter."""

    radius: float = option(
        10.0, "distance at which the taper reaches zero; `inf` for none", above=0, infinite=True
    )
    taper: str = option("gaspari-cohn", "an observation's weight by distance", choices=TAPERS)
    _: KW_ONLY
    vertical_radius: float = option(
        math.inf,
        "the same upwards: in metres, in ln p for pressures, or else in levels",
        above=0,
        infinite=True,
    )

    @property
    def demands(self) -> tuple[Need, ...]:
        return (*self.needs, *[Need.LEVELS] * (self.vertical_radius < math.inf))

    def _heights(self, cycle: Cycle) -> tuple[Array, Array] | None:
        """The levels of the state's elements and of the observations, if there is a taper."""
        if math.isinf(self.vertical_radius):
            return None
        network = cycle.observations.observer.network
        elements = cycle.layout.heights(cycle.layout.measure(network.by_pressure))
        return elements, network.heights(elements)

    def _vertical_taper(self, gaps: Array) -> Array:
        """What has no level is near all."""
        return taper(self.taper, abs(np.nan_to_num(gaps)), self.vertical_radius)


def refuse_vertical_radius(method: Tapered) -> None:
    """For filters that localize their covariance matrix, which they do by columns."""
    if method.vertical_radius < math.inf:
        raise InputError("this filter has no vertical taper. Remove filter.vertical_radius.")


class Neighbours:
    """For each tile, the items at `places` that may lie within `reach` of one of its points.

    A tree finds those within a ball round the tile. The lists do not depend on the ranks. `reach`
    may differ from tile to tile, and `among` may name the only items that count.
    """

    def __init__(
        self,
        space: Space,
        domain: Decomposition,
        places: Array,
        reach: float | Array,
        among: Indices | None = None,
    ) -> None:
        balls = [tile.ball(space) for tile in domain.tiling.tiles]
        centres, extents = (np.array(part) for part in zip(*balls, strict=True))
        self.places = places
        #: the lists of all tiles
        self.lists = space.near(
            places if among is None else places[among], centres, extents + reach
        )
        if among is not None:
            self.lists = [among[found] for found in self.lists]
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
