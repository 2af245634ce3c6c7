"""Someone's own observation operator."""

import warnings
from bisect import bisect_left
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcpf.errors import InputError, PluginErrors, RunError
from hpcpf.kernels.arrays import Array
from hpcpf.observations.network import Network
from hpcpf.observations.operators import Operator
from hpcpf.observations.points import Points


class ObservationOperator:
    """What observations measure. Define `apply` or `predict`; options are as for a model."""

    def apply(self, values: Array) -> Array:
        """The observed quantity, element by element, from the state's values at the observations.

        A method `derivative` of the same form may go with it. Else differences stand in.
        """
        raise NotImplementedError

    def predict(self, states: Array, points: Points) -> Array:
        """From whole states, a row each, to a row of predictions each."""
        raise NotImplementedError


def adapt_operator(inner: Any, file: str) -> Operator:
    name = type(inner).__name__
    labelled_errors = PluginErrors(f"the operator {name}", file)

    def defines(method: str) -> bool:
        return getattr(type(inner), method, None) not in (
            None,
            getattr(ObservationOperator, method, None),
        )

    def call(method: str, shape: tuple[int, ...], values: Array, *more: Any) -> Array:
        if 0 in shape:
            return np.empty(shape)
        with labelled_errors:
            result = np.array(getattr(inner, method)(values.copy(), *more), float, order="C")
        if result.shape != shape:
            raise RunError(f"{name}.{method} must return the shape {shape}, not {result.shape}.")
        if not np.isfinite(result).all() and np.isfinite(values).all():
            raise RunError(f"{name}.{method} gave NaN or infinity. Make it cope with any state.")
        return result

    def pointwise(method: str) -> Callable[[Array], Array]:
        return lambda values: call(method, values.shape, values)

    def sample(states: Array, network: Network) -> Array:
        return call("predict", (len(states), network.size), states, Points(network))

    def lenient(values: Array) -> Array:
        with labelled_errors, warnings.catch_warnings(action="ignore"):
            return _where_defined(inner.apply, values)

    if defines("apply") == defines("predict"):
        raise InputError(f"the operator {name} needs one method, either `apply` or `predict`.")
    if defines("predict"):
        return Operator(lambda predicted: predicted, sample=sample)
    function = pointwise("apply")
    slope = pointwise("derivative") if defines("derivative") else _slope(function)
    return Operator(function, slope, lenient=lenient)


def _where_defined(apply: Callable[[Array], Array], values: Array) -> Array:
    """NaN at the values on which `apply` raises an error. Its domain counts as one interval."""

    def attempt(some: Array) -> Array | None:
        try:
            return np.array(apply(some.copy()), float).reshape(some.shape)
        except (ArithmeticError, AssertionError, ValueError):
            return None

    if (whole := attempt(values)) is not None:
        return whole
    ordered, out = np.unique(values), np.full(values.shape, np.nan)

    def takes(k: int) -> bool:
        return attempt(ordered[None, k : k + 1]) is not None

    middle_first = np.argsort(abs(np.arange(len(ordered)) - len(ordered) / 2))
    if (inside := next(filter(takes, middle_first), None)) is not None:
        low = bisect_left(range(inside), True, key=takes)
        high = bisect_left(range(len(ordered)), True, inside, key=lambda k: not takes(k))
        taken = (values >= ordered[low]) & (values <= ordered[high - 1])
        out[taken] = apply(values[taken][None])[0]
    return out


def _slope(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    def derivative(values: Array) -> Array:
        step = 1e-6 * (abs(values) + 1e-3)
        return np.asarray((function(values + step) - function(values - step)) / (2 * step))

    return derivative
