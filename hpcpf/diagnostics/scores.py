"""Scores of a weighted ensemble, computed tile by tile after a transposition."""

import math
from dataclasses import dataclass

import numpy as np

from hpcpf.numerics import elementary
from hpcpf.numerics.arrays import Array, Indices
from hpcpf.numerics.compiled import kernel
from hpcpf.numerics.grid import tile_sequence
from hpcpf.numerics.weights import unbiasing_factor
from hpcpf.observations.batch import Observations
from hpcpf.parallel.ensemble import Ensemble
from hpcpf.parallel.transposition import Decomposition


@dataclass(frozen=True)
class StateScores:
    """Means over the whole state, and this rank's part of what they were made from."""

    means: dict[str, float]
    #: the mean and the variance of each of this rank's elements
    moments: Array
    #: how often the truth had each rank, among this rank's elements
    rank_counts: Indices


def score_state(ensemble: Ensemble, domain: Decomposition, truth: Array) -> StateScores:
    columns, truth = domain.to_columns(ensemble.states), truth[domain.items]
    moments = weighted_moments(columns, ensemble.weights)
    crps, below = _verify(columns, ensemble.weights, truth)
    terms = np.column_stack([(moments[:, 0] - truth) ** 2, moments[:, 1], crps])
    mse, variance, mean_crps = (domain.total(terms) / len(domain.tiling.items)).tolist()
    means = {
        "rmse": math.sqrt(mse),
        "mse": mse,
        "spread": math.sqrt(variance),
        "variance": variance,
        "crps": mean_crps,
    }
    ranks = np.rint(below * ensemble.size).astype(np.int64)
    return StateScores(means, moments, np.bincount(ranks, minlength=ensemble.size + 1))


def score_departures(ensemble: Ensemble, observations: Observations) -> tuple[float, float, float]:
    """The mean and the root mean square of y − mean h(x), and a ratio that should be near 1.

    The ratio is the mean square over the ensemble's variance of h(x) plus the error variance.
    """
    observer, count = observations.observer, len(observations)
    shares = observer.derived(
        "shares", lambda: Decomposition(ensemble.comm, ensemble.size, tile_sequence(count))
    )
    columns = shares.to_columns(ensemble.evaluate(observer.predict))
    predicted, variance = weighted_moments(columns, ensemble.weights).T
    departure = observations.values[shares.items] - predicted
    expected = variance + observer.errors.std[shares.items] ** 2
    sums = shares.total(np.column_stack([departure, departure**2, expected])).tolist()
    return sums[0] / count, math.sqrt(sums[1] / count), sums[1] / sums[2]


def weighted_moments(columns: Array, weights: Array) -> Array:
    """The mean and the unbiased variance of each item, side by side."""
    return _moments(columns, weights, unbiasing_factor(weights))


def _verify(columns: Array, weights: Array, truth: Array) -> Array:
    """Each item's CRPS and the weight of the particles below the truth. Reorders `columns`."""
    if (weights == weights[0]).all():
        columns.sort(axis=1)
        return _crps(columns, np.arange(len(weights))[None], weights, truth)
    results = np.empty((2, len(columns)))
    step = max(1, 2**18 // len(weights))
    for start in range(0, len(columns), step):
        part = slice(start, start + step)
        results[:, part] = _crps(columns[part], columns[part].argsort(axis=1), weights, truth[part])
    return results


@kernel
def _moments(columns: Array, weights: Array, factor: float) -> Array:
    out = np.empty((len(columns), 2))
    for item in range(len(columns)):
        mean, squares = elementary.moments(columns[item], weights)
        out[item, 0], out[item, 1] = mean, factor * squares
    return out


@kernel
def _crps(columns: Array, orders: Indices, weights: Array, truth: Array) -> Array:
    """E|x − t| − ½ E|x − x′| in one pass over the sorted particles. One order may serve all."""
    out = np.empty((2, len(columns)))
    for item in range(len(columns)):
        values = columns[item]
        score = passed = below = 0.0
        for i in orders[item % len(orders)]:
            error, weight = values[np.uint64(i)] - truth[item], weights[np.uint64(i)]
            score += weight * (abs(error) - error * (2.0 * passed + weight - 1.0))
            below += weight * (error < 0.0)
            passed += weight
        out[0, item], out[1, item] = score, below
    return out
