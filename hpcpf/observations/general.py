"""Independent errors of any law, which may differ from one set of observations to the next."""

import math
from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.kernels.rows import totals
from hpcpf.observations.laws import Law
from hpcpf.observations.likelihood import IMPOSSIBLE, Likelihood
from hpcpf.observations.network import Network

#: No standard deviation is below this part of the observed value, or of one count.
_FINEST = 1e-3
#: A censored value whose chance is this near 1 says nothing, and gets no larger error than that.
_LEAST_GAIN = 1e-8


class GeneralErrors(Likelihood):
    """Its densities have all their constants.

    The variance may depend on the state, so `std` is a mere unit until it has been `matched`.
    """

    gaussian = additive = False

    def __init__(self, laws: tuple[Law, ...], sets: Indices, stated: Array) -> None:
        super().__init__(np.where(stated > 0, stated, 1.0))
        #: a law for each set, and each observation's set and stated error
        self.laws, self.sets, self.stated = laws, sets, stated
        #: what was observed, if `matched` has put other values in its place
        self.observed: Array | None = None
        #: what must be added to a Gaussian's log density of those values
        self.corrections = np.zeros(len(sets))

    def subset(self, kept: Mask, network: Network) -> "GeneralErrors":
        other = type(self)(self.laws, self.sets[kept], self.stated[kept]).with_std(self.std[kept])
        other.observed = None if self.observed is None else self.observed[kept]
        other.corrections = self.corrections[kept]
        return other

    def constants(self, items: Indices | slice = slice(None)) -> Array:
        return np.zeros(len(self.std[items]))

    @cached_property
    def log_constant(self) -> float:
        return 0.0

    def draw(self, predicted: Array, rng: np.random.Generator) -> Array:
        values = np.empty(predicted.shape)
        for law, own in self._by_law(self.sets):
            values[..., own] = law.reported(predicted[..., own], self.stated[own], rng)
        return values

    def log_densities(self, values: Array, predicted: Array, items: Indices | slice) -> Array:
        """Those of some observations, which lie along the last axis."""
        values = values if self.observed is None else self.observed[items]
        stated = self.stated[items]
        if len(self.laws) == 1:
            return self.laws[0].log_likelihood(values, predicted, stated)
        terms = np.empty(predicted.shape)
        for law, own in self._by_law(self.sets[items]):
            terms[..., own] = law.log_likelihood(values[own], predicted[..., own], stated[own])
        return terms

    def log_density(self, values: Array, predicted: Array) -> Array:
        return summed(self.log_densities(values, predicted, slice(None)))

    def terms_of(self, values: Array, departures: Array, items: Indices) -> Array:
        """`log_densities` from the departures, kept finite. A prediction of 0 stays exactly 0."""
        predicted = values - departures * self.std[items]
        predicted[abs(predicted) < 1e-15 * abs(values)] = 0.0
        return np.maximum(self.log_densities(values, predicted, items), IMPOSSIBLE)

    def variances(self, values: Array, mean: Array, variance: Array) -> Array:
        """The errors' own, on average over predictions that have these moments."""
        variances = np.empty(len(values))
        for law, own in self._by_law(self.sets):
            squares = mean[own] ** 2 + variance[own]
            found = law.variance(mean[own], squares, self.stated[own])
            if law.is_count or law.is_positive:
                unit = 1.0 if law.is_count else np.maximum(values[own], law.limit)
                found = np.maximum(found, np.where(self.stated[own] > 0, 0, (_FINEST * unit) ** 2))
            variances[own] = found
        return variances

    def matched(self, values: Array, mean: Array, variance: Array) -> tuple[Self, Array]:
        """With the errors' variance for such predictions, and the values that go with that.

        A value at or below its limit is replaced, with its variance, by the two that give a
        Kalman filter the mean and the variance of a Gaussian forecast that is cut off there.
        """
        values = values if self.observed is None else self.observed
        variances, shown = self.variances(values, mean, variance), values.copy()
        limits = np.array([_cut(law) for law in self.laws])[self.sets]
        corrections = np.zeros(len(values))
        if (below := values <= limits).any():
            from scipy.special import log_ndtr

            total = variance[below] + variances[below]
            z = (limits[below] - mean[below]) / np.sqrt(total)
            hazard = np.exp(_log_normal(z) - log_ndtr(z))
            gain = np.clip(hazard * (hazard + z), _LEAST_GAIN, 1.0)
            shown[below] = mean[below] - np.sqrt(total) * hazard / gain
            variances[below] += total * (1 / gain - 1)
            as_value = _log_normal(hazard / np.sqrt(gain)) - 0.5 * np.log(total / gain)
            corrections[below] = log_ndtr(z) - as_value
        other = copy(self).with_std(np.sqrt(variances))
        other.observed, other.corrections = values, corrections
        return other, shown

    def _by_law(self, sets: Indices) -> Iterator[tuple[Law, Mask]]:
        for number, law in enumerate(self.laws):
            if (own := sets == number).any():
                yield law, own


class KnownLikelihood(GeneralErrors):
    """Goes with an operator that `gives_likelihood`, and with values of 0."""

    def log_densities(self, values: Array, predicted: Array, items: Indices | slice) -> Array:
        return predicted


def summed(terms: Array) -> Array:
    """The sum of each row."""
    return terms[:, 0] if terms.shape[1] == 1 else totals(np.ascontiguousarray(terms))


def _cut(law: Law) -> float:
    """Where a Gaussian that stands in for it is cut off."""
    return math.floor(law.limit) + 0.5 if law.is_count and law.limit >= 0 else law.limit


def _log_normal(z: Array) -> Array:
    return -0.5 * z**2 - 0.5 * math.log(2 * math.pi)
