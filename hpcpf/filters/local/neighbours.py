"""Which items each tile can see, so that a rank gets those alone."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np

from hpcpf.ensemble.halo import Halo, plan_halos
from hpcpf.ensemble.transposition import Domain, Transposition
from hpcpf.filters.base import Filter
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.needs import Need
from hpcpf.filters.traits import Trait, is_built_in
from hpcpf.geometry.heights import Heights
from hpcpf.geometry.space import Space
from hpcpf.geometry.tapers import TAPERS, taper
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.kernels.compiled import kernel
from hpcpf.numerics.tapered import Tapers
from hpcpf.observations.batch import Observer
from hpcpf.observations.shares import share_out
from hpcpf.options import Auto, option


@dataclass(frozen=True)
class Tapered(Filter):
    """The options of every localized filter."""

    radius: float = option(
        10.0,
        'distance at which the taper reaches zero; `inf` for none, or "auto"',
        above=0,
        infinite=True,
        auto=True,
    )
    taper: str = option("gaspari-cohn", "an observation's weight by distance", choices=TAPERS)
    _: KW_ONLY
    vertical_radius: float = option(
        math.inf,
        'the same upwards: in metres, in ln p for pressures, or else in levels; or "auto"',
        above=0,
        infinite=True,
        auto=True,
    )

    @property
    def all_needs(self) -> tuple[Need, ...]:
        if self.vertical_radius < math.inf:
            return (*super().all_needs, Need.LEVELS)
        return super().all_needs

    @property
    def is_unbounded(self) -> bool:
        """Whether every observation reaches every element in full."""
        radii = self.radius, self.vertical_radius
        return all(radius == math.inf and not isinstance(radius, Auto) for radius in radii)

    @property
    def relies_on_weights(self) -> bool:
        """Whether its analysis has weights and no Kalman step."""
        return hasattr(self, "min_ess") and not getattr(self, "has_kalman_step", False)

    def _adjusted(self, traits: Trait) -> Trait:
        """A user's own filter may look at any observation."""
        if not is_built_in(type(self)) or self.radius == math.inf or Need.MODEL in self.needs:
            traits &= ~Trait.SHARES
        return super()._adjusted(traits)

    def regulated(self, tapers: Array, variances: Array) -> Array:
        """The weights of observations whose forecasts have these variances, in units of R."""
        return tapers

    def localization(self, cycle: Cycle) -> "Localization":
        observer, layout = cycle.observations.observer, cycle.layout
        radii, depths = (
            observer.radii(key, getattr(self, key)) for key in ("radius", "vertical_radius")
        )
        reach = Localization(self.taper, radii, depths, varied=bool(observer.scopes))
        by_set = [scope.vertical_radius or self.vertical_radius for scope in observer.scopes]
        if min(by_set, default=self.vertical_radius) < math.inf:
            elements = observer.network.element_heights()
            reach = replace(
                reach, heights=observer.network.heights(elements), element_heights=elements
            )
        if any(scope.updates for scope in observer.scopes):
            names = [(field.observed or field.name).lower() for field in layout]
            own = {name.lower() for name in layout.variables}
            allowed = [
                [not s.updates or n in s.updates or n not in own for s in observer.scopes]
                for n in names
            ]
            reach = replace(reach, updates=np.array(allowed), sets=observer.network.stencils.sets)
        return reach


@dataclass(frozen=True)
class Localization:
    """How far each of some items reaches: observations, or elements of the state."""

    kind: str
    radii: Array
    vertical_radii: Array
    #: the levels of the items and of the state's elements, if there is a vertical taper
    heights: Array | Heights | None = None
    element_heights: Heights | None = None
    #: whether each field may be changed by each set, if not all may, and each item's set
    updates: Mask | None = None
    sets: Indices | None = None
    #: whether the radii may differ from item to item, on any rank
    varied: bool = False

    def towards(
        self,
        space: Space,
        places: Array,
        heights: Array | None,
        items: Indices,
        theirs: Array,
        spots: Indices | None = None,
    ) -> Tapers:
        """The tapers of `items`, whose places are `theirs`, at some sites' places and heights.

        If sites share `places`, `spots` say which each has.
        """
        radii = self.radii[items]
        near, distances, counts = space.within(places, theirs, radii.max(initial=0.0))
        weights = self._tapers(distances, radii[near] if self.varied else radii)
        if heights is not None:
            assert self.heights is not None
            spots = np.arange(len(places)) if spots is None else spots
            depths = self.vertical_radii[items]
            near, weights, rises, counts = _near_in_height(
                near, weights, counts, spots, heights, self.heights[items], depths * (1 + 1e-9)
            )
            weights *= self._tapers(rises, depths[near] if self.varied else depths)
        return Tapers.among(near, weights, counts, len(items))

    def horizontal(self, distances: Array, items: Indices) -> Array:
        """The tapers of `items`, which lie along the last axis."""
        return self._tapers(distances, self.radii[items])

    def vertical(self, heights: Array, items: Indices) -> Array:
        """Those towards these `heights`. What has no level is near all."""
        assert self.heights is not None
        return self._tapers(
            np.fmax(abs(heights - self.heights[items]), 0.0), self.vertical_radii[items]
        )

    def _tapers(self, distances: Array, radii: Array) -> Array:
        if not self.varied:
            return taper(self.kind, distances, radii.flat[0] if radii.size else 1.0)
        return taper(self.kind, distances / radii, 1.0)


@kernel
def _near_in_height(
    near: Indices,
    weights: Array,
    counts: Indices,
    spots: Indices,
    heights: Array,
    theirs: Array,
    depths: Array,
) -> tuple[Indices, Array, Array, Indices]:
    """For each site, those of its spot's items that reach its height, with their weights.

    How far they lie above or below comes third, and their number last. What has no level is near.
    """
    chosen, left = np.empty((len(spots), near.shape[1] + 1), np.uint32), np.empty_like(spots)
    levels, limits, most = theirs[near.ravel()], depths[near.ravel()], 0
    for site in range(len(spots)):
        first, found = np.uint64(spots[site] * near.shape[1]), np.uint64(0)
        for j in range(np.uint64(counts[spots[site]])):
            chosen[site, found] = j
            found += np.uint64(not abs(heights[site] - levels[first + j]) > limits[first + j])
        left[site] = found
        most = max(most, left[site])
    seen = np.zeros((len(spots), most), np.int64)
    kept, rises = np.zeros(seen.shape), np.zeros(seen.shape)
    for site in range(len(spots)):
        for k in range(left[site]):
            item = seen[site, k] = near[spots[site], chosen[site, k]]
            rise = abs(heights[site] - theirs[item])
            kept[site, k] = weights[spots[site], chosen[site, k]]
            rises[site, k] = rise if rise > 0.0 else 0.0
    return seen, kept, rises, left


class Neighbours:
    """For each tile, the items at `places` that may lie within `reach` of one of its points.

    `reach` may differ from tile to tile, and `among` may name the only items that count.
    """

    def __init__(
        self,
        space: Space,
        domain: Domain,
        places: Array,
        reach: float | Array,
        among: Indices | None = None,
    ) -> None:
        lists = near_tiles(space, domain, places if among is None else places[among], reach)
        lists = lists if among is None else [among[found] for found in lists]
        self.domain = domain
        self.transposition = Transposition(domain.comm, domain.particles, by_rank(domain, lists))
        #: the items that this rank sees, and the places in which they count
        self.items, self.places = self.transposition.items, places
        #: for each of this rank's tiles, where its items stand among those
        self.slots = [np.searchsorted(self.items, lists[t]) for t in domain.tiles]

    @cached_property
    def halo(self) -> Halo:
        """For items that are elements of the state. All ranks ask for it together."""
        return plan_halos(self.domain, [self.items])[0]


class NearbyObservations:
    """`Neighbours` for observations, from the `lists` that each rank has made of those it holds."""

    def __init__(self, observer: Observer, domain: Domain, lists: list[Indices]) -> None:
        self.shares = share_out(observer, domain, by_rank(domain, lists))
        self.items, self.places = self.shares.items, self.shares.observer(observer).network.places
        own = self.shares.own_lists(lists)
        known = self.shares.numbers
        is_all = len(known) > 0 and known[-1] == len(known) - 1  # so each is its own slot
        self.slots = own if is_all else [np.searchsorted(known, numbers) for numbers in own]


def near_tiles(
    space: Space, domain: Domain, places: Array, reach: float | Array, among: int = 0
) -> list[Indices]:
    """Those within a ball round each tile, found by a tree. They do not depend on the ranks."""
    if not len(places):
        return [np.empty(0, np.int64)] * domain.tiling.count
    balls = [tile.ball(space) for tile in domain.tiling.tiles]
    centres, extents = (np.array(part) for part in zip(*balls, strict=True))
    return space.near(places, centres, extents + reach, among)


def by_rank(domain: Domain, lists: list[Indices]) -> list[Indices]:
    """The union of the lists of each rank's tiles."""
    return [
        _union(np.concatenate([np.empty(0, np.int64), *(lists[t] for t in tiles)]))
        for tiles in map(domain.tiles_of, range(domain.comm.size))
    ]


def _union(numbers: Indices) -> Indices:
    """Counting beats sorting where most numbers come many times."""
    if len(numbers) > numbers.max(initial=0):
        return np.flatnonzero(np.bincount(numbers))
    return np.unique(numbers)
