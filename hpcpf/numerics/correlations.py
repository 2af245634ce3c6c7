"""Correlations between values at scattered places, known by the action of their powers."""

import math
from abc import ABC, abstractmethod
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from hpcpf.errors import InputError, SolverError
from hpcpf.geometry.space import Space
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.numerics.solvers import conjugate_gradients

#: The most places between which a correlation matrix is formed.
LARGEST_DENSE = 4096
_NEIGHBOURS = 16
#: More places must fill this part of a periodic lattice, before any are withheld or rejected.
_LEAST_FILLED = 0.25
_MOST_CELLS, _MOST_ITERATIONS = 2**24, 20_000


class Correlation(ABC):
    @abstractmethod
    def power(self, vector: Array, exponent: float) -> Array:
        """C^exponent · vector, with the symmetric root."""


def random_field(space: Space, places: Array, length: float, order: float) -> Correlation:
    """(1 − length² Δ)^order, with second differences for Δ: Robinson et al. (2018), Eq. 10."""
    if cells := _lattice_cells(space, places):
        shape = cells[1]
        waves = [
            (2 * n / p * np.sin(np.pi * np.arange(n) / n)) ** 2
            for n, p in zip(shape, space.periods, strict=True)
        ]
        return Circulant(cells[0], (1 + length**2 * np.asarray(sum(np.ix_(*waves)))) ** order)
    require_random_field(space, places, order)
    return Elliptic(length**2 * graph_laplacian(space, places, 1e-4 * length), int(order))


def require_random_field(space: Space, places: Array, order: float) -> None:
    if order % 1 and not _lattice_cells(space, places):
        raise InputError(
            "observations.error_order must be a whole number on this irregular network."
        )


def require_exponential(space: Space, places: Array) -> None:
    """Refuse places unless `exponential` takes any subset of them. The message lacks a subject."""
    if len(places) <= LARGEST_DENSE or _lattice_cells(space, places):
        return
    if not _lattice_around(space, places, len(places) / _LEAST_FILLED):
        raise InputError(
            f"needs at most {LARGEST_DENSE:,} observations of a variable and level at one time, "
            f"not {len(places):,}, unless they fill a quarter or more of a periodic lattice"
        )


def exponential(space: Space, places: Array, length: float) -> Correlation:
    """exp(−distance/length).

    On a torus that is no correlation unless `length` is short: some eigenvalues fall to zero and
    below. Distances are then chords, as if each periodic axis were a circle.
    """
    cells = _lattice_cells(space, places)
    if not cells and len(places) > LARGEST_DENSE:
        if not (around := _lattice_around(space, places, max(_MOST_CELLS, 64 * len(places)))):
            raise InputError(
                f"exponentially correlated errors need a periodic lattice, or at most "
                f"{LARGEST_DENSE:,} observations of a variable, not {len(places):,}. Thin the "
                "network."
            )
        kept, shape = around
        lattice = np.indices(shape).reshape(len(shape), -1).T * (space.periods / shape)
        whole = _exponential(space, lattice, length, (np.arange(len(lattice)), shape))
        return Incomplete(kept, whole.eigenvalues)
    return _exponential(space, places, length, cells)


def _exponential(
    space: Space, places: Array, length: float, cells: tuple[Indices, tuple[int, ...]] | None
) -> "Circulant | Dense":
    def made(space: Space, places: Array) -> "Circulant | Dense":
        if not cells:
            return Dense(np.exp(-space.distances(places, places) / length))
        order = np.argsort(cells[0])
        row = np.exp(-space.distances(places[order[:1]], places[order]) / length)
        return Circulant(cells[0], np.maximum(np.fft.fftn(row.reshape(cells[1])).real, 1e-8))

    direct, wraps = made(space, places), space.periods > 0
    if len(wraps) == 1 or not wraps.any() or space.periods[wraps].min() > 40 * length:
        return direct
    radii = space.periods[wraps] / (2 * np.pi)
    angles = places[:, wraps] / radii
    bent = np.hstack([places[:, ~wraps], radii * np.cos(angles), radii * np.sin(angles)])
    chordal = made(Space(np.zeros(bent.shape[1])), bent)
    return direct if direct.eigenvalues.min() > 0.5 * chordal.eigenvalues.min() else chordal


class Circulant(Correlation):
    """On a complete periodic lattice, in which the places have the flat indices `cells`."""

    def __init__(self, cells: Indices, eigenvalues: Array) -> None:
        self.cells, self.eigenvalues = cells, eigenvalues
        self._factors: dict[float, Array] = {}

    def power(self, vector: Array, exponent: float) -> Array:
        shape = self.eigenvalues.shape
        if exponent not in self._factors:
            self._factors[exponent] = self.eigenvalues[..., : shape[-1] // 2 + 1] ** exponent
        field = np.zeros(shape)
        field.reshape(-1)[self.cells] = vector
        spectrum = np.fft.rfftn(field) * self._factors[exponent]
        return np.fft.irfftn(spectrum, shape, range(len(shape))).take(self.cells)


class Incomplete(Correlation):
    """On some `cells` of a periodic lattice. Products are FFTs, and inverses iterations of them.

    The whole lattice's inverse preconditions, so a few gaps cost only a few iterations.
    """

    def __init__(self, cells: Indices, eigenvalues: Array) -> None:
        self._whole = Circulant(cells, eigenvalues)
        self._least = least = float(eigenvalues.min())
        self._terms = _inverse_root_terms(1.001 * float(eigenvalues.max()) / least)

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
                "observations.error_length, or thin the network."
            )
        return np.asarray(size * solution[0])


class Repeated(Correlation):
    """Several reports from some of the places, whose number each has in `stations`.

    The sum of a place's k errors, over √k, has the `inner` correlation. Their differences are
    those of independent errors.
    """

    def __init__(self, inner: Correlation, stations: Indices) -> None:
        self.inner, self.stations = inner, stations
        self._roots = np.sqrt(np.bincount(stations))

    def power(self, vector: Array, exponent: float) -> Array:
        sums = np.bincount(self.stations, vector) / self._roots
        change = (self.inner.power(sums, exponent) - sums) / self._roots
        return np.asarray(vector + change[self.stations])


class Dense(Correlation):
    def __init__(self, matrix: Array) -> None:
        values, self.vectors = np.linalg.eigh(matrix)
        self.eigenvalues = np.maximum(values, 1e-8)

    def power(self, vector: Array, exponent: float) -> Array:
        return np.asarray(self.vectors @ (self.eigenvalues**exponent * (vector @ self.vectors)))


class Elliptic(Correlation):
    """(I + K)^order for a sparse K ≥ 0. Inverses are sparse solves, and roots sums of a few."""

    def __init__(self, stiffness: Any, order: int) -> None:
        self.stiffness, self.order = stiffness, order

    def power(self, vector: Array, exponent: float) -> Array:
        whole = math.ceil(self.order * exponent)
        if whole != self.order * exponent:
            vector = np.sum([c * solver.solve(vector) for c, solver in self._inverse_root], axis=0)
        for _ in range(abs(whole)):
            vector = vector + self.stiffness @ vector if whole > 0 else self._inverse.solve(vector)
        return vector

    @cached_property
    def _inverse(self) -> Any:
        return self._factorise(0.0)

    @cached_property
    def _inverse_root(self) -> list[tuple[float, Any]]:
        terms = _inverse_root_terms(1.001 + 2 * self.stiffness.diagonal().max())
        return [(weight, self._factorise(shift)) for weight, shift in terms]

    def _factorise(self, shift: float) -> Any:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        matrix = self.stiffness + (1 + shift) * sparse.identity(self.stiffness.shape[0])
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})


def _inverse_root_terms(largest: float) -> list[tuple[float, float]]:
    """Weights c and shifts s for λ^(−½) = Σ c/(λ + s), from 1 to `largest`; good to 1e-10.

    That is (2/π) ∫ dt/(λ + t²) by the midpoint rule, with t = sc(u).
    """
    from scipy.special import ellipj, ellipkm1

    terms = math.ceil(1.2 * (math.log(largest) + 3))
    step = ellipkm1(1 / largest) / terms
    sn, cn, dn, _ = ellipj(step * (np.arange(terms) + 0.5), 1 - 1 / largest)
    return list(zip(2 / math.pi * step * dn / cn**2, (sn / cn) ** 2, strict=True))


def graph_laplacian(space: Space, places: Array, shortest: float = 0.0) -> Any:
    """−Δ on Gabriel's graph, which joins two places if no third lies in the ball they span.

    An edge weighs 1/length², so on a lattice this is the usual stencil, with no flux at the edges.
    Places closer than a tenth of the usual edge, or than `shortest`, count as that far apart.
    """
    from scipy import sparse

    count = len(places)
    near = space.nearest(places, min(_NEIGHBOURS + 1, count))
    squares, kept = np.empty(near.shape), near != np.arange(count)[:, None]
    for start in range(0, count, 1024):
        rows = slice(start, start + 1024)
        gaps = space.shortest(places[near[rows]] - places[rows, None])
        own = squares[rows] = (gaps**2).sum(axis=2)
        between = (space.shortest(gaps[:, :, None] - gaps[:, None]) ** 2).sum(axis=3)
        inside = own[:, None] + between <= own[:, :, None] * (1 + 1e-9)
        kept[rows] &= ~(inside & (own[:, None] > 0) & (between > 0)).any(axis=2)
    lengths = squares[kept]
    least = 0.01 * np.median(lengths[lengths > 0]) if lengths.any() else 1.0
    least = max(least, shortest**2)
    ends = np.nonzero(kept)[0], near[kept]
    weights = sparse.csr_matrix((1 / np.maximum(lengths, least), ends), (count, count))
    return sparse.csgraph.laplacian(weights.maximum(weights.T)).tocsr()


def _lattice_around(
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


def _lattice_cells(space: Space, places: Array) -> tuple[Indices, tuple[int, ...]] | None:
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
