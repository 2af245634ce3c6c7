"""Random rotations of an ensemble that keep its mean and covariance."""

import numpy as np

from hpcpf.kernels.arrays import Array
from hpcpf.kernels.rows import times


class Rotation:
    """Turns by uniform angles in random planes, all orthogonal to each other and to (1, …, 1)."""

    def __init__(self, size: int, rng: np.random.Generator) -> None:
        planes = (size - 1) // 2
        draws = rng.standard_normal((size, 2 * planes))
        self.basis = np.linalg.qr(draws - draws.mean(axis=0))[0]
        self.angles = rng.uniform(-np.pi, np.pi, planes)
        self._whole = np.exp(1j * self.angles) - 1

    def apply(self, rows: Array, fractions: Array) -> None:
        """Turn each row, in place, by its fraction of the angles."""
        parts = times(rows - rows[:, :1], self.basis)
        change = np.tile(self._whole, (len(rows), 1))
        partly = fractions < 1
        change[partly] = np.exp(1j * fractions[partly, None] * self.angles) - 1
        a, b = parts[:, ::2].copy(), parts[:, 1::2].copy()
        parts[:, ::2] = a * change.real - b * change.imag
        parts[:, 1::2] = a * change.imag + b * change.real
        rows += times(parts, self.basis.T)
