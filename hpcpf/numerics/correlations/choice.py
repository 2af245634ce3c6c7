"""The two kinds of correlated errors, and how each is applied on a given network."""

import numpy as np

from hpcpf.geometry.space import Space
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.numerics.correlations.base import LEAST_EIGENVALUE, Correlation, Dense
from hpcpf.numerics.correlations.elliptic import Elliptic
from hpcpf.numerics.correlations.laplacian import graph_laplacian
from hpcpf.numerics.correlations.lattice import (
    Circulant,
    Incomplete,
    lattice_around,
    lattice_cells,
)
from hpcpf.numerics.correlations.vecchia import Vecchia

#: The most places between which a correlation matrix is formed.
LARGEST_DENSE = 4096
#: Correlations then err by about 0.01, or by 0.05 if they reach round the Earth or a period.
NEIGHBOURS = 30
#: FFTs serve more places if they fill this part of a periodic lattice.
_LEAST_FILLED = 0.25
#: On a torus, about so many places show whether distances must be chords.
_SAMPLE = 256
#: Across a period of so many lengths, the correlation is below rounding.
_NO_WRAP = 40


def random_field(space: Space, places: Array, length: float, order: float) -> Correlation:
    """(1 − length² Δ)^order, with second differences for Δ: Robinson et al. (2018), Eq. 10."""
    if cells := lattice_cells(space, places):
        shape = cells[1]
        waves = [
            (2 * n / p * np.sin(np.pi * np.arange(n) / n)) ** 2
            for n, p in zip(shape, space.periods, strict=True)
        ]
        return Circulant(cells[0], (1 + length**2 * np.asarray(sum(np.ix_(*waves)))) ** order)
    return Elliptic(length**2 * graph_laplacian(space, places, length), order)


def exponential(space: Space, places: Array, length: float, neighbours: int = 0) -> Correlation:
    """exp(−distance/length). With `neighbours`, or where nothing exact is cheap, it is Vecchia's.

    On a torus that is no correlation unless `length` is short: some eigenvalues fall to zero and
    below. Distances are then chords, as if each periodic axis were a circle.
    """
    if neighbours:
        return _sparse(space, places, length, neighbours)
    cells = lattice_cells(space, places)
    if cells or len(places) <= LARGEST_DENSE:
        return _exact(space, places, length, cells)[0]
    if not (around := lattice_around(space, places, len(places) / _LEAST_FILLED)):
        return _sparse(space, places, length, NEIGHBOURS)
    kept, shape = around
    lattice = np.indices(shape).reshape(len(shape), -1).T * (space.periods / shape)
    whole, _ = _exact(space, lattice, length, (np.arange(len(lattice)), shape))
    return Incomplete(kept, whole.eigenvalues)


def _exact(
    space: Space, places: Array, length: float, cells: tuple[Indices, tuple[int, ...]] | None
) -> tuple[Circulant | Dense, bool]:
    """Also says whether it took chords."""

    def made(space: Space, places: Array) -> Circulant | Dense:
        if not cells:
            return Dense(np.exp(-space.distances(places, places) / length))
        order = np.argsort(cells[0])
        row = np.exp(-space.distances(places[order[:1]], places[order]) / length)
        eigenvalues = np.fft.fftn(row.reshape(cells[1])).real
        return Circulant(cells[0], np.maximum(eigenvalues, LEAST_EIGENVALUE))

    direct = made(space, places)
    if not _may_need_chords(space, length):
        return direct, False
    chordal = made(*_on_circles(space, places))
    if direct.eigenvalues.min() > 0.5 * chordal.eigenvalues.min():
        return direct, False
    return chordal, True


def _sparse(space: Space, places: Array, length: float, neighbours: int) -> Vecchia:
    chords = False
    if _may_need_chords(space, length):
        sample = places[np.lexsort(places.T)[:: max(1, len(places) // _SAMPLE)]]
        chords = _exact(space, sample, length, None)[1]
    if not chords and (direct := Vecchia(space, places, length, neighbours)).valid:
        return direct
    return Vecchia(*_on_circles(space, places), length, neighbours)


def _may_need_chords(space: Space, length: float) -> bool:
    periods = space.periods[space.periods > 0]
    return bool(len(space.periods) > 1 and (periods <= _NO_WRAP * length).any())


def _on_circles(space: Space, places: Array) -> tuple[Space, Array]:
    bent = space.unrolled(places)
    return Space(np.zeros(bent.shape[1])), bent
