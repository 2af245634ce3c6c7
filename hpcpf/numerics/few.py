"""The square-root update at sites that each see a few observations, in those observations' space.

With B = √ρ a and G = B Bᵀ, which is as small as they are few,

    x (I + BᵀB)^(−½) = x + x Bᵀ f(G) B,    f(λ) = ((1 + λ)^(−½) − 1)/λ.

f is a sum of terms c/(1 + λ + s), as in `rational.py`. Each lane of a vector inverts one of those.
"""

import numpy as np

from hpcpf.kernels import lanes
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import inline, kernel
from hpcpf.kernels.elementary import add_multiple, dot
from hpcpf.numerics.rational import RULES
from hpcpf.numerics.tapered import Tapers

_SLOPES = RULES[-0.5].as_slopes()


def among_few(tapers: Tapers, rows: Array, a: Array, d: Array) -> tuple[Array, Array, Array]:
    """With A = I + aᵀ ρ a: rows[s] · A^(−½), rows[s] · A⁻¹ aᵀ ρ d, and N less the trace of A⁻¹."""
    x, a, d = (np.array(each, float, order="C") for each in (rows, a, d[:, 0]))
    roots = np.sqrt(tapers.weights)
    return x, *_update(tapers.seen, roots, tapers.counts, x, a, d, *_SLOPES)


@kernel
def _update(
    seen: Indices,
    roots: Array,
    counts: Indices,
    rows: Array,
    a: Array,
    d: Array,
    ranges: Array,
    bounds: Indices,
    shifts: Array,
    coefficients: Array,
) -> tuple[Array, Array]:
    most, gains, fitted = seen.shape[1], np.zeros(rows.shape[:2]), np.zeros(len(rows))
    gram, slopes = np.empty((most, most)), np.empty((most, most))
    inverses, column = np.empty((most, most, 8)), np.empty((most + 1, 8))
    pull, parts, no_shifts = np.empty(most), np.empty(most), np.zeros(8)
    for site in range(len(rows)):
        n, trace, rule = counts[site], 0.0, 0
        for i in range(n):
            for j in range(i + 1):
                product = dot(a[seen[site, i]], a[seen[site, j]])
                gram[i, j], slopes[i, j] = roots[site, i] * roots[site, j] * product, 0.0
            trace += gram[i, i]

        _invert(gram, n, no_shifts, 0, inverses, column)
        for i in range(n):
            summed = 0.0
            for j in range(n):
                summed -= inverses[max(i, j), min(i, j), 0] * roots[site, j] * d[seen[site, j]]
            pull[i] = summed
            fitted[site] += 1.0 + inverses[i, i, 0]

        while rule < len(ranges) - 1 and ranges[rule] < 1.0 + trace:
            rule += 1
        for first in range(bounds[rule], bounds[rule + 1], 8):
            _invert(gram, n, shifts, first, inverses, column)
            own = lanes.load(coefficients, first)
            for i in range(n):
                for j in range(i + 1):
                    slopes[i, j] -= lanes.total(own * lanes.load(inverses, (i * most + j) * 8))

        for k in range(rows.shape[1]):
            for i in range(n):
                parts[i] = roots[site, i] * dot(rows[site, k], a[seen[site, i]])
                gains[site, k] += parts[i] * pull[i]
            for i in range(n):
                summed = 0.0
                for j in range(n):
                    summed += slopes[max(i, j), min(i, j)] * parts[j]
                add_multiple(rows[site, k], summed * roots[site, i], a[seen[site, i]])
    return gains, fitted


@inline
def _invert(gram: Array, n: int, shifts: Array, first: int, out: Array, column: Array) -> None:
    """The lower triangles of −(I + G + s)⁻¹ for eight shifts, by sweeping each row in turn."""
    most, diagonal = len(gram), lanes.load(shifts, first) + 1.0
    for i in range(n):
        for j in range(i):
            lanes.store(out, (i * most + j) * 8, lanes.zeros(out) + gram[i, j], 8)
        lanes.store(out, (i * most + i) * 8, diagonal + gram[i, i], 8)
    for k in range(n):
        for i in range(n):
            lanes.store(column, i * 8, lanes.load(out, (max(i, k) * most + min(i, k)) * 8), 8)
        lanes.store(column, most * 8, lanes.load(column, k * 8), 8)
        for lane in range(8):
            column[most, lane] = 1.0 / column[most, lane]
        pivot = lanes.load(column, most * 8)
        for i in range(n):
            factor = lanes.load(column, i * 8) * pivot
            for j in range(i + 1):
                at = (i * most + j) * 8
                lanes.store(out, at, lanes.load(out, at) - factor * lanes.load(column, j * 8), 8)
        for i in range(n):
            at = (max(i, k) * most + min(i, k)) * 8
            lanes.store(out, at, lanes.load(column, i * 8) * pivot, 8)
        lanes.store(out, (k * most + k) * 8, 0.0 - pivot, 8)
