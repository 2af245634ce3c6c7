"""The continuous ranked probability score E|x − t| − ½ E|x − x′| of weighted particles."""

import math

import numpy as np

from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import kernel, reduction

#: Larger ensembles are binned rather than sorted, which would cost more than a small model's step.
LARGEST_SORTED = 1024
_BINS = 1024


def verify(columns: Array, weights: Array, moments: Array, truth: Array) -> Array:
    """Each item's CRPS, and the weight of the particles below the truth."""
    if len(weights) > LARGEST_SORTED:
        return _binned(columns, weights, moments, truth)
    # Sorting is faster than finding the order, so each error carries its particle's index in its
    # last bits. That changes it by less than N roundings.
    mask = np.uint64((1 << (len(weights) - 1).bit_length()) - 1)
    out, step = np.empty((2, len(columns))), 2**15 // len(weights)
    for start in range(0, len(columns), step):
        rows = slice(start, start + step)
        errors = _tagged_errors(columns[rows], truth[rows], mask)
        errors.sort(axis=1)
        out[:, rows] = _sorted(errors, mask, weights)
    return out


@reduction
def _error_and_rank(values: Array, weights: Array, truth: float) -> tuple[float, float]:
    error = below = 0.0
    for i in range(len(values)):
        error += weights[i] * abs(values[i] - truth)
        below += weights[i] * (values[i] < truth)
    return error, below


@kernel
def _binned(columns: Array, weights: Array, moments: Array, truth: Array) -> Array:
    """Exact but for pairs in one bin, which is 0.01 spreads wide: an error near 1e-5 spreads."""
    out, sums = np.empty((2, len(columns))), np.empty((_BINS, 2))
    bins = np.empty(len(weights), np.uint32)
    for item in range(len(columns)):
        values, mean = columns[item], moments[item, 0]
        scale = _BINS / (10.0 * math.sqrt(moments[item, 1]) + 1e-300)
        for i in range(len(values)):
            place = (values[i] - mean) * scale + _BINS / 2
            place = place if place > 0.0 else 0.0
            bins[i] = np.int32(place if place < _BINS - 1 else _BINS - 1)
        sums[:] = 0.0
        for i in range(len(values)):
            where, weight, moment = bins[i], weights[i], weights[i] * (values[i] - mean)
            sums[where, 0] += weight
            sums[where, 1] += moment
        gaps = passed = 0.0
        for k in range(_BINS):
            gaps += sums[k, 1] * (2.0 * passed + sums[k, 0] - 1.0)
            passed += sums[k, 0]
        error, out[1, item] = _error_and_rank(values, weights, truth[item])
        out[0, item] = error - gaps
    return out


@kernel
def _tagged_errors(columns: Array, truth: Array, mask: np.uint64) -> Array:
    errors = np.empty(columns.shape)
    for item in range(len(columns)):
        values, true, row = columns[item], truth[item], errors[item]
        for i in range(len(values)):
            bits = np.float64(values[i] - true).view(np.uint64)
            row[i] = np.uint64(bits & ~mask | np.uint64(i)).view(np.float64)
    return errors


@kernel
def _sorted(errors: Array, mask: np.uint64, weights: Array) -> Array:
    out, last = np.empty((2, len(errors))), np.uint64(len(weights) - 1)
    for item in range(len(errors)):
        row = errors[item]
        score = passed = below = 0.0
        for i in range(len(row)):
            error = row[i]
            weight = weights[min(np.float64(error).view(np.uint64) & mask, last)]  # NaN has no tag
            score += weight * (abs(error) - error * (2.0 * passed + weight - 1.0))
            below += weight if error < 0.0 else 0.0
            passed += weight
        out[0, item], out[1, item] = score, below
    return out
