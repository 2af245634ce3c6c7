"""An ensemble spread over ranks, and the scalars that tie it together."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ClassVar, Self

import numpy as np

from hpcpf.ensemble.halo import Halo, Inverse
from hpcpf.ensemble.pieces import Piece
from hpcpf.ensemble.redistribution import redistribute
from hpcpf.ensemble.transposed import Transposed
from hpcpf.ensemble.transposition import Domain
from hpcpf.errors import InputError, ZeroWeightsError
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel
from hpcpf.numerics.weights import effective_size
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.partition import Partition

#: The number of values in a batch of particles: few enough to stay in cache.
BATCH_VALUES = 2**15


class Ensemble:
    """Each rank holds the states of its own particles, and the weights of all.

    During an analysis the values may be `transposed`. Whoever changes them there frees the rows,
    until `to_rows` makes them anew. So any number of stages share one transposition.
    """

    #: whether the transposed values can be had only in `pieces` and halos
    is_streamed: ClassVar[bool] = False

    def __init__(self, comm: Communicator, size: int, state_size: int, block: int = 1) -> None:
        self.comm = comm
        self.size = size
        self.partition = Partition(size, comm.size, block)
        #: the global indices of this rank's particles
        self.mine = self.partition.of(comm.rank)
        #: the model's parameters, with a row for each particle of all ranks
        self.parameters = np.empty((size, 0))
        #: the noise on the forcing, with a row for each of this rank's particles
        self.forcing_noise = np.empty((len(self.mine), 0))
        #: ln of the weights' sum, had they not been normalised since this was last set to zero
        self.log_mass = 0.0
        #: for each particle, the one that it descends from, if somebody has set this to ask
        self.ancestors: Indices | None = None
        #: for each particle, the one whose files it has, if the model is a program
        self.lineage: Indices = np.arange(size)
        #: a smoother's earlier analyses, which stay transposed from cycle to cycle. The axes are
        #: this rank's elements of the state, the cycles and the particles.
        self.past: Array | None = None
        #: further arrays with a row for each of this rank's particles, which follow their particle
        self.companions: list[Array] = []
        #: how often the particles have been reweighted and copied, and their `past` transformed
        self.reweightings = self.copyings = self.smoothings = 0
        #: present while the values are transformed; it knows the elements of this rank's tiles
        self.inverse: Inverse | None = None
        self._states = np.zeros((len(self.mine), state_size))
        self._transposed: Transposed | None = None
        #: while the rows are freed, what they had in no tile
        self._outside: Array | None = None
        #: while the values are transformed, the rows without that, if they are known
        self._physical: Array | None = None
        self._equal = np.full(size, -np.log(size)), np.full(size, 1 / size)
        self.equalise()

    def copy(self, states: bool = True) -> Self:
        """One that shares nothing that a cycle changes, except the `states` if told so.

        The parameters and the lineage are replaced, and never changed in place.
        """
        other, rows = object.__new__(type(self)), self.states
        vars(other).update(vars(self))
        other._states, other.companions = rows.copy() if states else rows, []
        other.log_weights, other.weights = self.log_weights.copy(), self.weights.copy()
        other.forcing_noise = self.forcing_noise.copy()
        other.past = None if self.past is None else self.past.copy()
        return other

    @property
    def states(self) -> Array:
        """A row for each of this rank's particles. Whoever asks may change them."""
        if self._outside is not None:
            self.to_rows()
        self._transposed = self._physical = None
        return self._states

    @states.setter
    def states(self, states: Array) -> None:
        self._states = states
        self._transposed = self._outside = self._physical = None

    @property
    def has_rows(self) -> bool:
        """False while the values are in the transposed form alone."""
        return self._outside is None

    @property
    def is_transformed(self) -> bool:
        return self.inverse is not None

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

    def discard(self, rows: int) -> None:
        """Say that so many of this rank's first particles will not be asked for again."""

    @property
    def ess(self) -> float:
        """The effective sample size."""
        return float(self.size if self.equally_weighted else effective_size(self.weights))

    @property
    def equally_weighted(self) -> bool:
        weights = self.weights
        return bool(weights[0] == weights[-1] and (weights == weights[0]).all())

    def batch_size(self, values: int = BATCH_VALUES) -> int:
        """A whole number of the partition's blocks."""
        block = self.partition.block
        return max(1, values // (self.state_size * block)) * block

    def batches(self, values: int = BATCH_VALUES) -> Iterator[tuple[range, slice]]:
        """This rank's particles, a few at a time: their global indices and their rows."""
        self.to_rows()
        step = self.batch_size(values)
        for start in range(0, len(self.mine), step):
            rows = slice(start, start + step)
            yield self.mine[rows], rows

    def evaluate(self, function: Callable[[Array], Array]) -> Array:
        """Apply `function` to this rank's states, batch by batch, and stack the results.

        It must leave them as they are.
        """
        self.to_rows()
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
        self.log_weights, self.weights = self._equal[0].copy(), self._equal[1].copy()

    def reweight(self, log_factors: Array) -> None:
        """Multiply the weights by exp(`log_factors`), given for all particles, and normalise.

        A factor that is not finite counts as zero. The root's arithmetic holds for every rank, so
        that all take the same branches even on unlike processors.
        """
        size, factors = self.size, np.ascontiguousarray(log_factors, float)
        if factors.shape != (self.size,):
            if factors.size != 1:
                raise InputError(
                    f"the filter gave ensemble.reweight {factors.size} factors for {self.size} "
                    "particles. Pass this rank's through ensemble.gather first."
                )
            factors = np.broadcast_to(factors, self.size).copy()
        message = np.empty(2 * size + 1)
        log_weights, weights = message[:size], message[size:-1]
        largest = _multiply(self.log_weights, factors, log_weights)
        if largest == -np.inf:
            raise ZeroWeightsError(
                "every particle's weight is zero: the distance to the observations overflows. "
                "Check the observations' values and errors."
            )
        if self.comm.is_root:
            total = np.exp(log_weights, out=weights).sum()
            message[-1] = largest + _divide(log_weights, weights, total)
        self.comm.broadcast(message)
        self.log_weights, self.weights = log_weights, weights
        self.log_mass += float(message[-1])
        self.reweightings += 1

    def copy_from(self, choose: Callable[[], Indices]) -> Indices:
        """Make each particle a copy of the ancestor that `choose` names on the root."""
        ancestors = choose() if self.comm.is_root else np.empty(self.size, np.int64)
        self.comm.broadcast(ancestors)
        for rows in (self._states if self._outside is None else self._outside, *self.companions):
            redistribute(self.comm, self.partition, rows, ancestors)
        if self.forcing_noise.shape[1]:
            redistribute(self.comm, self.partition, self.forcing_noise, ancestors)
        if self.ancestors is not None:
            self.ancestors = self.ancestors.take(ancestors)
        if self._transposed:
            self._transposed.columns = self._transposed.columns.take(ancestors, axis=1)
        if self.past is not None:
            self.past = self.past.take(ancestors, axis=2)
        if self.parameters.size:
            self.parameters = self.parameters.take(ancestors, axis=0)
        self.lineage = self.lineage.take(ancestors)
        self._physical = None
        self.copyings += 1
        return ancestors

    @contextmanager
    def accompanied_by(self, rows: Array) -> Iterator[None]:
        """Within this context the `rows` are among the `companions`."""
        self.companions.append(rows)
        try:
            yield
        finally:
            self.companions.pop()

    def transposed(self, domain: Domain) -> Transposed:
        """To be read alone. It is kept for whoever asks next. All ranks call this together."""
        known = self._transposed is not None and self._transposed.domain is domain
        if self.has_rows:  # a filter may have asked for the states on some ranks only
            known = not self.comm.anyone(not known)
        if not known or self._transposed is None:
            self._transposed = Transposed(domain, domain.to_columns(self.states))
        return self._transposed

    def pieces(self, domain: Domain) -> Iterator[Piece]:
        """`transposed`, a run of tiles at a time. All ranks go through them together."""
        columns, tiles = self.transposed(domain).columns, range(len(domain.tiles))
        yield Piece(tiles, domain.rows_of(tiles), domain.items, columns)

    def keep_transposed(self, domain: Domain, columns: Array) -> None:
        """Have `transposed` give these, which must be the `states` as they now are."""
        self._transposed = Transposed(domain, columns)

    def columns_to_change(self, domain: Domain) -> Array:
        """The transposed values, to be changed in place."""
        columns = self.transposed(domain).columns
        self.set_columns(domain, columns)
        return columns

    def set_columns(self, domain: Domain, columns: Array) -> None:
        """Take these as the transposed values. What is in no tile stays as it is."""
        if self._outside is None:
            self._outside = self._states[:, domain.others]
        self._states, self._physical = np.empty((0, domain.tiling.size)), None
        self._transposed = Transposed(domain, np.ascontiguousarray(columns))

    def to_rows(self) -> None:
        """Transpose back, if the rows have been freed. All ranks call this together."""
        if self._outside is not None and self._transposed:
            self._states = self._transposed.rows(self._outside)
            self._outside = None

    def close(self) -> None:
        """`to_rows`, and free the transposed values."""
        self.to_rows()
        self._transposed = None

    def append(self, longer: Domain, block: Array) -> None:
        """Lengthen the transposed values by this rank's rows of the last block of `longer`."""
        assert longer.shorter is not None
        self.set_columns(longer, np.vstack([self.transposed(longer.shorter).columns, block]))

    def shorten(self, domain: Domain) -> None:
        """Drop the elements that have been appended to those of `domain`."""
        if self._transposed:
            self._transposed = Transposed(domain, self._transposed.columns[: domain.length])
        self._states = np.ascontiguousarray(self._states[:, : domain.tiling.size])

    def mark_transformed(self, inverse: Inverse | None, physical: Array | None = None) -> None:
        """Say how to undo a transform of the values, and give their rows without it if known."""
        self.inverse, self._physical = inverse, physical

    def physical_states(self, domain: Domain) -> Array:
        """The `states` with any transform undone, to be read alone. All ranks call this."""
        if self.inverse is None:
            self.to_rows()
            return self._states
        physical = Transposed(domain, self.transposed(domain).columns)
        if self._physical is None:
            physical.columns = self.inverse(domain.items, physical.columns)
            outside = self._states[:, domain.others] if self._outside is None else self._outside
            self._physical = physical.rows(outside)
        return self._physical

    def fetch(self, halo: Halo) -> Array:
        """`Halo.fetch` of the values as they are, transformed or not."""
        return halo.fetch(self.transposed(halo.domain).columns)

    def at(self, halo: Halo) -> Array:
        """`Halo.fetch` of the physical values."""
        return halo.fetch(self.transposed(halo.domain).columns, self.inverse)

    def past_rows(self, domain: Domain) -> Array:
        """`past`, with axes for the cycles, this rank's particles and the state.

        What is in no tile is NaN.
        """
        times = 0 if self.past is None else self.past.shape[1]
        rows = np.full((times, len(self.mine), domain.tiling.size), np.nan)
        if self.past is not None:
            for columns, states in zip(self.past.swapaxes(0, 1), rows, strict=True):
                domain.to_rows(np.ascontiguousarray(columns), states)
        return rows

    def stream_to_root(self) -> Iterator[tuple[int, Array]]:
        """On the root, yield all states in order, a batch at a time, each with its first index."""
        step = max(1, 2**20 // self.states.shape[1])
        for rank in range(self.comm.size) if self.comm.is_root else [self.comm.rank]:
            particles = self.partition.of(rank)
            for start in range(0, len(particles), step):
                if rank != self.comm.rank:
                    states = np.empty((len(particles[start : start + step]), self.states.shape[1]))
                    self.comm.transfer({}, {rank: states})
                    yield particles[start], states
                elif self.comm.is_root:
                    yield start, self.states[start : start + step]
                else:
                    self.comm.transfer({0: self.states[start : start + step]}, {})


@kernel
def _multiply(log_weights: Array, log_factors: Array, out: Array) -> float:
    """Their sums, less the largest, which it returns."""
    largest = -np.inf
    for i in range(len(out)):
        out[i] = log_weights[i] + (log_factors[i] if abs(log_factors[i]) < np.inf else -np.inf)
        largest = max(largest, out[i])
    for i in range(len(out)):
        out[i] -= largest
    return largest


@kernel
def _divide(log_weights: Array, weights: Array, total: float) -> float:
    """Returns the logarithm of the `total`."""
    logarithm = math.log(total)
    for i in range(len(weights)):
        log_weights[i] -= logarithm
        weights[i] /= total
    return logarithm
