"""A transposition in two hops, in which each of P ranks has about 2 √P partners.

The ranks form √P groups of neighbours. A rank sends its particles, at all the items that a group
wants, to one rank of that group: its *relay* there. A relay then gives each rank of its group that
rank's items. The way back is the same in reverse.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.transposes import gather, scatter
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.partition import Partition

#: What to send, and room for what is to be received, by rank.
Messages = tuple[dict[int, Array], dict[int, Array]]


class TwoHops:
    """The methods move one round, in which rank r has `counts[r]` particles from `firsts[r]` on."""

    def __init__(self, comm: Communicator, wanted: Sequence[Indices]) -> None:
        self.comm, self.groups = comm, Partition(comm.size, math.isqrt(comm.size - 1) + 1)
        each = [self.groups.of(group) for group in range(self.groups.ranks)]
        #: by relay of this rank, what its group wants
        self.unions = {
            ranks[comm.rank % len(ranks)]: np.unique(
                np.concatenate(wanted[ranks.start : ranks.stop])
            )
            for ranks in each
        }
        self._group = next(ranks for ranks in each if comm.rank in ranks)
        self._union = self.unions[self._group[comm.rank % len(self._group)]]
        #: by rank of this group, where its items stand among the group's
        self._slots = {rank: np.searchsorted(self._union, wanted[rank]) for rank in self._group}

    def to_columns(
        self, part: Array, firsts: Indices, counts: Indices, columns: Array
    ) -> Iterator[Messages]:
        """The caller exchanges each hop's messages before it asks for the next."""
        held, sources = self._held(counts)
        yield (
            {r: part.take(items, 1).astype(float, copy=False) for r, items in self.unions.items()},
            sources,
        )
        sends = {rank: np.empty((len(slots), len(held))) for rank, slots in self._slots.items()}
        for rank, block in sends.items():
            gather(held, self._slots[rank], block, 0)
        carried = self._carried(firsts, counts)
        receives = {relay: np.empty((len(columns), len(p))) for relay, p in carried.items()}
        yield sends, receives
        for relay, block in receives.items():
            columns[:, carried[relay]] = block

    def to_rows(self, columns: Array, firsts: Indices, counts: Indices, part: Array) -> None:
        held, sources = self._held(counts)
        sends = {relay: columns.take(p, 1) for relay, p in self._carried(firsts, counts).items()}
        blocks = {rank: np.empty((len(slots), len(held))) for rank, slots in self._slots.items()}
        self.comm.exchange(sends, blocks)
        for rank, block in blocks.items():
            scatter(block, 0, self._slots[rank], held)
        receives = {r: np.empty((len(part), len(items))) for r, items in self.unions.items()}
        self.comm.exchange(sources, receives)
        for relay, block in receives.items():
            part[:, self.unions[relay]] = block

    def _served_by(self, relay: int) -> range:
        """The ranks whose relay in this group that is."""
        return range(relay - self._group.start, self.comm.size, len(self._group))

    def _held(self, counts: Indices) -> tuple[Array, dict[int, Array]]:
        """Room for the rows that this rank relays: all of them, and by the rank that has them."""
        ranks = self._served_by(self.comm.rank)
        ends = np.cumsum(counts[ranks])
        held = np.empty((ends[-1], len(self._union)))
        return held, dict(zip(ranks, np.split(held, ends[:-1]), strict=True))

    def _carried(self, firsts: Indices, counts: Indices) -> dict[int, Indices]:
        """The particles that each rank of this group relays."""
        owners = np.repeat(np.arange(self.comm.size), counts)
        particles = np.arange(len(owners)) + (firsts - (np.cumsum(counts) - counts))[owners]
        relays = owners % len(self._group)
        order = np.argsort(relays, kind="stable")
        ends = np.cumsum(np.bincount(relays, minlength=len(self._group)))
        return dict(zip(self._group, np.split(particles[order], ends[:-1]), strict=True))
