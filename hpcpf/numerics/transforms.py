"""Transforms that make a bounded or skewed variable more nearly Gaussian.

Arrays have a row for each element and a column for each member. An inverse is also given the
element's `prior` members, or their `essentials`.
"""

from abc import ABC, abstractmethod

import numpy as np

from hpcpf.geometry.layout import Bounds
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import inline, kernel

#: A transformed value counts as a bound's own if it is no further inside than this.
_ROUNDING = 1e-9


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

    def _ends(self, bounds: Bounds) -> tuple[float, float]:
        return float(bounds.minimum), float(self._ceiling(bounds))

    def forward(self, prior: Array, bounds: Bounds) -> Array:
        prior = np.ascontiguousarray(prior)
        return self._of(_clipped(prior, _limits(prior, *self._ends(bounds))), bounds)

    def inverse(self, values: Array, bounds: Bounds, prior: Array) -> Array:
        back, (first, last) = self._back(values, bounds), self._ends(bounds)
        if ((prior <= first) | (prior >= last)).any():
            prior = np.ascontiguousarray(prior)
            with np.errstate(over="ignore"):
                limits = self._of(_limits(prior, first, last), bounds)
            _put_on_bounds(back, values, prior, limits, first, last)
        return back

    def essentials(self, prior: Array, bounds: Bounds) -> Array:
        """The first and the last, and the first and the last of those inside the bounds."""
        inside, last = (
            (prior > bounds.minimum) & (prior < self._ceiling(bounds)),
            prior.shape[1] - 1,
        )
        inner = np.column_stack([inside.argmax(axis=1), last - inside[:, ::-1].argmax(axis=1)])
        return np.hstack([prior[:, :1], np.take_along_axis(prior, inner, 1), prior[:, -1:]])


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
        count = prior.shape[1]
        by_halves = np.interp(np.arange(2 * count - 1) / 2, np.arange(count), _knots(count))
        return _by_rank(np.ascontiguousarray(prior), _sorted(prior), by_halves)

    def inverse(self, values: Array, bounds: Bounds, prior: Array) -> Array:
        knots, ends = _knots(prior.shape[1]), (float(bounds.minimum), float(bounds.maximum))
        return _between(np.ascontiguousarray(values), _sorted(prior), knots, *ends)


def _sorted(prior: Array) -> Array:
    return np.ascontiguousarray(np.sort(prior, axis=1))


def _knots(count: int) -> Array:
    from scipy.special import ndtri

    return np.asarray(ndtri((np.arange(count) + 0.5) / count))


@kernel
def _limits(prior: Array, first: float, last: float) -> Array:
    """For each element, where members on the lower and on the upper bound are put.

    If no member is inside, a millionth of the range or of the unit stands in.
    """
    limits = np.empty((len(prior), 2))
    tiny = 1e-6 * (last - first if last < np.inf else max(1.0, abs(first)))
    lowest, highest = np.nextafter(first, last), np.nextafter(last, first)
    for row in range(len(prior)):
        least, most = np.inf, -np.inf
        for k in range(prior.shape[1]):
            value = prior[row, k]
            if first < value < last:
                least, most = min(least, value), max(most, value)
        some = least <= most
        limits[row, 0] = max((first + least) / 2 if some else first + tiny, lowest)
        limits[row, 1] = min((last + most) / 2 if some else last - tiny, highest)
    return limits


@kernel
def _clipped(prior: Array, limits: Array) -> Array:
    values = np.empty_like(prior)
    for row in range(len(prior)):
        low, high = limits[row, 0], limits[row, 1]
        for k in range(prior.shape[1]):
            value = low if prior[row, k] < low else prior[row, k]
            values[row, k] = high if value > high else value
    return values


@kernel
def _put_on_bounds(
    back: Array, values: Array, prior: Array, limits: Array, first: float, last: float
) -> None:
    """Where the prior had a member on a bound, and `values` are not inside the `limits`."""
    for row in range(len(values)):
        on_first = on_last = False
        for k in range(prior.shape[1]):
            on_first |= prior[row, k] <= first
            on_last |= prior[row, k] >= last
        for k in range(values.shape[1] if on_first or on_last else 0):
            if on_first and values[row, k] <= limits[row, 0] + _ROUNDING:
                back[row, k] = first
            if on_last and values[row, k] >= limits[row, 1] - _ROUNDING:
                back[row, k] = last


@inline
def _count_below(rising: Array, row: int, value: float, or_equal: bool) -> int:
    """A binary search of one row, without branches, which would be guessed wrong half the time."""
    start, length = 0, rising.shape[1]
    while length > 1:
        half = length // 2
        middle = rising[row, np.uint64(start + half - 1)]
        start += half * ((middle <= value) if or_equal else (middle < value))
        length -= half
    middle = rising[row, np.uint64(start)]
    return int(start + ((middle <= value) if or_equal else (middle < value)))


@kernel
def _by_rank(prior: Array, rising: Array, by_halves: Array) -> Array:
    """Equal members share the mean of their ranks. A row with a NaN has no ranks."""
    values, count = np.empty_like(prior), prior.shape[1]
    for row in range(len(prior)):
        if np.isnan(rising[row, count - 1]):
            values[row] = np.nan
            continue
        tied = False
        for k in range(1, count):
            tied |= rising[row, k] == rising[row, k - 1]
        for k in range(count):
            first = _count_below(rising, row, prior[row, k], False)
            last = _count_below(rising, row, prior[row, k], True) - 1 if tied else first
            values[row, k] = by_halves[np.uint64(first + last)]
    return values


@kernel
def _between(values: Array, rising: Array, knots: Array, minimum: float, maximum: float) -> Array:
    """The inverse of `_by_rank`."""
    back, count, table = np.empty_like(values), len(knots), knots.reshape(1, -1)
    slopes = np.zeros(count)
    slopes[:-1] = 1 / (knots[1:] - knots[:-1])
    for row in range(len(values)):
        mean = squares = 0.0
        for k in range(count):
            mean += rising[row, k]
        mean /= count
        for k in range(count):
            squares += (rising[row, k] - mean) ** 2
        spread = np.sqrt(squares / count)
        for k in range(values.shape[1]):
            value = values[row, k]
            within = min(max(value, knots[0]), knots[count - 1])
            lower = max(_count_below(table, 0, within, True) - 1, 0)
            a, b = rising[row, lower], rising[row, min(lower + 1, count - 1)]
            value = (
                a + (within - knots[lower]) * slopes[lower] * (b - a) + (value - within) * spread
            )
            low, high = min(minimum, a), max(maximum, b)
            back[row, k] = low if value < low else high if value > high else value
    return back


TRANSFORMS: dict[str, VariableTransform] = {"log": Log(), "logit": Logit(), "quantile": Quantile()}
