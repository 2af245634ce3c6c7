"""An ensemble that is too large for memory, whose states lie in a scratch file."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.halo import Halo
from hpcpf.ensemble.transposition import Domain, Transposition
from hpcpf.geometry.slabs import SLAB_VALUES, all_slabs
from hpcpf.geometry.tiles import StateTiling
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.kernels.transposes import gather, scatter
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.scratch import Scratch

#: A piece of the columns has about this many values, or one tile.
PIECE_VALUES = 2**20


class StoredEnsemble(Ensemble):
    """Each rank has a file for its own particles.

    It has no `states`. Memory holds one slab of one particle at a time, or one piece of all.
    """

    def __init__(
        self, comm: Communicator, size: int, state_size: int, precision: str, near: Path
    ) -> None:
        super().__init__(comm, size, 0)
        self._length, self._states = state_size, self._states.astype(precision)
        self._file = Scratch(near)

    @property
    def state_size(self) -> int:
        return self._length

    def part(self, row: int, elements: slice) -> Array:
        values = np.empty(elements.stop - elements.start, self.precision)
        self._file.read([(row * self._length + elements.start, values)])
        return values

    def put(self, row: int, elements: slice, values: Array) -> None:
        values = np.ascontiguousarray(values, self.precision)
        self._file.write([(row * self._length + elements.start, values)])

    def values_at(self, elements: Indices) -> Iterator[Array]:
        """For each of this rank's particles in turn. The `elements` ascend."""
        cuts = np.flatnonzero(np.diff(elements // SLAB_VALUES)) + 1
        runs = [(slice(r[0], r[-1] + 1), r - r[0]) for r in np.split(elements, cuts) if len(r)]
        for row in range(len(self.mine)):
            parts = (self.part(row, span).take(at) for span, at in runs)
            yield np.concatenate([np.empty(0, self.precision), *parts])

    def at(self, halo: Halo) -> Array:
        """From the files, with one particle of each rank at a time."""
        comm, particles = self.comm, self.partition
        ends = np.cumsum(comm.allgather(np.array([len(halo.elements)])))
        elements, slots = np.unique(comm.allgather(halo.elements), return_inverse=True)
        moves = Transposition(comm, comm.size, np.split(slots, ends[:-1]))
        columns, states = np.empty((len(halo.elements), self.size)), self.values_at(elements)
        for row in range(particles.counts[0]):
            values = next(states) if row < len(self.mine) else np.zeros(len(elements), "f4")
            ranks = np.flatnonzero(particles.counts > row)
            columns[:, particles.bounds[ranks] + row] = moves.to_columns(values[None])[:, ranks]
        return columns

    def loaded(self, active: Mask | None) -> Ensemble:
        """The same in memory, with zeros where it is not `active`."""
        ensemble = Ensemble(self.comm, self.size, self._length)
        for row, target in enumerate(ensemble.states):
            state = self.part(row, slice(0, self._length))
            np.copyto(target, state, where=True if active is None else active)
        return ensemble

    def change_columns(self, domain: Domain, change: Callable[[range, Array], Array]) -> None:
        """Pass `change` runs of this rank's tiles, with their columns, and store what it returns.

        Each slab of the files is first put in the order of the tiles, so that a piece is one read
        for each slab and particle. Land ends as NaN.
        """
        tiling, own = domain.tiling, domain.blocks[0].bounds[self.comm.rank]
        #: for each slab, where in a particle's file each tile's part begins
        places = self._reorder(tiling, to_tiles=True)
        for number, (firsts, stops) in enumerate(_pieces(domain, self.size)):
            starts = places[:, firsts].T.ravel()
            lengths = places[:, stops].T.ravel() - starts
            ends = np.cumsum(lengths)
            rows = np.empty((len(self.mine), ends[-1]), self.precision)
            parts = [
                (row * self._length + int(starts[k]), rows[row, ends[k] - lengths[k] : ends[k]])
                for row in range(len(rows))
                for k in np.flatnonzero(lengths)
            ]
            self._file.read(parts, apart=number > 0)
            runs = list(map(range, firsts, stops))
            moves = Transposition(self.comm, self.size, _as_read(tiling, runs, places[:, 0]))
            columns, tiles = moves.to_columns(rows), runs[self.comm.rank]
            if tiles:
                columns = change(range(tiles.start - own, tiles.stop - own), columns)
            moves.to_rows(columns, rows)
            self._file.write(parts)
        self._reorder(tiling, to_tiles=False)

    def _reorder(self, tiling: StateTiling, to_tiles: bool) -> Indices:
        places = []
        for slab in all_slabs(tiling.layout):
            order, bounds = tiling.within(slab)
            places.append(slab.elements.start + bounds)
            packed = slice(places[-1][0], places[-1][-1])
            source, target = (slab.elements, packed) if to_tiles else (packed, slab.elements)
            for row in range(len(self.mine)):
                other = np.full(target.stop - target.start, np.nan, self.precision)
                if to_tiles:
                    gather(self.part(row, source)[None], order, other[:, None], 0)
                else:
                    scatter(self.part(row, source)[:, None], 0, order, other[None])
                self.put(row, target, other)
        return np.array(places)


def _as_read(tiling: StateTiling, runs: list[range], slab_starts: Indices) -> list[Indices]:
    """Where the items of each run of tiles lie, if the runs are read in turn and slab by slab."""
    found, done = [], 0
    for tiles in runs:
        slabs = np.searchsorted(slab_starts, tiling.items_of(tiles), "right")
        order = np.argsort(slabs.astype(np.min_scalar_type(len(slab_starts))), kind="stable")
        found.append(np.empty_like(order))
        found[-1][order] = np.arange(done, done := done + len(order))
    return found


def _pieces(domain: Domain, particles: int) -> Iterator[tuple[Indices, Indices]]:
    """For each round, every rank's first tile and the one after its last."""
    step = max(1, PIECE_VALUES // (particles * int(np.diff(domain.tiling.bounds).max())))
    firsts, ends = domain.blocks[0].bounds[:-1], domain.blocks[0].bounds[1:]
    marks = range(0, domain.blocks[0].counts[0] + step, step)
    return pairwise(np.minimum(firsts + mark, ends) for mark in marks)
