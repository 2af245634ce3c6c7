"""Which rank estimates the errors of which channel, and how its observations get there.

A channel's sums, medians and blocks need all of its observations on one rank. That is the root,
unless the observations are spread. The root keeps all records from one cycle to the next.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hpcpf.engine.batch import Batch
from hpcpf.ensemble.transposition import Domain
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.observations.estimates.channels import BLOCK, Channel, channels_of
from hpcpf.observations.estimates.record import Record
from hpcpf.observations.shares import own_shares
from hpcpf.parallel.holding import Holding, OrderedRoute, Spread, of_all_ranks, rows_by_rank

#: All members' predictions travel for so many of a channel's observations, which give the estimate
#: in space to a few percent, or for fewer if that would be over 8 MB in all.
_MOST_SAMPLED, _MOST_VALUES = 2048, 2**20

#: Of a channel's set and variable
Names = tuple[str, str]


class Assessors:
    """The root has all channels. It lasts while the network does. All ranks call every method."""

    def __init__(self, batch: Batch, domain: Domain, sets: Sequence[str]) -> None:
        observer, self.comm = batch.observations.observer, domain.comm
        self.holding, network, layout = observer.holding, observer.network, observer.network.layout
        if batch.origin:
            table, rows = batch.origin
            kinds, variables = table.kinds[rows], table.names
        else:
            kinds, variables = (
                layout.layer_fields[network.stencils.layers],
                [f.name for f in layout],
            )
        keys = network.stencils.sets * len(variables) + kinds
        every = self.holding.distinct(keys).tolist()
        #: of all channels, in the order in which they are assessed
        self.names = [(sets[k // len(variables)], variables[k % len(variables)]) for k in every]
        self.set_numbers = [key // len(variables) for key in every]
        self._share_out(np.searchsorted(every, keys))
        keys, places, layers = map(self.bring, (keys, network.places, network.stencils.layers))
        #: this rank's, whose items count in what `bring` gives
        self.channels = (
            channels_of(keys, places, layers, layout.spacing, variables, sets)
            if self._assesses
            else []
        )

        most = _MOST_VALUES // (domain.particles.count * max(len(every), 1))
        count = min(max(most, BLOCK), _MOST_SAMPLED)
        sampled = [self._numbered(each.items[:count]) for each in self.channels]
        numbers = own_shares(observer, domain).numbers
        wanted = self.comm.allgather(np.concatenate([numbers[:0], *sampled]))
        #: which rows of this rank's share are sampled, and how many of each rank's are
        self._own = np.flatnonzero(np.isin(numbers, wanted))
        self._counts = Holding(self.comm).lengths(len(self._own))
        gathered = self._gather(numbers[self._own])
        order = np.argsort(gathered)
        #: for each of its channels, the rows of the sampled observations in the `sample`
        self.rows = [order[np.searchsorted(gathered[order], items)] for items in sampled]

    def bring(self, values: np.ndarray) -> np.ndarray:
        """From a row for each observation that this rank holds, one for each that it assesses."""
        return values

    def hand_back(self, rows: Array) -> Sequence[Array]:
        """The inverse, for several columns, of which each is one of the `rows`."""
        return list(rows if self.holding.is_divided else self.comm.broadcast(rows))

    def sample(self, departures: Array) -> Array:
        """From those of this rank's `own_shares`."""
        return self._gather(departures[self._own])

    def lend(self, records: dict[Names, Record]) -> dict[Names, Record]:
        """The root's records, as this rank needs them."""
        return records

    def in_turn(self, records: dict[Names, Record]) -> Iterator[tuple[Channel, Indices]]:
        """This rank's channels and their `rows`. Meanwhile the `records` of all keep in step."""
        return zip(self.channels, self.rows, strict=True)

    def give_back(self, own: dict[Names, Record]) -> dict[Names, Record]:
        """Those of this rank's channels. The root gets any that it has lent."""
        return {}

    def reports(self, make: Callable[[], list[Any]]) -> list[Any]:
        """What each rank says of each of its channels, in the order of all, through JSON."""
        return self.comm.on_root(make)

    @property
    def _assesses(self) -> bool:
        return self.comm.is_root

    def _share_out(self, channels: Indices) -> None:
        pass

    def _numbered(self, items: Indices) -> Indices:
        return items

    def _gather(self, rows: np.ndarray) -> np.ndarray:
        return self.comm.gather(rows, self._counts)


class SpreadAssessors(Assessors):
    """The channels go to the rank that has the fewest observations so far, the largest first."""

    def bring(self, values: np.ndarray) -> np.ndarray:
        return self._route.send(values)

    def hand_back(self, rows: Array) -> Sequence[Array]:
        return list(map(self._route.collect, rows))

    def lend(self, records: dict[Names, Record]) -> dict[Names, Record]:
        """A channel is compared with the others, but not with their stations."""
        light = {names: replace(r, stations=r.stations[:0]) for names, r in records.items()}
        return self.comm.deal(
            lambda rank: light | {n: records[n] for n, r in self._ranks.items() if r == rank}
        )

    def in_turn(self, records: dict[Names, Record]) -> Iterator[tuple[Channel, Indices]]:
        """Of what assessing a channel changes, the later ones see its box alone."""
        own = {channel.names: (channel, rows) for channel, rows in super().in_turn(records)}
        grown = ((names, records[names].box_with(channel)) for names, (channel, _) in own.items())
        boxes = dict(of_all_ranks(grown, self.comm))
        for names in self.names:
            if names in own:
                yield own[names]
            else:
                records[names].box = boxes[names]

    def give_back(self, own: dict[Names, Record]) -> dict[Names, Record]:
        return dict(of_all_ranks(own.items(), self.comm, for_root=True))

    def reports(self, make: Callable[[], list[Any]]) -> list[Any]:
        places = (self.names.index(channel.names) for channel in self.channels)
        return [
            report for _, report in sorted(self.comm.all_items(zip(places, make(), strict=True)))
        ]

    @property
    def _assesses(self) -> bool:
        return self._route.length > 0

    def _share_out(self, channels: Indices) -> None:
        assert isinstance(self.holding, Spread)
        sizes = self.comm.sum_counts(np.bincount(channels, minlength=len(self.names)))
        ranks, loads = np.zeros(len(sizes), np.int64), np.zeros(self.comm.size, np.int64)
        loads[0] = 1  # the root has other work
        for k in np.argsort(-sizes, kind="stable"):
            ranks[k] = loads.argmin()
            loads[ranks[k]] += sizes[k]
        self._ranks = dict(zip(self.names, ranks.tolist(), strict=True))
        self._route = OrderedRoute(self.holding, rows_by_rank(ranks[channels], self.comm.size))

    def _numbered(self, items: Indices) -> Indices:
        return self._route.numbers[items]

    def _gather(self, rows: np.ndarray) -> np.ndarray:
        return self.comm.allgather(rows, self._counts)


def assessors_of(batch: Batch, domain: Domain, sets: Sequence[str]) -> Assessors:
    observer = batch.observations.observer
    kind = SpreadAssessors if isinstance(observer.holding, Spread) else Assessors
    return observer.derived("channels", lambda: kind(batch, domain, sets))
