"""Square roots of the small matrices of ensemble transforms, found without an eigenvector."""

import math

import numpy as np

from hpcpf.kernels import lanes
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import inline, kernel
from hpcpf.kernels.elementary import dot, multiply
from hpcpf.numerics.rational import RULES
from hpcpf.numerics.tridiagonal import times_rational

#: Within this distance of 1, five terms of the series for an inverse root are good to 1e-14.
_NEARLY_ONE = 2e-3
#: Above so many rows, BLAS and LAPACK beat the kernels for small matrices.
SMALL_MATRIX = 128


def times_power(grams: Array, rows: Array, power: float) -> Array:
    """rows[s] · (I + grams[s])^power, for the power −½ or −1.

    A row's bits do not depend on the other rows.
    """
    out, sizes = np.array(rows, order="C"), np.full(len(grams), grams.shape[1])
    times_rational(grams, sizes, out, np.zeros(grams.shape[:2]), False, *RULES[power])
    return out


def inverse_roots(grams: Array) -> Array:
    """The matrices (I + grams[s])^(−½) themselves, which pay when many rows share one."""
    sizes = 1 + np.sqrt(np.einsum("sij,sij->s", grams, grams))
    if sizes.max() < 1e6:
        return _newton_schulz(grams, sizes)
    return times_power(grams, np.broadcast_to(np.eye(grams.shape[1]), grams.shape), -0.5)


@inline
def _whole_registers(columns: int, a: Array) -> int:
    """The shortest rows that `multiply` reads and writes in whole registers."""
    w = lanes.register_width(a)
    return int(max((columns + w - 1) // w, 2) * w)


@inline
def _shift_row(
    source: Array, start: int, factor: float, term: float, target: Array, at: int, count: int
) -> None:
    """factor · source + term, from flat indices on. The last vector overlaps the one before."""
    if count < 8:
        for j in range(count):
            target[at + j] = factor * source[start + j] + term
        return
    for step in range(0, count, 8):
        j = min(step, count - 8)
        lanes.store(target, at + j, factor * lanes.load(source, start + j) + term, 8)


@inline
def _mix(p: float, a: Array, q: float, b: Array, diagonal: float, out: Array) -> None:
    """out = p a + q b + diagonal I, for rows of `_whole_registers`."""
    for at in range(0, out.size, lanes.register_width(out)):
        mixed = p * lanes.load_register(a, at) + q * lanes.load_register(b, at)
        lanes.store_register(out, at, mixed)
    for i in range(len(out)):
        out[i, i] += diagonal


@kernel
def _newton_schulz(grams: Array, sizes: Array) -> Array:
    """The coupled iteration, each step scaled to suit the least eigenvalue that z y can have.

    A series takes the place of the last two steps.
    """
    n, out = grams.shape[1], np.empty_like(grams)
    width = _whole_registers(n, out)
    work, given, found = np.zeros((6, n, width)), grams.reshape(-1), out.reshape(-1)
    y, z, step, spare, series, start = work[0], work[1], work[2], work[3], work[4], work[5]
    flat_start, flat_series = start.reshape(-1), series.reshape(-1)
    for site in range(len(grams)):
        inverse, least, first = 1.0 / sizes[site], 1.0 / math.sqrt(sizes[site]), True
        for i in range(n):
            _shift_row(given, (site * n + i) * n, inverse, 0.0, flat_start, i * width, n)
        _mix(1.0, start, 0.0, start, inverse, step)
        while first or least < 1.0 - _NEARLY_ONE:
            scale = math.sqrt(3.0 / (1.0 + least + least * least))
            if first:
                _mix(-0.5 * scale**3, step, 0.0, step, 1.5 * scale, z)
                multiply(step[:, :n], z, y)
            else:
                _mix(-0.5 * scale**3, step, 0.0, step, 1.5 * scale, step)
                multiply(step[:, :n], z, spare)
                multiply(y[:, :n], step, z)
                y, z, spare = z, spare, y
            multiply(z[:, :n], y, step)
            least, first = 0.5 * scale * least * (3.0 - (scale * least) ** 2), False
        # z y = c (I − E), and (I − E)^(−½) = I + E/2 + E² (3/8 + 5 E/16 + 35 E²/128) + …
        centre = (1.0 + least * least) / 2
        _mix(-1.0 / centre, step, 0.0, step, 1.0, step)
        multiply(step[:, :n], step, y)
        _mix(5 / 16, step, 35 / 128, y, 3 / 8, series)
        multiply(y[:, :n], series, spare)
        _mix(1.0, spare, 0.5, step, 1.0, spare)
        multiply(spare[:, :n], z, series)
        factor = math.sqrt(inverse / centre)
        for i in range(n):
            _shift_row(flat_series, i * width, factor, 0.0, found, (site * n + i) * n, n)
    return out


@kernel
def shifted_by_roots(values: Array, roots: Array, pulls: Array) -> Array:
    """mean x + x′ R + x′ R² pulls[s] for each row x of values[s], with R = roots[s] symmetric.

    All three terms go into one matrix. Its columns add up to 1, so any number may stand in for a
    row's mean when the row is centred.
    """
    (rows, n), out = values.shape[1:], np.empty_like(values)
    width = _whole_registers(n, out)
    root, matrix, sums = np.zeros((n, width)), np.empty((n, width)), np.empty((2, width))
    centred, moved, terms = np.empty((rows, n)), np.empty((rows, width)), np.ones((2, n))
    given, found, flat_roots = values.reshape(-1), out.reshape(-1), roots.reshape(-1)
    flat_root, flat_centred, flat_moved = root.reshape(-1), centred.reshape(-1), moved.reshape(-1)
    for site in range(len(values)):
        for i in range(n):
            _shift_row(flat_roots, (site * n + i) * n, 1.0, 0.0, flat_root, i * width, n)
            terms[0, i] = pulls[site, i]
        multiply(terms, root, sums)
        for i in range(n):
            terms[0, i] = sums[0, i]
        multiply(terms, root, sums)
        missing = (1.0 - dot(terms[1], sums[0])) / n
        for j in range(0, width, lanes.register_width(root)):
            common = missing - lanes.load_register(sums, width + j) * (1.0 / n)
            for i in range(n):
                entries = lanes.load_register(root, i * width + j) + (common + sums[0, i])
                lanes.store_register(matrix, i * width + j, entries)
        first = site * rows * n
        for k in range(rows):
            _shift_row(given, first + k * n, 1.0, -values[site, k, 0], flat_centred, k * n, n)
        multiply(centred, matrix, moved)
        for k in range(rows):
            _shift_row(flat_moved, k * width, 1.0, values[site, k, 0], found, first + k * n, n)
    return out


def inverse_factor(gram: Array) -> Array:
    """L⁻¹, where I + gram = L Lᵀ, in a quarter of an inverse's time. It is NaN if there is none."""
    from scipy.linalg.lapack import dpotrf, dtrtri

    factor, failed = dpotrf((gram + np.eye(len(gram))).T, lower=True, overwrite_a=True)
    if failed:
        return np.full_like(gram, np.nan)
    return np.asarray(dtrtri(factor, lower=True, overwrite_c=True)[0])


def inverse_traces(grams: Array) -> Array:
    """The trace of each (I + grams[s])⁻¹ = (L Lᵀ)⁻¹, which is the sum of the squares of L⁻¹."""
    if grams.shape[1] <= SMALL_MATRIX:
        return _inverse_traces(grams)
    return np.array([(inverse_factor(gram) ** 2).sum() for gram in grams])


@kernel
def _inverse_traces(grams: Array) -> Array:
    """Eight matrices are worked side by side, one in each lane."""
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
