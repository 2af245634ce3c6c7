"""The covariance of a sample of states, whose rank is less than their number."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.kernels.rows import combinations, dots_with_each, times
from hpcpf.numerics.covariance import Covariance, ScaledCovariance

#: A Gram matrix's eigenvalues below this part of its largest are taken for rounding errors.
_LEAST_EIGENVALUE = 1e-12


@dataclass(frozen=True, eq=False)
class Sample:
    """A sample's covariance, D Mᵀ M D. The diagonal D holds `stds`, and M the `modes`."""

    #: with columns of length 1, or 0 where the sample does not vary
    modes: Array
    stds: Array
    #: the number of states
    count: int

    @classmethod
    def of(cls, rows: Array, least: Array | float = 0.0) -> "Sample":
        """Of two or more `rows`, which it overwrites. A standard deviation up to `least` is none.

        Helmert's contrasts turn K rows into K − 1 whose outer products sum as the anomalies' do.
        """
        count, mean = len(rows), rows[0].copy()
        modes, squares = rows[1:], np.zeros(rows.shape[1])
        for seen, row in enumerate(modes, 1):
            row -= mean
            mean += row / (seen + 1)
            row *= math.sqrt(seen / (seen + 1) / (count - 1))
            squares += row * row
        stds = np.sqrt(squares)
        stds[stds <= least] = 0.0
        modes /= np.where(stds > 0, stds, np.inf)
        if len(modes) > len(varying := np.flatnonzero(stds)):
            triangle = np.linalg.qr(modes[:, varying], mode="r")
            modes = np.zeros((len(varying), len(stds)))
            modes[:, varying] = triangle
        return cls(modes, stds, count)

    def covariance(self, stds: Array) -> Covariance:
        """The sample's correlation with these standard deviations, where the sample varies."""
        stds = stds * (self.stds > 0)
        inputs = np.flatnonzero(self.stds)[: len(self.modes)]
        return ScaledCovariance(_Correlation(self.modes, inputs, stds > 0), stds)


class _Correlation(Covariance):
    """L has a mode in each of its columns `inputs`, and is zero in the others.

    The `inputs` are analysed elements, since white noise that is transposed loses its land. Only
    the `noisy` elements of a state are read or kept.
    """

    variance = 1.0
    inputs: Indices

    def __init__(self, modes: Array, inputs: Indices, noisy: Mask) -> None:
        self.modes, self.inputs, self.noisy = modes, inputs, noisy

    def add_root(self, white: Array, states: Array) -> None:
        states += combinations(white[:, self.inputs], self.modes)

    def root_transpose(self, states: Array) -> Array:
        return self._as_white(dots_with_each(states, self.modes), states)

    def inverse_root(self, states: Array) -> Array:
        return self._as_white(times(dots_with_each(states, self.modes), self._inverse_gram), states)

    @cached_property
    def _inverse_gram(self) -> Array:
        gram = np.vstack(
            [dots_with_each(mode[None] * self.noisy, self.modes) for mode in self.modes]
        )
        return np.asarray(np.linalg.pinv(gram, _LEAST_EIGENVALUE, hermitian=True), float)

    def _as_white(self, weights: Array, states: Array) -> Array:
        white = np.zeros_like(states)
        white[:, self.inputs] = weights
        return white
