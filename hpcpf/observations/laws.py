"""The laws of one observation y whose mean is the prediction m.

Arguments broadcast against each other, and `error` is the stated standard deviation. A law of
positive numbers or of counts gives only 0 where m is not above 0.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from hpcpf.kernels.arrays import Array

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def _special() -> Any:
    from scipy import special

    return special


@dataclass(frozen=True)
class Law:
    """The Gaussian. Its subclasses are the others."""

    #: whether it gives numbers above 0 alone, with an error that may grow with the mean
    is_positive: ClassVar[bool] = False
    is_count: ClassVar[bool] = False
    #: whether it needs to be told the size of the errors
    takes_errors: ClassVar[bool] = True

    #: that further error, as a fraction of the mean
    relative: float = 0.0
    #: the degrees of freedom, or the dispersion
    shape: float = 0.0
    limit: float = -math.inf
    floor: float = 0.0

    def log_likelihood(self, y: Array, m: Array, error: Array) -> Array:
        """With all its constants, the limit and the floor. The last axis is that of `y`."""
        with np.errstate(all="ignore"):
            bounded = self.is_positive or self.is_count
            mean = np.where(m > 0, m, 1.0) if bounded else m
            terms = self.log_density(y, mean, error)
            if (below := y <= self.limit).any():
                terms[..., below] = self.log_below(mean[..., below], error[below])
            if bounded:
                terms = np.where(m > 0, terms, np.where(below | (y == 0), 0.0, -np.inf))
                terms[np.isnan(m)] = np.nan
            return np.logaddexp(terms, math.log(self.floor)) if self.floor else terms

    def reported(self, m: Array, error: Array, rng: np.random.Generator) -> Array:
        """A draw, with the limit in place of what is below it."""
        if not (self.is_positive or self.is_count):
            return np.maximum(self.draw(m, error, rng), self.limit)
        values = np.where(m > 0, self.draw(np.where(m > 0, m, 1.0), error, rng), 0.0)
        return np.maximum(
            values, math.floor(self.limit) if self.is_count and self.limit >= 0 else self.limit
        )

    def variance(self, m: Array, squares: Array, error: Array) -> Array:
        """Its mean over predictions that have the mean `m` and the mean square `squares`."""
        return np.asarray(error**2 + (self.relative**2 * squares if self.is_positive else 0.0))

    def log_density(self, y: Array, m: Array, error: Array) -> Array:
        return np.asarray(-0.5 * ((y - m) / error) ** 2 - (np.log(error) + _LOG_ROOT_TWO_PI))

    def log_below(self, m: Array, error: Array) -> Array:
        """ln of the chance of a value at or below the limit."""
        return np.asarray(_special().log_ndtr((self.limit - m) / error))

    def draw(self, m: Array, error: Array, rng: np.random.Generator) -> Array:
        return rng.normal(m, error)


class LaplaceLaw(Law):
    def log_density(self, y: Array, m: Array, error: Array) -> Array:
        return np.asarray(-math.sqrt(2) * abs(y - m) / error - np.log(math.sqrt(2) * error))

    def log_below(self, m: Array, error: Array) -> Array:
        z = math.sqrt(2) * (self.limit - m) / error
        return np.where(z < 0, z - math.log(2), np.log1p(-0.5 * np.exp(-abs(z))))

    def draw(self, m: Array, error: Array, rng: np.random.Generator) -> Array:
        return rng.laplace(m, error / math.sqrt(2))


class Student(Law):
    def _scale(self, error: Array) -> Array:
        return error * math.sqrt(1 - 2 / self.shape)

    def log_density(self, y: Array, m: Array, error: Array) -> Array:
        nu, scale = self.shape, self._scale(error)
        constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - 0.5 * math.log(nu * math.pi)
        tails = -(nu + 1) / 2 * np.log1p(((y - m) / scale) ** 2 / nu)
        return np.asarray(tails + (constant - np.log(scale)))

    def log_below(self, m: Array, error: Array) -> Array:
        chance = _special().stdtr(self.shape, (self.limit - m) / self._scale(error))
        return _logarithm(chance, self.log_density(np.array(self.limit), m, error) + np.log(error))

    def draw(self, m: Array, error: Array, rng: np.random.Generator) -> Array:
        return m + self._scale(error) * rng.standard_t(self.shape, m.shape)


class Lognormal(Law):
    is_positive = True

    def _of_logarithm(self, m: Array, error: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of ln y."""
        variance = np.log1p((error / m) ** 2 + self.relative**2)
        return np.log(m) - variance / 2, np.sqrt(variance)

    def log_density(self, y: Array, m: Array, error: Array) -> Array:
        return super().log_density(np.log(y), *self._of_logarithm(m, error)) - np.log(y)

    def log_below(self, m: Array, error: Array) -> Array:
        centre, width = self._of_logarithm(m, error)
        return np.asarray(_special().log_ndtr((math.log(self.limit) - centre) / width))

    def draw(self, m: Array, error: Array, rng: np.random.Generator) -> Array:
        return rng.lognormal(*self._of_logarithm(m, error))


class Gamma(Law):
    is_positive = True

    def _shapes(self, m: Array, error: Array) -> Array:
        return np.asarray(np.maximum(1 / ((error / m) ** 2 + self.relative**2), 1e-300))

    def log_density(self, y: Array, m: Array, error: Array) -> Array:
        k = self._shapes(m, error)
        return np.asarray(k * (np.log(k * y / m) - y / m) - _special().gammaln(k) - np.log(y))

    def log_below(self, m: Array, error: Array) -> Array:
        k, limit = self._shapes(m, error), np.array(self.limit)
        far_out = self.log_density(limit, m, error) + np.log(limit / k)
        return _logarithm(_special().gammainc(k, k * self.limit / m), far_out)

    def draw(self, m: Array, error: Array, rng: np.random.Generator) -> Array:
        k = self._shapes(m, error)
        return np.maximum(rng.gamma(k, m / k), np.finfo(float).tiny)


class Poisson(Law):
    is_count, takes_errors = True, False

    def variance(self, m: Array, squares: Array, error: Array) -> Array:
        return np.maximum(m, 0.0)

    def log_density(self, y: Array, m: Array, error: Array) -> Array:
        return np.asarray(y * np.log(m) - m - _special().gammaln(y + 1))

    def log_below(self, m: Array, error: Array) -> Array:
        most = np.floor(np.array(self.limit))
        return _logarithm(_special().pdtr(most, m), self.log_density(most, m, error))

    def draw(self, m: Array, error: Array, rng: np.random.Generator) -> Array:
        return np.asarray(rng.poisson(m), float)


class NegativeBinomial(Law):
    is_count, takes_errors = True, False

    def variance(self, m: Array, squares: Array, error: Array) -> Array:
        return np.maximum(m, 0.0) + squares / self.shape

    def log_density(self, y: Array, m: Array, error: Array) -> Array:
        k = self.shape
        ways = -_special().betaln(k, y + 1) - np.log(k + y)
        return np.asarray(ways + y * np.log(m / k) - (k + y) * np.log1p(m / k))

    def log_below(self, m: Array, error: Array) -> Array:
        k, most = self.shape, np.floor(np.array(self.limit))
        chance = _special().betainc(k, most + 1, k / (k + m))
        return _logarithm(chance, self.log_density(most, m, error))

    def draw(self, m: Array, error: Array, rng: np.random.Generator) -> Array:
        return np.asarray(rng.poisson(rng.gamma(self.shape, m / self.shape)), float)


class OfModel(Law):
    """Stands for the model's own, which does not go by a prediction."""

    takes_errors = False


def _logarithm(chance: Array, far_out: Array) -> Array:
    """Where the chance underflows, the leading term of its tail stands in."""
    return np.where(chance > 1e-300, np.log(chance), far_out)


#: By observations.error_kind.
LAWS: dict[str, type[Law]] = {
    "gaussian": Law,
    "laplace": LaplaceLaw,
    "student": Student,
    "lognormal": Lognormal,
    "gamma": Gamma,
    "poisson": Poisson,
    "negative-binomial": NegativeBinomial,
    "model": OfModel,
}
