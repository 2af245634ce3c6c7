"""Items as an analysis sees them: tapered sums over observations, or over the state.

An analysis is made at *sites*. A global one has a single site, which sees everything in full.
Transforms are written against `View`, and so work both ways. In the formulas ρ is a site's taper,
and arguments have a row for each of the view's items. Results have a first axis of sites.
"""

import math
from abc import ABC, abstractmethod
from copy import copy

import numpy as np

from hpcpf.ensemble.products import cross_product
from hpcpf.ensemble.transposition import Decomposition
from hpcpf.errors import DivergenceError, SolverError
from hpcpf.kernels import lanes
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.elementary import add_multiple, dot, multiply, padded_width
from hpcpf.kernels.rows import times_each
from hpcpf.numerics.roots import inverse_roots, times_power

#: Above this many particles LAPACK's factorisations beat the kernel for small matrices.
SMALL_ENSEMBLE = 128
#: A Gram matrix with a larger trace has rounding errors of over a ten-thousandth.
STIFF = 1e12


class View(ABC):
    #: the items' global indices
    items: Indices
    #: a row for each item and a column for each particle
    values: Array

    @abstractmethod
    def sum(self, terms: Array) -> Array:
        """Σ ρⱼ termsⱼ."""

    @abstractmethod
    def gram(self, a: Array) -> Array:
        """aᵀ ρ a."""

    @abstractmethod
    def cross(self, a: Array, b: Array, power: float = 1.0) -> Array:
        """aᵀ ρ^power b."""

    @abstractmethod
    def scaled(self, factors: Array) -> "View":
        """The view with each site's taper multiplied by its factor."""

    @abstractmethod
    def through(self, rows: Array, a: Array, b: Array, power: float = 1.0) -> Array:
        """rows[s] · aᵀ ρ^power b."""

    @abstractmethod
    def is_stiff(self, a: Array) -> bool:
        """Whether rounding in aᵀ ρ a may swamp the identity that is added to it."""

    @abstractmethod
    def rooted(self, a: Array) -> Array:
        """√ρ a: for each site, the rows that it sees and perhaps rows of zeros."""

    def at(self, sites: slice) -> "View":
        """The view from some of the sites."""
        return self

    def apart(self) -> "View":
        """The same, with equally many items for each site in turn, which no other site sees."""
        return self

    def holding(self, values: Array) -> "View":
        """The same items with other values."""
        view = copy(self)
        view.values = values
        return view

    def roots(self, a: Array, sites: int, rows: int) -> Array | None:
        """Each site's (I + aᵀ ρ a)^(−½), if so many rows share it that forming it pays."""
        return None

    def solve(self, rows: Array, a: Array, power: float) -> Array:
        """rows[s] · (I + aᵀ ρ a)^power, for the power −½ or −1."""
        if a.shape[1] <= SMALL_ENSEMBLE:
            return times_power(self.gram(a), rows, power)
        values, vectors = self.spectrum(a)
        parts = times_each(rows, vectors) * ((1 + values[:, None]) ** power - 1)
        return rows + times_each(parts, vectors.mT)

    def spectrum(self, a: Array) -> tuple[Array, Array]:
        """Eigenvalues of aᵀ ρ a, all that are not zero among them, and a column for each."""
        values, vectors = np.linalg.eigh(np.nan_to_num(self.gram(a)))
        return np.maximum(values, 0.0), vectors


class TaperedView(View):
    """Items that this rank holds. `taper` has a row for each site and a column for each item."""

    def __init__(self, items: Indices, values: Array, taper: Array) -> None:
        self.items, self.values, self.taper = items, values, taper

    def at(self, sites: slice) -> "TaperedView":
        return TaperedView(self.items, self.values, self.taper[sites])

    def apart(self) -> "TaperedView":
        seen, taper = self.nearby()
        blocks = (np.eye(len(seen))[..., None] * taper).reshape(len(seen), -1)
        return TaperedView(self.items[seen.ravel()], self.values[seen.ravel()], blocks)

    def sum(self, terms: Array) -> Array:
        return self.taper @ terms

    def gram(self, a: Array) -> Array:
        _require_sound(self, a)
        return _grams(self.taper, a)

    def is_stiff(self, a: Array) -> bool:
        flat = a.ravel()
        return bool(flat @ flat > STIFF and self.sum((a * a).sum(axis=1)).max() > STIFF)

    def rooted(self, a: Array) -> Array:
        seen, taper = self.nearby()
        return np.asarray(np.sqrt(taper[..., None]) * a[seen])

    def cross(self, a: Array, b: Array, power: float = 1.0) -> Array:
        seen, taper = self.nearby()
        return np.asarray((a[seen] * taper[..., None] ** power).mT @ b[seen])

    def scaled(self, factors: Array) -> "TaperedView":
        return TaperedView(self.items, self.values, self.taper * factors[:, None])

    def nearby(self) -> tuple[Indices, Array]:
        """The items that each site sees and their tapers, padded with tapers of zero."""
        most = np.count_nonzero(self.taper, axis=1).max()
        seen = np.argsort(self.taper == 0, axis=1, kind="stable")[:, :most]
        return seen, np.take_along_axis(self.taper, seen, axis=1)

    def through(self, rows: Array, a: Array, b: Array, power: float = 1.0) -> Array:
        return _through(np.ascontiguousarray(rows), a, self.taper**power, b)

    def solve(self, rows: Array, a: Array, power: float) -> Array:
        if power == -0.5 and (roots := self.roots(a, len(rows), rows.shape[1] - 1)) is not None:
            return np.asarray(rows @ roots)
        return super().solve(rows, a, power)

    def roots(self, a: Array, sites: int, rows: int) -> Array | None:
        # Several sites mean one tile's rows, whose number does not depend on the ranks.
        pays = sites > 1 and rows >= max(2, a.shape[1] // 4) and a.shape[1] <= SMALL_ENSEMBLE
        return inverse_roots(self.gram(a)) if pays else None

    def spectrum(self, a: Array) -> tuple[Array, Array]:
        seen, taper = self.nearby()
        if 2 * seen.shape[1] > a.shape[1]:
            return super().spectrum(a)
        _require_sound(self, a)
        scaled = np.nan_to_num(np.sqrt(taper[..., None]) * a[seen])
        _, singular, vectors = np.linalg.svd(scaled, full_matrices=False)
        return singular**2, vectors.mT


class SharedView(View):
    """All items, shared among the ranks, at one site. Every method involves all ranks."""

    def __init__(self, shares: Decomposition, values: Array, taper: float = 1.0) -> None:
        self.shares, self.items, self.values, self.taper = shares, shares.items, values, taper

    def sum(self, terms: Array) -> Array:
        return self.taper * self.shares.total(terms)[None]

    def gram(self, a: Array) -> Array:
        _require_sound(self, a, DivergenceError)
        return self.cross(a, a)

    def is_stiff(self, a: Array) -> bool:
        return bool(self.sum((a * a).sum(axis=1, keepdims=True))[0, 0] > STIFF)

    def rooted(self, a: Array) -> Array:
        return np.asarray(math.sqrt(self.taper) * self.shares.share(a)[None])

    def cross(self, a: Array, b: Array, power: float = 1.0) -> Array:
        return np.asarray(self.taper**power * cross_product(self.shares, a, b)[None])

    def scaled(self, factors: Array) -> "SharedView":
        return SharedView(self.shares, self.values, self.taper * factors[0])

    def through(self, rows: Array, a: Array, b: Array, power: float = 1.0) -> Array:
        return times_each(rows, self.cross(a, b, power))


def _require_sound(view: View, a: Array, failure: type[DivergenceError] = SolverError) -> None:
    if view.is_stiff(a):
        raise failure(
            "the forecast's spread is over a million times the error of some observations, which "
            "this filter cannot resolve. Raise observations.error_std, check the units, or use "
            "etkf, letkf or eakf."
        )


@kernel
def _grams(taper: Array, a: Array) -> Array:
    """Only the lower triangles are summed, in bands of 16 rows."""
    count, width = a.shape[1], padded_width(a.shape[1])
    out, spare = np.empty((len(taper), count, count)), np.empty(16 * width)
    padded, seen = np.zeros((len(a), width)), np.zeros((len(a), width))
    for j in range(len(a)):
        for i in range(count):
            padded[j, i] = a[j, i]
    for site in range(len(taper)):
        found = 0
        for j in range(len(a)):
            if taper[site, j] > 0.0:
                root = math.sqrt(taper[site, j])
                for i in range(0, width, 8):
                    scaled = root * lanes.load(padded, j * width + i)
                    lanes.store(seen, found * width + i, scaled, 8)
                found += 1
        for start in range(0, count, 16):
            stop = min(start + 16, count)
            band = spare[: (stop - start) * stop].reshape(stop - start, stop)
            multiply(seen[:found, start:stop].T, seen, band)
            for i in range(start, stop):
                for k in range(i + 1):
                    out[site, i, k] = out[site, k, i] = band[i - start, k]
    return out


@kernel
def _through(rows: Array, a: Array, taper: Array, b: Array) -> Array:
    out = np.zeros((len(rows), rows.shape[1], b.shape[1]))
    for site in range(len(rows)):
        for j in range(len(a)):
            if taper[site, j] > 0.0:
                for k in range(rows.shape[1]):
                    add_multiple(out[site, k], taper[site, j] * dot(rows[site, k], a[j]), b[j])
    return out
