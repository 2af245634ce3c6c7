"""Logarithm, exponential, sums and products for kernels, where the C library's stay scalar.

The functions are good to a few units in the last place.
"""

import math

import numpy as np

from hpcpf.kernels import lanes
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import inline, kernel, reduction
from hpcpf.kernels.lanes import Lanes

_u64 = np.uint64
_MANTISSA = _u64((1 << 52) - 1)
_ONE = np.float64(1).view(_u64)
_ROOT_HALF = np.float64(math.sqrt(0.5)).view(_u64)
#: The bits of 2⁵², whose last place is 1.
_WHOLE = np.float64(2**52).view(_u64)
# Taylor coefficients, highest first, enough for double precision on the reduced ranges.
_ATANH = tuple(1 / (2 * k + 1) for k in reversed(range(10)))
_EXP = tuple(1 / math.factorial(k) for k in reversed(range(14)))
# log 2 in two parts, the first so short that its multiples are exact.
_LOG2_HIGH, _LOG2_LOW = 0.693145751953125, 1.4286068203094173e-06


@inline
def series(coefficients: tuple[float, ...], x: float) -> float:
    total = coefficients[0]
    for k in range(1, len(coefficients)):
        total = total * x + coefficients[k]
    return total


@inline
def log(x: float) -> float:
    """For positive x = 2^e m with √½ ≤ m < √2, it is e log 2 + 2 atanh s, s = (m − 1)/(m + 1)."""
    bits = np.float64(x).view(_u64) + (_ONE - _ROOT_HALF)
    exponent = float(np.int32(bits >> _u64(52))) - 1023.0
    f = float(_u64((bits & _MANTISSA) + _ROOT_HALF).view(np.float64)) - 1.0
    s = f / (f + 2.0)
    return exponent * math.log(2.0) + 2.0 * s * series(_ATANH, s * s)


@inline
def binary_parts_of_lanes(x: Lanes) -> tuple[Lanes, Lanes]:
    """The e and s of `log`, for a vector of float64."""
    bits = lanes.reinterpret(x) + (_ONE - _ROOT_HALF)
    exponent = lanes.reinterpret(bits >> 52 | _WHOLE) - (2.0**52 + 1023)
    f = lanes.reinterpret((bits & _MANTISSA) + _ROOT_HALF) - 1.0
    return exponent, f / (f + 2.0)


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


@inline
def padded_width(columns: int) -> int:
    """How long the rows of `multiply`'s right factor must be."""
    return (columns + 15) // 16 * 16


@kernel
def multiply(a: Array, b: Array, out: Array) -> None:
    """out = a b, for the leading rows of a `b` whose rows have `padded_width`.

    Every entry is summed in order, so a row's bits do not depend on the others. Four rows by
    two or three registers are summed at once, which for small matrices beats BLAS and its packing.
    """
    (rows, columns), w = out.shape, lanes.register_width(b)
    for chunk in range(0, rows, 64):
        j = 0
        while j < columns:
            wide = columns - j > 4 * w or 2 * w < columns - j <= 3 * w
            for i in range(chunk, min(chunk + 64, rows), 4):
                if wide:
                    _multiply_block(a, b, out, i, j, True)
                else:
                    _multiply_block(a, b, out, i, j, False)
            j += 3 * w if wide else 2 * w


@inline
def _multiply_block(a: Array, b: Array, out: Array, i: int, j: int, wide: bool) -> None:
    columns, stride, last, w = out.shape[1], b.shape[1], len(out) - 1, lanes.register_width(b)
    i0, i1, i2, i3 = _u64(i), _u64(min(i + 1, last)), _u64(min(i + 2, last)), _u64(min(i + 3, last))
    p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = r0 = r1 = r2 = r3 = lanes.zero_register(b)
    for k in range(a.shape[1]):
        at = k * stride + j
        x, y = lanes.load_register(b, at), lanes.load_register(b, at + w)
        z = lanes.load_register(b, at + 2 * w) if wide else x
        p0, q0, r0 = p0 + a[i0, k] * x, q0 + a[i0, k] * y, r0 + a[i0, k] * z
        p1, q1, r1 = p1 + a[i1, k] * x, q1 + a[i1, k] * y, r1 + a[i1, k] * z
        p2, q2, r2 = p2 + a[i2, k] * x, q2 + a[i2, k] * y, r2 + a[i2, k] * z
        p3, q3, r3 = p3 + a[i3, k] * x, q3 + a[i3, k] * y, r3 + a[i3, k] * z
    _store_row(out, np.int64(i0) * columns + j, columns - j, wide, p0, q0, r0)
    _store_row(out, np.int64(i1) * columns + j, columns - j, wide, p1, q1, r1)
    _store_row(out, np.int64(i2) * columns + j, columns - j, wide, p2, q2, r2)
    _store_row(out, np.int64(i3) * columns + j, columns - j, wide, p3, q3, r3)


@inline
def _store_row(out: Array, at: int, left: int, wide: bool, p: Lanes, q: Lanes, r: Lanes) -> None:
    w = lanes.register_width(out)
    lanes.store(out, at, p, left)
    lanes.store(out, at + w, q, left - w)
    if wide:
        lanes.store(out, at + 2 * w, r, left - 2 * w)
