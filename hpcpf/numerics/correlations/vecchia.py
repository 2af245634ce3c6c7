"""The exponential correlation between any number of places, at a cost linear in that number.

In Vecchia's approximation the places take turns, from coarse to fine. Each value is a regression
on a few earlier ones, its *parents*, plus independent noise. The scaled residuals U x are white, so
C⁻¹ = Uᵀ U with a sparse U.

U alone would not suit local filters, since all that is known of a large scale would sit at the few
places that come first. So the residuals are rotated by an orthogonal Q, which spreads each over the
area that its place stands for, as an inverse wavelet transform does. Q U whitens as exactly as U,
and is close to the symmetric root.
"""

import math

import numpy as np
from numpy.typing import NDArray

from hpcpf.geometry.maximin import Parents, coarse_to_fine
from hpcpf.geometry.space import Space, Sphere
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import inline, kernel, reduction
from hpcpf.kernels.lanes import load, store, zeros
from hpcpf.numerics.correlations.base import LANES, LEAST_EIGENVALUE, Correlation, in_lanes

Slopes = NDArray[np.float32]


class Vecchia(Correlation):
    """exp(−distance/length), with so many `neighbours` as each place's parents."""

    def __init__(self, space: Space, places: Array, length: float, neighbours: int) -> None:
        order, parents = coarse_to_fine(space.unrolled(places), neighbours)
        weights, stds = np.zeros(parents.shape), np.empty(len(order))
        diameter = 2 * space.RADIUS if isinstance(space, Sphere) else 0.0
        places, slopes = np.ascontiguousarray(places), np.zeros(parents.shape, np.float32)
        _regress(places, space.periods, diameter, float(length), order, parents, weights, stds)
        #: false if some place and its parents have no valid correlation, as may be on a torus
        self.valid = bool((stds > 0).all())
        cosines = _plan_rotations(order, parents, weights, stds, slopes, np.ones(len(order)))
        self._factor = order, parents, weights, stds
        self._rotations = order, parents, slopes, cosines

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self._factor[3]).sum())

    def powers(self, rows: Array, exponent: float, transposed: bool = False) -> Array:
        inverse = exponent > 0

        def change(columns: Array) -> None:
            if abs(exponent) == 1:
                first, second = (_scatter, _gather) if inverse else (_gather, _scatter)
                first(columns, *self._factor, inverse)
                second(columns, *self._factor, inverse)
                return
            triangle = _scatter if transposed else _gather
            if inverse != transposed:
                _rotate(columns, *self._rotations, True)
            triangle(columns, *self._factor, inverse)
            if inverse == transposed:
                _rotate(columns, *self._rotations, False)

        return in_lanes(rows, change)


@reduction
def _dot(matrix: Array, a: int, b: int, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += matrix[a, k] * matrix[b, k]
    return total


@inline
def _distance(places: Array, a: int, b: int, periods: Array, diameter: float) -> float:
    square = 0.0
    for axis in range(len(periods)):
        gap = abs(places[a, axis] - places[b, axis])
        square += min(gap, abs(periods[axis] - gap)) ** 2
    chord = math.sqrt(square)
    return diameter * math.asin(min(chord / diameter, 1.0)) if diameter else chord


@kernel
def _regress(
    places: Array,
    periods: Array,
    diameter: float,
    length: float,
    order: Indices,
    parents: Parents,
    weights: Array,
    stds: Array,
) -> None:
    """Cholesky's factor for the parents and then the place has both results in its last row."""
    most = parents.shape[1]
    factor, local = np.empty((most + 1, most + 1)), np.empty((most + 1, len(periods)))
    for turn in range(len(order)):
        count = min(turn, most)
        for a in range(count + 1):
            for axis in range(len(periods)):
                local[a, axis] = places[parents[turn, a] if a < count else order[turn], axis]
            for b in range(a):
                factor[a, b] = math.exp(-_distance(local, a, b, periods, diameter) / length)
        for b in range(count + 1):
            factor[b, b] = math.sqrt(1 + LEAST_EIGENVALUE - _dot(factor, b, b, b))
            for a in range(b + 1, count + 1):
                factor[a, b] = (factor[a, b] - _dot(factor, a, b, b)) / factor[b, b]
        stds[turn] = factor[count, count]
        for a in range(count - 1, -1, -1):
            weight = weights[turn, a] = factor[count, a] / factor[a, a]
            for b in range(a):
                factor[count, b] -= weight * factor[a, b]


@kernel
def _plan_rotations(
    order: Indices, parents: Parents, weights: Array, stds: Array, slopes: Slopes, sizes: Array
) -> Array:
    """Each turn's rotation tilts its place's axis by `slopes` towards those of its parents.

    `sizes` are a constant field under the rotations so far, from fine to coarse: the root of the
    number of places for which each stands.
    """
    cosines = np.empty(len(order))
    for turn in range(len(order) - 1, -1, -1):
        own, count, squares, along = sizes[order[turn]], min(turn, parents.shape[1]), 0.0, 0.0
        for k in range(count):
            size = max(sizes[parents[turn, k]], 1.0)
            slopes[turn, k] = weights[turn, k] * own / size / (1 + stds[turn])
            slope = np.float64(slopes[turn, k])
            squares, along = squares + slope * slope, along + slope * size
        cosine = cosines[turn] = 1 / math.sqrt(1 + squares)
        step = cosine * (own - along * cosine / (1 + cosine))
        for k in range(count):
            sizes[parents[turn, k]] += slopes[turn, k] * step
    return cosines


@kernel
def _gather(
    x: Array, order: Indices, parents: Parents, weights: Array, stds: Array, inverse: bool
) -> None:
    """U x, or U⁻¹ x."""
    for step in range(len(order)):
        turn, expected = step if inverse else len(order) - 1 - step, zeros(x)
        for k in range(min(turn, parents.shape[1])):
            expected = expected + weights[turn, k] * load(x, LANES * parents[turn, k])
        own, std = load(x, LANES * order[turn]), stds[turn]
        own = own * std + expected if inverse else (own - expected) * (1 / std)
        store(x, LANES * order[turn], own, LANES)


@kernel
def _scatter(
    x: Array, order: Indices, parents: Parents, weights: Array, stds: Array, inverse: bool
) -> None:
    """The transposes of those."""
    for step in range(len(order)):
        turn = len(order) - 1 - step if inverse else step
        own, std = load(x, LANES * order[turn]), stds[turn]
        store(x, LANES * order[turn], own * (std if inverse else 1 / std), LANES)
        own = own * (1.0 if inverse else -1 / std)
        for k in range(min(turn, parents.shape[1])):
            at = LANES * parents[turn, k]
            store(x, at, load(x, at) + weights[turn, k] * own, LANES)


@kernel
def _rotate(
    x: Array, order: Indices, parents: Parents, slopes: Slopes, cosines: Array, back: bool
) -> None:
    """Q x, or Qᵀ x."""
    sign = -1.0 if back else 1.0
    for step in range(len(order)):
        turn, along = len(order) - 1 - step if back else step, zeros(x)
        count, cosine = min(turn, parents.shape[1]), cosines[turn]
        for k in range(count):
            along = along + slopes[turn, k] * load(x, LANES * parents[turn, k])
        own = load(x, LANES * order[turn])
        store(x, LANES * order[turn], (own + sign * along) * cosine, LANES)
        shift = (sign * own + along * (cosine / (1 + cosine))) * cosine
        for k in range(count):
            at = LANES * parents[turn, k]
            store(x, at, load(x, at) - slopes[turn, k] * shift, LANES)
