"""Vecchia's (1988) factor of the correlation (1 + r/d) exp(−r/d), for points in water.

The points are put in order from coarse to fine. Each value is then drawn given a few earlier ones
nearby, its *parents*, which screen off the rest (Guinness 2018; Schäfer et al. 2021):

    x_k = Σ weight · x_parent + residual_k · ξ_k.

Parents are found by spreading from neighbour to neighbour through the water. One that is reached
by a detour lies that much further from the point and from its other parents, as if in a dimension
of its own. Near a coast the parents' correlations are thus not quite those assumed, so there the
variance is worked out and put right.

Lengths are in units of d throughout.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.kernels.compiled import inline, kernel
from hpcpf.kernels.elementary import exp, series

#: The first points lie at least this far apart, and each further pass takes them √2 times closer.
_COARSEST = 2.0
#: Points that are closer than this coincide.
_FINEST = 1e-6
#: A point's *gap* is its distance from the nearest earlier one. At these two gaps, it looks so many
#: gaps far, for so many parents. Coarse points carry most of the variance, and screen less well.
#: With only 3.3 and 16 for them, correlations are off by up to 0.07.
_GAPS, _REACHES, _PARENTS = (0.1, 0.5), (2.6, 4.0), (8, 24)
#: Among uneven points that may find too few. It then looks further by this factor, so many times at
#: most, until it has this share of its parents or has looked as far as the coarsest points do.
_FURTHER, _TRIES, _ENOUGH = 1.6, 5, 0.75
#: A path along a grid's axes exceeds a straight line by up to √2 − 1. Only the rest is a detour.
_STAIRCASE = 0.45
#: A parent that has less variance than this, given the nearer ones, adds only rounding errors.
_REDUNDANT = 1e-11
#: In finding a variance, an ancestor with less weight than this hands it all to its main parent.
#: That errs by up to 1% among islands; with 0.03 it errs by 9%.
_SLIGHT = 0.008
#: A variance may be this far from 1, since every correction roughens the field.
_TOLERANCE = 0.005
#: A level's parents are so many levels before it. The weights fall by a factor of 3.7 with each.
LEVELS_BEFORE = 4
#: Room for the most parents, and their child.
_SIZE = 2 * _PARENTS[-1] + 2
#: No field has this correlation round a sphere of a smaller diameter, or a torus of a shorter
#: period. Distances there are chords.
_SMALL_SPHERE, _SMALL_TORUS = 2.5, 16.0
#: The series of arcsin x / x in x², which turns chords into arcs. It has no kink at the antipode.
_ARCSINE = (35 / 1152, 5 / 112, 3 / 40, 1 / 6, 1.0)


_Vector = tuple[float, float, float]


class Water(NamedTuple):
    """Wet points and their `Adjacency`, in units of d."""

    #: in three dimensions, which wrap after their periods; those may be infinite
    places: Array
    periods: _Vector
    #: that of the sphere, or infinity
    diameter: float
    starts: NDArray[np.uint32]
    neighbours: NDArray[np.uint32]
    lengths: NDArray[np.float32]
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

    @classmethod
    def empty(cls, size: int, entries: int) -> "Factor":
        """With no parents yet, and room for so many."""
        points, numbers = np.empty((2, size), np.uint32)
        parents, weights = np.empty(entries, np.uint32), np.empty(entries, np.float32)
        starts, residuals = np.zeros(size + 1, np.uint64), np.empty(size, np.float32)
        return cls(points, numbers, starts, parents, weights, residuals)


class _Search(NamedTuple):
    """What the last search found, with the length of the way to each."""

    found: NDArray[np.uint32]
    distances: Array
    paths: Array
    #: each point's place in those, if it is among them
    slots: NDArray[np.uint32]


def factorise(points: Indices, water: Water) -> Factor:
    """`points` are the indices of the `water` in its layer."""
    size = len(points)
    found, slots = np.zeros((2, size), np.uint32)
    search = _Search(found, np.empty(size), np.empty(size), slots)
    order, gaps = _order(water, search, np.arange(size, dtype=np.uint32))
    reaches = gaps * np.interp(gaps, _GAPS, _REACHES)
    most = np.interp(gaps, _GAPS, _PARENTS).astype(np.int64)
    if water.diameter == math.inf and water.places[:, 2].any():
        most *= 2  # a volume has more points nearby than a surface
    factor = Factor.empty(size, most.sum())
    factor.points[:], factor.numbers[order] = points, np.arange(size)
    _fill(water, search, order, reaches, most, factor)
    used = slice(factor.starts[-1])
    return factor._replace(parents=factor.parents[used], weights=factor.weights[used])


@inline
def _wrapped(offset: float, period: float) -> float:
    """The short way round an axis whose `period` may be infinite."""
    return offset - math.copysign(period, offset) if abs(offset) > 0.5 * period else offset


@inline
def _chord(offset: float, period: float) -> float:
    """Across the circle that a short axis is bent into."""
    return (
        period / math.pi * math.sin(math.pi * offset / period) if period < _SMALL_TORUS else offset
    )


@inline
def _squared(x: float, y: float, z: float, periods: _Vector) -> float:
    x, y, z = _wrapped(x, periods[0]), _wrapped(y, periods[1]), _wrapped(z, periods[2])
    return x * x + y * y + z * z


@inline
def _spread(water: Water, search: _Search, source: int, reach: float) -> tuple[int, bool]:
    """Find the wet points within `reach`. Returns their count, and whether a coast was met."""
    places, periods, _, starts, neighbours, lengths, coast = water
    found, distances, paths, slots = search
    x, y, z = places[source, 0], places[source, 1], places[source, 2]
    found[0], distances[0], paths[0], slots[source] = source, 0.0, 0.0, 0
    count, done, open_water = np.uint32(1), np.uint32(0), math.inf
    while done < count:
        point = found[done]
        for link in range(starts[point], starts[point + np.uint32(1)]):
            other, path = neighbours[link], paths[done] + lengths[link]
            slot = slots[other]
            if slot < count and found[slot] == other:
                paths[slot] = min(paths[slot], path)
                continue
            there = places[other, 0] - x, places[other, 1] - y, places[other, 2] - z
            square = _squared(*there, periods)
            if square < reach * reach:
                found[count], distances[count], paths[count] = other, math.sqrt(square), path
                slots[other] = count
                count += np.uint32(1)
        if coast[point]:
            open_water = min(open_water, distances[done])
        done += np.uint32(1)
    if open_water < math.inf:
        for slot in range(count):
            if distances[slot] > open_water:
                distances[slot] = max(distances[slot], paths[slot] - _STAIRCASE * distances[slot])
    return np.int64(count), open_water < math.inf  # type: ignore[return-value]


@kernel
def _order(
    water: Water, search: _Search, left: NDArray[np.uint32]
) -> tuple[NDArray[np.uint32], Array]:
    """The points from coarse to fine, and each one's distance from those before it."""
    order, gaps = np.empty_like(left), np.full(len(left), _COARSEST)
    ordered_gaps = np.empty(len(left))
    taken, spacing = 0, _COARSEST
    while len(left):
        waiting = 0
        for point in left:
            if gaps[point] < spacing and spacing > _FINEST:
                left[waiting] = point
                waiting += 1
                continue
            order[taken], ordered_gaps[taken] = point, max(gaps[point], _FINEST)
            taken += 1
            for slot in range(1, _spread(water, search, np.int64(point), spacing)[0]):  # type: ignore[arg-type]
                other = search.found[slot]
                gaps[other] = min(gaps[other], search.distances[slot])
        left, spacing = left[:waiting], spacing / math.sqrt(2.0)
    return order, ordered_gaps


@kernel
def _fill(
    water: Water,
    search: _Search,
    order: NDArray[np.uint32],
    reaches: Array,
    most: Indices,
    factor: Factor,
) -> None:
    slots, parents = np.empty(_SIZE, np.int64), np.empty(_SIZE, np.uint32)
    offsets, matrix, room = np.zeros((4, _SIZE)), np.empty(_SIZE**2), np.empty((_SIZE, _SIZE))
    weights, shares = np.empty(_SIZE), np.zeros(len(order))
    # Parents that lie round a good part of a sphere or a torus upset the variance as a coast does.
    curved = min(water.diameter / 2, min(water.periods) / 4)
    for k in range(len(order)):
        point = np.int64(order[k])
        reach = reaches[k]
        for _ in range(_TRIES):
            found, coastal = _spread(water, search, point, reach)  # type: ignore[arg-type]
            count = _nearest_earlier(search, found, factor.numbers, k, reach, most[k], slots)
            if count >= _ENOUGH * most[k] or _FURTHER * reach > _COARSEST * _REACHES[-1]:
                break
            reach *= _FURTHER
        for j in range(count):
            other = search.found[slots[j]]
            parents[j] = factor.numbers[other]
            for axis in range(3):
                offsets[axis, j] = water.places[other, axis] - water.places[point, axis]
            direct = _squared(offsets[0, j], offsets[1, j], offsets[2, j], water.periods)
            offsets[3, j] = max(search.distances[slots[j]] ** 2 - direct, 0.0) if coastal else 0.0
        _correlate(offsets, count, water.periods, water.diameter, matrix)
        factor.residuals[k] = _regress(matrix, count, weights, room)
        _append(factor, k, parents, weights, count)
        if coastal or reach > curved:
            _normalise(factor, k, shares)


@inline
def _append(
    factor: Factor, k: int, parents: NDArray[np.uint32], weights: Array, count: int
) -> None:
    """The latest parent is put last, so that a sum need not wait for its value."""
    end = latest = start = np.int64(factor.starts[k])
    stored, stored_weights = factor.parents, factor.weights
    for j in range(count):
        if weights[j] != 0:
            stored[end], stored_weights[end] = parents[j], weights[j]
            latest = end if parents[j] > stored[latest] else latest
            end += 1
    factor.starts[k + 1] = end
    if end > start:
        last = end - 1
        stored[latest], stored[last] = stored[last], stored[latest]
        stored_weights[latest], stored_weights[last] = stored_weights[last], stored_weights[latest]


@inline
def _nearest_earlier(
    search: _Search,
    found: int,
    numbers: NDArray[np.uint32],
    k: int,
    reach: float,
    most: int,
    slots: Indices,
) -> int:
    """Put into `slots` the nearest of those found that come before k. Returns how many."""
    count, distances = 0, search.distances
    for slot in range(1, found):
        if distances[slot] < reach and numbers[search.found[slot]] < k:
            at = count
            while at > 0 and distances[slots[at - 1]] > distances[slot]:
                slots[at] = slots[at - 1]
                at -= 1
            slots[at], count = slot, min(count + 1, most)
            if count == most:
                reach = distances[slots[most - 1]]
    return count


@kernel
def _correlate(
    offsets: Array, count: int, periods: _Vector, diameter: float, matrix: Array
) -> None:
    """The correlations among `count` parents and then their child, above the diagonal by rows.

    `offsets` has rows of x, y and z from the child, and one of squared detours.
    """
    offsets[:, count] = 0.0
    diameter = diameter if diameter > _SMALL_SPHERE else math.inf
    bent = min(periods) < _SMALL_TORUS
    entries, size = np.uint64(0), np.uint64(count + 1)
    for i in range(size):
        x, y, z, detour = offsets[0, i], offsets[1, i], offsets[2, i], offsets[3, i]
        for j in range(i + np.uint64(1), size):
            a, b, c = offsets[0, j] - x, offsets[1, j] - y, offsets[2, j] - z
            if bent:
                a, b, c = _chord(a, periods[0]), _chord(b, periods[1]), _chord(c, periods[2])
            square = _squared(a, b, c, periods)
            matrix[entries] = square + offsets[3, j] + detour
            entries += np.uint64(1)
    for entry in range(entries):
        r = math.sqrt(matrix[entry])
        r *= series(_ARCSINE, min(r / diameter, 1.0) ** 2)
        matrix[entry] = (1 + r) * exp(-r)


@kernel
def _regress(matrix: Array, count: int, weights: Array, room: Array) -> float:
    """Find the child's `weights` on its parents, and return what is left of its deviation.

    This is Cholesky's method, but it passes over a parent that adds nothing, or the impossible.
    Row i of `room` gets the factor's column, with the inverse of its diagonal element.
    """
    one, child = np.uint64(1), np.uint64(count)
    left, entry = 1.0, np.uint64(0)
    for i in range(child):
        own = 1.0
        for j in range(i + one, child + one):
            room[i, j] = matrix[entry]
            entry += one
        for earlier in range(i):
            load = room[earlier, i]
            own -= load * load
            for j in range(i + one, child + one):
                room[i, j] -= load * room[earlier, j]
        useful = own > _REDUNDANT and room[i, child] ** 2 <= (left + _REDUNDANT) * own
        room[i, i] = inverse = 1 / math.sqrt(own) if useful else 0.0
        for j in range(i + one, child + one):
            room[i, j] *= inverse
        left -= room[i, child] ** 2
    for back in range(child):
        i = child - one - back  # type: ignore[assignment]
        value = room[i, child]
        for j in range(i + one, child):
            value -= room[i, j] * weights[j]
        weights[i] = value * room[i, i]
    return math.sqrt(left) if left > _REDUNDANT else 0.0


@kernel
def _normalise(factor: Factor, k: int, shares: Array) -> None:
    """Find the variance of k by handing its weight on from parent to parent, and correct it.

    `shares` are zero before and after.
    """
    _, _, starts, parents, weights, residuals = factor
    waiting, variance = [-k], 0.0
    shares[k] = 1.0
    while waiting:
        value = -heapq.heappop(waiting)
        share, shares[value] = shares[value], 0.0
        variance += (share * residuals[value]) ** 2
        first, end = np.int64(starts[value]), np.int64(starts[value + 1])
        if abs(share) < _SLIGHT and first < end:
            heaviest, total = first, 0.0
            for entry in range(first, end):
                total += weights[entry]
                heaviest = entry if weights[entry] > weights[heaviest] else heaviest  # type: ignore[assignment]
            first, end, share = heaviest, heaviest + 1, share * total / weights[heaviest]
        for entry in range(first, end):
            parent = parents[entry]
            if shares[parent] == 0:
                heapq.heappush(waiting, -np.int64(parent))  # type: ignore[misc]
            shares[parent] += share * weights[entry]
    scale = math.sqrt(min(max(variance, 1 - _TOLERANCE), 1 + _TOLERANCE) / variance)
    residuals[k] *= scale
    for entry in range(starts[k], starts[k + 1]):
        weights[entry] *= scale


@kernel
def factorise_columns(heights: Array, wet: Mask) -> NDArray[np.float32]:
    """For each level and column, its residual, and then its weights on the levels before it.

    Land or an unknown height parts a column. All parents of a level are parents of each other, so
    its variance is exact.
    """
    levels, columns = heights.shape
    size = LEVELS_BEFORE + 1
    table = np.zeros((levels, columns, size), np.float32)
    offsets, periods = np.zeros((4, size)), (math.inf, math.inf, math.inf)
    matrix, weights, room = np.empty(size * size), np.empty(size), np.empty((size, size))
    runs = np.zeros(columns, np.int64)
    for level in range(levels):
        for column in range(columns):
            known = wet[level, column] and math.isfinite(heights[level, column])
            count = min(runs[column], LEVELS_BEFORE) if known else 0
            runs[column] = runs[column] + 1 if known else 0
            for j in range(count):
                offsets[0, j] = heights[level - 1 - j, column] - heights[level, column]
            _correlate(offsets, count, periods, math.inf, matrix)
            table[level, column, 0] = _regress(matrix, count, weights, room)
            for j in range(count):
                table[level, column, j + 1] = weights[j]
    return table
