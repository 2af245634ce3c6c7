"""An ensemble that is too large for memory, whose states lie in a scratch file."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.halo import Halo
from hpcpf.ensemble.packed import Pack, Packs
from hpcpf.ensemble.pieces import Piece
from hpcpf.ensemble.transposition import Domain, Transposition
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.scratch import Part, Scratch

#: A piece of the columns has about this many values, or one tile.
PIECE_VALUES = 2**20
#: Single values are picked from reads of at most so many, which stay in cache.
_READ_VALUES = 2**17
#: To read so many values that are not wanted costs as much as one more read.
_GAP = 2**13
#: Rows are an odd multiple of 16 values long, so that a column spreads over the cache's sets.
_PADDING = 48


class StoredEnsemble(Ensemble):
    """Each rank has a file for its own particles.

    Memory holds one slab of one particle at a time, or one piece of all. Its `states` are only what
    has been appended to the state. Once its pieces have been asked for, the file is packed. A
    `part` must then be whole layers, and holds anything on land, and none may be `put`.
    """

    is_streamed = True

    def __init__(
        self, comm: Communicator, size: int, state_size: int, precision: str, near: Path
    ) -> None:
        super().__init__(comm, size, 0)
        self._length, self._precision = state_size, np.dtype(precision)
        self.near, self._file = near, Scratch(near)
        self._packs: Packs | None = None
        #: the row and the pack that were last read whole, and their values
        self._last: tuple[int, Pack, Array] | None = None
        self._sampled: tuple[object, Array] | None = None

    @property
    def state_size(self) -> int:
        return self._length + super().state_size

    @property
    def precision(self) -> np.dtype:
        return self._precision

    def part(self, row: int, elements: slice) -> Array:
        packs = [pack for pack in self._packs or () if _common(pack.elements, elements)]
        if not packs:
            return self._read(row, elements)
        values = np.empty(elements.stop - elements.start, self.precision)
        for pack in packs:
            if not (self._last and self._last[0] == row and self._last[1] is pack):
                self._last = row, pack, self._read(row, pack.span)
            both = _common(pack.elements, elements)
            own = values[both.start - elements.start : both.stop - elements.start]
            pack.unpack(self._last[2], both.start, own)
        return values

    def put(self, row: int, elements: slice, values: Array) -> None:
        assert self._packs is None
        self._sampled = None
        values = np.ascontiguousarray(values, self.precision)
        self._file.write([(self._start(row) + elements.start, values)])

    def discard(self, rows: int) -> None:
        self._file.cut(self._start(rows - 1) * self.precision.itemsize)

    def shorten(self, domain: Domain) -> None:
        self._states = self._states[:, : domain.tiling.size - self._length]

    def values_at(self, elements: Indices) -> Iterator[Array]:
        """For each of this rank's particles in turn. The `elements` ascend."""
        stored, appended = np.split(elements, [np.searchsorted(elements, self._length)])
        positions = self._packs.positions(stored) if self._packs else stored
        order = np.argsort(positions, kind="stable")
        positions, slots = positions[order], np.argsort(order, kind="stable")
        apart = (np.diff(positions) > _GAP) | (np.diff(positions // _READ_VALUES) > 0)
        runs = [run for run in np.split(positions, np.flatnonzero(apart) + 1) if len(run)]
        reads = [(slice(run[0], run[-1] + 1), run - run[0]) for run in runs]
        for row in range(len(self.mine)):
            parts = (self._read(row, span).take(at) for span, at in reads)
            values = np.concatenate([np.empty(0, self.precision), *parts])
            values = values.take(slots) if self._packs else values
            yield np.concatenate([values, self._states[row, appended - self._length]])

    def sampled(self, elements: Indices, sample: Callable[[Array], Array]) -> Array:
        """What `sample` makes of rows of `values_at`. It is kept for the next who asks alike."""
        if self._sampled is None or self._sampled[0] != sample:
            rows = np.empty((len(self.mine), sample(np.empty((0, len(elements)))).shape[1]))
            for row, values in zip(rows, self.values_at(elements), strict=True):
                row[:] = sample(values[None])
            self._sampled = sample, rows
        return self._sampled[1]

    def at(self, halo: Halo) -> Array:
        """From the files, with one particle of each rank at a time."""
        comm, particles = self.comm, self.partition
        ends = np.cumsum(comm.allgather(np.array([len(halo.elements)])))
        elements, slots = np.unique(comm.allgather(halo.elements), return_inverse=True)
        moves = Transposition(comm, comm.size, np.split(slots, ends[:-1]))
        columns, states = np.empty((len(halo.elements), self.size)), self.values_at(elements)
        for row in range(particles.counts[0]):
            values = next(states) if row < len(self.mine) else np.zeros(len(elements))
            ranks = np.flatnonzero(particles.counts > row)
            columns[:, particles.bounds[ranks] + row] = moves.to_columns(values[None])[:, ranks]
        return columns

    def fetch(self, halo: Halo) -> Array:
        return self.at(halo)

    def pieces(self, domain: Domain) -> Iterator[Piece]:
        return self._pieces(domain, reads=True, writes=False)

    def change_pieces(self, domain: Domain, change: Callable[[Piece], Array], reads: bool) -> None:
        """Store the columns that `change` returns. Unless it `reads`, it is given none."""
        for piece in self._pieces(domain, reads, writes=True):
            piece.columns = change(piece)
        self._last = self._sampled = None

    def _pieces(self, domain: Domain, reads: bool, writes: bool) -> Iterator[Piece]:
        packs, nothing = self._packed(domain.state), np.empty((0, self.size))
        for number, runs in enumerate(_rounds(domain, self.size)):
            if runs[0].start < domain.state.tiling.count:
                rows, parts, wanted = self._room_for(runs, packs)
                if reads:
                    self._file.read(parts, apart=number > 0)
            else:
                rows, parts = self._states, []
                wanted = [domain.tiling.items_of(run) - self._length for run in runs]
            moves, own = Transposition(self.comm, self.size, wanted), runs[self.comm.rank]
            first = int(np.searchsorted(domain.tiles, own.start))
            tiles = range(first, first + len(own))
            columns = moves.to_columns(rows) if reads else nothing
            piece = Piece(tiles, domain.rows_of(tiles), domain.tiling.items_of(own), columns)
            if tiles:
                yield piece
            if writes:
                moves.to_rows(piece.columns, rows)
                self._file.write(parts)

    def _room_for(self, runs: list[range], packs: Packs) -> tuple[Array, list[Part], list[Indices]]:
        """Rows to read these tiles into, their parts in the file, and each run's items in them."""
        spans: list[slice] = []
        wanted = []
        for run in runs:
            wanted.append(packs.as_read(run, sum(span.stop - span.start for span in spans)))
            spans += [span for span in packs.spans(run) if span.stop > span.start]
        edges = np.cumsum([0, *(span.stop - span.start for span in spans)]).tolist()
        rows = np.empty((len(self.mine), edges[-1] // 32 * 32 + _PADDING), self.precision)
        parts = [
            (self._start(row) + span.start, values[start:stop])
            for row, values in enumerate(rows)
            for span, (start, stop) in zip(spans, pairwise(edges), strict=True)
        ]
        return rows, parts, wanted

    def _packed(self, domain: Domain) -> Packs:
        if self._packs is None:
            packs = Packs(domain.tiling)
            for row in range(len(self.mine)):
                for pack in packs:
                    packed = pack.pack(self._read(row, pack.elements))
                    self._file.write([(self._start(row) + pack.span.start, packed)])
            self._packs = packs
        return self._packs

    def _start(self, row: int) -> int:
        """The first particle comes last, so that the file can shrink as they are written out."""
        return (len(self.mine) - 1 - row) * self._length

    def _read(self, row: int, span: slice) -> Array:
        values = np.empty(span.stop - span.start, self.precision)
        self._file.read([(self._start(row) + span.start, values)])
        return values


def _common(a: slice, b: slice) -> range:
    return range(max(a.start, b.start), min(a.stop, b.stop))


def _rounds(domain: Domain, particles: int) -> Iterator[list[range]]:
    """For each round, every rank's run of tiles. They are all of one block."""
    before = 0
    for block in domain.blocks:
        largest = np.diff(domain.tiling.bounds[before : before + block.count + 1]).max(initial=1)
        step = max(1, PIECE_VALUES // (particles * int(largest)))
        firsts, ends = before + block.bounds[:-1], before + block.bounds[1:]
        marks = range(0, block.counts[0] + step, step)
        for starts, stops in pairwise(np.minimum(firsts + mark, ends) for mark in marks):
            yield list(map(range, starts, stops))
        before += block.count
