"""Distributions of observation errors."""

from abc import ABC, abstractmethod

import numpy as np

from hpcpf.numerics.arrays import Array
from hpcpf.numerics.rows import weighted_squares


class ErrorModel(ABC):
    """Independent errors, with a standard deviation for each observation."""

    def __init__(self, std: Array) -> None:
        self.std = std
        self.precision = 1 / std**2

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Array:
        """One error for each observation."""

    @staticmethod
    @abstractmethod
    def log_density(scaled: Array) -> Array:
        """The log density, up to a constant, of each error given in standard deviations."""

    def terms(self, scaled: Array) -> Array:
        """`log_density`, at most 0 and kept finite so that a taper of zero cancels it."""
        return np.maximum(self.log_density(scaled), -1e200)

    def log_likelihood(self, innovations: Array) -> Array:
        """log p(y | x), up to a constant, for each row y − h(x)."""
        with np.errstate(over="ignore"):
            return self.log_density(innovations / self.std).sum(axis=1)


class GaussianErrors(ErrorModel):
    def draw(self, rng: np.random.Generator) -> Array:
        return self.std * rng.standard_normal(len(self.std))

    @staticmethod
    def log_density(scaled: Array) -> Array:
        return -0.5 * scaled**2

    def log_likelihood(self, innovations: Array) -> Array:
        return -0.5 * weighted_squares(innovations, self.precision)


class LaplaceErrors(ErrorModel):
    def draw(self, rng: np.random.Generator) -> Array:
        return self.std * rng.laplace(scale=np.sqrt(0.5), size=len(self.std))

    @staticmethod
    def log_density(scaled: Array) -> Array:
        return np.asarray(-np.sqrt(2.0) * abs(scaled))


ERROR_MODELS: dict[str, type[ErrorModel]] = {"gaussian": GaussianErrors, "laplace": LaplaceErrors}
