"""Transforms that make a bounded or skewed variable more nearly Gaussian.

Arrays have a row for each element and a column for each member. An inverse is also given the
element's `prior` members in rising order, or their `essentials`.
"""

from abc import ABC, abstractmethod

import numpy as np

from hpcpf.geometry.layout import Bounds
from hpcpf.kernels.arrays import Array


class VariableTransform(ABC):
    @abstractmethod
    def forward(self, prior: Array, bounds: Bounds) -> Array: ...

    @abstractmethod
    def inverse(self, values: Array, bounds: Bounds, prior: Array) -> Array: ...

    def essentials(self, prior: Array, bounds: Bounds) -> Array:
        """Those of the sorted members that the inverse depends on."""
        return prior


class Stretch(VariableTransform):
    """A function that sends the bounds to infinity.

    A member on a bound or beyond is first put half as far inside as the nearest member that is
    inside. An analysis that does not get further in than that is on the bound again.
    """

    @abstractmethod
    def _of(self, values: Array, bounds: Bounds) -> Array: ...

    @abstractmethod
    def _back(self, values: Array, bounds: Bounds) -> Array: ...

    def _ceiling(self, bounds: Bounds) -> float:
        return bounds.maximum

    def forward(self, prior: Array, bounds: Bounds) -> Array:
        low, high = self._limits(prior, bounds)
        return self._of(np.clip(prior, low, high), bounds)

    def inverse(self, values: Array, bounds: Bounds, prior: Array) -> Array:
        back = self._back(values, bounds)
        low, high = (self._of(limit, bounds) for limit in self._limits(prior, bounds))
        back[(prior[:, :1] <= bounds.minimum) & (values <= low + 1e-9)] = bounds.minimum
        back[(prior[:, -1:] >= self._ceiling(bounds)) & (values >= high - 1e-9)] = bounds.maximum
        return back

    def essentials(self, prior: Array, bounds: Bounds) -> Array:
        """The first and the last, and the first and the last of those inside the bounds."""
        inside, last = (
            (prior > bounds.minimum) & (prior < self._ceiling(bounds)),
            prior.shape[1] - 1,
        )
        inner = np.column_stack([inside.argmax(axis=1), last - inside[:, ::-1].argmax(axis=1)])
        return np.hstack([prior[:, :1], np.take_along_axis(prior, inner, 1), prior[:, -1:]])

    def _limits(self, prior: Array, bounds: Bounds) -> tuple[Array, Array]:
        """If no member is inside, a millionth of the range or of the unit stands in."""
        first, last = bounds.minimum, self._ceiling(bounds)
        inside = (prior > first) & (prior < last)
        tiny = 1e-6 * (last - first if last < np.inf else max(1.0, abs(first)))
        some = inside.any(axis=1, keepdims=True)
        least = np.where(inside, prior, np.inf).min(axis=1, keepdims=True)
        most = np.where(inside, prior, -np.inf).max(axis=1, keepdims=True)
        low = np.maximum(
            np.where(some, (first + least) / 2, first + tiny), np.nextafter(first, last)
        )
        with np.errstate(invalid="ignore"):
            high = np.where(some, (last + most) / 2, last - tiny)
        return low, np.minimum(high, np.nextafter(last, first))


class Log(Stretch):
    """ln(x − minimum)."""

    def _ceiling(self, bounds: Bounds) -> float:
        return np.inf

    def _of(self, values: Array, bounds: Bounds) -> Array:
        return np.log(values - bounds.minimum)

    def _back(self, values: Array, bounds: Bounds) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(bounds.minimum + np.exp(values))


class Logit(Stretch):
    """ln((x − minimum) / (maximum − x))."""

    def _of(self, values: Array, bounds: Bounds) -> Array:
        return np.asarray(np.log(values - bounds.minimum) - np.log(bounds.maximum - values))

    def _back(self, values: Array, bounds: Bounds) -> Array:
        from scipy.special import expit

        return np.asarray(bounds.minimum + (bounds.maximum - bounds.minimum) * expit(values))


class Quantile(VariableTransform):
    """Gaussian anamorphosis: the k-th of N members goes to the normal quantile (k − ½)/N.

    The inverse is linear between the members. Beyond them it goes on with their standard deviation
    as its slope, and stops at the bounds.
    """

    def forward(self, prior: Array, bounds: Bounds) -> Array:
        from scipy.stats import rankdata

        count = prior.shape[1]
        ranks = rankdata(prior, axis=1) - 1 if len(prior) else prior
        return np.asarray(np.interp(ranks, np.arange(count), _knots(count)))

    def inverse(self, values: Array, bounds: Bounds, prior: Array) -> Array:
        count = prior.shape[1]
        knots = _knots(count)
        rank = np.interp(np.nan_to_num(values), knots, np.arange(count))
        lower = rank.astype(np.int64)
        a, b = (np.take_along_axis(prior, np.minimum(k, count - 1), 1) for k in (lower, lower + 1))
        beyond = values - np.clip(values, knots[0], knots[-1])
        back = a + (rank - lower) * (b - a) + beyond * prior.std(axis=1, keepdims=True)
        return np.clip(back, np.minimum(bounds.minimum, a), np.maximum(bounds.maximum, b))


def _knots(count: int) -> Array:
    from scipy.special import ndtri

    return np.asarray(ndtri((np.arange(count) + 0.5) / count))


TRANSFORMS: dict[str, VariableTransform] = {"log": Log(), "logit": Logit(), "quantile": Quantile()}
