"""Square roots of the small matrices of ensemble transforms, applied without an eigenvector.

Both kinds of root use λ^(−½) ≈ Σ c/(λ + s), the midpoint rule for (2/π) ∫ dt/(λ + t²) after the
substitution t = sc(u) with Jacobi's elliptic function. Its 64 terms are good to 1e-13 for every λ
from 1 to 1e16, so they need no iteration. A row's bits do not depend on the other rows.
"""

import math

import numpy as np

from hpcpf.kernels import lanes
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import inline, kernel
from hpcpf.kernels.elementary import add_multiple, dot, multiply, padded_width, total

_RANGE = 1e16
#: Within this distance of 1, five terms of the series for an inverse root are good to 1e-14.
_NEARLY_ONE = 2e-3


def _inverse_root_rule(terms: int = 64) -> tuple[Array, Array]:
    """The shifts s and coefficients c. The nodes are symmetric under t → √range / t."""
    step = math.log(4 * math.sqrt(_RANGE)) / terms
    u = step * (np.arange(terms // 2) + 0.5)
    sinh, cosh, small = np.sinh(u), np.cosh(u), 0.25 / _RANGE
    t = sinh + small * (sinh * cosh - u) * cosh  # sc(u), whose modulus is very near 1
    slope = cosh + small * (3 * sinh * cosh - u) * sinh
    nodes = np.concatenate([t, math.sqrt(_RANGE) / t])
    return nodes**2, 2 / math.pi * step * np.tile(slope / t, 2) * nodes


_RULES = {-0.5: _inverse_root_rule(), -1.0: (np.zeros(1), np.ones(1))}


def times_power(grams: Array, rows: Array, power: float) -> Array:
    """rows[s] · (I + grams[s])^power, for the power −½ or −1."""
    out = np.array(rows, order="C")
    _times_rational(grams, out, *_RULES[power])
    return out


def inverse_roots(grams: Array) -> Array:
    """The matrices (I + grams[s])^(−½) themselves, which pay when many rows share one."""
    sizes = 1 + np.sqrt(np.einsum("sij,sij->s", grams, grams))
    if sizes.max() < 1e6:
        return _newton_schulz(grams, sizes)
    return times_power(grams, np.broadcast_to(np.eye(grams.shape[1]), grams.shape), -0.5)


@kernel
def _newton_schulz(grams: Array, sizes: Array) -> Array:
    """The coupled iteration, each step scaled to suit the least eigenvalue that z y can have.

    A series takes the place of the last two steps.
    """
    n, out = grams.shape[1], np.empty_like(grams)
    work = np.zeros((6, n, padded_width(n)))
    y, z, step, spare, identity = work[0], work[1], work[2], work[3], work[4]
    series, terms, ones = work[5], work[5].reshape(-1), work[4].reshape(-1)
    for i in range(n):
        identity[i, i] = 1.0
    for site in range(len(grams)):
        inverse, least = 1.0 / sizes[site], 1.0 / math.sqrt(sizes[site])
        for i in range(n):
            for j in range(n):
                y[i, j] = step[i, j] = (identity[i, j] + grams[site, i, j]) * inverse
                z[i, j] = identity[i, j]
        flat, first = step.reshape(-1), True
        while least < 1.0 - _NEARLY_ONE:
            scale = math.sqrt(3.0 / (1.0 + least + least * least))
            for i in range(flat.size):
                flat[i] = 1.5 * scale * ones[i] - 0.5 * scale**3 * flat[i]
            if first:
                z[:] = step
            else:
                multiply(step[:, :n], z, spare)
                z, spare = spare, z
            multiply(y[:, :n], step, spare)
            y, spare = spare, y
            multiply(z[:, :n], y, step)
            least, first = 0.5 * scale * least * (3.0 - (scale * least) ** 2), False
        # z y = c (I − E), and (I − E)^(−½) = I + E/2 + E² (3/8 + 5 E/16 + 35 E²/128) + …
        centre, squares, rest = (1.0 + least * least) / 2, y.reshape(-1), spare.reshape(-1)
        for i in range(flat.size):
            flat[i] = ones[i] - flat[i] * (1.0 / centre)
        multiply(step[:, :n], step, y)
        for i in range(flat.size):
            rest[i] = 3 / 8 * ones[i] + 5 / 16 * flat[i] + 35 / 128 * squares[i]
        multiply(y[:, :n], spare, series)
        for i in range(flat.size):
            terms[i] += ones[i] + 0.5 * flat[i]
        multiply(series[:, :n], z, spare)
        z, spare, inverse = spare, z, inverse / centre
        for i in range(n):
            for j in range(n):
                out[site, i, j] = z[i, j] * math.sqrt(inverse)
    return out


@kernel
def inverse_traces(grams: Array) -> Array:
    """The trace of each (I + grams[s])⁻¹ = (L Lᵀ)⁻¹, which is the sum of the squares of L⁻¹.

    Eight matrices are worked side by side, one in each lane.
    """
    count, n = grams.shape[:2]
    out, a, column = np.zeros(count + 8), np.zeros((n, n, 8)), np.zeros((n, 8))
    for first in range(0, count, 8):
        for lane in range(8):
            gram = grams[min(first + lane, count - 1)]
            for i in range(n):
                for j in range(i + 1):
                    a[i, j, lane] = gram[i, j] + (i == j)
        _cholesky(a)
        squares = lanes.zeros(a)
        for j in range(n):
            for i in range(j, n):
                x = lanes.zeros(a) + (1.0 if i == j else 0.0)
                for k in range(j, i):
                    x = x - lanes.load(a, (i * n + k) * 8) * lanes.load(column, k * 8)
                x = x * lanes.load(a, (i * n + i) * 8)
                lanes.store(column, i * 8, x, 8)
                squares = squares + x * x
        lanes.store(out, first, squares, 8)
    return out[:count]


@inline
def _cholesky(a: Array) -> None:
    """In place, with reciprocals on the diagonal. No pivot is below 1 but for rounding."""
    n = len(a)
    for i in range(n):
        for j in range(i + 1):
            rest = lanes.load(a, (i * n + j) * 8)
            for k in range(j):
                rest = rest - lanes.load(a, (i * n + k) * 8) * lanes.load(a, (j * n + k) * 8)
            if j < i:
                rest = rest * lanes.load(a, (j * n + j) * 8)
            lanes.store(a, (i * n + j) * 8, rest, 8)
        for lane in range(8):
            a[i, i, lane] = 1.0 / math.sqrt(max(a[i, i, lane], 1.0))


def nearest_turn(roots: Array, guesses: Array) -> Array:
    """The orthogonal Ω that bring each symmetric root · Ω nearest to its guess: polar factors.

    The rows of both add up to zero.
    """
    count = roots.shape[1]
    # The identity settles the directions that a guess has lost, and 1/N keeps the sums at zero.
    left, _, right = np.linalg.svd(roots @ (guesses + 1e-6 * np.eye(count)) + 1 / count)
    return np.asarray(left @ right)


def times_weight_root(weights: Array, rows: Array) -> Array:
    """rows[s] · (diag w − w wᵀ)^½ with w = weights[s], the symmetric root, in time linear in N."""
    shifts, coefficients = _RULES[-0.5]
    rows = np.ascontiguousarray(rows)
    return _times_weight_root(weights, rows, shifts / _RANGE, coefficients / math.sqrt(_RANGE))


@kernel
def _times_weight_root(weights: Array, rows: Array, shifts: Array, coefficients: Array) -> Array:
    """For M = diag w − w wᵀ and r = w/(w + s), M (M + s)⁻¹ = diag r − r rᵀ/Σr."""
    out, r = np.zeros_like(rows), np.empty(weights.shape[1])
    for site in range(len(weights)):
        w = weights[site]
        for q in range(len(shifts)):
            shift, coefficient = shifts[q], coefficients[q]
            for i in range(r.size):
                r[i] = w[i] / (w[i] + shift)
            scale = 1.0 / total(r)
            for k in range(rows.shape[1]):
                x, target = rows[site, k], out[site, k]
                centre = dot(r, x) * scale
                for i in range(r.size):
                    target[i] += coefficient * r[i] * (x[i] - centre)
    return out


@kernel
def _times_rational(grams: Array, rows: Array, shifts: Array, coefficients: Array) -> None:
    """Reflect each matrix into a tridiagonal one, and solve with all its shifts side by side."""
    n = grams.shape[1]
    diagonal, beside, work = np.empty(n), np.zeros(n), np.zeros(padded_width(n))
    mirrors = np.zeros((n, padded_width(n)))
    pivots, partial = np.empty((n, len(shifts))), np.empty((n, len(shifts)))
    for site in range(len(grams)):
        for i in range(n):
            for j in range(n):
                mirrors[i, j] = grams[site, i, j]
        _tridiagonalise(mirrors, diagonal, beside, work)
        _factorise(diagonal, beside, shifts, pivots)
        for k in range(rows.shape[1]):
            x = rows[site, k]
            if dot(x, x) == 0.0:
                continue
            for i in range(n - 2):
                add_multiple(x, -dot(x, mirrors[i]), mirrors[i])
            _solve(beside, pivots, coefficients, partial, x)
            for i in range(n - 3, -1, -1):
                add_multiple(x, -dot(x, mirrors[i]), mirrors[i])


@inline
def _tridiagonalise(a: Array, diagonal: Array, beside: Array, p: Array) -> None:
    """Householder's reduction of I + a. Row k of `a` becomes the v of the reflection I − v vᵀ.

    Rows have `padded_width`. Their entries before column k are left as they fall.
    """
    n, width = a.shape
    for k in range(n):
        v = a[k]
        diagonal[k] = 1.0 + v[k]
        beside[k] = v[k + 1] if k < n - 1 else 0.0
        if k >= n - 2:
            continue
        for j in range(n):
            v[j], p[j] = v[j] if j > k else 0.0, 0.0
        length = math.copysign(math.sqrt(dot(v, v)), v[k + 1])
        v[k + 1] += length
        scale = 1.0 / math.sqrt(length * v[k + 1]) if abs(length) > 1e-100 else 0.0
        beside[k] = -length
        for j in range(n):
            v[j] *= scale
        for j in range(k // 16 * 16, width, 16):
            left = right = lanes.zeros(a)
            for i in range(k + 1, n):
                left = left + v[i] * lanes.load(a, i * width + j)
                right = right + v[i] * lanes.load(a, i * width + j + 8)
            lanes.store(p, j, left, 8)
            lanes.store(p, j + 8, right, 8)
        add_multiple(p, -0.5 * dot(v, p), v)
        for j in range(k // 8 * 8, width, 8):
            v_j, p_j = lanes.load(v, j), lanes.load(p, j)
            for i in range(k + 1, n):
                at = i * width + j
                lanes.store(a, at, lanes.load(a, at) - v[i] * p_j - p[i] * v_j, 8)


@inline
def _factorise(diagonal: Array, beside: Array, shifts: Array, pivots: Array) -> None:
    """The reciprocal pivots of each shifted matrix. None is below 1 but for rounding."""
    for i in range(len(diagonal)):
        now, before = pivots[i], pivots[i - 1] if i else shifts
        entry, coupling = diagonal[i], beside[i - 1] ** 2 if i else 0.0
        for q in range(len(shifts)):
            pivot = entry + shifts[q] - coupling * before[q]
            now[q] = 1.0 / (1.0 if pivot < 1.0 else pivot)


@inline
def _solve(beside: Array, pivots: Array, coefficients: Array, partial: Array, x: Array) -> None:
    n = len(x)
    for i in range(n):
        now, before, pivot = partial[i], partial[i - 1] if i else coefficients, pivots[i]
        entry, coupling = x[i], beside[i - 1] if i else 0.0
        for q in range(len(coefficients)):
            now[q] = (entry - coupling * before[q]) * pivot[q]
    x[n - 1] = dot(partial[n - 1], coefficients)
    for i in range(n - 2, -1, -1):
        now, after, pivot, coupling = partial[i], partial[i + 1], pivots[i], beside[i]
        for q in range(len(coefficients)):
            now[q] -= coupling * pivot[q] * after[q]
        x[i] = dot(now, coefficients)
