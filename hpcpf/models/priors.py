"""What a fit estimates: the tables ``[parameters.NAME]``, and their priors.

A fit moves *free* values, which have no bounds, and under the prior have a median of 0 and a spread
of about 1. A vector of them has one for each parameter, or for each of its places.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.elementary import exp
from hpcpf.models.parameters import Parameter
from hpcpf.options import option

#: Beyond this a logit rounds to its bound.
_FARTHEST = 30.0
#: The chances below one standard deviation either way, and below the middle.
_MARKS = np.array([0.158655, 0.5, 0.841345])


@dataclass(frozen=True)
class Prior(Parameter):
    distribution: str = option(
        "normal",
        "for a fit, the prior: `normal` or `lognormal` with the `mean` and `std`, cut off at the "
        "bounds; or `uniform` or `log-uniform` between them",
        choices=("normal", "uniform", "lognormal", "log-uniform"),
    )
    start: tuple[float, ...] = option(
        (), "where `pmmh` and `if2` start: a number, or one for each place. By default it is drawn"
    )
    per_place: bool = option(False, "for a fit: it has a value at each of the model's places")
    initial_only: bool = option(False, "for a fit: it sets the first state, and nothing later")
    walk: float = option(
        1.0, "a factor on the noise that `if2` gives this parameter", above=0, maximum=100
    )

    @property
    def is_flat(self) -> bool:
        return self.distribution.endswith("uniform")

    def quantile(self, chances: Array) -> Array:
        from scipy.special import ndtr, ndtri

        low, high = self._scaled(np.array([self.minimum, self.maximum]))
        if self.is_flat:
            scaled = low + chances * (high - low)
        else:
            centre, width = self._gaussian
            below, above = ndtr((np.array([low, high]) - centre) / width)
            scaled = centre + width * ndtri(below + chances * (above - below))
        return np.asarray(np.exp(scaled) if self._is_logarithmic else scaled)

    def log_density(self, values: Array) -> Array:
        """Up to a constant."""
        scaled = self._scaled(values)
        density = -scaled if self._is_logarithmic else np.zeros(values.shape)
        if not self.is_flat:
            density -= 0.5 * ((scaled - self._gaussian[0]) / self._gaussian[1]) ** 2
        return density

    @property
    def _is_logarithmic(self) -> bool:
        return self.distribution.startswith("log")

    @property
    def _gaussian(self) -> tuple[float, float]:
        if not self._is_logarithmic:
            return self.mean, self.std
        variance = math.log1p((self.std / self.mean) ** 2)
        return math.log(self.mean) - variance / 2, math.sqrt(variance)

    @np.errstate(divide="ignore")
    def _scaled(self, values: Array) -> Array:
        return np.log(values) if self._is_logarithmic else values


class Unknowns:
    """Those of one fit. Methods take vectors along the last axis.

    A value between two bounds has its logit as its free value. A search would get stuck out where
    that is flat. So if they `reflect`, such a value keeps its prior's own scale, and a free value
    that passes a bound is reflected in it.
    """

    def __init__(self, priors: Mapping[str, Prior], places: int, reflect: bool = False) -> None:
        self.priors = dict(sorted(priors.items()))
        counts = [places if prior.per_place else 1 for prior in self.priors.values()]
        ends = np.cumsum([0, *counts]).tolist()
        self.columns = dict(zip(self.priors, map(slice, ends[:-1], ends[1:]), strict=True))
        #: the name and the prior of each of a vector's values
        self.names = [name for name, n in zip(self.priors, counts, strict=True) for _ in range(n)]
        self.each = [self.priors[name] for name in self.names]
        self.minima = np.array([prior.minimum for prior in self.each])
        self.maxima = np.array([prior.maximum for prior in self.each])
        #: the bounds that a logit or a logarithm takes away
        self._lows, self._highs = np.array(
            [_removed(prior, reflect) for prior in self.each]
        ).T.copy()
        low, self._centres, high = self._unbounded(self._quantiles(_MARKS[:, None]))
        self._widths = (high - low) / 2
        #: the least and the greatest free values
        self.limits = np.array(
            [
                np.where(self.minima == self._lows, -np.inf, self.free(self.minima)),
                np.where(self.maxima == self._highs, np.inf, self.free(self.maxima)),
            ]
        )

    def __len__(self) -> int:
        return len(self.names)

    def values(self, free: Array) -> Array:
        rows = np.array(free.reshape(-1, len(self)).T, order="C")
        return self.values_by_row(rows).T.reshape(free.shape)

    def values_by_row(self, free: Array) -> Array:
        """The same for vectors along the first of two axes, which it reflects in place."""
        return _bounded(free, self.limits, self._centres, self._widths, self._lows, self._highs)

    def free(self, values: Array) -> Array:
        return np.asarray((self._unbounded(values) - self._centres) / self._widths)

    def log_prior(self, free: Array) -> Array:
        """The density of the free values, up to a constant."""
        values, unbounded = self.values(free), self._centres + self._widths * free
        has_low, has_high = np.isfinite(self._lows), np.isfinite(self._highs)
        slopes = np.where(
            has_low & has_high, -np.logaddexp(0, unbounded) - np.logaddexp(0, -unbounded), 0.0
        )
        slopes += unbounded * (has_low ^ has_high) * np.where(has_low, 1, -1)
        densities = (prior.log_density(values[..., k]) for k, prior in enumerate(self.each))
        return np.asarray(slopes.sum(axis=-1) + sum(densities))

    @property
    def log_prior_constant(self) -> float:
        """What `log_prior` lacks. The density at the medians comes from nearby quantiles."""
        chance = 1e-3
        below, above = self.free(self._quantiles(np.array([[1 - chance], [1 + chance]]) / 2))
        return float(np.log(chance / (above - below)).sum() - self.log_prior(np.zeros(len(self))))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Free values from the prior."""
        return self.free(self._quantiles(rng.random((count, len(self))).clip(1e-12, 1 - 1e-12)))

    def starts(self, rng: np.random.Generator, count: int) -> Array:
        """The same, but for those that are told where to start."""
        values = self.values(self.draw(rng, count))
        for name, prior in self.priors.items():
            if prior.start:
                values[:, self.columns[name]] = prior.start
        return self.free(values)

    def named(self, vectors: Array) -> dict[str, Array]:
        """A parameter that is `per_place` keeps the last axis."""
        return {
            name: vectors[..., own if self.priors[name].per_place else own.start]
            for name, own in self.columns.items()
        }

    def in_words(self, free: Array) -> str:
        named = list(self.named(self.values(free)).items())[:8]
        return ", ".join(f"{name} = {np.mean(value):.4g}" for name, value in named)

    def _quantiles(self, chances: Array) -> Array:
        chances = np.broadcast_to(chances, (len(chances), len(self)))
        return np.column_stack([prior.quantile(chances[:, k]) for k, prior in enumerate(self.each)])

    @np.errstate(all="ignore")
    def _unbounded(self, values: Array) -> Array:
        """A logit between two bounds, and a logarithm beside one."""
        has_low, has_high = np.isfinite(self._lows), np.isfinite(self._highs)
        above = np.log(np.where(has_low, values - self._lows, 1.0).clip(1e-300))
        below = np.log(np.where(has_high, self._highs - values, 1.0).clip(1e-300))
        return np.where(has_low | has_high, above - below, values)


def reflected(free: Array, limits: Array) -> Array:
    """Within `Unknowns.limits`."""
    free = np.where(free < limits[0], 2 * limits[0] - free, free)
    return np.where(free > limits[1], 2 * limits[1] - free, free).clip(*limits)


def _removed(prior: Prior, reflect: bool) -> tuple[float, float]:
    low, high = prior.minimum, prior.maximum
    if not (reflect and math.isfinite(high - low)) or prior.transform == "logit":
        return low, high
    if prior.distribution.startswith("log"):
        return 0.0, math.inf
    return low if prior.transform == "log" else -math.inf, math.inf


@kernel
def _bounded(
    free: Array, limits: Array, centres: Array, widths: Array, minima: Array, maxima: Array
) -> Array:
    values = np.empty(free.shape)
    for k in range(len(free)):
        given, row, low, high = free[k], values[k], minima[k], maxima[k]
        centre, width, least, most = centres[k], widths[k], limits[0, k], limits[1, k]
        for i in range(len(row) if least > -np.inf or most < np.inf else 0):
            above = max(given[i], 2 * least - given[i])
            given[i] = max(min(above, 2 * most - above), least)
        if low > -np.inf and high < np.inf:
            for i in range(len(row)):
                logit = min(max(centre + width * given[i], -_FARTHEST), _FARTHEST)
                row[i] = low + (high - low) / (1 + exp(-logit))
        elif low > -np.inf or high < np.inf:
            bound, sign = (low, 1.0) if low > -np.inf else (high, -1.0)
            for i in range(len(row)):
                row[i] = bound + sign * exp(min(sign * (centre + width * given[i]), 300.0))
        else:
            for i in range(len(row)):
                row[i] = centre + width * given[i]
    return values
