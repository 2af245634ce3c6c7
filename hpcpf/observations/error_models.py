"""Distributions of observation errors, whose covariance is R. Methods take one vector a row."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from hpcpf.geometry.space import Space
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.kernels.rows import dots, weighted_squares
from hpcpf.numerics.correlations import Correlation
from hpcpf.observations.network import Network


class ErrorModel:
    """Independent Gaussian errors, with a standard deviation for each observation."""

    independent: ClassVar[bool] = True

    def __init__(self, std: Array) -> None:
        self.std = std
        self.precision = 1 / std**2

    def subset(self, kept: Mask, network: Network) -> "ErrorModel":
        return type(self)(self.std[kept])

    def draw(self, rng: np.random.Generator) -> Array:
        """One error for each observation."""
        return self.colour(rng.standard_normal((1, len(self.std))))[0]

    def correlate(self, rows: Array, exponent: float) -> Array:
        """Apply a power of the correlation matrix."""
        return rows

    def whiten(self, innovations: Array) -> Array:
        """R^(−½) d: errors become independent, with unit variance."""
        return self.correlate(innovations / self.std, -0.5)

    def whiten_transpose(self, rows: Array) -> Array:
        return self.correlate(rows, -0.5) / self.std

    def colour(self, white: Array) -> Array:
        """The inverse of `whiten`."""
        return self.std * self.correlate(white, 0.5)

    def solve(self, innovations: Array) -> Array:
        """R⁻¹ d."""
        return innovations * self.precision

    def times(self, rows: Array) -> Array:
        """R w."""
        return self.std * self.correlate(self.std * rows, 1.0)

    @staticmethod
    def log_density(scaled: Array) -> Array:
        """The log density, up to a constant, of each whitened error."""
        return -0.5 * scaled**2

    def terms(self, scaled: Array) -> Array:
        """`log_density`, at most 0 and kept finite so that a taper of zero cancels it."""
        return np.maximum(self.log_density(scaled), -1e200)

    def log_likelihood(self, innovations: Array) -> Array:
        """log p(y | x), up to a constant, for each row y − h(x)."""
        return -0.5 * weighted_squares(innovations, self.precision)


class LaplaceErrors(ErrorModel):
    """The same covariance, with heavier tails."""

    def draw(self, rng: np.random.Generator) -> Array:
        return self.std * rng.laplace(scale=np.sqrt(0.5), size=len(self.std))

    @staticmethod
    def log_density(scaled: Array) -> Array:
        return np.asarray(-np.sqrt(2.0) * abs(scaled))

    def log_likelihood(self, innovations: Array) -> Array:
        with np.errstate(over="ignore"):
            return self.log_density(innovations / self.std).sum(axis=1)


class CorrelatedErrors(ErrorModel):
    """R = diag(std) C diag(std), with no correlation between variables or levels.

    If C grows at small scales, `whiten` smooths the innovations: Robinson et al. (2018), section
    2c.
    """

    independent = False

    def __init__(
        self, std: Array, network: Network, make: Callable[[Space, Array], Correlation]
    ) -> None:
        super().__init__(std)
        self._make, layers = make, network.stencils.layers
        groups = [np.flatnonzero(layers == layer) for layer in np.unique(layers)]
        self._parts = [
            (items, make(network.layout.space, network.places[items])) for items in groups
        ]

    def subset(self, kept: Mask, network: Network) -> "CorrelatedErrors":
        return CorrelatedErrors(self.std[kept], network, self._make)

    def correlate(self, rows: Array, exponent: float) -> Array:
        out = np.empty_like(rows)
        for items, correlation in self._parts:
            for row, target in zip(rows, out, strict=True):
                target[items] = correlation.power(row[items], exponent)
        return out

    def solve(self, innovations: Array) -> Array:
        return self.correlate(innovations / self.std, -1.0) / self.std

    def log_likelihood(self, innovations: Array) -> Array:
        return -0.5 * dots(innovations, self.solve(innovations))
