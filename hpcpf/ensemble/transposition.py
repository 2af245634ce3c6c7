"""Transposition: from "my particles, every item" to "all particles, my items", and back.

Items are elements of the state, or observations. *Rows* have a particle each. *Columns*, the
transposed form, have an item on the first axis and all particles, in order, on the second.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar, cast

import numpy as np

from hpcpf.ensemble.two_hops import Messages, TwoHops
from hpcpf.geometry.layout import Layout
from hpcpf.geometry.tiles import StateTiling, Tiling, tile_state, tiles_on
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.transposes import gather, scatter
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.partition import Partition

T = TypeVar("T")
#: How the ranks share the particles, or their number if that is evenly.
Particles = Partition | int

#: A rank's particles travel in rounds of about this size, which bounds the buffers.
ROUND_BYTES = 2**24
#: From so many ranks on, messages that are shorter than this cost less in two hops.
TWO_HOP_RANKS, SHORT_MESSAGE_BYTES = 16, 5000
#: One of `Domain.runs` has about so many items, whose temporary arrays stay in cache.
RUN_ITEMS = 2**15


class Transposition:
    """`wanted[r]` lists the items that rank r gets. Lists may overlap, or be empty."""

    def __init__(self, comm: Communicator, particles: Particles, wanted: Sequence[Indices]) -> None:
        if not isinstance(particles, Partition):
            particles = Partition(particles, comm.size)
        self.comm, self.particles, self._wanted = comm, particles, wanted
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

    @property
    def rounds(self) -> list[slice]:
        """The rows in each, on a rank that has the most."""
        most = int(self.particles.counts[0])
        step = self.round if self.comm.size > 1 else max(1, most)
        return [slice(start, start + step) for start in range(0, most, step)]

    def members(self, rows: slice) -> tuple[Indices, Indices]:
        """Every rank's first particle in a round, and its count of them."""
        counts = np.clip(self.particles.counts - rows.start, 0, rows.stop - rows.start)
        return self.particles.bounds[:-1] + rows.start, counts

    def two_hops(self, counts: Indices) -> TwoHops | None:
        """For a round in which the ranks have so many particles, if that pays."""
        if self.comm.size < TWO_HOP_RANKS:
            return None
        usual = 8 * counts[0] * self.counts.sum() / max(1, np.count_nonzero(self.counts))
        return self._two_hops if usual < SHORT_MESSAGE_BYTES else None

    def to_columns(self, rows: Array) -> Array:
        columns = np.empty((len(self.items), self.particles.count))
        if self.comm.size == 1:
            gather(rows, self.items, columns, 0)
            return columns
        for some in self.rounds:
            self.round_to_columns(rows[some], some, columns)
        return columns

    def round_to_columns(self, part: Array, rows: slice, columns: Array) -> None:
        """`part` has this rank's `rows`, or as many of them as there are."""
        firsts, counts = self.members(rows)
        if two_hops := self.two_hops(counts):
            for messages in two_hops.to_columns(part, firsts, counts, columns):
                self.comm.exchange(*messages)
            return
        outward, inward = self._sizes(counts)
        sent, received = np.empty(outward.sum()), np.empty(inward.sum())
        for _ in self._one_hop(part, firsts, counts, columns, sent, received):
            self.comm.all_to_all(sent, outward, received, inward)

    def hops_to_columns(self, part: Array, rows: slice, columns: Array) -> Iterator[Messages]:
        """The same, for a caller that exchanges each hop's messages before it asks for the next."""
        firsts, counts = self.members(rows)
        if two_hops := self.two_hops(counts):
            return two_hops.to_columns(part, firsts, counts, columns)
        sent, received = (np.empty(sizes.sum()) for sizes in self._sizes(counts))
        return self._one_hop(part, firsts, counts, columns, sent, received)

    def to_rows(self, columns: Array, rows: Array) -> None:
        """The inverse of `to_columns`, written into `rows`. The lists must not overlap."""
        for some in self.rounds:
            part, (firsts, counts) = rows[some], self.members(some)
            if two_hops := self.two_hops(counts):
                two_hops.to_rows(columns, firsts, counts, part)
                continue
            inward, outward = self._sizes(counts)
            sent, received = np.empty(outward.sum()), np.empty(inward.sum())
            for other, block in _blocks(sent, outward, counts):
                block[:] = columns[:, firsts[other] : firsts[other] + counts[other]]
            self.comm.all_to_all(sent, outward, received, inward)
            scatter(columns, firsts[self.comm.rank], self.items, part)
            for other, block in _blocks(received, inward, len(part)):
                scatter(block, 0, self.wanted[other], part)

    @cached_property
    def _two_hops(self) -> TwoHops:
        return TwoHops(self.comm, self.wanted)

    def _one_hop(
        self,
        part: Array,
        firsts: Indices,
        counts: Indices,
        columns: Array,
        sent: Array,
        received: Array,
    ) -> Iterator[Messages]:
        """The messages lie in the flat `sent` and `received`, in rank order."""
        outward, inward = self._sizes(counts)
        sends = dict(_blocks(sent, outward, len(part)))
        receives = dict(_blocks(received, inward, counts))
        for other, block in sends.items():
            gather(part, self.wanted[other], block, 0)
        gather(part, self.items, columns, firsts[self.comm.rank])
        yield sends, receives
        for other, block in receives.items():
            columns[:, firsts[other] : firsts[other] + counts[other]] = block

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
    """A transposition in which each rank gets whole tiles.

    The tiles come in `blocks` of so many, by default in one. A rank gets a run of each block.
    """

    def __init__(
        self, comm: Communicator, particles: Particles, tiling: Tiling, blocks: Sequence[int] = ()
    ) -> None:
        super().__init__(comm, particles, ())
        self.tiling = tiling
        self.blocks = [Partition(count, comm.size) for count in blocks or [tiling.count]]
        ranks, lengths = np.arange(comm.size), np.diff(tiling.bounds)
        #: the rank that has each tile
        self.tile_owners = np.concatenate([ranks.repeat(block.counts) for block in self.blocks])
        self.tile_counts = np.bincount(self.tile_owners, minlength=comm.size)
        self.counts = np.bincount(self.tile_owners, lengths, comm.size).astype(np.int64)
        #: all tiles, rank by rank
        self.tile_order = np.argsort(self.tile_owners, kind="stable")
        self._tiles_by_rank = np.split(self.tile_order, np.cumsum(self.tile_counts)[:-1])
        #: this rank's tiles
        self.tiles = self.tiles_of(comm.rank)
        #: where they start and end within its columns
        self.bounds = np.append(0, np.cumsum(lengths[self.tiles]))
        self.slices = list(map(slice, self.bounds[:-1], self.bounds[1:]))

    def tiles_of(self, rank: int) -> Indices:
        return self._tiles_by_rank[rank]

    @property
    def wanted(self) -> Sequence[Indices]:
        """Made at first use, since an ensemble that goes piece by piece has no room for them."""
        if not self._wanted:
            self._wanted = np.split(self._items_by_rank, np.cumsum(self.counts)[:-1])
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
        return self.total_of_tiles(by_tile)

    def by_tile(self, values: Array, tiles: range) -> Array:
        """From a row for each item of some of this rank's tiles, a sum for each tile."""
        bounds = self.bounds[tiles.start : tiles.stop + 1]
        return _sum_runs(np.ascontiguousarray(values), bounds - bounds[0])

    def total_of_tiles(self, by_tile: Array) -> Array:
        """Sum the rows of all ranks, which have one for each tile."""
        joined = self.comm.allgather(np.ascontiguousarray(by_tile), self.tile_counts)
        if len(self.blocks) > 1:
            joined = joined[np.argsort(self.tile_order)]
        return _sum_all(joined)

    def share(self, values: Array) -> Array:
        """`collect`, for all ranks, and with zeros at the `others`."""
        whole = np.zeros((self.tiling.size, *values.shape[1:]))
        whole[self._items_by_rank] = self.comm.allgather(values, self.counts)
        return whole

    def collect(self, values: Array) -> Array | None:
        """On the root, every rank's `values` (a row for each item) in the items' own order."""
        joined = self.comm.gather(np.ascontiguousarray(values, float), self.counts)
        return self.in_order(joined) if self.comm.is_root else None

    def in_order(self, joined: Array) -> Array:
        """The same from all ranks' rows in rank order."""
        whole = np.empty((math.prod(joined.shape[1:]), self.tiling.size))
        whole[:, self.others] = np.nan
        scatter(joined.reshape(-1, len(whole)), 0, self._items_by_rank, whole)
        return whole.T.reshape(-1, *joined.shape[1:])

    @cached_property
    def _items_by_rank(self) -> Indices:
        if len(self.blocks) == 1:
            return self.tiling.items
        owners = self.tile_owners.repeat(np.diff(self.tiling.bounds))
        return self.tiling.items[np.argsort(owners, kind="stable")]


class Domain(Decomposition):
    """The decomposition of a state, and of any elements that an analysis appends to it.

    Those form further blocks. So they move none of the state's tiles to another rank, and a rank's
    columns begin with those of the `shorter` domain.
    """

    tiling: StateTiling
    layout: Layout

    def __init__(
        self,
        comm: Communicator,
        particles: Particles,
        layout: Layout,
        shorter: "Domain | None" = None,
    ) -> None:
        if shorter is None:
            count = particles.count if isinstance(particles, Partition) else particles
            super().__init__(comm, particles, tile_state(layout, count))
        else:
            added = layout.point_sets[len(shorter.layout.point_sets) :]
            tiles = [tile for points in added for tile in tiles_on(layout, points)]
            tiling = StateTiling(layout, [*shorter.tiling.tiles, *tiles])
            blocks = [*(block.count for block in shorter.blocks), len(tiles)]
            super().__init__(comm, particles, tiling, blocks)
        self.layout, self.shorter = layout, shorter
        self._derived: dict[Hashable, Any] = {}

    def extended(self, layout: Layout) -> "Domain":
        """For a `layout` that has further fields, on points of their own."""
        return Domain(self.comm, self.particles, layout, self)

    @property
    def state(self) -> "Domain":
        """That of the model's state alone."""
        return self.shorter.state if self.shorter else self

    @property
    def length(self) -> int:
        """How many items this rank has."""
        return int(self.bounds[-1])

    def items_of(self, tiles: range) -> Indices:
        """The elements of a run of this rank's tiles, which count from its first."""
        return self.tiling.items_of(range(self.tiles[tiles.start], self.tiles[tiles[-1]] + 1))

    def rows_of(self, tiles: range) -> slice:
        """Where such a run stands among this rank's items."""
        return slice(int(self.bounds[tiles.start]), int(self.bounds[tiles.stop]))

    @cached_property
    def runs(self) -> list[range]:
        """This rank's tiles in short runs, for passes that have no room for all `items`."""
        cuts = np.flatnonzero(np.diff(self.bounds[:-1] // RUN_ITEMS) | (np.diff(self.tiles) > 1))
        edges = [0, *(cuts + 1).tolist(), len(self.tiles)]
        return [range(start, stop) for start, stop in pairwise(edges) if start < stop]

    def for_items(self, find: Callable[[Indices], np.ndarray], kind: type = float) -> np.ndarray:
        """`find(items)`, which is asked for a few elements at a time."""
        found: np.ndarray = np.empty(self.length, kind)
        for tiles in self.runs:
            found[self.rows_of(tiles)] = find(self.items_of(tiles))
        return found

    def owners(self, elements: Indices) -> Indices:
        """The rank whose tiles have each."""
        return self.tile_owners[self.tiling.tiles_of(elements)]

    @cached_property
    def rows(self) -> Indices:
        """Each element's row in this rank's columns, or −1."""
        rows = np.full(self.tiling.size, -1, np.min_scalar_type(-1 - self.length))
        for tiles in self.runs:
            rows[self.items_of(tiles)] = np.r_[self.rows_of(tiles)]
        return rows

    def locate(self, elements: Indices) -> tuple[Indices, Indices]:
        """Which of `elements` this rank has, and their rows in its columns, which ascend."""
        which = np.flatnonzero((rows := self.rows[elements]) >= 0)
        which = which[np.argsort(rows[which], kind="stable")]
        return which, rows[which].astype(np.int64)

    def derived(self, key: Hashable, make: Callable[[], T]) -> T:
        """Make something costly that depends on the tiles once, and keep it under `key`."""
        if key not in self._derived:
            self._derived[key] = make()
        return cast(T, self._derived[key])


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
