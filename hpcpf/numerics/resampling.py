"""Resampling schemes: from weights to the number of copies of each particle."""

from collections.abc import Callable

import numpy as np

from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel


def systematic(weights: Array, rng: np.random.Generator) -> Indices:
    """One uniform draw places a comb of N evenly spaced teeth."""
    return _count_in_strata(weights, np.array([rng.random()]))


def stratified(weights: Array, rng: np.random.Generator) -> Indices:
    """One uniform draw in each of N equal strata."""
    return _count_in_strata(weights, rng.random(len(weights)))


def multinomial(weights: Array, rng: np.random.Generator) -> Indices:
    """N independent draws."""
    return _count_hits(weights, rng.random(len(weights)))


def residual(weights: Array, rng: np.random.Generator) -> Indices:
    """⌊N w⌋ copies for certain, and independent draws for what is left."""
    expected = len(weights) * weights / weights.sum()
    counts = np.floor(expected + 1e-9).astype(np.int64)  # N · (1/N) may round to just below 1
    missing = len(weights) - counts.sum()
    if missing:
        counts += _count_hits(np.maximum(expected - counts, 0.0), rng.random(missing))
    return counts


SCHEMES: dict[str, Callable[[Array, np.random.Generator], Indices]] = {
    scheme.__name__: scheme for scheme in (systematic, stratified, residual, multinomial)
}


@kernel
def ancestors_of(counts: Indices) -> Indices:
    """Each slot's ancestor: survivors keep their slots, and their spare copies fill the rest.

    The counts are random, so the loops have no branch that depends on one.
    """
    size = len(counts)
    ancestors, empty = np.arange(size), np.empty(size + 1, np.int64)
    donors = np.zeros(size + 1, np.int64)
    slots = spares = 0
    for i in range(size):
        empty[slots], donors[spares] = i, i  # a later one overwrites those that do not count
        slots += counts[i] == 0
        spares += max(counts[i] - 1, 0)
    donor = 0
    for k in range(slots):
        donor = max(donor, donors[k])
        ancestors[empty[k]] = donor
    return ancestors


@kernel
def _count_in_strata(weights: Array, offsets: Array) -> Indices:
    """`_count_hits` for the points (k + offset)/N, with one offset for all or one for each."""
    size, total, last = len(weights), 0.0, 0
    for i in range(size):
        total += weights[i]
        last = i if weights[i] > 0.0 else last
    counts, scale, edge, passed = np.empty(size, np.int64), size / total, 0.0, 0
    stride = 1 if len(offsets) > 1 else 0
    for i in range(size):
        edge += weights[i]
        stratum = min(int(edge * scale), size - 1)
        below = stratum + (stratum + offsets[stratum * stride] < edge * scale)
        counts[i], passed = below - passed, below
    counts[last] += size - passed  # a point that rounding pushed past the last edge
    return counts


def _count_hits(weights: Array, points: Array) -> Indices:
    """How many of `points` in [0, 1] fall in each particle's share of that interval."""
    edges = np.cumsum(weights)
    hits = np.searchsorted(edges, points * edges[-1], side="right")
    # Rounding can push a point past the last edge; it belongs to the last particle with weight.
    return np.bincount(np.minimum(hits, np.flatnonzero(weights)[-1]), minlength=len(weights))


def systematic_ancestors(weights: Array, offsets: Array, by_weight: bool) -> Indices:
    """`ancestors_of` a systematic resampling of each row of weights, with its offset in [0, 1).

    `by_weight` takes the particles in order of falling weight rather than of index.
    """
    if not by_weight:
        return _comb(weights, offsets, np.arange(weights.shape[1])[None])
    return _comb(weights, offsets, np.argsort(-weights, axis=1, kind="stable"))


@kernel
def _comb(weights: Array, offsets: Array, orders: Indices) -> Indices:
    rows, size = weights.shape
    ancestors, counts = np.empty((rows, size), np.int64), np.empty(size, np.int64)
    for row in range(rows):
        w, order = weights[row], orders[row % len(orders)]
        scale, edge, teeth = size / w.sum(), 0.0, 0
        for i in order:
            edge += w[i] * scale
            counts[i] = min(size, max(0, int(np.ceil(edge - offsets[row])))) - teeth
            teeth += counts[i]
        counts[w.argmax()] += size - teeth  # a tooth that rounding pushed past the last edge
        donor = 0
        for i in order:
            ancestors[row, i] = i
            if counts[i] == 0:
                while counts[order[donor]] < 2:
                    donor += 1
                ancestors[row, i] = order[donor]
                counts[order[donor]] -= 1
    return ancestors
