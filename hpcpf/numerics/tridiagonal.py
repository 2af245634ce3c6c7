"""Rows times a rational function of A = I + G, through a tridiagonal matrix that stands for A.

Householder's reflections give one that serves any number of rows. Lanczos's iteration gives one for
a single row, in far fewer steps than G has rows unless many of its eigenvalues are large. Either is
then solved with all the rule's shifts side by side.
"""

import math

import numpy as np

from hpcpf.kernels import lanes
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import inline, kernel
from hpcpf.kernels.elementary import add_multiple, dot, padded_width

#: Lanczos's iteration ends at this residual, which is below the rules' own error.
_RESIDUAL = 1e-14
#: It seldom ends in fewer steps, and n steps cost about as much as all reflections.
_FEW_STEPS = 10


@kernel
def times_rational(
    grams: Array,
    sizes: Indices,
    rows: Array,
    probes: Array,
    iterate: bool,
    ranges: Array,
    bounds: Indices,
    shifts: Array,
    coefficients: Array,
) -> Array:
    """Multiply rows[s] by the function of A, in place. Returns the old rows[s] A⁻¹ probes[s].

    Only the first sizes[s] rows and columns of grams[s] count. Unless it may `iterate`, a row's
    bits do not depend on the other rows.
    """
    most, count, terms = grams.shape[1], rows.shape[1], bounds[-1] - bounds[-2]
    gains, room = np.zeros((len(grams), count)), padded_width(most)
    matrices, vectors = np.empty((2, most * room)), np.empty((5, room))
    diagonal, beside, probe, reduced = vectors[0], vectors[1], vectors[2], vectors[3]
    solving = np.empty((2, most * terms))
    for site in range(len(grams)):
        n, width, trace, rule = sizes[site], padded_width(sizes[site]), 0.0, 0
        a, work = matrices[0, : n * width].reshape(n, width), vectors[4, :width]
        for i in range(n):
            source, target = grams[site, i], a[i]
            for j in range(n):
                target[j] = source[j]
            target[n:] = 0.0
            trace += source[i]
        while rule < len(ranges) - 1 and ranges[rule] < 1.0 + trace:
            rule += 1
        first, last = bounds[rule], bounds[rule + 1]
        s, c = shifts[first:last], coefficients[first:last]
        pivots = solving[0, : n * len(s)].reshape(n, len(s))
        partial = solving[1, : n * len(s)].reshape(n, len(s))

        basis, done, steps = matrices[1, : n * width].reshape(n, width), 0, min(n, _FEW_STEPS)
        while iterate and done < count and (count - done) * steps <= n:
            x = rows[site, done, :n]
            length = _start(x, work)
            if length != 0.0:
                steps = _lanczos(a, work, basis, diagonal, beside, reduced)
                y = reduced[:steps]
                for i in range(steps):
                    y[i], probe[i] = 0.0 if i else length, dot(probes[site, :n], basis[i])
                _divide(diagonal, beside, probe[:steps], work)
                gains[site, done] = length * probe[0]
                _factorise(diagonal[:steps], beside, s, pivots)
                _solve(beside, pivots, c, partial, y)
                _combine(y, basis, work)
                for i in range(n):
                    x[i] = work[i]
            done += 1
        if done == count or n == 0:
            continue

        work[:] = 0.0
        _tridiagonalise(a, diagonal, beside, work)
        _factorise(diagonal[:n], beside, s, pivots)
        for i in range(n):
            probe[i] = probes[site, i]
        _reflect(probe[:n], a, True)
        _divide(diagonal, beside, probe[:n], work)
        for k in range(done, count):
            x = rows[site, k, :n]
            if _size(x) != 0.0:
                _reflect(x, a, True)
                gains[site, k] = dot(x, probe)
                _solve(beside, pivots, c, partial, x)
                _reflect(x, a, False)
    return gains


@inline
def _size(x: Array) -> float:
    result = 0.0
    for i in range(len(x)):
        result += abs(x[i])
    return result


@inline
def _start(x: Array, unit: Array) -> float:
    """The length of x, and its direction. The squares of x itself might underflow."""
    size = _size(x)
    if size == 0.0:
        return 0.0
    unit[:] = 0.0
    for i in range(len(x)):
        unit[i] = x[i] / size
    length = math.sqrt(dot(unit, unit))
    for i in range(len(x)):
        unit[i] *= 1.0 / length
    return size * length


@kernel
def _lanczos(g: Array, w: Array, basis: Array, diagonal: Array, beside: Array, parts: Array) -> int:
    """From the unit vector w. Returns the number of steps, each of which leaves a row of `basis`.

    Every new vector is made orthogonal to all before it, so n steps are exact. The residual is that
    of conjugate gradients for A, which no shift exceeds. In the observations' space the start is up
    to √λ times as long as the row that it came from, so the residual must be so much smaller.
    """
    n, width = g.shape
    length, pivot, residual, greatest = 1.0, 1.0, 1.0, 1.0
    for k in range(n):
        q = basis[k]
        for j in range(0, width, 8):
            lanes.store(q, j, lanes.load(w, j) * (1.0 / length), 8)
        _combine(q[:n], g, w)
        along, back, before = dot(q, w), length if k else 0.0, basis[max(k - 1, 0)]
        for j in range(0, width, 8):
            rest = lanes.load(w, j) - along * lanes.load(q, j) - back * lanes.load(before, j)
            lanes.store(w, j, rest, 8)
        for i in range(k + 1):
            overlap = lanes.zeros(w)
            for j in range(0, width, 8):
                overlap = overlap + lanes.load(w, j) * lanes.load(basis, i * width + j)
            parts[i] = -lanes.total(overlap)
        _combine(parts[: k + 1], basis, w, True)
        length = math.sqrt(dot(w, w))
        diagonal[k], beside[k] = 1.0 + along, length
        pivot, greatest = max(1.0 + along - back * back / pivot, 1.0), max(greatest, along)
        residual *= length / pivot
        if not residual * residual * greatest > _RESIDUAL**2:
            return k + 1
    return n


@inline
def _combine(weights: Array, rows: Array, out: Array, adding: bool = False) -> None:
    """Σ weightsᵢ rowsᵢ, for rows of `padded_width`. Even and odd rows have sums of their own."""
    count, width = len(weights), rows.shape[1]
    for j in range(0, width, 16):
        p = q = r = s = lanes.zeros(rows)
        for pair in range(count // 2):
            at, even, odd = 2 * pair * width + j, weights[2 * pair], weights[2 * pair + 1]
            p, q = p + even * lanes.load(rows, at), q + even * lanes.load(rows, at + 8)
            at += width
            r, s = r + odd * lanes.load(rows, at), s + odd * lanes.load(rows, at + 8)
        if count % 2:
            at, even = (count - 1) * width + j, weights[count - 1]
            p, q = p + even * lanes.load(rows, at), q + even * lanes.load(rows, at + 8)
        if adding:
            r, s = r + lanes.load(out, j), s + lanes.load(out, j + 8)
        lanes.store(out, j, p + r, 8)
        lanes.store(out, j + 8, q + s, 8)


@kernel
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


@kernel
def _reflect(x: Array, mirrors: Array, forwards: bool) -> None:
    for step in range(len(x) - 2):
        mirror = mirrors[step if forwards else len(x) - 3 - step]
        add_multiple(x, -dot(x, mirror), mirror)


@kernel
def _divide(diagonal: Array, beside: Array, x: Array, pivots: Array) -> None:
    """Solve with the tridiagonal matrix itself, in place."""
    pivots[0] = 1.0 / max(diagonal[0], 1.0)
    x[0] *= pivots[0]
    for i in range(1, len(x)):
        pivots[i] = 1.0 / max(diagonal[i] - beside[i - 1] ** 2 * pivots[i - 1], 1.0)
        x[i] = (x[i] - beside[i - 1] * x[i - 1]) * pivots[i]
    for i in range(len(x) - 2, -1, -1):
        x[i] -= beside[i] * pivots[i] * x[i + 1]


@kernel
def _factorise(diagonal: Array, beside: Array, shifts: Array, pivots: Array) -> None:
    """The reciprocal pivots of each shifted matrix. None is below 1 but for rounding."""
    for i in range(len(diagonal)):
        now, before = pivots[i], pivots[i - 1] if i else shifts
        entry, coupling = diagonal[i], beside[i - 1] ** 2 if i else 0.0
        for q in range(len(shifts)):
            pivot = entry + shifts[q] - coupling * before[q]
            now[q] = 1.0 / (1.0 if pivot < 1.0 else pivot)


@kernel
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
