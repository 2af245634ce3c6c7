"""Operations on each row of an array, whose bits do not depend on the other rows."""

import numpy as np

from hpcpf.numerics.arrays import Array
from hpcpf.numerics.compiled import kernel, reduction
from hpcpf.numerics.elementary import add_multiple, dot


@kernel
def _row_dots(a: Array, b: Array) -> Array:
    out = np.empty(len(a))
    for row in range(len(a)):
        out[row] = dot(a[row], b[row])
    return out


def dots(a: Array, b: Array) -> Array:
    """The scalar product of each row of `a` with the same row of `b`."""
    return _row_dots(np.ascontiguousarray(a), np.ascontiguousarray(b))


def norms(a: Array) -> Array:
    """The Euclidean length of each row."""
    return np.sqrt(dots(a, a))


@reduction
def _growth(white: Array, shift: Array) -> float:
    total = 0.0
    for i in range(white.size):
        total += shift[i] * (white[i] + 0.5 * shift[i])
    return total


@kernel
def shift_noise(white: Array, shift: Array) -> Array:
    """Add `shift` to `white`, and return by how much each row's ½ |white|² grows."""
    growth = np.zeros(len(white))
    for row in range(len(white)):
        for start in range(0, white.shape[1], 1024):  # both loops then work in the nearest cache
            target, source = white[row, start : start + 1024], shift[row, start : start + 1024]
            growth[row] += _growth(target, source)
            for i in range(target.size):
                target[i] += source[i]
    return growth


@reduction
def _weighted_square(a: Array, weights: Array) -> float:
    total = 0.0
    for i in range(a.size):
        total += weights[i] * a[i] * a[i]
    return total


@kernel
def weighted_squares(a: Array, weights: Array) -> Array:
    """Σ weights · a² for each row."""
    return np.array([_weighted_square(a[row], weights) for row in range(len(a))])


@kernel
def _times(a: Array, matrix: Array) -> Array:
    """Four terms at a time, so that the short inner loop is entered less often."""
    out, whole = np.zeros((len(a), matrix.shape[1])), len(matrix) // 4 * 4
    for row in range(len(a)):
        target = out[row]
        for k in range(0, whole, 4):
            f0, f1, f2, f3 = a[row, k], a[row, k + 1], a[row, k + 2], a[row, k + 3]
            m0, m1, m2, m3 = matrix[k], matrix[k + 1], matrix[k + 2], matrix[k + 3]
            for j in range(target.size):
                target[j] = target[j] + f0 * m0[j] + f1 * m1[j] + f2 * m2[j] + f3 * m3[j]
        for k in range(whole, len(matrix)):
            add_multiple(target, a[row, k], matrix[k])
    return out


def times(a: Array, matrix: Array) -> Array:
    """a @ matrix. BLAS would round a row differently according to how many came with it."""
    return _times(np.ascontiguousarray(a), np.ascontiguousarray(matrix))


def times_each(rows: Array, matrices: Array) -> Array:
    """rows[s] @ matrices[s]. Several sites mean one tile, whose shapes no rank count changes."""
    return times(rows[0], matrices[0])[None] if len(rows) == 1 else np.asarray(rows @ matrices)
