"""Taking observations one at a time, on all ranks side by side.

Observations are coloured so that none changes the state where another of its colour reads it. The
result is that of a serial pass by colour and then by index, but ranks exchange values only once for
each colour, and only with the neighbours whose points their observations read.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from hpcpf.filters.base import Cycle, Need
from hpcpf.filters.columns import ColumnFilter
from hpcpf.filters.local.neighbours import Neighbours, Tapered
from hpcpf.geometry.tapers import taper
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
class Group:
    """A colour's observations, paired with the rows they update. A row's pairs are in order."""

    cycle: Cycle
    colour: Colour
    pairs: Pairs

    def departures(self, columns: Array) -> Array:
        """R^(−½) (y − h(x)) for the state in `columns`, a row for each observation."""
        observations, colour, count = self.cycle.observations, self.colour, columns.shape[1]
        observer, items = observations.observer, colour.observations
        sends = {rank: columns[rows] for rank, rows in colour.sends.items()}
        receives = {rank: np.empty((len(at), count)) for rank, at in colour.receives.items()}
        self.cycle.domain.comm.exchange(sends, receives)
        weights = observer.network.weights[items]
        read = np.empty((weights.size, count))
        for rank, at in colour.receives.items():
            read[at] = receives[rank]
        if weights.shape[1] > 1:
            read = (weights[..., None] * read.reshape(*weights.shape, count)).sum(axis=1)
        predicted = observer.operator.function(read)
        return np.asarray(
            (observations.values[items, None] - predicted) / observer.errors.std[items, None]
        )


@dataclass(frozen=True)
class Serial(Tapered, ColumnFilter):
    needs = (Need.TWO_PARTICLES, Need.POINTWISE_OPERATOR, Need.INDEPENDENT_ERRORS)

    def groups(self, cycle: Cycle) -> Iterator[Group]:
        """The colours in turn. All ranks must ask each group for `departures` alike."""
        grid, observer, width = cycle.grid, cycle.observations.observer, len(cycle.grid.variables)
        points, colours = observer.derived(repr(self), lambda: self._plan(cycle))
        for colour in colours:
            places = observer.network.places[colour.observations]
            rows, slots, distances = grid.space.pairs(points, colour.runs, places, self.radius)
            tapers = taper(self.taper, distances, self.radius)
            if not tapers.all():
                rows, slots, tapers = rows[tapers > 0], slots[tapers > 0], tapers[tapers > 0]
            if width > 1:
                rows = (width * rows[:, None] + np.arange(width)).ravel()
                slots, tapers = slots.repeat(width), tapers.repeat(width)
            yield Group(cycle, colour, (rows, slots, tapers))

    def _plan(self, cycle: Cycle) -> tuple[Array, list[Colour]]:
        grid, domain, network = cycle.grid, cycle.domain, cycle.observations.observer.network
        tiling, width = domain.tiling, len(grid.variables)
        cell = grid.spacing * math.sqrt(len(grid.shape)) * bool((network.positions % 1).any())
        near = Neighbours(grid, domain, network.places, self.radius + 2 * cell)
        # Each element that an observation reads: its place in the tiling, and its tile.
        order = np.argsort(tiling.items)[network.elements]
        tiles = np.searchsorted(tiling.bounds, order, side="right") - 1
        hue = grid.space.colours(network.places, near.lists, tiles[:, 0], self.radius + cell)
        count, owners = hue.max() + 1, domain.tiles.owners(tiles)

        def by_colour(items: Indices, of: Indices) -> list[Indices]:
            ends = np.cumsum(np.bincount(of, minlength=count))
            return np.split(items[np.argsort(of, kind="stable")], ends[:-1])

        seen = near.items[np.concatenate([np.empty(0, np.int64), *near.slots])]
        spans = np.column_stack([domain.bounds[:-1], domain.bounds[1:]]) // width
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
        return grid.places(grid.positions(domain.items[::width])), colours
