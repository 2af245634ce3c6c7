"""Tapers and localized covariances over a whole grid, as sparse or banded matrices or by FFT."""

from functools import cached_property
from typing import Any

import numpy as np

from hpcpf.errors import InputError, RunError
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.tapers import taper
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel
from hpcpf.numerics.fft import real_fft
from hpcpf.numerics.solvers import RowMap

#: Every rank holds these matrices whole.
MOST_ENTRIES = 50_000_000


def convolution(grid: Grid, kind: str, radius: float) -> RowMap:
    """Applies the taper between a plain grid's points to rows, padded where it does not wrap."""
    from scipy import fft

    shape = [
        n if wraps else fft.next_fast_len(n + int(min(radius, n)) + 1, real=True)
        for n, wraps in zip(grid.shape, grid.periodic, strict=True)
    ]
    squares = np.ix_(*(np.minimum(np.arange(n), n - np.arange(n)) ** 2.0 for n in shape))
    spectrum = fft.rfftn(taper(kind, np.sqrt(np.asarray(sum(squares))), radius)).real
    inside = tuple(map(slice, grid.shape))

    def convolve(row: Array) -> Array:
        if len(shape) != 2:
            product = fft.rfftn(row.reshape(grid.shape), shape) * spectrum
            return np.asarray(fft.irfftn(product, shape)[inside])
        plane = real_fft(shape[0], shape[1])
        plane.field[grid.shape[0] :], plane.field[:, grid.shape[1] :] = 0.0, 0.0
        plane.field[inside] = row.reshape(grid.shape)
        plane.forward()
        plane.spectrum *= spectrum
        plane.inverse()
        return np.asarray(plane.field[inside] / plane.field.size)

    return lambda rows: np.array([convolve(row) for row in rows]).reshape(rows.shape)


def column_product(matrix: Any, columns: Array) -> Array:
    """matrix · columns. No column's bits depend on the others."""
    return _sparse_times(matrix.indptr, matrix.indices, matrix.data, np.ascontiguousarray(columns))


class BandedCovariance:
    """A sparse covariance B = C Cᵀ, whose factor C is banded in the order `order`.

    The rows that are not in that are empty.
    """

    def __init__(self, matrix: Any, order: Indices) -> None:
        self.matrix, self.order = matrix, order
        #: the random numbers that a draw takes
        self.white_size: int = matrix.shape[0]

    def times(self, rows: Array) -> Array:
        return column_product(self.matrix, rows.T).T.copy()

    def sparse_root(self) -> Any:
        """C in compressed rows, for products with many columns at once. No row may be empty."""
        from scipy import sparse

        diagonals = self._factor, -np.arange(len(self._factor))
        return sparse.dia_matrix(diagonals, self.matrix.shape).tocsr()[np.argsort(self.order)]

    def root(self, white: Array) -> Array:
        from scipy.linalg.blas import dtbmv

        return self._each(dtbmv, white)

    def inverse_root(self, rows: Array) -> Array:
        from scipy.linalg.blas import dtbsv

        return self._each(dtbsv, rows)

    def _each(self, routine: Any, rows: Array) -> Array:
        out = np.zeros_like(rows)
        for row, target in zip(rows, out, strict=True):
            target[self.order] = routine(
                len(self._factor) - 1, self._factor, row[self.order], lower=1
            )
        return out

    @cached_property
    def _factor(self) -> Array:
        """A taper that wraps onto itself is not quite positive, so the diagonal may be raised."""
        from scipy import linalg, sparse

        lower = sparse.tril(self.matrix[self.order][:, self.order]).tocoo()
        width = int((lower.row - lower.col).max(initial=0)) + 1
        require_small(width * len(self.order))
        band = np.zeros((width, len(self.order)), order="F")
        band[lower.row - lower.col, lower.col] = lower.data
        diagonal = band[0].copy()
        for lift in (1e-10, 1e-6, 1e-3, 1e-2, 1e-1):
            band[0] = diagonal * (1 + lift) + 1e-200
            try:
                return np.asfortranarray(linalg.cholesky_banded(band, lower=True))
            except (linalg.LinAlgError, ValueError):
                continue
        raise RunError(
            'the localized covariance is not positive. Use filter.taper = "gaspari-cohn", with a '
            "radius below half the domain."
        )


def narrow_order(matrix: Any) -> Indices:
    """An order of the rows that keeps the entries near the diagonal, on a ring too."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    return np.asarray(reverse_cuthill_mckee(matrix, symmetric_mode=True), np.int64)


def band_width(matrix: Any, order: Indices) -> int:
    """The diagonals in the lower half of a symmetric matrix with no empty row, in this order."""
    ranks = np.argsort(order)
    return int((ranks - np.minimum.reduceat(ranks[matrix.indices], matrix.indptr[:-1])).max()) + 1


def require_small(entries: float, cure: str = "use 'ienks' or 'letkf'") -> None:
    if entries > MOST_ENTRIES:
        raise InputError(
            f"the localized covariance would need a matrix of about {entries:,.0f} entries, and "
            f"the limit is {MOST_ENTRIES:,}. Lower filter.radius, or {cure}."
        )


@kernel
def _sparse_times(bounds: np.ndarray, indices: np.ndarray, data: Array, columns: Array) -> Array:
    out = np.zeros((len(bounds) - 1, columns.shape[1]))
    for i in range(len(out)):
        for k in range(bounds[i], bounds[i + 1]):
            value, j = data[k], np.uint64(indices[k])
            for c in range(columns.shape[1]):
                out[i, c] += value * columns[j, c]
    return out
