"""Taking observations one at a time, on all ranks side by side.

Observations are coloured so that none changes the state where another of its colour reads it. The
result is that of a serial pass by colour and then by index, but ranks exchange values only once for
each colour, and only with the neighbours whose points their observations read.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from hpcpf.filters.base import Cycle, Need
from hpcpf.filters.columns import ColumnFilter
from hpcpf.filters.local.neighbours import Neighbours, Reach, Tapered
from hpcpf.kernels.arrays import Array, Indices

#: Rows of the columns, the slots in their colour of the observations that reach them, and tapers.
Pairs = tuple[Indices, Indices, Array]


@dataclass
class Colour:
    """The observations of one colour that this rank sees, and how it gets the state there."""

    observations: Indices
    #: an observation's slot, and a run of this rank's points that it may reach
    runs: Indices
    #: by rank, the rows of this rank's columns to send
    sends: dict[int, Indices] = field(default_factory=dict)
    #: by rank, where its rows go in the list of the elements that the observations read
    receives: dict[int, Indices] = field(default_factory=dict)


@dataclass(frozen=True)
class Plan:
    colours: list[Colour]
    #: for each of this rank's points: its place, its first row of the columns, and how many it has
    places: Array
    starts: Indices
    counts: Indices
    reach: Reach
    #: the largest of any observation
    radius: float


@dataclass(frozen=True)
class Group:
    """A colour's observations, paired with the rows they update. A row's pairs are in order."""

    cycle: Cycle
    colour: Colour
    pairs: Pairs

    def departures(self, columns: Array) -> Array:
        """R^(−½) (y − h(x)) for the state in `columns`, a row for each observation."""
        observations, items = self.cycle.observations, self.colour.observations
        predicted = observations.observer.operator.at(items).function(self.sampled(columns))
        errors = observations.observer.errors.std[items, None]
        return np.asarray((observations.values[items, None] - predicted) / errors)

    def sampled(self, columns: Array) -> Array:
        """The state's values at the observations."""
        observer, colour, count = self.cycle.observations.observer, self.colour, columns.shape[1]
        items = colour.observations
        sends = {rank: columns[rows] for rank, rows in colour.sends.items()}
        receives = {rank: np.empty((len(at), count)) for rank, at in colour.receives.items()}
        self.cycle.domain.comm.exchange(sends, receives)
        read = np.empty((len(items) * observer.network.elements.shape[1], count))
        for rank, at in colour.receives.items():
            read[at] = receives[rank]
        return observer.network.interpolate(items, read)


@dataclass(frozen=True)
class Serial(Tapered, ColumnFilter):
    needs = (Need.TWO_PARTICLES, Need.POINTWISE_OPERATOR, Need.INDEPENDENT_ERRORS)

    def groups(self, cycle: Cycle) -> Iterator[Group]:
        """The colours in turn. All ranks must ask each group for `departures` alike."""
        observer, space = cycle.observations.observer, cycle.layout.space
        plan = observer.derived(repr(self), lambda: self._plan(cycle))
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
            if reach.element_heights is not None:
                heights = reach.element_heights[cycle.domain.items[rows]]
                rows, slots, tapers = _nonzero(
                    rows, slots, tapers * reach.vertical(heights, items[slots])
                )
            if reach.updates is not None and reach.sets is not None:
                fields = cycle.layout.layer_fields[cycle.layout.split(cycle.domain.items[rows])[0]]
                rows, slots, tapers = _nonzero(
                    rows, slots, tapers * reach.updates[fields, reach.sets[items[slots]]]
                )
            yield Group(cycle, colour, (rows, slots, tapers))

    def _plan(self, cycle: Cycle) -> Plan:
        space, domain, network = (
            cycle.layout.space,
            cycle.domain,
            cycle.observations.observer.network,
        )
        tiling, cell = domain.tiling, float(network.stencils.reach.max())
        reach = self.reach(cycle)
        radius = float(reach.radii.max())
        near = Neighbours(space, domain, network.places, radius + 2 * cell)
        mine = [tiling.tiles[t] for t in domain.tiles.of(domain.comm.rank)]
        # Each element that an observation reads: its place in the tiling, and its tile.
        order = np.zeros(tiling.size, np.int64)
        order[tiling.items] = np.arange(len(tiling.items))
        order = order[network.elements]
        tiles = np.searchsorted(tiling.bounds, order, side="right") - 1
        hue = space.colours(network.places, near.lists, tiles[:, 0], radius + cell)
        count, owners = hue.max() + 1, domain.tiles.owners(tiles)

        def by_colour(items: Indices, of: Indices) -> list[Indices]:
            ends = np.cumsum(np.bincount(of, minlength=count))
            return np.split(items[np.argsort(of, kind="stable")], ends[:-1])

        seen = near.items[np.concatenate([np.empty(0, np.int64), *near.slots])]
        bounds = np.cumsum([0, *(len(tile.wet) for tile in mine)])
        spans = np.column_stack([bounds[:-1], bounds[1:]])
        runs = np.column_stack([seen, spans.repeat([len(slots) for slots in near.slots], axis=0)])
        colours = list(
            map(Colour, by_colour(near.items, hue[near.items]), by_colour(runs, hue[seen]))
        )
        for colour in colours:
            colour.runs[:, 0] = np.searchsorted(colour.observations, colour.runs[:, 0])
            sources = owners[colour.observations].ravel()
            colour.receives = {int(r): np.flatnonzero(sources == r) for r in np.unique(sources)}
        first = tiling.bounds[domain.tiles.bounds[domain.comm.rank]]
        for rank, items in enumerate(near.transposition.wanted):
            which, corner = np.nonzero(owners[items] == domain.comm.rank)
            if len(which):
                rows = by_colour(order[items[which], corner] - first, hue[items[which]])
                for colour, some in zip(colours, rows, strict=True):
                    colour.sends |= {rank: some} if len(some) else {}
        counts = np.concatenate([np.empty(0, np.int64), *(tile.counts for tile in mine)])
        starts = counts.cumsum() - counts
        return Plan(
            colours, cycle.layout.places(domain.items[starts]), starts, counts, reach, radius
        )


def _nonzero(rows: Indices, slots: Indices, tapers: Array) -> Pairs:
    if tapers.all():
        return rows, slots, tapers
    return rows[tapers > 0], slots[tapers > 0], tapers[tapers > 0]
