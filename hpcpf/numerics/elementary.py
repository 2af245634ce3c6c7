"""Logarithm, exponential and sums for use inside kernels, where the C library's stay scalar.

The functions are good to a few units in the last place.
"""

import math

import numpy as np

from hpcpf.numerics.arrays import Array
from hpcpf.numerics.compiled import inline, reduction

_u64 = np.uint64
_MANTISSA = _u64((1 << 52) - 1)
_ONE = np.float64(1).view(_u64)
_ROOT_HALF = np.float64(math.sqrt(0.5)).view(_u64)
# Taylor coefficients, highest first, enough for double precision on the reduced ranges.
_ATANH = tuple(1 / (2 * k + 1) for k in reversed(range(10)))
_EXP = tuple(1 / math.factorial(k) for k in reversed(range(14)))
# log 2 in two parts, the first so short that its multiples are exact.
_LOG2_HIGH, _LOG2_LOW = 0.693145751953125, 1.4286068203094173e-06


@inline
def series(coefficients: tuple[float, ...], x: float) -> float:
    total = 0.0
    for k in range(len(coefficients)):
        total = total * x + coefficients[k]
    return total


@inline
def log(x: float) -> float:
    """For positive x = m 2^e with √½ ≤ m < √2: e log 2 + 2 atanh((m − 1)/(m + 1))."""
    bits = np.float64(x).view(_u64) + (_ONE - _ROOT_HALF)
    exponent = float(np.int32(bits >> _u64(52))) - 1023.0
    mantissa = float(_u64((bits & _MANTISSA) + _ROOT_HALF).view(np.float64))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent * math.log(2.0) + 2.0 * s * series(_ATANH, s * s)


@inline
def exp(x: float) -> float:
    """For x below 700. Below −300 it stays at e⁻³⁰⁰, whose square is still a normal number."""
    x = x if x > -300.0 else -300.0
    k = np.floor(x * (1 / math.log(2.0)) + 0.5)
    power = _u64(_u64(np.int32(k) + 1023) << _u64(52)).view(np.float64)
    return float(power) * series(_EXP, x - k * _LOG2_HIGH - k * _LOG2_LOW)


@reduction
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(a.size):
        total += np.float64(a[i]) * b[i]
    return total


@reduction
def total(a: Array) -> float:
    result = 0.0
    for i in range(a.size):
        result += a[i]
    return result


@inline
def largest(a: Array) -> float:
    result = a[0]
    for i in range(1, a.size):
        result = a[i] if a[i] > result else result
    return float(result)


@inline
def add_multiple(target: Array, factor: float, source: Array) -> None:
    for i in range(target.size):
        target[i] += factor * source[i]


@reduction
def moments(values: Array, weights: Array) -> tuple[float, float]:
    """The mean, and the mean square about it, for normalised weights."""
    mean = squares = 0.0
    for i in range(len(values)):
        mean += weights[i] * values[i]
    for i in range(len(values)):
        squares += weights[i] * (values[i] - mean) ** 2
    return mean, squares
