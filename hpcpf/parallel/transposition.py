"""Transposition: from "my particles, every item" to "all particles, my items", and back.

Items are elements of the state, or observations. *Rows* have a particle each. *Columns*, the
transposed form, have an item on the first axis and all particles, in order, on the second.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from hpcpf.geometry.tiles import Tiling
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.partition import Partition

#: A rank's particles travel in rounds of about this size, which bounds the buffers.
ROUND_BYTES = 2**24
_index = np.uint64  # spares a kernel the test for a negative index


class Transposition:
    """`wanted[r]` lists the items that rank r gets. Lists may overlap, or be empty."""

    def __init__(self, comm: Communicator, particles: int, wanted: Sequence[Indices]) -> None:
        self.comm = comm
        self.particles = Partition(particles, comm.size)
        self.wanted = wanted
        #: this rank's items
        self.items = wanted[comm.rank]
        self._round = max(1, ROUND_BYTES // (8 * max(1, sum(map(len, wanted)))))

    def to_columns(self, rows: Array) -> Array:
        columns = np.empty((len(self.items), self.particles.count))
        for part, others in self._rounds(rows):
            sends = {}
            for rank, items in self._partners(part):
                sends[rank] = np.empty((len(items), len(part)))
                _gather(part, items, sends[rank], 0)
            receives = {r: np.empty((len(columns), len(run))) for r, run in others.items()}
            self.comm.exchange(sends, {r: a for r, a in receives.items() if r != self.comm.rank})
            for rank, run in others.items():
                if rank == self.comm.rank:
                    _gather(part, self.items, columns, run.start)
                else:
                    columns[:, run.start : run.stop] = receives[rank]
        return columns

    def to_rows(self, columns: Array, rows: Array) -> None:
        """The inverse of `to_columns`, written into `rows`. The lists must not overlap."""
        for part, others in self._rounds(rows):
            own = others.pop(self.comm.rank, None)
            sends = {rank: columns[:, run.start : run.stop] for rank, run in others.items()}
            receives = {r: np.empty((len(items), len(part))) for r, items in self._partners(part)}
            self.comm.exchange(sends, receives)
            for rank, block in receives.items():
                _scatter(block, 0, self.wanted[rank], part)
            if own:
                _scatter(columns, own.start, self.items, part)

    def _rounds(self, rows: Array) -> Iterator[tuple[Array, dict[int, range]]]:
        """For each round, this rank's rows, and the particles of every rank that has some."""
        for start in range(0, self.particles.counts[0], self._round):
            now = slice(start, start + self._round)
            ranks = range(self.comm.size) if len(self.items) else ()
            runs = {rank: self.particles.of(rank)[now] for rank in ranks}
            yield rows[now], {rank: run for rank, run in runs.items() if run}

    def _partners(self, part: Array) -> Iterator[tuple[int, Indices]]:
        """The other ranks that have a share of these rows, and their items."""
        for rank, items in enumerate(self.wanted if len(part) else ()):
            if rank != self.comm.rank and len(items):
                yield rank, items


class Decomposition(Transposition):
    """A transposition in which each rank gets a run of whole tiles."""

    def __init__(self, comm: Communicator, particles: int, tiling: Tiling) -> None:
        self.tiling = tiling
        self.tiles = Partition(tiling.count, comm.size)
        super().__init__(
            comm, particles, np.split(tiling.items, tiling.bounds[self.tiles.bounds[1:-1]])
        )
        mine = self.tiles.of(comm.rank)
        #: where this rank's tiles start and end within its columns
        self.bounds = tiling.bounds[mine.start : mine.stop + 1] - tiling.bounds[mine.start]
        self.slices = list(map(slice, self.bounds[:-1], self.bounds[1:]))
        #: the items that are in no tile, such as land
        self.others = np.empty(0, np.int64)
        if len(tiling.items) < tiling.size:
            self.others = np.flatnonzero(np.bincount(tiling.items, minlength=tiling.size) == 0)

    def locate(self, items: Indices) -> tuple[Indices, Indices]:
        """Which of `items` this rank has, and their rows in its columns, which ascend."""
        rows = np.full(self.tiling.size, -1)
        rows[self.items] = np.arange(len(self.items))
        which = np.flatnonzero(rows[items] >= 0)
        which = which[np.argsort(rows[items[which]], kind="stable")]
        return which, rows[items[which]]

    def total(self, values: Array, bounds: Indices | None = None) -> Array:
        """Sum the rows of all ranks: one for each item, or else within `bounds` for each tile."""
        by_tile = _sum_runs(np.ascontiguousarray(values), self.bounds if bounds is None else bounds)
        return _sum_all(self.comm.allgather(by_tile, self.tiles.counts))

    def share(self, values: Array) -> Array:
        """`collect`, for all ranks, and with zeros at the `others`."""
        counts = np.array([len(items) for items in self.wanted])
        whole = np.zeros((self.tiling.size, *values.shape[1:]))
        whole[self.tiling.items] = self.comm.allgather(values, counts)
        return whole

    def collect(self, values: Array) -> Array | None:
        """On the root, every rank's `values` (a row for each item) in the items' own order."""
        if not self.comm.is_root:
            self.comm.exchange({0: values}, {})
            return None
        parts = [values, *(np.empty((len(items), *values.shape[1:])) for items in self.wanted[1:])]
        self.comm.exchange({}, dict(enumerate(parts[1:], 1)))
        whole = np.empty((int(np.prod(values.shape[1:])), self.tiling.size))
        whole[:, self.others] = np.nan
        for items, part in zip(self.wanted, parts, strict=True):
            _scatter(np.ascontiguousarray(part, float).reshape(-1, len(whole)), 0, items, whole)
        return whole.T.reshape(-1, *values.shape[1:])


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


# Both copies take eight particles at a time, so that each cache line of the columns is used whole.


@kernel
def _gather(rows: Array, items: Indices, columns: Array, first: int) -> None:
    whole = len(rows) // 8 * 8
    for start in range(0, whole, 8):
        for i in range(len(items)):
            item = _index(items[i])
            for p in range(8):
                columns[i, _index(first + start + p)] = rows[start + p, item]
    for i in range(len(items)):
        for p in range(whole, len(rows)):
            columns[i, first + p] = rows[p, items[i]]


@kernel
def _scatter(columns: Array, first: int, items: Indices, rows: Array) -> None:
    whole = len(rows) // 8 * 8
    for start in range(0, whole, 8):
        for i in range(len(items)):
            item = _index(items[i])
            for p in range(8):
                rows[start + p, item] = columns[i, _index(first + start + p)]
    for i in range(len(items)):
        for p in range(whole, len(rows)):
            rows[p, items[i]] = columns[i, first + p]
