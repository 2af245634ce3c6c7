"""Sums and products over the few items that each of some sites sees."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcpf.kernels import lanes
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.elementary import add_multiple, dot, multiply, padded_width
from hpcpf.numerics.roots import SMALL_MATRIX

#: From so many rows on, gathering a site's items for BLAS pays.
_MANY_ROWS = 4
#: A table of all items' products may be so many times as large as the sites' own matrices.
_TABLE_ROOM = 4


@dataclass(frozen=True, eq=False)
class Tapers:
    """Site s sees the first counts[s] of seen[s], among `size` items. The other weights are 0."""

    seen: Indices
    weights: Array
    counts: Indices
    size: int

    @classmethod
    def among(cls, candidates: Indices, weights: Array, counts: Indices, size: int) -> "Tapers":
        """Without those of the candidates whose weight is zero. A single row may serve all."""
        return cls(*_packed(candidates, np.ascontiguousarray(weights, float), counts), size)

    @classmethod
    def of(cls, dense: Array) -> "Tapers":
        sites, size = dense.shape
        return cls.among(np.arange(size)[None], dense, np.full(sites, size), size)

    def dense(self) -> Array:
        """A row for each site and a column for each item."""
        return _dense(self.seen, self.weights, self.counts, self.size)

    def at(self, sites: slice | Indices) -> "Tapers":
        return self.among(self.seen[sites], self.weights[sites], self.counts[sites], self.size)

    def scaled(self, factors: Array) -> "Tapers":
        return replace(self, weights=self.weights * factors[:, None])

    @property
    def most(self) -> int:
        """The most items that a site sees."""
        return int(self.seen.shape[1])

    @cached_property
    def totals(self) -> Array:
        return self.sum(np.ones((self.size, 1)))[:, 0]

    def sum(self, terms: Array) -> Array:
        """Σ ρⱼ termsⱼ."""
        columns = np.ascontiguousarray(terms[:, None] if terms.ndim == 1 else terms, float)
        sums = _sums(self.seen, self.weights, self.counts, self._checked(columns))
        return sums[:, 0] if terms.ndim == 1 else sums

    def gram(self, a: Array) -> Array:
        """aᵀ ρ a."""
        a = self._checked(a)
        if a.shape[1] <= SMALL_MATRIX:
            return _grams(self.seen, self.weights, self.counts, a)
        grams = np.empty((len(self.seen), a.shape[1], a.shape[1]))
        for site, count in enumerate(self.counts):
            rooted = np.sqrt(self.weights[site, :count, None]) * a[self.seen[site, :count]]
            grams[site] = rooted.T @ rooted
        return grams

    def products(self, a: Array) -> Array:
        """√ρ a aᵀ √ρ among each site's own items, padded with zeros."""
        return _products(self.seen, np.sqrt(self.weights), self.counts, self._checked(a))

    def dots(self, rows: Array, a: Array) -> Array:
        """The scalar products of rows[s] with the rows of `a` that site s sees."""
        if self._gathers(rows, a):
            return np.asarray(rows @ a[self.seen].mT)
        return _dots(self.seen, self.counts, np.ascontiguousarray(rows), self._checked(a))

    def combinations(self, coefficients: Array, b: Array) -> Array:
        """coefficients[s] times the rows of `b` that site s sees. Their padding must be zero."""
        if self._gathers(coefficients, b):
            return np.asarray(coefficients @ b[self.seen])
        return _combinations(self.seen, self.counts, coefficients, self._checked(b))

    def _gathers(self, rows: Array, a: Array) -> bool:
        """Several sites mean one tile, whose shapes no rank count changes."""
        return len(rows) > 1 and rows.shape[1] >= _MANY_ROWS and self.most <= a.shape[1]

    def _checked(self, a: Array) -> Array:
        """Kernels check no index, and users' filters call them."""
        if a.ndim != 2 or len(a) != self.size:
            raise ValueError(
                f"an array of shape {a.shape} has no row for each of {self.size} items"
            )
        return np.ascontiguousarray(a, float)


@kernel
def _packed(candidates: Indices, weights: Array, counts: Indices) -> tuple[Indices, Array, Indices]:
    left, most = np.empty(len(weights), np.int64), 0
    for site in range(len(weights)):
        row, found = weights[site], 0
        for j in range(counts[site]):
            found += row[j] != 0.0
        left[site], most = found, max(most, found)
    seen, kept = np.zeros((len(weights), most), np.int64), np.zeros((len(weights), most))
    for site in range(len(weights)):
        items, row, at = candidates[min(site, len(candidates) - 1)], weights[site], np.uint64(0)
        for j in range(counts[site]):
            if row[j] != 0.0:
                seen[site, at], kept[site, at] = items[j], row[j]
                at += np.uint64(1)
    return seen, kept, left


@kernel
def _dense(seen: Indices, weights: Array, counts: Indices, size: int) -> Array:
    out = np.zeros((len(seen), size))
    for site in range(len(seen)):
        for j in range(counts[site]):
            out[site, seen[site, j]] = weights[site, j]
    return out


@kernel
def _sums(seen: Indices, weights: Array, counts: Indices, terms: Array) -> Array:
    """Three vectors at a time. Those that would pass a row's end overlap the one before."""
    width = terms.shape[1]
    out = np.empty((len(seen), width))
    for site in range(len(seen)):
        for k in range(width if width < 8 else 0):
            total = 0.0
            for j in range(counts[site]):
                total += weights[site, j] * terms[np.uint64(seen[site, j]), k]
            out[site, k] = total
        for k in range(0, width if width >= 8 else 0, 24):
            k0, k1, k2 = min(k, width - 8), min(k + 8, width - 8), min(k + 16, width - 8)
            p = q = r = lanes.zeros(terms)
            for j in range(counts[site]):
                weight, at = weights[site, j], seen[site, j] * width
                p = p + weight * lanes.load(terms, at + k0)
                q = q + weight * lanes.load(terms, at + k1)
                r = r + weight * lanes.load(terms, at + k2)
            lanes.store(out, site * width + k0, p, 8)
            lanes.store(out, site * width + k1, q, 8)
            lanes.store(out, site * width + k2, r, 8)
    return out


@kernel
def _grams(seen: Indices, weights: Array, counts: Indices, a: Array) -> Array:
    """Only the lower triangles are summed, in bands of 8 rows."""
    count, width = a.shape[1], padded_width(a.shape[1])
    out, spare = np.empty((len(seen), count, count)), np.empty(8 * width)
    padded, scaled = np.zeros((len(a), width)), np.zeros((seen.shape[1], width))
    roots = np.sqrt(weights)
    for j in range(len(a)):
        for i in range(count):
            padded[j, i] = a[j, i]
    for site in range(len(seen)):
        for j in range(counts[site]):
            root, at = roots[site, j], seen[site, j] * width
            for i in range(0, count, 8):
                lanes.store(scaled, j * width + i, root * lanes.load(padded, at + i), 8)
        gram = out[site]
        for start in range(0, count, 8):
            stop = min(start + 8, count)
            band = spare[: (stop - start) * (start + 8)].reshape(stop - start, start + 8)
            multiply(scaled[: counts[site], start:stop].T, scaled, band)
            for i in range(np.uint64(start), np.uint64(stop)):
                row = band[i - np.uint64(start)]
                for k in range(i + np.uint64(1)):
                    gram[i, k] = gram[k, i] = row[k]
    return out


@kernel
def _products(seen: Indices, roots: Array, counts: Indices, a: Array) -> Array:
    """Neighbours see mostly the same items, so a table keeps each product that has been needed."""
    out, slots, used = np.zeros((*seen.shape, seen.shape[1])), np.full(len(a), -1), 0
    for site in range(len(seen)):
        for item in seen[site, : counts[site]]:
            if slots[item] < 0:
                slots[item], used = used, used + 1
    keeps = used * used <= _TABLE_ROOM * out.size
    size = used if keeps else seen.shape[1]
    table, own = np.full((size, size), math.nan), np.arange(seen.shape[1]).astype(np.uint64)
    for site in range(len(seen)):
        items, root, count = seen[site], roots[site], counts[site]
        if keeps:
            for i in range(count):
                own[i] = slots[items[i]]
        else:
            table[:] = math.nan
        for i in range(count):
            known, row = table[own[i]], out[site, i]
            for j in range(count):
                product = known[own[j]]
                if math.isnan(product):
                    product = known[own[j]] = table[own[j], own[i]] = dot(a[items[i]], a[items[j]])
                row[j] = root[i] * root[j] * product
    return out


@kernel
def _dots(seen: Indices, counts: Indices, rows: Array, a: Array) -> Array:
    out = np.zeros((len(rows), rows.shape[1], seen.shape[1]))
    for site in range(len(rows)):
        for j in range(counts[site]):
            for k in range(rows.shape[1]):
                out[site, k, j] = dot(rows[site, k], a[seen[site, j]])
    return out


@kernel
def _combinations(seen: Indices, counts: Indices, coefficients: Array, b: Array) -> Array:
    out = np.zeros((len(coefficients), coefficients.shape[1], b.shape[1]))
    for site in range(len(coefficients)):
        for j in range(counts[site]):
            for k in range(coefficients.shape[1]):
                add_multiple(out[site, k], coefficients[site, k, j], b[seen[site, j]])
    return out
