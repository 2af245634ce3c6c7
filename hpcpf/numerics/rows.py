"""Operations on each row of an array, whose bits do not depend on the other rows."""

import numpy as np

from hpcpf.numerics.arrays import Array
from hpcpf.numerics.compiled import kernel
from hpcpf.numerics.elementary import dot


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


@kernel
def _times(a: Array, matrix: Array) -> Array:
    out = np.zeros((len(a), matrix.shape[1]))
    for row in range(len(a)):
        target = out[row]
        for k in range(len(matrix)):
            factor, source = a[row, k], matrix[k]
            for j in range(target.size):
                target[j] += factor * source[j]
    return out


def times(a: Array, matrix: Array) -> Array:
    """a @ matrix. BLAS would round a row differently according to how many came with it."""
    return _times(np.ascontiguousarray(a), np.ascontiguousarray(matrix))
