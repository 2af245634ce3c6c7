"""Items as an analysis sees them: tapered sums over observations, or over the state.

An analysis is made at *sites*. A global one has a single site, which sees everything in full.
Transforms are written against `View`, and so work both ways. In the formulas ρ is a site's taper,
and arguments have a row for each of the view's items. Results have a first axis of sites.

With S = √ρ a, a function of I + Sᵀ S can also be had in the *observations' space*, from S Sᵀ:

    f(I + Sᵀ S) = I + Sᵀ g(I + S Sᵀ) S,    g(λ) = (f(λ) − 1)/(λ − 1),    if f(1) = 1.

A site that sees fewer items than there are particles does so, at a cost that is linear in N.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from functools import cached_property

import numpy as np

from hpcpf.ensemble.products import cross_product
from hpcpf.ensemble.transposition import Decomposition
from hpcpf.errors import DivergenceError, SolverError
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.rows import dots, times_each
from hpcpf.numerics.few import among_few
from hpcpf.numerics.rational import RULES
from hpcpf.numerics.roots import SMALL_MATRIX, inverse_roots, inverse_traces, times_power
from hpcpf.numerics.tapered import Tapers
from hpcpf.numerics.tridiagonal import times_rational

#: A Gram matrix with a larger trace has rounding errors of over a ten-thousandth.
STIFF = 1e12
#: One with a smaller trace keeps twelve digits, and its eigenvectors may stand for singular ones.
_GENTLE = 1e4
#: Up to so many particles, finding the sites for the observations' space costs more than it saves.
_FEW_PARTICLES = 32
#: One level of a tile has at most so many sites, with those round its edge.
_LEVEL_SITES = 300
#: `among_few` costs the cube of the items that a site sees, and is the quicker up to so many.
_FEW_ITEMS = 10
#: Lanczos's iteration beats LAPACK's eigenvectors if a matrix has so many rows for each vector.
_STEPS_PER_ROW = 16
#: Forming a root takes as long as N³ over this many of one row's dealings with one observation.
_ROOT_COST = 150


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
        if a.shape[1] <= SMALL_MATRIX:
            return times_power(self.gram(a), rows, power)
        values, vectors = self.spectrum(a)
        parts = times_each(rows, vectors) * ((1 + values[:, None]) ** power - 1)
        return rows + times_each(parts, vectors.mT)

    def root_and_gain(self, rows: Array, a: Array, d: Array) -> tuple[Array, Array]:
        """rows[s] · A^(−½) and the numbers rows[s] · A⁻¹ aᵀ ρ d, with A = I + aᵀ ρ a."""
        both = self.solve(np.concatenate([self.sum(a * d)[:, None], rows], axis=1), a, -0.5)
        return both[:, 1:], times_each(both[:, 1:], both[:, 0, :, None])[..., 0]

    def spectrum(self, a: Array) -> tuple[Array, Array]:
        """Eigenvalues of aᵀ ρ a, all that are not zero among them, and a column for each.

        The column for a zero may be zero too.
        """
        values, vectors = np.linalg.eigh(np.nan_to_num(self.gram(a)))
        return np.maximum(values, 0.0), vectors


class TaperedView(View):
    """Items that this rank holds. `taper` has a row for each site and a column for each item.

    Several sites mean one tile, whose rows do not depend on the ranks. So their number may choose
    a method there, but not at a single site.
    """

    #: `fitted`, if the last `root_and_gain` has found that on its way
    found_fitted: Array | None = None

    def __init__(self, items: Indices, values: Array, taper: Array | Tapers) -> None:
        self.items, self.values = items, values
        self.tapers = taper if isinstance(taper, Tapers) else Tapers.of(taper)

    @cached_property
    def taper(self) -> Array:
        return self.tapers.dense()

    def at(self, sites: slice | Indices) -> "TaperedView":
        return TaperedView(self.items, self.values, self.tapers.at(sites))

    def apart(self) -> "TaperedView":
        seen, taper = self.nearby()
        own = Tapers(np.arange(seen.size).reshape(seen.shape), taper, self.tapers.counts, seen.size)
        return TaperedView(self.items[seen.ravel()], self.values[seen.ravel()], own)

    def sum(self, terms: Array) -> Array:
        return self.tapers.sum(terms)

    def gram(self, a: Array) -> Array:
        _require_sound(self, a)
        return self.tapers.gram(a)

    def is_stiff(self, a: Array) -> bool:
        return self._exceeds(a, STIFF)

    def _exceeds(self, a: Array, trace: float) -> bool:
        flat = a.ravel()
        return bool(flat @ flat > trace and self.sum(dots(a, a)).max() > trace)

    def rooted(self, a: Array) -> Array:
        seen, taper = self.nearby()
        return np.asarray(np.sqrt(taper[..., None]) * a[seen])

    def cross(self, a: Array, b: Array, power: float = 1.0) -> Array:
        seen, taper = self.nearby()
        return np.asarray((a[seen] * taper[..., None] ** power).mT @ b[seen])

    def scaled(self, factors: Array) -> "TaperedView":
        return TaperedView(self.items, self.values, self.tapers.scaled(factors))

    def nearby(self) -> tuple[Indices, Array]:
        """The items that each site sees and their tapers, padded with tapers of zero."""
        return self.tapers.seen, self.tapers.weights

    def through(self, rows: Array, a: Array, b: Array, power: float = 1.0) -> Array:
        tapers = self.tapers
        return tapers.combinations(tapers.dots(rows, a) * tapers.weights[:, None] ** power, b)

    def solve(self, rows: Array, a: Array, power: float) -> Array:
        if power == -0.5 and (roots := self.roots(a, len(rows), rows.shape[1] - 1)) is not None:
            return np.asarray(rows @ roots)
        if not self._suits_kernel(rows):
            return super().solve(rows, a, power)
        nothing = np.zeros((len(a), 1))
        result = self._times_power(rows, a, nothing, power)[0]
        if power == -1 and a.shape[1] > _FEW_PARTICLES and self._exceeds(a, _GENTLE):
            # The observations' space leaves a residual that a gain would magnify.
            residual = rows - result - self.through(result, a, a)
            result += self._times_power(residual, a, nothing, power)[0]
        return result

    def root_and_gain(self, rows: Array, a: Array, d: Array) -> tuple[Array, Array]:
        if self._sees_few(a):
            rooted, gains, self.found_fitted = among_few(self.tapers, rows, a, d)
            return rooted, gains
        if not self._suits_kernel(rows):
            return super().root_and_gain(rows, a, d)
        return self._times_power(rows, a, d, -0.5)

    def roots(self, a: Array, sites: int, rows: int) -> Array | None:
        count = a.shape[1]
        if sites == 1 or rows < max(2, count // 4) or count > SMALL_MATRIX or self._sees_few(a):
            return None
        if count > _FEW_PARTICLES and self.tapers.most < min(count, count**3 / _ROOT_COST / rows):
            return None
        return inverse_roots(self.gram(a))

    def spectrum(self, a: Array) -> tuple[Array, Array]:
        most, count = self.tapers.most, a.shape[1]
        if count > _FEW_PARTICLES and 0 < most < count and not self._exceeds(a, _GENTLE):
            values, vectors = np.linalg.eigh(np.nan_to_num(self.tapers.products(a)))
            values = np.where(values > np.finfo(float).eps * values[:, -1:], values, np.inf)
            parts = vectors.mT * np.sqrt(self.tapers.weights[:, None] / values[..., None])
            return np.nan_to_num(values, posinf=0.0), self.tapers.combinations(parts, a).mT
        if 2 * most > count:
            return super().spectrum(a)
        _require_sound(self, a)
        _, singular, vectors = np.linalg.svd(np.nan_to_num(self.rooted(a)), full_matrices=False)
        return singular**2, vectors.mT

    def fitted(self, a: Array) -> Array:
        """The degrees of freedom that each site fits: N less the trace of (I + aᵀ ρ a)⁻¹."""
        if self.is_stiff(a):
            squares = np.linalg.svd(np.nan_to_num(self.rooted(a)), compute_uv=False) ** 2
            return np.asarray((squares / (1 + squares)).sum(axis=1))
        fitted = np.empty(len(self.tapers.counts))
        for sites, view, few in self._by_space(a.shape[1]):
            matrices = view.tapers.products(a) if few else view.gram(a)
            fitted[sites] = matrices.shape[1] - inverse_traces(matrices)
        return fitted

    def _suits_kernel(self, rows: Array) -> bool:
        sites, vectors, count = rows.shape
        side = min(self.tapers.most, count)
        return sites > 1 and (side <= SMALL_MATRIX or vectors * _STEPS_PER_ROW <= side)

    def _sees_few(self, a: Array) -> bool:
        """Whether it has a stack's many sites, and `among_few` is the quickest way for them."""
        counts, few = self.tapers.counts, min(_FEW_ITEMS, a.shape[1] / 2)
        if len(counts) <= _LEVEL_SITES or (counts * counts) @ counts > few**3 * len(counts):
            return False
        return not self._exceeds(a, _GENTLE)

    def _by_space(self, count: int) -> Iterator[tuple[slice | Indices, "TaperedView", bool]]:
        """Some sites, their view, and whether they work in the observations' space."""
        few = None if count <= _FEW_PARTICLES else self.tapers.counts < count
        if few is None or few.all() or not few.any():
            yield slice(None), self, few is not None and bool(few[0])
            return
        for wanted in (True, False):
            yield (sites := np.flatnonzero(few == wanted)), self.at(sites), wanted

    def _times_power(self, rows: Array, a: Array, d: Array, power: float) -> tuple[Array, Array]:
        """rows[s] · A^power, and rows[s] · A⁻¹ aᵀ ρ d."""
        out, gains, rules = np.empty(rows.shape), np.empty(rows.shape[:2]), RULES[power]
        for sites, view, few in self._by_space(a.shape[1]):
            tapers, x = view.tapers, np.array(rows[sites], float, order="C")
            if few:
                _require_sound(view, a)
                roots = np.sqrt(tapers.weights)
                z, probes = tapers.dots(x, a) * roots[:, None], roots * d[tapers.seen, 0]
                system = tapers.products(a), tapers.counts, z, probes
                gains[sites] = times_rational(*system, True, *rules.as_slopes())
                x += tapers.combinations(z * roots[:, None], a)
            else:
                system = view.gram(a), np.full(len(x), a.shape[1]), x, view.sum(a * d)
                gains[sites] = times_rational(*system, True, *rules)
            out[sites] = x
        return out, gains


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
