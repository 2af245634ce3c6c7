"""The distribution that weighted particles forecast, for each of some quantities."""

import numpy as np

from hpcpf.kernels.arrays import Array

#: A sum of weights may miss a round number by this much.
_ROUNDING = 1e-12


class Predictive:
    """`columns` has a row for each quantity, and a value for each particle."""

    def __init__(self, columns: Array, weights: Array) -> None:
        order = np.argsort(columns, axis=1, kind="stable")
        self.values, self.weights = np.take_along_axis(columns, order, axis=1), weights[order]
        self.cumulative = self.weights.cumsum(axis=1)

    @property
    def mean(self) -> Array:
        return self._expected(self.values)

    @property
    def spread(self) -> Array:
        return np.sqrt(self._expected((self.values - self.mean[:, None]) ** 2))

    def quantiles(self, levels: Array) -> Array:
        """For each level, the least value at or below which so much weight lies."""
        wanted = levels * self.cumulative[:, -1:] * (1 - _ROUNDING)
        places = [(self.cumulative < own[:, None]).sum(axis=1) for own in wanted.T]
        return np.take_along_axis(self.values, np.column_stack(places), axis=1)

    def chances(self, thresholds: Array) -> Array:
        """Of a value above each of a row's `thresholds`."""
        above = [self._expected(self.values > own[:, None]) for own in thresholds.T]
        chances = np.reshape(above, thresholds.T.shape).T.clip(0, 1)
        return np.where(np.isnan(thresholds), np.nan, chances)

    def crps(self, observed: Array) -> Array:
        """E|x − y| − ½ E|x − x′|, over all pairs."""
        errors = self.values - observed[:, None]
        return self._expected(abs(errors) - errors * (2 * self.cumulative - self.weights - 1))

    def ranks(self, observed: Array, uniforms: Array) -> Array:
        """Between 0 and 1, and uniform if the observation is like one more particle.

        The `uniforms` place it among the values that equal it, and within its gap.
        """
        count = self.values.shape[1]
        below = self._expected(self.values < observed[:, None])
        equal = self._expected(self.values == observed[:, None])
        return (count * below + uniforms * (count * equal + 1)) / (count + 1)

    def _expected(self, terms: np.ndarray) -> Array:
        return np.asarray((self.weights * terms).sum(axis=1))
