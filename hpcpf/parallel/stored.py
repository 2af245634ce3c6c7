"""An ensemble that is too large for memory, whose states lie in a scratch file."""

import os
import tempfile
from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from hpcpf.errors import RunError
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.kernels.transposes import gather, scatter
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.ensemble import Ensemble
from hpcpf.parallel.halo import Halo
from hpcpf.parallel.transposition import Decomposition, Transposition

#: A piece of the columns has about this many values, or one tile.
PIECE_VALUES = 2**20


class StoredEnsemble(Ensemble):
    """Each rank has a file for its own particles, which has no name and goes with the process.

    It has no `states`. Memory holds one particle at a time, or one piece of all.
    """

    def __init__(
        self, comm: Communicator, size: int, state_size: int, precision: str, near: Path
    ) -> None:
        super().__init__(comm, size, 0)
        self._length, self._states = state_size, self._states.astype(precision)
        self._folder = next(p for p in (near, *near.absolute().parents) if p.is_dir())
        try:
            self._file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
        except OSError as error:
            raise self._failure(error) from error

    @property
    def state_size(self) -> int:
        return self._length

    def rows(self, filled: bool = True) -> Iterator[Array]:
        state = np.empty(self._length, self.precision)
        for row in range(len(self.mine)):
            yield self._read(row, 0, state) if filled else state

    def keep(self, row: int, state: Array) -> None:
        self._write(row, 0, state)

    def evaluate(self, function: Callable[[Array], Array]) -> Array:
        shape = function(np.empty((0, self._length), self.precision)).shape[1:]
        results = np.empty((len(self.mine), *shape))
        for row, state in enumerate(self.rows()):
            results[row] = function(state[None])[0]
        return results

    def at(self, halo: Halo, convert: Callable[[Indices, Array], Array] | None = None) -> Array:
        """From the files, with one particle of each rank at a time."""
        assert convert is None
        comm, particles, states = self.comm, self.partition, self.rows()
        ends = np.cumsum(comm.allgather(np.array([len(halo.elements)])))
        moves = Transposition(comm, comm.size, np.split(comm.allgather(halo.elements), ends[:-1]))
        columns, state = np.empty((len(halo.elements), self.size)), np.zeros(self._length, "f4")
        for row in range(particles.counts[0]):
            ranks = np.flatnonzero(particles.counts > row)
            part = moves.to_columns(next(states, state)[None])
            columns[:, particles.bounds[ranks] + row] = part[:, ranks]
        return columns

    def loaded(self, active: Mask | None) -> Ensemble:
        """The same in memory, with zeros where it is not `active`."""
        ensemble = Ensemble(self.comm, self.size, self._length)
        for target, state in zip(ensemble.states, self.rows(), strict=True):
            np.copyto(target, state, where=True if active is None else active)
        return ensemble

    def change_columns(
        self, domain: Decomposition, change: Callable[[range, Array], Array]
    ) -> None:
        """Pass `change` runs of this rank's tiles, with their columns, and store what it returns.

        The files are first put in the order of the tiles, so that each piece is one read for each
        particle. What is in no tile ends as NaN.
        """
        items = domain.tiling.items
        self._reorder(lambda state, other: gather(state[None], items, other[:, None], 0))
        for starts, stops in _pieces(domain, self.size):
            first, last = domain.tiling.bounds[starts], domain.tiling.bounds[stops]
            ends = np.cumsum(last - first)
            rows = np.empty((len(self.mine), ends[-1]), self.precision)
            parts = [
                (row, int(first[rank]), rows[row, ends[rank] - (last - first)[rank] : ends[rank]])
                for row in range(len(rows))
                for rank in np.flatnonzero(last > first)
            ]
            for part in parts:
                self._read(*part)
            moves = Transposition(self.comm, self.size, np.split(np.arange(ends[-1]), ends[:-1]))
            columns, own = moves.to_columns(rows), domain.tiles.bounds[self.comm.rank]
            if tiles := range(starts[self.comm.rank] - own, stops[self.comm.rank] - own):
                columns = change(tiles, columns)
            moves.to_rows(columns, rows)
            for part in parts:
                self._write(*part)
        self._reorder(lambda state, other: scatter(state[:, None], 0, items, other[None]))

    def _reorder(self, move: Callable[[Array, Array], None]) -> None:
        other = np.full(self._length, np.nan, self.precision)
        for row, state in enumerate(self.rows()):
            move(state, other)
            self._write(row, 0, other)

    def _read(self, row: int, start: int, values: Array) -> Array:
        self._transfer(os.preadv, row, start, values)
        return values

    def _write(self, row: int, start: int, values: Array) -> None:
        self._transfer(os.pwritev, row, start, values)

    def _transfer(self, call: Callable[..., int], row: int, start: int, values: Array) -> None:
        at, left = (row * self._length + start) * values.itemsize, values.data.cast("B")
        try:
            while left:
                if not (done := call(self._file.fileno(), [left], at)):
                    raise OSError("it is cut short")
                at, left = at + done, left[done:]
        except OSError as error:
            raise self._failure(error) from error

    def _failure(self, error: OSError) -> RunError:
        return RunError(
            f"cannot keep a scratch copy of the ensemble in {self._folder}: "
            f"{error.strerror or error}. Free some space there, or choose another folder with -o."
        )


def _pieces(domain: Decomposition, particles: int) -> Iterator[tuple[Indices, Indices]]:
    """For each round, every rank's first tile and the one after its last."""
    step = max(1, PIECE_VALUES // (particles * int(np.diff(domain.tiling.bounds).max())))
    firsts, ends = domain.tiles.bounds[:-1], domain.tiles.bounds[1:]
    marks = range(0, domain.tiles.counts[0] + step, step)
    return pairwise(np.minimum(firsts + mark, ends) for mark in marks)
