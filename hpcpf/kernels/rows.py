"""Operations on each row of an array, whose bits do not depend on the other rows."""

import numpy as np

from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel, reduction
from hpcpf.kernels.elementary import dot, multiply, padded_width, total


@kernel
def _row_dots(a: Array, b: Array) -> Array:
    out = np.empty(len(a))
    for row in range(len(a)):
        out[row] = dot(a[row], b[row])
    return out


def dots(a: Array, b: Array) -> Array:
    """The scalar product of each row of `a` with the same row of `b`."""
    return _row_dots(np.ascontiguousarray(a), np.ascontiguousarray(b))


@kernel
def _dots_with_each(a: Array, b: Array) -> Array:
    out = np.empty((len(a), len(b)))
    for k in range(len(b)):
        for row in range(len(a)):
            out[row, k] = dot(a[row], b[k])
    return out


def dots_with_each(a: Array, b: Array) -> Array:
    """a @ bᵀ, for long rows."""
    return _dots_with_each(np.ascontiguousarray(a, float), b)


@kernel
def _combinations(weights: Array, b: Array) -> Array:
    out = np.zeros((len(weights), b.shape[1]))
    for start in range(0, b.shape[1], 1024):  # so that each sum stays in the nearest cache
        for row in range(len(weights)):
            target = out[row, start : start + 1024]
            for k in range(len(b)):
                weight, source = weights[row, k], b[k, start : start + 1024]
                for i in range(target.size):
                    target[i] += weight * source[i]
    return out


def combinations(weights: Array, b: Array) -> Array:
    """weights @ b, for a `b` with long rows, which `times` would copy."""
    return _combinations(np.ascontiguousarray(weights, float), b)


@kernel
def totals(a: Array) -> Array:
    out = np.empty(len(a))
    for row in range(len(a)):
        out[row] = total(a[row])
    return out


def norms(a: Array) -> Array:
    """The Euclidean length of each row."""
    return np.sqrt(dots(a, a))


@kernel
def mark_too_long(a: Array, longest: float, marks: Indices, mark: int) -> bool:
    """Mark the unmarked rows that are not shorter than this, or NaN. Returns whether all are."""
    marked = 0
    for row in range(len(a)):
        if marks[row] == 0 and not dot(a[row], a[row]) < longest * longest:
            marks[row] = mark
        marked += marks[row] != 0
    return marked == len(a)


@reduction
def _growth(white: Array, shift: Array) -> float:
    summed = 0.0
    for i in range(white.size):
        summed += shift[i] * (white[i] + 0.5 * shift[i])
    return summed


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
    summed = 0.0
    for i in range(a.size):
        summed += weights[i] * a[i] * a[i]
    return summed


@kernel
def weighted_squares(a: Array, weights: Array) -> Array:
    """Σ weights · a² for each row."""
    out = np.empty(len(a))
    for row in range(len(a)):
        out[row] = _weighted_square(a[row], weights)
    return out


@kernel
def _times_vector(a: Array, vector: Array) -> Array:
    out = np.empty((len(a), 1))
    for row in range(len(a)):
        out[row, 0] = dot(a[row], vector)
    return out


def times(a: Array, matrix: Array) -> Array:
    """a @ matrix. BLAS would round a row differently according to how many came with it."""
    out, columns = np.empty((len(a), matrix.shape[1])), matrix.shape[1]
    if columns == 1:
        return _times_vector(np.ascontiguousarray(a), matrix[:, 0].copy())
    padded = np.zeros((len(matrix), padded_width(columns)))
    padded[:, :columns] = matrix
    multiply(np.ascontiguousarray(a), padded, out)
    return out


def times_each(rows: Array, matrices: Array) -> Array:
    """rows[s] @ matrices[s]. Several sites mean one tile, whose shapes no rank count changes."""
    return times(rows[0], matrices[0])[None] if len(rows) == 1 else np.asarray(rows @ matrices)
