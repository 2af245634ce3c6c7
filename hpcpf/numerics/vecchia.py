"""Vecchia's (1988) factor of the correlation (1 + r/d) exp(−r/d), for points in water.

The points are put in order from coarse to fine. Each value is then drawn given a few earlier ones
nearby, its *parents*, which screen off the rest (Guinness 2018; Schäfer et al. 2021):

    x_k = Σ weight · x_parent + residual_k · ξ_k.

Parents are found by spreading from neighbour to neighbour through the water. One that is reached
by a detour counts as lying so much further off, in its own direction. Near a coast the parents'
correlations are then not quite those assumed, so there the variance is worked out and put right.

Lengths are in units of d throughout.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.kernels.compiled import inline, kernel
from hpcpf.kernels.elementary import exp

#: The first points lie at least this far apart, and each further pass takes them √2 times closer.
_COARSEST = 2.0
#: Points that are closer than this coincide.
_FINEST = 1e-6
#: Parents lie within so many times the distance to the nearest earlier point. The coarse points
#: carry most of the variance and screen less well, so they look further, and take more.
_REACH, _COARSE_REACH, _COARSE = 2.3, 3.3, 0.3
_PARENTS, _COARSE_PARENTS = 8, 16
#: A path along the axes of a grid is up to √2 times as long as a straight line.
_STAIRCASE = 1.45
#: A parent that has less variance than this, given the nearer ones, adds only rounding errors.
_REDUNDANT = 1e-11
#: A variance is found without the ancestors that have less weight than the first number, and is
#: left as it is if it is within the second of 1, since every correction roughens the field.
_NEGLIGIBLE, _TOLERANCE = 1e-3, 0.01
#: A level's parents are so many levels before it. The weights fall by a factor of 3.7 with each.
LEVELS_BEFORE = 4


class Water(NamedTuple):
    """Some points with their `Adjacency`, in units of d."""

    places: Array
    periods: Array
    #: that of the sphere, or infinity
    diameter: float
    starts: Indices
    neighbours: NDArray[np.uint32]
    lengths: NDArray[np.float32]
    wet: Mask
    coast: Mask


class Factor(NamedTuple):
    """Values are numbered in their order. The parents of k are `parents[starts[k]:starts[k+1]]`."""

    #: the wet points, ascending, and the number of each
    points: NDArray[np.uint32]
    numbers: NDArray[np.uint32]
    starts: NDArray[np.uint64]
    parents: NDArray[np.uint32]
    weights: NDArray[np.float32]
    residuals: NDArray[np.float32]


class _Search(NamedTuple):
    """What the last search found, with the length of the way to each."""

    found: NDArray[np.uint32]
    distances: Array
    paths: Array
    #: each point's place in those, if it is among them
    slots: NDArray[np.uint32]


def factorise(water: Water) -> Factor:
    size, points = len(water.wet), np.flatnonzero(water.wet).astype(np.uint32)
    found, slots = np.zeros((2, size), np.uint32)
    search = _Search(found, np.empty(size), np.empty(size), slots)
    order, gaps = _order(water, search, points.copy())
    numbers = np.zeros(size, np.uint32)
    numbers[order] = np.arange(len(order))
    # A cell has more neighbours in three dimensions.
    flat = len(water.periods) < 3 or water.diameter < math.inf
    most = np.where(gaps > _COARSE, _COARSE_PARENTS, _PARENTS) * (1 if flat else 2)
    parents, weights = np.empty(most.sum(), np.uint32), np.empty(most.sum(), np.float32)
    starts, residuals = np.zeros(len(order) + 1, np.uint64), np.empty(len(order), np.float32)
    factor = Factor(points, numbers[points], starts, parents, weights, residuals)
    _fill(water, search, order, numbers, gaps, most, factor)
    return factor._replace(parents=parents[: starts[-1]], weights=weights[: starts[-1]])


@inline
def _wrapped(offset: float, period: float) -> float:
    if period > 0 and abs(offset) > 0.5 * period:
        return offset - math.copysign(period, offset)
    return offset


@inline
def _correlation(r: float) -> float:
    return (1 + r) * exp(-r)


@kernel
def _spread(water: Water, search: _Search, source: int, reach: float) -> tuple[int, bool]:
    """Find the wet points within `reach`. Returns their count, and whether a coast was met."""
    places, periods, _, starts, neighbours, lengths, wet, coast = water
    found, distances, paths, slots = search
    found[0], distances[0], paths[0], slots[source] = source, 0.0, 0.0, 0
    count, done, open_water = 1, 0, math.inf
    while done < count:
        point = found[done]
        ashore = coast[point]
        for link in range(np.uint64(starts[point]), np.uint64(starts[point + 1])):
            other, path = neighbours[link], paths[done] + lengths[link]
            slot = slots[other]
            if slot < count and found[slot] == other:
                paths[slot] = min(paths[slot], path)
            elif not wet[other]:
                ashore = True
            else:
                square = 0.0
                for axis in range(len(periods)):
                    square += _wrapped(places[other, axis] - places[source, axis], periods[axis]) ** 2
                if square < reach * reach:
                    found[count], distances[count], paths[count] = other, math.sqrt(square), path
                    slots[other] = count
                    count += 1
        if ashore:
            open_water = min(open_water, distances[done])
        done += 1
    if open_water < math.inf:
        for slot in range(count):
            if distances[slot] > open_water:
                distances[slot] = max(distances[slot], paths[slot] / _STAIRCASE)
    return count, open_water < math.inf


@kernel
def _order(
    water: Water, search: _Search, left: NDArray[np.uint32]
) -> tuple[NDArray[np.uint32], Array]:
    """The points from coarse to fine, and each one's distance from those before it."""
    order, gaps = np.empty_like(left), np.full(len(water.wet), _COARSEST)
    taken, spacing = 0, _COARSEST
    while len(left):
        waiting = 0
        for point in left:
            if gaps[point] < spacing and spacing > _FINEST:
                left[waiting] = point
                waiting += 1
                continue
            order[taken] = point
            taken += 1
            for slot in range(1, _spread(water, search, np.int64(point), spacing)[0]):
                other = search.found[slot]
                gaps[other] = min(gaps[other], search.distances[slot])
        left, spacing = left[:waiting], spacing / math.sqrt(2.0)
    return order, np.maximum(gaps[order], _FINEST)


@kernel
def _fill(
    water: Water,
    search: _Search,
    order: NDArray[np.uint32],
    numbers: NDArray[np.uint32],
    gaps: Array,
    most: Indices,
    factor: Factor,
) -> None:
    places, periods, diameter = water.places, water.periods, water.diameter
    size = 2 * _COARSE_PARENTS + 1
    slots, offsets = np.empty(size, np.int64), np.zeros((size, len(periods)))
    matrix, weights, room = np.empty(size * size), np.empty(size), np.empty((size + 1, size))
    shares = np.zeros(len(order))
    # Beyond this, the parents lie round a good part of the sphere or the torus.
    curved = diameter / 2
    for period in periods:
        curved = min(curved, period / 4) if period > 0 else curved
    for k in range(len(order)):
        point = np.int64(order[k])
        reach = gaps[k] * (_COARSE_REACH if gaps[k] > _COARSE else _REACH)
        found, coastal = _spread(water, search, point, reach)
        count = _nearest_earlier(search, found, numbers, k, reach, slots[: most[k]])
        for j in range(count):
            other, square = search.found[slots[j]], 0.0
            for axis in range(len(periods)):
                offsets[j, axis] = _wrapped(places[other, axis] - places[point, axis], periods[axis])
                square += offsets[j, axis] ** 2
            if coastal and square > 0:
                offsets[j] *= search.distances[slots[j]] / math.sqrt(square)
        offsets[count] = 0.0
        _correlate(offsets, count + 1, periods, diameter, matrix)
        factor.residuals[k] = _regress(matrix, count, weights, room)
        end = start = np.int64(factor.starts[k])
        for j in range(count):
            if weights[j] != 0:
                # The latest parent comes last, so that a sum need not wait for it.
                at, parent = end, numbers[search.found[slots[j]]]
                while at > start and factor.parents[at - 1] > parent:
                    factor.parents[at] = factor.parents[at - 1]
                    factor.weights[at] = factor.weights[at - 1]
                    at -= 1
                factor.parents[at], factor.weights[at] = parent, weights[j]
                end += 1
        factor.starts[k + 1] = end
        if coastal or reach > curved:
            variance = _variance(factor, k, shares)
            scale = math.sqrt(min(max(variance, 1 - _TOLERANCE), 1 + _TOLERANCE) / variance)
            factor.residuals[k] *= scale
            factor.weights[start:end] *= scale


@kernel
def _nearest_earlier(
    search: _Search, found: int, numbers: NDArray[np.uint32], k: int, reach: float, slots: Indices
) -> int:
    """Fill `slots` with the nearest of those found that come before k. Returns how many."""
    count, distances = 0, search.distances
    for slot in range(1, found):
        if numbers[search.found[slot]] < k and distances[slot] < reach:
            at, count = count, min(count + 1, len(slots))
            while at > 0 and distances[slots[at - 1]] > distances[slot]:
                if at < count:
                    slots[at] = slots[at - 1]
                at -= 1
            if at < count:
                slots[at] = slot
    return count


@kernel
def _correlate(offsets: Array, count: int, periods: Array, diameter: float, matrix: Array) -> None:
    """The correlations of the first `count` offsets: those below the diagonal, row after row."""
    entries = 0
    for i in range(count):
        for j in range(i):
            square = 0.0
            for axis in range(len(periods)):
                square += _wrapped(offsets[i, axis] - offsets[j, axis], periods[axis]) ** 2
            matrix[entries] = square
            entries += 1
    for entry in range(entries):
        matrix[entry] = _correlation(math.sqrt(matrix[entry]))


@kernel
def _regress(matrix: Array, count: int, weights: Array, room: Array) -> float:
    """The last variable's `weights` on the `count` before it, and what is left of its std.

    This is Cholesky's method, but it passes over a variable that adds nothing or the impossible.
    """
    last, left = count * (count - 1) // 2, 1.0
    loads = room[count]
    for i in range(count):
        row, first, own, shared = room[i], i * (i - 1) // 2, 1.0, matrix[last + i]
        for j in range(i):
            value = matrix[first + j]
            for m in range(j):
                value -= row[m] * room[j, m]
            row[j] = value * room[j, j]
            own -= row[j] ** 2
            shared -= row[j] * loads[j]
        useful = own > _REDUNDANT and shared * shared <= (left + _REDUNDANT) * own
        row[i] = 1 / math.sqrt(own) if useful else 0.0
        loads[i] = shared * row[i]
        left -= loads[i] ** 2
    for i in range(count - 1, -1, -1):
        value = loads[i]
        for j in range(i + 1, count):
            value -= room[j, i] * weights[j]
        weights[i] = value * room[i, i]
    return math.sqrt(left) if left > _REDUNDANT else 0.0


@kernel
def _variance(factor: Factor, k: int, shares: Array) -> float:
    """That of value k, by handing its weight on from parent to parent. `shares` stay zero."""
    waiting, variance = [-k], 0.0
    shares[k] = 1.0
    while waiting:
        value = -heapq.heappop(waiting)
        share, shares[value] = shares[value], 0.0
        variance += (share * factor.residuals[value]) ** 2
        if abs(share) > _NEGLIGIBLE:
            for entry in range(factor.starts[value], factor.starts[value + 1]):
                parent = np.int64(factor.parents[entry])
                if shares[parent] == 0:
                    heapq.heappush(waiting, -parent)
                shares[parent] += share * factor.weights[entry]
    return variance


@kernel
def factorise_columns(heights: Array, wet: Mask) -> NDArray[np.float32]:
    """For each level and column, its residual, and then its weights on the levels before it.

    Land or an unknown height parts a column. All parents of a level are parents of each other, so
    its variance is exact.
    """
    levels, columns = heights.shape
    size = LEVELS_BEFORE + 1
    table = np.zeros((levels, columns, size), np.float32)
    offsets, periods = np.zeros((size, 1)), np.zeros(1)
    matrix, weights, room = np.empty(size * size), np.empty(size), np.empty((size + 1, size))
    runs = np.zeros(columns, np.int64)
    for level in range(levels):
        for column in range(columns):
            known = wet[level, column] and math.isfinite(heights[level, column])
            count = min(runs[column], LEVELS_BEFORE) if known else 0
            runs[column] = runs[column] + 1 if known else 0
            for j in range(count):
                offsets[j, 0] = heights[level - 1 - j, column] - heights[level, column]
            offsets[count, 0] = 0.0
            _correlate(offsets, count + 1, periods, math.inf, matrix)
            table[level, column, 0] = _regress(matrix, count, weights, room)
            for j in range(count):
                table[level, column, j + 1] = weights[j]
    return table
