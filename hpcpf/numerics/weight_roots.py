"""The symmetric root of M = diag w − w wᵀ, applied to rows in time linear in N.

M^½ is M times a rational function of M. With r = w/(w + s), M (M + s)⁻¹ = diag r − r rᵀ/Σr. The
eigenvalues of M that are not zero lie between the least weight and 1, which picks a site's rule.
"""

import math

import numpy as np

from hpcpf.kernels import lanes
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import inline, kernel
from hpcpf.kernels.elementary import dot
from hpcpf.numerics.rational import RULES

_ROOT = RULES[-0.5]
_RANGES = _ROOT.ranges.repeat(np.diff(_ROOT.bounds))
#: The same rules, for λ from the inverse of their range to 1.
_BELOW_ONE = _ROOT._replace(
    shifts=_ROOT.shifts / _RANGES, coefficients=_ROOT.coefficients / np.sqrt(_RANGES)
)


def times_weight_root(weights: Array, rows: Array) -> Array:
    """rows[s] · M^½, with w = weights[s]."""
    return _times_root(weights, np.ascontiguousarray(rows), 0.0, 1.0, *_BELOW_ONE)


def with_weighted_moments(weights: Array, rows: Array) -> Array:
    """rows[s] · (w 1ᵀ + √N M^½), whose plain mean and covariance are the weighted ones."""
    scale = math.sqrt(weights.shape[1])
    return _times_root(weights, np.ascontiguousarray(rows), 1.0, scale, *_BELOW_ONE)


@kernel
def _times_root(
    weights: Array,
    rows: Array,
    of_mean: float,
    of_root: float,
    ranges: Array,
    bounds: Indices,
    shifts: Array,
    coefficients: Array,
) -> Array:
    count, most = weights.shape[1], bounds[-1] - bounds[-2]
    width, out = (count + 7) // 8 * 8, np.empty_like(rows)
    w, x, result = np.zeros(width), np.zeros(width), np.empty(width)
    ratios, sums, work = np.empty(most * width), np.empty(most), np.empty(most // 4 * width)
    for site in range(len(weights)):
        least, rule = 1.0, 0
        for i in range(count):
            w[i] = weights[site, i]
            least = min(least, w[i])
        while rule < len(ranges) - 1 and least * ranges[rule] < 1.0:
            rule += 1
        first, last = bounds[rule], bounds[rule + 1]
        _find_ratios(w, shifts[first:last], work, ratios, sums)
        for k in range(rows.shape[1]):
            for i in range(count):
                x[i] = rows[site, k, i]
            mean = dot(w, x)
            for i in range(0, width, 8):
                lanes.store(x, i, lanes.load(x, i) - mean, 8)
            _add_terms(x, ratios, sums, coefficients[first:last], result)
            for i in range(count):
                out[site, k, i] = of_mean * mean + of_root * result[i]
            x[count:] = 0.0
    return out


@inline
def _find_ratios(w: Array, shifts: Array, work: Array, ratios: Array, sums: Array) -> None:
    """Each shift's r and 1/Σr. Four shifts share a division, which is the slowest step."""
    width = len(w)
    for q in range(0, len(shifts), 4):
        s0, s1, s2, s3 = shifts[q], shifts[q + 1], shifts[q + 2], shifts[q + 3]
        for i in range(0, width, 8):
            v = lanes.load(w, i)
            lanes.store(work, q // 4 * width + i, ((v + s0) * (v + s1)) * ((v + s2) * (v + s3)), 8)
    for i in range(len(shifts) // 4 * width):
        work[i] = 1.0 / work[i]
    for q in range(0, len(shifts), 4):
        s0, s1, s2, s3 = shifts[q], shifts[q + 1], shifts[q + 2], shifts[q + 3]
        t0 = t1 = t2 = t3 = lanes.zeros(w)
        for i in range(0, width, 8):
            v, at = lanes.load(w, i), q * width + 4 * i
            a, b, c, d, common = (
                v + s0,
                v + s1,
                v + s2,
                v + s3,
                lanes.load(work, q // 4 * width + i),
            )
            low, high = v * common * (c * d), v * common * (a * b)
            r0, r1, r2, r3 = low * b, low * a, high * d, high * c
            lanes.store(ratios, at, r0, 8)
            lanes.store(ratios, at + 8, r1, 8)
            lanes.store(ratios, at + 16, r2, 8)
            lanes.store(ratios, at + 24, r3, 8)
            t0, t1, t2, t3 = t0 + r0, t1 + r1, t2 + r2, t3 + r3
        sums[q], sums[q + 1] = lanes.total(t0), lanes.total(t1)
        sums[q + 2], sums[q + 3] = lanes.total(t2), lanes.total(t3)
    for q in range(len(shifts)):
        sums[q] = 1.0 / sums[q]


@inline
def _add_terms(x: Array, ratios: Array, sums: Array, coefficients: Array, out: Array) -> None:
    """Σ c r (x − r·x/Σr), four terms at a time."""
    width = len(x)
    out[:] = 0.0
    for q in range(0, len(coefficients), 4):
        t0 = t1 = t2 = t3 = lanes.zeros(x)
        for i in range(0, width, 8):
            v, at = lanes.load(x, i), q * width + 4 * i
            t0, t1 = t0 + v * lanes.load(ratios, at), t1 + v * lanes.load(ratios, at + 8)
            t2, t3 = t2 + v * lanes.load(ratios, at + 16), t3 + v * lanes.load(ratios, at + 24)
        c0, c1 = coefficients[q], coefficients[q + 1]
        c2, c3 = coefficients[q + 2], coefficients[q + 3]
        m0, m1 = c0 * sums[q] * lanes.total(t0), c1 * sums[q + 1] * lanes.total(t1)
        m2, m3 = c2 * sums[q + 2] * lanes.total(t2), c3 * sums[q + 3] * lanes.total(t3)
        for i in range(0, width, 8):
            v, at = lanes.load(x, i), q * width + 4 * i
            low = (c0 * v - m0) * lanes.load(ratios, at) + lanes.load(out, i)
            low = (c1 * v - m1) * lanes.load(ratios, at + 8) + low
            high = (c2 * v - m2) * lanes.load(ratios, at + 16)
            high = (c3 * v - m3) * lanes.load(ratios, at + 24) + high
            lanes.store(out, i, low + high, 8)
