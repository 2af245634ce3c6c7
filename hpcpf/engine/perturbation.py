"""The noise of a first ensemble, and the copies of the given members that it is added to."""

from collections.abc import Iterator

import numpy as np

from hpcpf.engine.factoring import set_up_together
from hpcpf.ensemble.ensemble import BATCH_VALUES, Ensemble
from hpcpf.ensemble.shares import balance_rows
from hpcpf.geometry.layout import Bounds, Field, Layout
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.models.error import ModelError
from hpcpf.numerics.random import Rows, Stream
from hpcpf.parallel.communicator import Communicator
from hpcpf.settings.ensemble import EnsembleSettings

#: If a larger part of a variable's values is clipped, the mass on its bounds deserves a warning.
#: Normal noise has this part beyond 1.6 standard deviations on one side.
MUCH_CLIPPED = 0.05


class Perturbation:
    """A particle's noise depends on the seed and its number alone.

    The `spared` elements get none.
    """

    def __init__(
        self,
        settings: EnsembleSettings,
        error: ModelError,
        layout: Layout,
        seed: int,
        spared: Mask | None = None,
    ) -> None:
        self.layout, self._careful, self._key = layout, settings.is_careful, settings.spread_key
        self._covariance = settings.covariance(error, layout)
        self._stream = Stream(seed, "initial ensemble")
        self._fields = [layout[name] for name in settings.noisy(layout)]
        #: by variable, the standard deviations
        self._stds: dict[str, Array] = {}
        if self._careful:
            stds = np.sqrt(self._covariance.diagonal(layout.state_size))
            if spared is not None:
                stds[spared] = 0.0
            self._stds = {f.name: stds[layout.slices[f.name]] * f.water for f in self._fields}
        #: for each of those variables, this rank's values that got noise, and that were clipped
        self._counts = np.zeros((len(self._fields), 2), np.int64)

    def set_up(self, comm: Communicator) -> None:
        """All ranks may call this together, to be quicker."""
        if self._fields:
            set_up_together(self._covariance, comm)

    def add(self, particles: Rows, states: Array) -> None:
        if not self._fields:
            return
        before = states.copy() if self._careful else states
        self._covariance.add_root(self._stream.normal(0, particles, states.shape[1]), states)
        if not self._careful:
            return
        for field, counts in zip(self._fields, self._counts, strict=True):
            own, stds = self.layout.slices[field.name], self._stds[field.name]
            old, new, noisy = before[:, own], states[:, own], stds > 0
            if field.period:
                _wrap(old, new, field)
            elif field.bounds.transform in ("log", "logit"):
                new[:, noisy] = _stretched(old[:, noisy], new[:, noisy], stds[noisy], field.bounds)
            outside = (new < field.bounds.minimum) | (new > field.bounds.maximum)
            np.clip(new, field.bounds.minimum, field.bounds.maximum, out=new)
            np.copyto(new, old, where=~noisy)
            counts += len(new) * noisy.sum(), (outside & noisy).sum()
        balance_rows(states, self.layout)

    def copies(self, given: Ensemble, wanted: range) -> Iterator[tuple[Indices, Array]]:
        """The `wanted` particles, a few at a time, with their states.

        Particle k is a perturbed copy of member k mod `given.size`. All ranks call this together,
        and go through to its end.
        """
        comm, size = given.comm, given.state_size
        self.set_up(comm)
        numbers, step = np.arange(wanted.start, wanted.stop), max(1, BATCH_VALUES // size)
        for member, owner in enumerate(given.partition.owners(np.arange(given.size))):
            mine = owner == comm.rank
            state = given.states[member - given.mine.start] if mine else np.empty(size)
            comm.broadcast(state, int(owner))
            children = numbers[(member - wanted.start) % given.size :: given.size]
            for start in range(0, len(children), step):
                particles = np.ascontiguousarray(children[start : start + step])
                states = np.tile(state, (len(particles), 1))
                self.add(particles, states)
                yield particles, states

    def warnings(self, comm: Communicator) -> list[str]:
        """Of all that has been perturbed. All ranks call this together."""
        if not (self._careful and self._fields):
            return []
        counts = comm.sum_counts(self._counts.ravel()).reshape(-1, 2)
        return [
            f"the noise takes {clipped / count:.0%} of the first ensemble's '{field.name}' past "
            "its bounds. Those values are put on the bounds, which shifts the mean and narrows "
            f"the spread. Lower {self._key}, or set variables.{field.name}.transform to "
            + ('"logit"' if field.bounds.maximum < np.inf else '"log"')
            for field, (count, clipped) in zip(self._fields, counts, strict=True)
            if clipped > MUCH_CLIPPED * count
        ]


def shared_weights(log_weights: Array, size: int) -> Array:
    """The log weights of `size` copies, among which each member's weight is divided."""
    members = np.arange(size) % len(log_weights)
    return np.asarray(log_weights[members] - np.log(np.bincount(members)[members]))


def _wrap(old: Array, new: Array, field: Field) -> None:
    """Into a full turn from zero, or round zero for a member that has negative directions."""
    signed = ((old < 0) & field.water).any(axis=1, keepdims=True)
    start = np.where(signed, -field.period / 2, 0.0)
    new[:] = start + (new - start) % field.period


def _stretched(old: Array, new: Array, stds: Array, bounds: Bounds) -> Array:
    """Move the noise from the values to their logarithm or logit. A value on a bound stays there.

    Under `log` the result is lognormal, with the old value as its mean and the same standard
    deviation. Under `logit` that holds near either bound, and for small noise.
    """
    from scipy.special import expit

    low, high = bounds.minimum, bounds.maximum if bounds.transform == "logit" else np.inf
    inside = (old > low) & (old < high)
    normal, stds = ((new - old) / stds)[inside], np.broadcast_to(stds, old.shape)[inside]
    above = old[inside] - low
    rest = (high - old[inside]) / (high - low) if high < np.inf else 1.0
    variance = np.logaddexp(0.0, 2 * (np.log(stds) - np.log(above) - np.log(rest)))
    moved = np.log(above) + np.sqrt(variance) * normal - (rest - 0.5) * variance
    result = old.copy()
    if high < np.inf:
        result[inside] = low + (high - low) * expit(moved - np.log(high - old[inside]))
    else:
        result[inside] = low + np.exp(moved)
    return result
