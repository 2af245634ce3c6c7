"""Correlations on periodic lattices, which FFTs diagonalise."""

import math
from fractions import Fraction

import numpy as np

from hpcpf.errors import SolverError
from hpcpf.geometry.space import Space
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.numerics.correlations.base import Symmetric
from hpcpf.numerics.correlations.elliptic import inverse_root_terms
from hpcpf.numerics.solvers import conjugate_gradients

_MOST_ITERATIONS = 20_000


class Circulant(Symmetric):
    """On a complete periodic lattice, in which the places have the flat indices `cells`."""

    def __init__(self, cells: Indices, eigenvalues: Array) -> None:
        self.cells, self.eigenvalues = cells, eigenvalues
        self._factors: dict[float, Array] = {}

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.eigenvalues).sum())

    def power(self, vector: Array, exponent: float) -> Array:
        shape = self.eigenvalues.shape
        if exponent not in self._factors:
            self._factors[exponent] = self.eigenvalues[..., : shape[-1] // 2 + 1] ** exponent
        field = np.zeros(shape)
        field.reshape(-1)[self.cells] = vector
        spectrum = np.fft.rfftn(field) * self._factors[exponent]
        return np.fft.irfftn(spectrum, shape, range(len(shape))).take(self.cells)


class Incomplete(Symmetric):
    """On some `cells` of a periodic lattice. Products are FFTs, and inverses iterations of them.

    The whole lattice's inverse preconditions, so a few gaps cost only a few iterations.
    """

    def __init__(self, cells: Indices, eigenvalues: Array) -> None:
        self._whole = Circulant(cells, eigenvalues)
        self._least = least = float(eigenvalues.min())
        self._terms = inverse_root_terms(1.001 * float(eigenvalues.max()) / least)

    def power(self, vector: Array, exponent: float) -> Array:
        whole = math.ceil(exponent)
        if whole != exponent:
            parts = [c * self._solve(vector, shift * self._least) for c, shift in self._terms]
            vector = math.sqrt(self._least) * np.sum(parts, axis=0)
        for _ in range(abs(whole)):
            vector = self._whole.power(vector, 1.0) if whole > 0 else self._solve(vector, 0.0)
        return vector

    def _solve(self, vector: Array, shift: float) -> Array:
        """(C + shift)⁻¹ · vector. That of a particle which has overflowed is NaN."""
        size = abs(vector).max()
        if not 0 < size < math.inf:
            return np.full(len(vector), math.nan if size else 0.0)
        shifted = Circulant(self._whole.cells, self._whole.eigenvalues + shift)
        solution, converged = conjugate_gradients(
            lambda rows: shifted.power(rows[0], 1.0)[None],
            vector[None] / size,
            1e-11,
            _MOST_ITERATIONS,
            lambda rows: shifted.power(rows[0], -1.0)[None],
        )
        if not converged.all():
            raise SolverError(
                "solving with the errors' correlation did not converge. Shorten "
                "observations.error_length, or set observations.error_neighbours."
            )
        return np.asarray(size * solution[0])


def lattice_around(
    space: Space, places: Array, most: float
) -> tuple[Indices, tuple[int, ...]] | None:
    """Each place's cell and the shape of the coarsest periodic lattice that holds them all.

    It may have `most` cells.
    """
    if not space.periods.all():
        return None
    indices, shape = [], []
    for turns in ((places - places[0]) / space.periods).T:
        count = 1
        while (misses := abs(turns * count - np.rint(turns * count))).max() > 1e-6:
            finer = Fraction(misses.max()).limit_denominator(int(most / count)).denominator
            if finer == 1:
                return None
            count *= finer
        indices.append(np.rint(turns * count).astype(np.int64) % count)
        shape.append(count)
    if math.prod(shape) > most:
        return None
    cells = np.ravel_multi_index(indices, shape)
    return (cells, tuple(shape)) if len(np.unique(cells)) == len(cells) else None


def lattice_cells(space: Space, places: Array) -> tuple[Indices, tuple[int, ...]] | None:
    """Each place's cell and the shape, if the places fill an evenly spaced, periodic lattice."""
    if not space.periods.all():
        return None
    axes = [np.unique(values, return_inverse=True) for values in places.T]
    shape = tuple(len(marks) for marks, _ in axes)
    if math.prod(shape) != len(places):
        return None
    for (marks, _), period in zip(axes, space.periods, strict=True):
        if not np.allclose(np.diff(marks), period / len(marks), rtol=1e-9, atol=0):
            return None
    cells = np.ravel_multi_index([index for _, index in axes], shape)
    return (cells, shape) if len(np.unique(cells)) == len(cells) else None
