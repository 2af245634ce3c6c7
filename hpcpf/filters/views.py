"""Items as an analysis sees them: tapered sums over observations, or over the state.

An analysis is made at *sites*. A global one has a single site, which sees everything in full.
Transforms are written against `View`, and so work both ways. In the formulas ρ is a site's taper,
and arguments have a row for each of the view's items. Results have a first axis of sites.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from hpcpf.numerics.arrays import Array, Indices
from hpcpf.numerics.compiled import kernel
from hpcpf.numerics.elementary import add_multiple, dot
from hpcpf.numerics.roots import inverse_roots, times_power
from hpcpf.numerics.rows import times
from hpcpf.parallel.products import sum_in_order
from hpcpf.parallel.transposition import Decomposition

#: Above this many particles LAPACK's factorisations beat the kernel for small matrices.
SMALL_ENSEMBLE = 128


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
    def through(self, rows: Array, a: Array, b: Array, power: float = 1.0) -> Array:
        """rows[s] · aᵀ ρ^power b."""

    def at(self, sites: slice) -> "View":
        """The view from some of the sites."""
        return self

    def solve(self, rows: Array, a: Array, power: float) -> Array:
        """rows[s] · (I + aᵀ ρ a)^power, for the power −½ or −1."""
        if a.shape[1] <= SMALL_ENSEMBLE:
            return times_power(self.gram(a), rows, power)
        out = rows.copy()
        for site, (values, vectors) in enumerate(self._spectra(a)):
            parts = times(rows[site], vectors) * ((1 + np.maximum(values, 0)) ** power - 1)
            out[site] += times(parts, vectors.T)
        return out

    def _spectra(self, a: Array) -> list[tuple[Array, Array]]:
        return [np.linalg.eigh(gram) for gram in self.gram(a)]


class TaperedView(View):
    """Items that this rank holds. `taper` has a row for each site and a column for each item."""

    def __init__(self, items: Indices, values: Array, taper: Array) -> None:
        self.items, self.values, self.taper = items, values, taper

    def at(self, sites: slice) -> "TaperedView":
        return TaperedView(self.items, self.values, self.taper[sites])

    def sum(self, terms: Array) -> Array:
        return self.taper @ terms

    def gram(self, a: Array) -> Array:
        return _grams(self.taper, a)

    def through(self, rows: Array, a: Array, b: Array, power: float = 1.0) -> Array:
        return _through(np.ascontiguousarray(rows), a, self.taper**power, b)

    def solve(self, rows: Array, a: Array, power: float) -> Array:
        # Several sites mean one tile's rows, whose number does not depend on the ranks.
        sites, length, count = rows.shape
        if power == -0.5 and sites > 1 and length > max(2, count // 4) and count <= SMALL_ENSEMBLE:
            return np.asarray(rows @ inverse_roots(self.gram(a)))
        return super().solve(rows, a, power)

    def _spectra(self, a: Array) -> list[tuple[Array, Array]]:
        spectra = []
        for taper in self.taper:
            seen = np.sqrt(taper[taper > 0, None]) * a[taper > 0]
            _, singular, vectors = np.linalg.svd(seen, full_matrices=False)
            spectra.append((singular**2, vectors.T))
        return spectra


class SharedView(View):
    """All items, shared among the ranks, at one site. Every method involves all ranks."""

    def __init__(self, shares: Decomposition, values: Array) -> None:
        self.shares, self.items, self.values = shares, shares.items, values

    def sum(self, terms: Array) -> Array:
        return self.shares.total(terms)[None]

    def gram(self, a: Array) -> Array:
        return self._product(a, a)[None]

    def through(self, rows: Array, a: Array, b: Array, power: float = 1.0) -> Array:
        return times(rows[0], self._product(a, b))[None]

    def _product(self, a: Array, b: Array) -> Array:
        shares, shape = self.shares, (a.shape[1], b.shape[1])
        terms = (a[tile].T @ b[tile] for tile in shares.slices)
        return sum_in_order(shares.comm, terms, shares.tiles.count, math.prod(shape)).reshape(shape)


@kernel
def _grams(taper: Array, a: Array) -> Array:
    count = a.shape[1]
    out, seen = np.zeros((len(taper), count, count)), np.empty_like(a)
    for site in range(len(taper)):
        found = 0
        for j in range(len(a)):
            if taper[site, j] > 0.0:
                root, source, target = math.sqrt(taper[site, j]), a[j], seen[found]
                for i in range(count):
                    target[i] = root * source[i]
                found += 1
        if found:
            np.dot(seen[:found].T, seen[:found], out[site])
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
