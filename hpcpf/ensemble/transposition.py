"""Transposition: from "my particles, every item" to "all particles, my items", and back.

Items are elements of the state, or observations. *Rows* have a particle each. *Columns*, the
transposed form, have an item on the first axis and all particles, in order, on the second.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from hpcpf.ensemble.two_hops import TwoHops
from hpcpf.geometry.layout import Layout
from hpcpf.geometry.tiles import StateTiling, Tiling, tile_state
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.transposes import gather, scatter
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.partition import Partition

#: A rank's particles travel in rounds of about this size, which bounds the buffers.
ROUND_BYTES = 2**24
#: From so many ranks on, messages that are shorter than this cost less in two hops.
TWO_HOP_RANKS, SHORT_MESSAGE_BYTES = 16, 5000


class Transposition:
    """`wanted[r]` lists the items that rank r gets. Lists may overlap, or be empty."""

    def __init__(self, comm: Communicator, particles: int, wanted: Sequence[Indices]) -> None:
        self.comm, self.particles, self._wanted = comm, Partition(particles, comm.size), wanted
        #: how many items each rank has
        self.counts = np.array(list(map(len, wanted)))

    @property
    def wanted(self) -> Sequence[Indices]:
        return self._wanted

    @property
    def items(self) -> Indices:
        """This rank's."""
        return self.wanted[self.comm.rank]

    @cached_property
    def round(self) -> int:
        """How many particles of each rank travel at once."""
        return max(1, ROUND_BYTES // (8 * max(1, int(self.counts.sum()))))

    @cached_property
    def two_hops(self) -> TwoHops | None:
        pays = self.comm.size >= TWO_HOP_RANKS and self._message_bytes < SHORT_MESSAGE_BYTES
        return TwoHops(self.comm, self.wanted) if pays else None

    def to_columns(self, rows: Array) -> Array:
        columns, rank = np.empty((len(self.items), self.particles.count)), self.comm.rank
        for part, firsts, counts in self._rounds(rows):
            if self.two_hops:
                self.two_hops.to_columns(part, firsts, counts, columns)
                continue
            outward, inward = self._sizes(counts)
            sent, received = np.empty(outward.sum()), np.empty(inward.sum())
            for other, block in _blocks(sent, outward, len(part)):
                gather(part, self.wanted[other], block, 0)
            self.comm.all_to_all(sent, outward, received, inward)
            gather(part, self.items, columns, firsts[rank])
            for other, block in _blocks(received, inward, counts):
                columns[:, firsts[other] : firsts[other] + counts[other]] = block
        return columns

    def to_rows(self, columns: Array, rows: Array) -> None:
        """The inverse of `to_columns`, written into `rows`. The lists must not overlap."""
        for part, firsts, counts in self._rounds(rows):
            if self.two_hops:
                self.two_hops.to_rows(columns, firsts, counts, part)
                continue
            inward, outward = self._sizes(counts)
            sent, received = np.empty(outward.sum()), np.empty(inward.sum())
            for other, block in _blocks(sent, outward, counts):
                block[:] = columns[:, firsts[other] : firsts[other] + counts[other]]
            self.comm.all_to_all(sent, outward, received, inward)
            scatter(columns, firsts[self.comm.rank], self.items, part)
            for other, block in _blocks(received, inward, len(part)):
                scatter(block, 0, self.wanted[other], part)

    @property
    def _message_bytes(self) -> float:
        """The usual size of what one rank has for another in a round."""
        share = min(self.round, self.particles.counts[0])
        return float(8 * share * self.counts.sum() / max(1, np.count_nonzero(self.counts)))

    def _rounds(self, rows: Array) -> Iterator[tuple[Array, Indices, Indices]]:
        """For each round, this rank's rows, and every rank's first particle and count of them."""
        step = self.round if self.comm.size > 1 else max(1, len(rows))
        for start in range(0, self.particles.counts[0], step):
            counts = np.clip(self.particles.counts - start, 0, step)
            yield rows[start : start + step], self.particles.bounds[:-1] + start, counts

    def _sizes(self, counts: Indices) -> tuple[Indices, Indices]:
        """How many values of this rank's rows each other rank has as columns, and the reverse."""
        others = np.arange(self.comm.size) != self.comm.rank
        return counts[self.comm.rank] * self.counts * others, len(self.items) * counts * others


def _blocks(flat: Array, sizes: Indices, widths: Indices | int) -> Iterator[tuple[int, Array]]:
    """The parts of a message for the ranks that have any, as columns."""
    ends, widths = np.cumsum(sizes), np.broadcast_to(widths, len(sizes))
    for rank in np.flatnonzero(sizes).tolist():
        yield rank, flat[ends[rank] - sizes[rank] : ends[rank]].reshape(-1, widths[rank])


class Decomposition(Transposition):
    """A transposition in which each rank gets a run of whole tiles."""

    def __init__(self, comm: Communicator, particles: int, tiling: Tiling) -> None:
        super().__init__(comm, particles, ())
        self.tiling, self.tiles = tiling, Partition(tiling.count, comm.size)
        self.counts = np.diff(tiling.bounds[self.tiles.bounds])
        mine = self.tiles.of(comm.rank)
        #: where this rank's tiles start and end within its columns
        self.bounds = tiling.bounds[mine.start : mine.stop + 1] - tiling.bounds[mine.start]
        self.slices = list(map(slice, self.bounds[:-1], self.bounds[1:]))

    @property
    def wanted(self) -> Sequence[Indices]:
        """Made at first use, since an ensemble that goes piece by piece has no room for them."""
        if not self._wanted:
            self._wanted = np.split(self.tiling.items, np.cumsum(self.counts)[:-1])
        return self._wanted

    @cached_property
    def others(self) -> Indices:
        """The items that are in no tile, such as land."""
        left = np.ones(self.tiling.size, bool)
        left[self.tiling.items] = False
        return np.flatnonzero(left)

    def total(self, values: Array, bounds: Indices | None = None) -> Array:
        """Sum the rows of all ranks: one for each item, or else within `bounds` for each tile."""
        by_tile = _sum_runs(np.ascontiguousarray(values), self.bounds if bounds is None else bounds)
        return _sum_all(self.comm.allgather(by_tile, self.tiles.counts))

    def share(self, values: Array) -> Array:
        """`collect`, for all ranks, and with zeros at the `others`."""
        whole = np.zeros((self.tiling.size, *values.shape[1:]))
        whole[self.tiling.items] = self.comm.allgather(values, self.counts)
        return whole

    def collect(self, values: Array) -> Array | None:
        """On the root, every rank's `values` (a row for each item) in the items' own order."""
        joined = self.comm.gather(np.ascontiguousarray(values, float), self.counts)
        if not self.comm.is_root:
            return None
        whole = np.empty((int(np.prod(values.shape[1:])), self.tiling.size))
        whole[:, self.others] = np.nan
        scatter(joined.reshape(-1, len(whole)), 0, self.tiling.items, whole)
        return whole.T.reshape(-1, *values.shape[1:])


class Domain(Decomposition):
    """The decomposition of a state."""

    tiling: StateTiling

    def __init__(self, comm: Communicator, particles: int, layout: Layout) -> None:
        super().__init__(comm, particles, tile_state(layout, particles))

    def items_of(self, tiles: range) -> Indices:
        """The elements of some of this rank's tiles, which count from its first."""
        first = self.tiles.bounds[self.comm.rank]
        return self.tiling.items_of(range(first + tiles.start, first + tiles.stop))

    def owners(self, elements: Indices) -> Indices:
        """The rank whose tiles have each."""
        return self.tiles.owners(self.tiling.tiles_of(elements))

    @cached_property
    def rows(self) -> Indices:
        """Each element's row in this rank's columns, or −1."""
        rows = np.full(self.tiling.size, -1, np.min_scalar_type(-1 - len(self.items)))
        rows[self.items] = np.arange(len(self.items))
        return rows

    def locate(self, elements: Indices) -> tuple[Indices, Indices]:
        """Which of `elements` this rank has, and their rows in its columns, which ascend."""
        which = np.flatnonzero((rows := self.rows[elements]) >= 0)
        which = which[np.argsort(rows[which], kind="stable")]
        return which, rows[which].astype(np.int64)


def _sum_all(rows: Array) -> Array:
    return _sum_runs(rows, np.array([0, len(rows)]))[0]


@kernel
def _sum_runs(rows: Array, bounds: Indices) -> Array:
    """Add up each run of rows, strictly in order."""
    sums = np.zeros((len(bounds) - 1, rows.shape[1]))
    for run in range(len(sums)):
        for i in range(bounds[run], bounds[run + 1]):
            for k in range(rows.shape[1]):
                sums[run, k] += rows[i, k]
    return sums
