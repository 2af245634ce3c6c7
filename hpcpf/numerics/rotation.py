"""Random rotations of an ensemble that keep its mean and covariance."""

import math

import numpy as np

from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.elementary import multiply, padded_width

#: So many rows are turned at once, so that they stay in the cache.
_ROWS = 64


class Rotation:
    """Turns by uniform angles in random planes, all orthogonal to each other and to (1, …, 1)."""

    def __init__(self, size: int, rng: np.random.Generator) -> None:
        planes = (size - 1) // 2
        draws = rng.standard_normal((size, 2 * planes))
        basis = np.linalg.qr(draws - draws.mean(axis=0))[0]
        self.angles = rng.uniform(-np.pi, np.pi, planes)
        #: a column for each plane's first axis, then one for each plane's second
        self._axes = np.zeros((size, padded_width(2 * planes)))
        self._axes[:, : 2 * planes] = np.hstack([basis[:, ::2], basis[:, 1::2]])
        self._back = np.zeros((2 * planes, padded_width(size)))
        self._back[:, :size] = self._axes[:, : 2 * planes].T

    def apply(self, rows: Array, fractions: Array) -> None:
        """Turn each row, in place, by its fraction of the angles."""
        _turn(rows, fractions, self.angles, self._axes, self._back)


@kernel
def _turn(rows: Array, fractions: Array, angles: Array, axes: Array, back: Array) -> None:
    size, planes, known = rows.shape[1], len(angles), math.nan
    centred, parts = np.empty((_ROWS, size)), np.empty((_ROWS, axes.shape[1]))
    turned, change = np.empty((_ROWS, 2 * planes)), np.empty((_ROWS, back.shape[1]))
    cosines, sines = np.empty(planes), np.empty(planes)
    for start in range(0, len(rows), _ROWS):
        count = min(_ROWS, len(rows) - start)
        for k in range(count):
            row, target, first = rows[start + k], centred[k], rows[start + k, 0]
            for i in range(size):
                target[i] = row[i] - first
        multiply(centred[:count], axes, parts[:count])
        for k in range(count):
            fraction = min(fractions[start + k], 1.0)
            if fraction != known:
                for i in range(planes):
                    cosines[i] = math.cos(fraction * angles[i]) - 1.0
                    sines[i] = math.sin(fraction * angles[i])
                known = fraction
            a, b, new_a, new_b = parts[k], parts[k, planes:], turned[k], turned[k, planes:]
            for i in range(planes):
                new_a[i] = a[i] * cosines[i] - b[i] * sines[i]
            for i in range(planes):
                new_b[i] = a[i] * sines[i] + b[i] * cosines[i]
        multiply(turned[:count], back, change[:count])
        for k in range(count):
            row, source = rows[start + k], change[k]
            for i in range(size):
                row[i] += source[i]
