"""A model's parameters that are estimated with its state: the tables ``[parameters.NAME]``.

A *table* of values has a row for each particle and a column for each parameter.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcpf.kernels.arrays import Array
from hpcpf.numerics.random import Stream
from hpcpf.options import option

#: Beyond this a logit rounds to its bound.
_FARTHEST = 30.0


@dataclass(frozen=True)
class Parameter:
    """Filters work on its *free* values: those after the transform."""

    mean: float = option(math.nan, "the mean of the members' first values, or of a prior")
    std: float = option(math.nan, "their standard deviation", above=0, maximum=1e100)
    minimum: float = option(-math.inf, "the lower bound", infinite=True)
    maximum: float = option(math.inf, "the upper bound", infinite=True)
    transform: str = option(
        "none",
        "the analysis works on values transformed in this way",
        choices=("none", "log", "logit"),
    )
    min_spread: float = option(
        0.02, "the least spread, as a fraction of the first spread", minimum=0, maximum=1
    )
    drift: float = option(
        0.0,
        "noise added to the parameter in each cycle, as a fraction of the first spread",
        minimum=0,
        maximum=1,
    )
    truth: float | None = option(None, "its true value in a twin, for a `command` model")

    def free(self, values: Array) -> Array:
        if self.transform == "none":
            return values
        above = np.log(values - self.minimum)
        return np.asarray(
            above if self.transform == "log" else above - np.log(self.maximum - values)
        )

    def bounded(self, free: Array) -> Array:
        """The inverse of `free`. A value beyond a bound is reflected in it."""
        low, high = self.minimum, self.maximum
        if self.transform == "log":
            top = math.log(high - low)
            values = low + np.exp(np.clip(np.minimum(free, top + (top - free)), -690, 690))
        elif self.transform == "logit":
            values = low + (high - low) / (1 + np.exp(-np.clip(free, -_FARTHEST, _FARTHEST)))
        else:
            values = np.where(free < low, low + (low - free), free)
        with np.errstate(invalid="ignore"):
            values = np.where(values > high, high - (values - high), values)
        return np.clip(values, np.nextafter(low, high), np.nextafter(high, low))

    @property
    def two_values(self) -> list[float]:
        """Likely ones, with which to try what it changes."""
        return list(map(float, self.bounded(np.array([[1, -0.5], [1, 0.5]]) @ self.free_law)))

    @property
    def free_law(self) -> tuple[float, float]:
        """The centre and the width of the Gaussian whose bounded values have `mean` and `std`."""
        if self.transform == "none":
            return self.mean, self.std
        if self.transform == "log":
            variance = math.log1p((self.std / (self.mean - self.minimum)) ** 2)
            return math.log(self.mean - self.minimum) - variance / 2, math.sqrt(variance)
        from scipy.optimize import least_squares

        nodes = np.linspace(-8, 8, 641)
        weights = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()

        def misfit(law: Array) -> Array:
            values = self.bounded(law[0] + math.exp(law[1]) * nodes)
            mean = weights @ values
            return np.array([mean - self.mean, math.sqrt(weights @ (values - mean) ** 2)]) - (
                0,
                self.std,
            )

        slope = 1 / (self.mean - self.minimum) + 1 / (self.maximum - self.mean)
        guess = float(self.free(np.array(self.mean))), math.log(min(self.std * slope, 2.0))
        centre, log_width = least_squares(lambda law: misfit(law) / self.std, guess).x
        return float(centre), math.exp(log_width)


class Parameters:
    """Those of one experiment, by their names in lower case. False if there are none."""

    def __init__(self, each: Mapping[str, Parameter]) -> None:
        self.each = dict(sorted(each.items()))
        laws = np.array([parameter.free_law for parameter in self.each.values()]).reshape(-1, 2)
        #: the first mean and spread of the free values
        self.centres, self.widths = laws.T
        self.minima, self.maxima = self.column("minimum"), self.column("maximum")
        self.has_bounds = bool(np.isfinite([self.minima, self.maxima]).any())
        self.has_transforms = any(each.transform != "none" for each in self.each.values())

    def __len__(self) -> int:
        return len(self.each)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Parameters) and self.each == other.each

    def column(self, key: str) -> Array:
        """Each parameter's value of this key."""
        return np.array([getattr(parameter, key) for parameter in self.each.values()], float)

    def named(self, row: Array) -> dict[str, float]:
        return dict(zip(self.each, row.tolist(), strict=True))

    def standardised(self, table: Array) -> Array:
        """The free values, which had the mean 0 and the spread 1 at first."""
        free = [p.free(values) for p, values in zip(self.each.values(), table.T, strict=True)]
        return np.asarray((np.column_stack(free) - self.centres) / self.widths)

    def restored(self, standardised: Array) -> Array:
        free = (self.centres + self.widths * standardised).T
        return np.column_stack(
            [p.bounded(values) for p, values in zip(self.each.values(), free, strict=True)]
        )

    def outside(self, standardised: Array) -> Array:
        """For each, the part of these values that `restored` reflects in a bound."""
        free, parts = (self.centres + self.widths * standardised).T, []
        for each, values in zip(self.each.values(), free, strict=True):
            low, high = each.minimum, each.maximum
            if each.transform != "none":
                low, high = -np.inf, math.log(high - low) if each.transform == "log" else np.inf
            parts.append(np.count_nonzero((values < low) | (values > high)) / len(values))
        return np.array(parts)

    def draw(self, seed: int, count: int) -> Array:
        """Each column has the Gaussian's quantiles in a random order, with its exact moments."""
        from scipy.special import ndtri

        quantiles = ndtri((np.arange(count) + 0.5) / count)
        quantiles /= quantiles.std(ddof=1) if count > 1 else 1.0
        orders = (Stream(seed, f"parameter {name}").generator() for name in self.each)
        return self.restored(np.column_stack([rng.permutation(quantiles) for rng in orders]))


class Variants:
    """Steps each row with a model of its own, which has that particle's parameters."""

    def __init__(self, models: Sequence[Any]) -> None:
        self.models = models
        self.dt, self.grid, self.initial_state = (
            models[0].dt,
            models[0].grid,
            models[0].initial_state,
        )

    def step(self, states: Array, time: float) -> None:
        for row, model in enumerate(self.models):
            model.step(states[row : row + 1], time)

    def leap(self, states: Array, steps: int) -> Array:
        return np.concatenate([m.leap(states[k : k + 1], steps) for k, m in enumerate(self.models)])
