"""An ensemble spread over ranks, and the scalars that tie it together."""

from collections.abc import Callable, Iterator

import numpy as np

from hpcpf.ensemble.halo import Halo
from hpcpf.ensemble.redistribution import redistribute
from hpcpf.ensemble.transposition import Domain
from hpcpf.errors import DivergenceError
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.numerics.weights import effective_size, normalise
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.partition import Partition

#: The number of values in a batch of particles: few enough to stay in cache.
BATCH_VALUES = 2**15


class Ensemble:
    """Each rank holds the states of its own particles, and the weights of all."""

    def __init__(self, comm: Communicator, size: int, state_size: int) -> None:
        self.comm = comm
        self.size = size
        self.partition = Partition(size, comm.size)
        #: the global indices of this rank's particles
        self.mine = self.partition.of(comm.rank)
        self._states = np.zeros((len(self.mine), state_size))
        #: their transpose and its decomposition, until someone may have changed them
        self._columns: tuple[Domain, Array] | None = None
        #: the model's parameters, with a row for each particle of all ranks
        self.parameters = np.empty((size, 0))
        #: for each particle, the one whose files it has, if the model is a program
        self.lineage: Indices = np.arange(size)
        #: a smoother's earlier analyses, with axes for this rank's items, cycles and particles
        self.past: Array | None = None
        self._others: Array | None = None
        self.equalise()

    @property
    def states(self) -> Array:
        """A row for each of this rank's particles. Whoever asks may change them."""
        self._columns = None
        return self._states

    @states.setter
    def states(self, states: Array) -> None:
        self._states, self._columns = states, None

    @property
    def state_size(self) -> int:
        return int(self._states.shape[1])

    @property
    def precision(self) -> np.dtype:
        return self._states.dtype

    def part(self, row: int, elements: slice) -> Array:
        """Some of the state of one of this rank's particles. Whoever changes it must `put` it."""
        return self.states[row, elements]

    def put(self, row: int, elements: slice, values: Array) -> None:
        """The caller must not change the `values` any more."""
        self.states[row, elements] = values

    @property
    def ess(self) -> float:
        """The effective sample size."""
        return float(self.size if self.equally_weighted else effective_size(self.weights))

    @property
    def equally_weighted(self) -> bool:
        return bool((self.weights == self.weights[0]).all())

    def batches(self, values: int = BATCH_VALUES) -> Iterator[tuple[range, slice]]:
        """This rank's particles, a few at a time: their global indices and their rows."""
        step = max(1, values // self._states.shape[1])
        for start in range(0, len(self.mine), step):
            rows = slice(start, start + step)
            yield self.mine[rows], rows

    def evaluate(self, function: Callable[[Array], Array]) -> Array:
        """Apply `function` to this rank's states, batch by batch, and stack the results.

        It must leave them as they are.
        """
        if self._states.size <= 4 * BATCH_VALUES:
            return function(self._states)
        shape = function(self._states[:0]).shape[1:]
        results = np.empty((len(self.mine), *shape))
        for _, rows in self.batches():
            results[rows] = function(self._states[rows])
        return results

    def gather(self, values: Array) -> Array:
        """From a value or row for each of this rank's particles, those of all particles."""
        return self.comm.allgather(values, self.partition.counts)

    def equalise(self) -> None:
        """Give all particles the same weight."""
        self.log_weights = np.full(self.size, -np.log(self.size))
        self.weights = np.full(self.size, 1 / self.size)

    def reweight(self, log_factors: Array) -> None:
        """Multiply the weights by exp(`log_factors`), given for all particles, and normalise.

        A factor that is not finite counts as zero. The root's arithmetic holds for every rank, so
        that all take the same branches even on unlike processors.
        """
        log_weights = self.log_weights + np.where(np.isfinite(log_factors), log_factors, -np.inf)
        if log_weights.max() == -np.inf:
            raise DivergenceError(
                "every particle's weight is zero: the distance to the observations overflows. "
                "Check the observations' values and errors."
            )
        both = np.array(normalise(log_weights)) if self.comm.is_root else np.empty((2, self.size))
        self.log_weights, self.weights = self.comm.broadcast(both)

    def copy_from(self, choose: Callable[[], Indices]) -> Indices:
        """Make each particle a copy of the ancestor that `choose` names on the root."""
        ancestors = choose() if self.comm.is_root else np.empty(self.size, np.int64)
        redistribute(self.comm, self.partition, self.states, self.comm.broadcast(ancestors))
        self.parameters, self.lineage = self.parameters[ancestors], self.lineage[ancestors]
        self.past = None if self.past is None else self.past.take(ancestors, axis=2)
        return ancestors

    def columns(self, domain: Domain) -> Array:
        """The transposed states, to be read alone. They are kept for whoever asks next."""
        known = self._columns is not None and self._columns[0] is domain
        # A filter may have asked for the states on some ranks only.
        if self.comm.sum_counts(np.array([int(not known)]))[0] or self._columns is None:
            self._columns = None
            self._columns = domain, domain.to_columns(self._states)
        return self._columns[1]

    def at(self, halo: Halo, convert: Callable[[Indices, Array], Array] | None = None) -> Array:
        """`Halo.fetch` from the transposed states."""
        return halo.fetch(self.columns(halo.domain), convert)

    def forget_columns(self) -> None:
        self._columns = None

    def yield_columns(self, domain: Domain) -> Array:
        """Transpose the states, and free their memory until `take_columns`."""
        columns = self.columns(domain)
        self._others = self.states[:, domain.others]
        self.states = np.empty((0, self.states.shape[1]))
        return columns

    def take_columns(self, domain: Domain, columns: Array) -> None:
        """Make new states from `columns`, and keep those. What is in no tile stays as it was."""
        others = self.states[:, domain.others] if self._others is None else self._others
        self.states, self._others = np.empty((len(self.mine), self.states.shape[1])), None
        self.states[:, domain.others] = others
        domain.to_rows(columns, self.states)
        self._columns = domain, np.ascontiguousarray(columns)

    def past_rows(self, domain: Domain) -> Array:
        """`past`, with axes for this rank's particles, the cycles and the state. Land is zero."""
        cycles = () if self.past is None else self.past.swapaxes(0, 1)
        rows = np.zeros((len(cycles), len(self.mine), domain.tiling.size))
        for columns, states in zip(cycles, rows, strict=True):
            domain.to_rows(np.ascontiguousarray(columns), states)
        return rows.swapaxes(0, 1)

    def take_past_rows(self, domain: Domain, rows: Array) -> None:
        """The inverse of `past_rows`. States of another length are cut, or padded with zeros."""
        rows = rows[..., : domain.tiling.size]
        rows = np.pad(rows, ((0, 0), (0, 0), (0, domain.tiling.size - rows.shape[2])))
        cycles = [domain.to_columns(states.copy()) for states in rows.swapaxes(0, 1)]
        self.past = np.stack(cycles, axis=1) if cycles else None

    def stream_to_root(self) -> Iterator[tuple[int, Array]]:
        """On the root, yield all states in order, a batch at a time, each with its first index."""
        step = max(1, 2**20 // self.states.shape[1])
        for rank in range(self.comm.size) if self.comm.is_root else [self.comm.rank]:
            particles = self.partition.of(rank)
            for start in range(0, len(particles), step):
                if rank != self.comm.rank:
                    states = np.empty((len(particles[start : start + step]), self.states.shape[1]))
                    self.comm.exchange({}, {rank: states})
                    yield particles[start], states
                elif self.comm.is_root:
                    yield start, self.states[start : start + step]
                else:
                    self.comm.exchange({0: self.states[start : start + step]}, {})
