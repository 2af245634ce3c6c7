"""Taking observations one at a time, on all ranks side by side.

Observations are coloured so that none changes the state where another of its colour reads it. The
result is that of a serial pass by colour and then by index, but ranks exchange values only once for
each colour, and only with the neighbours whose points their observations read.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.halo import Halo, Inverse, plan_halos
from hpcpf.filters.columns import ColumnFilter, Update
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.local.neighbours import Localization, NearbyObservations, Tapered, near_tiles
from hpcpf.filters.needs import Need
from hpcpf.filters.traits import Trait
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.elementary import add_multiple, dot
from hpcpf.observations.shares import Shares

#: Rows of the columns, the slots in their colour of the observations that reach them, and tapers.
Pairs = tuple[Indices, Indices, Array]


@dataclass(frozen=True)
class Colour:
    """The observations of one colour that this rank sees, and how it gets the state there."""

    observations: Indices
    #: an observation's slot, and a run of this rank's points that it may reach
    runs: Indices
    halo: Halo


@dataclass(frozen=True)
class Colouring:
    shares: Shares
    colours: list[Colour]
    #: for each of this rank's points: its place, its first row of the columns, and how many it has
    places: Array
    starts: Indices
    counts: Indices
    reach: Localization
    #: the largest of any observation
    radius: float


@dataclass(frozen=True)
class Group:
    """A colour's observations, paired with the rows they update. A row's pairs are in order."""

    #: with the observations in which the colour's count
    cycle: Cycle
    colour: Colour
    pairs: Pairs
    #: present while the state is transformed
    inverse: Inverse | None

    def departures(self, columns: Array) -> Array:
        """R^(−½) (y − h(x)) for the state in `columns`, a row for each observation."""
        return self.cycle.observations.departures_at(
            self.colour.observations, self.sampled(columns)
        )

    @property
    def numbers(self) -> Indices:
        """Those of its observations among all, by which random draws are keyed."""
        return self.cycle.observations.observer.numbered(self.colour.observations)

    def sampled(self, columns: Array) -> Array:
        """The state's values at the observations."""
        network, colour = self.cycle.observations.observer.network, self.colour
        return network.interpolate(colour.observations, colour.halo.fetch(columns, self.inverse))


#: Goes through the colours, anew at each call.
Groups = Callable[[], Iterator[Group]]


@dataclass(frozen=True)
class Serial(Tapered, ColumnFilter):
    needs: ClassVar[tuple[Need, ...]] = (
        Need.TWO_PARTICLES,
        Need.POINTWISE_OPERATOR,
        Need.INDEPENDENT_ERRORS,
    )

    declares: ClassVar[Trait] = Trait.TAPERS | Trait.SHARES

    def update(self, ensemble: Ensemble, cycle: Cycle) -> Update:
        """A smoother's past is analysed as further rows, at the places of the first."""
        prior, past = self.prior_columns(ensemble, cycle), ensemble.past
        times = 1 if past is None else 1 + past.shape[1]
        groups = partial(self.groups, cycle, times, ensemble.inverse)
        ensemble.smoothings += 1
        if past is None:
            return self.assimilate(prior, groups, cycle)
        stacked = np.zeros((times, *prior.shape))
        stacked[0], stacked[1:, : len(past)] = prior, past.swapaxes(0, 1)
        update = self.assimilate(stacked.reshape(-1, ensemble.size), groups, cycle)
        past[:] = update.analysis.reshape(stacked.shape)[1:, : len(past)].swapaxes(0, 1)
        return update.part(slice(len(prior)))

    def assimilate(self, prior: Array, groups: Groups, cycle: Cycle) -> Update:
        """`prior` has this rank's items once, or several times over."""
        raise NotImplementedError

    def groups(
        self, cycle: Cycle, times: int = 1, inverse: Inverse | None = None
    ) -> Iterator[Group]:
        """The colours in turn, for a prior that has this rank's items so many `times`.

        All ranks must ask each group for `departures` alike.
        """
        plan = cycle.observations.observer.derived(repr(self), lambda: self._plan(cycle))
        cycle = cycle.seen_in(plan.shares)
        observer, space = cycle.observations.observer, cycle.layout.space
        heights = plan.reach.element_heights and plan.reach.element_heights[cycle.domain.items]
        for colour in plan.colours:
            places = observer.network.places[colour.observations]
            reach, items = plan.reach, colour.observations
            rows, slots, distances = space.pairs(plan.places, colour.runs, places, plan.radius)
            rows, slots, tapers = _nonzero(rows, slots, reach.horizontal(distances, items[slots]))
            if len(plan.places) < len(cycle.domain.items):
                counts = plan.counts[rows]
                rows = (plan.starts[rows] - (counts.cumsum() - counts)).repeat(counts)
                rows, slots, tapers = (
                    rows + np.arange(len(rows)),
                    slots.repeat(counts),
                    tapers.repeat(counts),
                )
            if heights is not None:
                rows, slots, tapers = _nonzero(
                    rows, slots, tapers * reach.vertical(heights[rows], items[slots])
                )
            if reach.updates is not None and reach.sets is not None:
                fields = cycle.layout.layer_fields[cycle.layout.split(cycle.domain.items[rows])[0]]
                rows, slots, tapers = _nonzero(
                    rows, slots, tapers * reach.updates[fields, reach.sets[items[slots]]]
                )
            if times > 1:
                rows = (cycle.domain.length * np.arange(times)[:, None] + rows).ravel()
                slots, tapers = np.tile(slots, times), np.tile(tapers, times)
            yield Group(cycle, colour, (rows, slots, tapers), inverse)

    def _plan(self, cycle: Cycle) -> Colouring:
        space, domain, observer = cycle.layout.space, cycle.domain, cycle.observations.observer
        held, holding, tiling = observer.network, observer.holding, domain.tiling
        radius, cell = map(
            holding.largest, (observer.radii("radius", self.radius), held.stencils.reach)
        )
        lists = near_tiles(space, domain, held.places, radius + 2 * cell, observer.count)
        # Each colour depends on all earlier ones, so one rank finds them all.
        places, tiles = map(holding.whole, (held.places, tiling.tiles_of(held.elements[:, 0])))
        is_all = len(places) == held.size
        wholes = lists if is_all else near_tiles(space, domain, places, radius + 2 * cell)
        hues = holding.part(space.colours(places, wholes, tiles, radius + cell), held.size)
        near = NearbyObservations(observer, domain, lists)
        count, hue = int(holding.largest(hues.astype(float))) + 1, near.shares.take(hues)
        cycle = cycle.seen_in(near.shares)

        def by_colour(values: Indices, of: Indices) -> list[Indices]:
            ends = np.cumsum(np.bincount(of, minlength=count))
            return np.split(values[np.argsort(of, kind="stable")], ends[:-1])

        mine = [tiling.tiles[t] for t in domain.tiles]
        slots = np.concatenate([np.empty(0, np.int64), *near.slots])
        bounds = np.cumsum([0, *(len(tile.wet) for tile in mine)])
        spans = np.column_stack([bounds[:-1], bounds[1:]]).repeat(list(map(len, near.slots)), 0)
        items = by_colour(near.items, hue)
        runs = by_colour(np.column_stack([near.items[slots], spans]), hue[slots])
        for own, table in zip(items, runs, strict=True):
            table[:, 0] = np.searchsorted(own, table[:, 0])
        elements = cycle.observations.observer.network.elements
        halos = plan_halos(domain, [elements[own].ravel() for own in items])
        counts = np.concatenate([np.empty(0, np.int64), *(tile.counts for tile in mine)])
        starts = counts.cumsum() - counts
        places, colours = cycle.layout.places(domain.items[starts]), map(Colour, items, runs, halos)
        return Colouring(
            near.shares, list(colours), places, starts, counts, self.localization(cycle), radius
        )


@kernel
def regress(
    columns: Array, spread: Array, moves: Array, rows: Indices, slots: Indices, tapers: Array
) -> None:
    """`spread` has the predictions' anomalies, `moves` their changes over its sums of squares."""
    for pair in range(len(rows)):
        x, j = columns[rows[pair]], slots[pair]
        add_multiple(x, tapers[pair] * dot(x, spread[j]), moves[j])


def _nonzero(rows: Indices, slots: Indices, tapers: Array) -> Pairs:
    if tapers.all():
        return rows, slots, tapers
    return rows[tapers > 0], slots[tapers > 0], tapers[tapers > 0]
