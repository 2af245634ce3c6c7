"""What every correlation offers, and those that need no more than dense algebra."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from hpcpf.kernels.arrays import Array, Indices, aligned

#: Keeps an exponential correlation invertible where places nearly coincide.
LEAST_EIGENVALUE = 1e-8
#: Sparse kernels take so many vectors at once: those of one `kernels.lanes` vector.
LANES = 8


class Correlation(ABC):
    @property
    def log_determinant(self) -> float | None:
        """ln det C, unless that would cost too much."""
        return None

    @abstractmethod
    def powers(self, rows: Array, exponent: float, transposed: bool = False) -> Array:
        """C^exponent · row for each row, whose bits do not depend on the others.

        The exponents are ±1 and ±½. ½ stands for a root S with S Sᵀ = C, and −½ for S⁻¹. Local
        filters taper whitened values by their places, so S must be symmetric or nearly so.
        """


class Symmetric(Correlation):
    """Has the symmetric root, and takes one vector at a time."""

    @abstractmethod
    def power(self, vector: Array, exponent: float) -> Array: ...

    def powers(self, rows: Array, exponent: float, transposed: bool = False) -> Array:
        return np.array([self.power(row, exponent) for row in rows]).reshape(rows.shape)


class Dense(Symmetric):
    def __init__(self, matrix: Array) -> None:
        values, self.vectors = np.linalg.eigh(matrix)
        self.eigenvalues = np.maximum(values, LEAST_EIGENVALUE)

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.eigenvalues).sum())

    def power(self, vector: Array, exponent: float) -> Array:
        return np.asarray(self.vectors @ (self.eigenvalues**exponent * (vector @ self.vectors)))


class Repeated(Correlation):
    """Several reports from some of the places, whose number each has in `stations`.

    The sum of a place's k errors, over √k, has the `inner` correlation. Their differences are
    those of independent errors.
    """

    def __init__(self, inner: Correlation, stations: Indices) -> None:
        self.inner, self.stations = inner, stations
        self._roots = np.sqrt(np.bincount(stations))

    @property
    def log_determinant(self) -> float | None:
        return self.inner.log_determinant

    def powers(self, rows: Array, exponent: float, transposed: bool = False) -> Array:
        sums = np.empty((len(rows), len(self._roots)))
        for row, target in zip(rows, sums, strict=True):
            target[:] = np.bincount(self.stations, row) / self._roots
        change = (self.inner.powers(sums, exponent, transposed) - sums) / self._roots
        return np.asarray(rows + change[:, self.stations])


def in_lanes(rows: Array, change: Callable[[Array], None]) -> Array:
    """Let `change` work in place on `LANES` rows at a time, as the columns of one array."""
    out, columns = np.empty_like(rows), aligned((rows.shape[1], LANES), np.float64)
    for first in range(0, len(rows), LANES):
        some = rows[first : first + LANES]
        columns[:, : len(some)], columns[:, len(some) :] = some.T, 0.0
        change(columns)
        out[first : first + LANES] = columns[:, : len(some)].T
    return out
