"""The messages of a cycle on any number of ranks, counted from the plans that it would make."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from hpcpf.cycling.twin import runners
from hpcpf.ensemble.dispatch import rounds_of
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.transposition import Domain
from hpcpf.filters.local.localized import Localized
from hpcpf.filters.local.neighbours import by_rank, near_tiles
from hpcpf.filters.proposal.ewpf import EquivalentWeights
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.numerics.resampling import ancestors_of, systematic
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.partition import Partition
from hpcpf.settings.experiment import Experiment

#: A rank's receipt for a checkpoint is about this long, if it has one piece.
RECEIPT_BYTES = 180
#: Which particles are copied is a matter of chance, so the count is a mean of so many draws.
DRAWS = 20


def can_project(experiment: Experiment) -> bool:
    """Whether `traffic` knows all of this experiment's messages."""
    method, design = experiment.filter, experiment.observations
    local = isinstance(method, Localized) and method.state_radius() is None
    on_points = design.network != "scattered" and design.offset % 1 == 0
    simple = design.operator == "identity" and on_points
    bounded = getattr(method, "radius", 0) < math.inf
    return simple and bounded and (local or isinstance(method, EquivalentWeights))


@dataclass(frozen=True)
class Exchange:
    """Messages that the ranks wait for together. An all-to-all counts as its parts."""

    #: those that the ranks send, in all
    messages: int
    size: float
    #: for each rank, those that it sends and receives
    handled: Array
    moved: Array
    #: how often it happens in a cycle
    times: float = 1.0

    @classmethod
    def of(cls, ranks: int, sources: Any, targets: Any, sizes: Any, times: float = 1) -> "Exchange":
        sources, targets, sizes = np.broadcast_arrays(sources, targets, sizes)
        real = (sources != targets) & (sizes > 0)
        ends = np.concatenate([sources[real], targets[real]])
        handled = np.bincount(ends, minlength=ranks).astype(float)
        moved = np.bincount(ends, np.tile(sizes[real], 2), ranks).astype(float)
        return cls(int(real.sum()), float(sizes[real].sum()), handled, moved, times)

    @classmethod
    def on_tree(cls, sizes: Any, times: float = 1.0) -> "Exchange":
        """Up or down the binary tree of `Communicator.gather` and `scatter`."""
        ranks, ends = np.arange(1, len(sizes)), np.append(0, np.cumsum(sizes))
        spans = ranks & -ranks
        held = ends[np.minimum(ranks + spans, len(sizes))] - ends[ranks]
        return cls.of(len(sizes), ranks, ranks - spans, held, times)


class Messages:
    """Those of one cycle, by when they travel."""

    def __init__(self, experiment: Experiment, ranks: int) -> None:
        layout, method, count = experiment.layout, experiment.filter, experiment.ensemble.size
        comm = Communicator()
        comm.size = ranks  # plans are made without communicating
        self.experiment, self.ranks = experiment, ranks
        self.domain = domain = Domain(comm, count, layout)
        #: the ranks that hand on the truth
        self.runners = np.array(runners(domain.particles, experiment.observations.every))
        self.truth = Exchange.of(ranks, self.runners[:-1], self.runners[1:], 8 * layout.state_size)
        self.receipts = Exchange.on_tree(np.full(ranks, RECEIPT_BYTES))
        rounds = rounds_of(domain, Ensemble(comm, count, layout.state_size).batch_size())
        #: each round that leaves during the forecast, and how many particles' forecasts it has
        self.ahead = [
            (self._hops(rows), int(domain.members(after)[1][0])) for rows, after in pairwise(rounds)
        ]
        #: the rest of the forecast's transposition, and that back or for the analysis's scores
        self.transpositions = [
            hop for rows in (rounds[-1], *domain.rounds) for hop in self._hops(rows)
        ]
        self.others = self._of_local() if isinstance(method, Localized) else self._of_resampling()
        every, fields = experiment.output.fields_every, 3 if hasattr(method, "min_ess") else 2
        #: they go to the root during the next forecast
        self.fields = Exchange.on_tree(8 * fields * domain.counts, 1 / every if every else 0)

    @property
    def all(self) -> list[Exchange]:
        """But for a checkpoint's."""
        ahead = [hop for hops, _ in self.ahead for hop in hops]
        return [self.truth, self.fields, *ahead, *self.transpositions, *self.others]

    def of_run(self) -> tuple[float, float]:
        """The bytes and the messages of a whole run that has one checkpoint."""
        cycles = self.experiment.run.cycles
        # One rank takes the truth through the first cycle, so it is not handed on there.
        counted = [(each, cycles * each.times) for each in self.all]
        counted += [(self.truth, -1), (self.receipts, 1)]
        return (
            sum(each.size * times for each, times in counted),
            sum(each.messages * times for each, times in counted),
        )

    def _hops(self, rows: slice) -> list[Exchange]:
        """Those of one round of a transposition, in either direction."""
        counts = self.domain.members(rows)[1]
        return [
            Exchange.of(self.ranks, sources, targets, 8 * values)
            for sources, targets, values in _hops(self.domain, counts)
        ]

    def _of_local(self) -> list[Exchange]:
        """The halos, and the observed values for the filter and for the scores."""
        layout, method, domain = self.experiment.layout, self.experiment.filter, self.domain
        assert isinstance(method, Localized)
        reach = method.radius + method.site_margin() * math.sqrt(len(layout.names))
        network = self.experiment.observations.draw_network(layout, np.random.default_rng(0))
        shares = by_rank(domain, near_tiles(layout.space, domain, network.places, reach))
        owners, wanted = domain.owners(network.elements[:, 0]), np.array(list(map(len, shares)))
        pairs = owners[np.concatenate(shares)] * self.ranks + np.arange(self.ranks).repeat(wanted)
        pairs, lengths = np.unique(pairs, return_counts=True)
        sources, targets = divmod(pairs, self.ranks)
        return [
            Exchange.of(self.ranks, sources, targets, 8 * domain.particles.count * lengths),
            Exchange.on_tree(8 * wanted),
            Exchange.on_tree(8 * np.bincount(owners, minlength=self.ranks)),
        ]

    def _of_resampling(self) -> list[Exchange]:
        experiment, rng, found = self.experiment, np.random.default_rng(0), []
        count, state = experiment.ensemble.size, 8 * experiment.layout.state_size
        assert isinstance(experiment.filter, EquivalentWeights)
        for _ in range(DRAWS):
            kept = rng.permutation(count) < round(experiment.filter.keep * count)
            moves = _copies(
                self.domain.particles, ancestors_of(systematic(kept.astype(float), rng))
            )
            (sources, targets), copies = np.unique(moves, axis=1, return_counts=True)
            found.append(Exchange.of(self.ranks, sources, targets, state * copies, 1 / DRAWS))
        return found


def _hops(domain: Domain, counts: Indices) -> Iterator[tuple[Any, Any, Any]]:
    """For each hop, the sources, the targets and the lengths of its messages."""
    ranks = np.arange(len(counts))
    if not (two_hops := domain.two_hops(counts)):
        yield ranks[:, None], ranks, counts[:, None] * domain.counts
        return
    first, second = [], []
    for number, union in enumerate(two_hops.unions.values()):
        group = np.array(two_hops.groups.of(number))
        held = np.bincount(ranks % len(group), counts)
        first.append([ranks, group[ranks % len(group)], counts * len(union)])
        onward = np.broadcast_arrays(group[:, None], group, held[:, None] * domain.counts[group])
        second.append([part.ravel() for part in onward])
    for parts in (first, second):
        sources, targets, lengths = map(np.concatenate, zip(*parts, strict=True))
        yield sources, targets, lengths


def _copies(particles: Partition, ancestors: Indices) -> tuple[Indices, Indices]:
    pairs = np.column_stack([ancestors, particles.owners(np.arange(particles.count))])
    parents, destinations = np.unique(pairs, axis=0).T
    sources = particles.owners(parents)
    return sources[sources != destinations], destinations[sources != destinations]
