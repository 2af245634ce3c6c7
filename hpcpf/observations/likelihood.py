"""Likelihoods: the laws of the observations' errors, whose covariance is R.

Methods take one vector a row.
"""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from hpcpf.geometry.space import Space
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.kernels.rows import dots, weighted_squares
from hpcpf.numerics.correlations.base import LANES, Correlation, Repeated
from hpcpf.observations.network import Network

#: Correlations get about so many values at once, which bounds their copies.
_AT_ONCE = 2**20
#: Stands for ln 0 where a taper of zero must cancel it.
IMPOSSIBLE = -1e200


class Likelihood:
    """Independent Gaussian errors, with a standard deviation for each observation."""

    independent: ClassVar[bool] = True
    gaussian: ClassVar[bool] = True
    #: whether the errors' law does not depend on the state, and is known by `whitened_log_density`
    additive: ClassVar[bool] = True
    #: what that function leaves out
    whitened_constant: ClassVar[float] = -0.5 * math.log(2 * math.pi)
    #: how much further its sums of squares stray by chance than a Gaussian's do
    tail_factor: ClassVar[float] = 1.0

    def __init__(self, std: Array) -> None:
        self.std = std
        #: the diagonal of R, by which Kalman filters, screening and the alarm go
        self.variance = std**2
        self.precision = 1 / self.variance

    def subset(self, kept: Mask, network: Network) -> "Likelihood":
        return type(self)(self.std[kept])

    def with_std(self, std: Array) -> Self:
        """The same law and correlations, with other standard deviations."""
        other = copy(self)
        Likelihood.__init__(other, std)
        vars(other).pop("log_constant", None)
        return other

    @property
    def log_determinant(self) -> float | None:
        """That of the correlation matrix, if it is known."""
        return 0.0

    def constants(self, items: Indices | slice = slice(None)) -> Array:
        """What `terms` leaves out of some observations' log densities."""
        return np.asarray(self.whitened_constant - np.log(self.std[items]))

    @cached_property
    def log_constant(self) -> float | None:
        """What `log_density` leaves out, if that is known."""
        if (logarithm := self.log_determinant) is None:
            return None
        return float(self.constants().sum()) - 0.5 * logarithm

    def draw(self, predicted: Array, rng: np.random.Generator) -> Array:
        """Random observations of a state that predicts these."""
        return predicted + self.colour(rng.standard_normal((1, len(self.std))))[0]

    def correlate(self, rows: Array, exponent: float, transposed: bool = False) -> Array:
        """Apply a power of the correlation matrix, as `Correlation.powers` does."""
        return rows

    def whiten(self, innovations: Array) -> Array:
        """R^(−½) d: errors become independent, with unit variance."""
        return self.correlate(innovations / self.std, -0.5)

    def whiten_transpose(self, rows: Array) -> Array:
        return self.correlate(rows, -0.5, transposed=True) / self.std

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
    def whitened_log_density(scaled: Array) -> Array:
        """The log density, up to a constant, of each whitened error."""
        return -0.5 * scaled**2

    def terms(self, scaled: Array) -> Array:
        """The same, at most 0 and kept finite so that a taper of zero cancels it."""
        return np.maximum(self.whitened_log_density(scaled), IMPOSSIBLE)

    def log_density(self, values: Array, predicted: Array) -> Array:
        """log p(y | x), up to a constant, for each row h(x) of `predicted`."""
        return -0.5 * weighted_squares(values - predicted, self.precision)


class Laplace(Likelihood):
    """The same covariance, with heavier tails."""

    gaussian = False
    whitened_constant = -0.5 * math.log(2.0)
    tail_factor = 1.6  # the root of 5/2, the ratio of the squares' variances

    def draw(self, predicted: Array, rng: np.random.Generator) -> Array:
        return predicted + self.std * rng.laplace(scale=np.sqrt(0.5), size=len(self.std))

    @staticmethod
    def whitened_log_density(scaled: Array) -> Array:
        return np.asarray(-np.sqrt(2.0) * abs(scaled))

    def log_density(self, values: Array, predicted: Array) -> Array:
        with np.errstate(over="ignore"):
            return self.whitened_log_density((values - predicted) / self.std).sum(axis=1)


def stations_of(marks: Indices) -> tuple[Indices, Indices]:
    """From `Stencils.stations`: each station's first report, and each report's station."""
    own = np.arange(len(marks))
    _, firsts, which = np.unique(marks, return_index=True, return_inverse=True)
    firsts, stations = np.unique(np.where(marks > 0, firsts[which], own), return_inverse=True)
    return firsts, stations


@dataclass(frozen=True, eq=False)
class _Blocks:
    """Made at first use, since screening often replaces a network before it is used."""

    network: Network
    make: Callable[[Space, Array], Correlation]

    @cached_property
    def parts(self) -> list[tuple[Indices, Correlation]]:
        """The observations of each variable, level and time, and their correlation."""
        network, stencils = self.network, self.network.stencils
        keys = np.array([stencils.layers, stencils.batches])
        order = np.lexsort(keys)
        starts = np.flatnonzero(np.diff(keys[:, order]).any(axis=0)) + 1
        parts, made = [], {}
        for items in np.split(order, starts) if len(order) else []:
            firsts, stations = stations_of(stencils.stations[items])
            places = network.places[items[firsts]]
            if (key := places.tobytes()) not in made:  # levels often share their places
                made[key] = self.make(network.layout.space, places)
            repeats = len(firsts) < len(items)
            parts.append((items, Repeated(made[key], stations) if repeats else made[key]))
        return parts

    @cached_property
    def log_determinant(self) -> float | None:
        each = [correlation.log_determinant for _, correlation in self.parts]
        return None if None in each else sum(part or 0.0 for part in each)


class CorrelatedGaussian(Likelihood):
    """R = diag(std) C diag(std), with no correlation between variables, levels or times.

    If C grows at small scales, `whiten` smooths the innovations: Robinson et al. (2018), section
    2c.
    """

    independent = False

    def __init__(
        self, std: Array, network: Network, make: Callable[[Space, Array], Correlation]
    ) -> None:
        super().__init__(std)
        self._blocks = _Blocks(network, make)

    def subset(self, kept: Mask, network: Network) -> "CorrelatedGaussian":
        return CorrelatedGaussian(self.std[kept], network, self._blocks.make)

    @property
    def log_determinant(self) -> float | None:
        return self._blocks.log_determinant

    def correlate(self, rows: Array, exponent: float, transposed: bool = False) -> Array:
        out = np.empty_like(rows)
        for items, correlation in self._blocks.parts:
            for first in range(0, len(rows), step := max(LANES, _AT_ONCE // len(items))):
                some = slice(first, first + step)
                taken = rows[some].take(items, axis=1)
                out[some, items] = correlation.powers(taken, exponent, transposed)
        return out

    def solve(self, innovations: Array) -> Array:
        return self.correlate(innovations / self.std, -1.0) / self.std

    def log_density(self, values: Array, predicted: Array) -> Array:
        innovations = values - predicted
        return -0.5 * dots(innovations, self.solve(innovations))


#: By observations.error_kind. A correlated one is independent while it has no `error_length`.
LIKELIHOODS: dict[str, type[Likelihood]] = {
    "gaussian": Likelihood,
    "laplace": Laplace,
    "grf": CorrelatedGaussian,
    "exponential": CorrelatedGaussian,
}
