"""Correlations between values at scattered places, known by the action of their powers."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.geometry.space import Space
from hpcpf.kernels.arrays import Array, Indices

#: The most places between which a correlation matrix is formed.
LARGEST_DENSE = 4096
_NEIGHBOURS = 16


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
    if order % 1:
        raise InputError(
            "observations.error_order must be a whole number on this irregular network."
        )
    return Elliptic(length**2 * graph_laplacian(space, places), int(order))


def exponential(space: Space, places: Array, length: float) -> Correlation:
    """exp(−distance/length).

    On a torus that is no correlation unless `length` is short: some eigenvalues fall to zero and
    below. Distances are then chords, as if each periodic axis were a circle.
    """
    cells = _lattice_cells(space, places)
    if not cells and len(places) > LARGEST_DENSE:
        raise InputError(
            f"exponentially correlated errors need a complete periodic lattice, or at most "
            f"{LARGEST_DENSE:,} observations of a variable, not {len(places):,}. Thin the network."
        )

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
        field = np.empty(shape)
        field.reshape(-1)[self.cells] = vector
        spectrum = np.fft.rfftn(field) * self._factors[exponent]
        return np.fft.irfftn(spectrum, shape, range(len(shape))).take(self.cells)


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
        """λ^(−½) = (2/π) ∫ dt/(λ + t²) by the midpoint rule, with t = sc(u); good to 1e-10."""
        from scipy.special import ellipj, ellipkm1

        largest = 1.001 + 2 * self.stiffness.diagonal().max()
        terms = math.ceil(1.2 * (math.log(largest) + 3))
        step = ellipkm1(1 / largest) / terms
        sn, cn, dn, _ = ellipj(step * (np.arange(terms) + 0.5), 1 - 1 / largest)
        return list(
            zip(2 / math.pi * step * dn / cn**2, map(self._factorise, (sn / cn) ** 2), strict=True)
        )

    def _factorise(self, shift: float) -> Any:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        matrix = self.stiffness + (1 + shift) * sparse.identity(self.stiffness.shape[0])
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})


def graph_laplacian(space: Space, places: Array) -> Any:
    """−Δ on Gabriel's graph, which joins two places if no third lies in the ball they span.

    An edge weighs 1/length², so on a lattice this is the usual stencil, with no flux at the edges.
    Places closer than a tenth of the usual edge count as that far apart.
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
    ends = np.nonzero(kept)[0], near[kept]
    weights = sparse.csr_matrix((1 / np.maximum(lengths, least), ends), (count, count))
    return sparse.csgraph.laplacian(weights.maximum(weights.T)).tocsr()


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
