"""Scores of a weighted ensemble, computed tile by tile after a transposition."""

import math
from dataclasses import dataclass

import numpy as np

from hpcpf.diagnostics.alarm import Innovations
from hpcpf.diagnostics.crps import verify
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.transposition import Domain
from hpcpf.geometry.layout import Layout
from hpcpf.kernels import lanes
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel
from hpcpf.numerics.weights import unbiasing_factor
from hpcpf.observations.batch import Observations, Observer
from hpcpf.observations.shares import own_shares


@dataclass(frozen=True)
class StateScores:
    """Means over the whole state, and this rank's part of what they were made from."""

    means: dict[str, float]
    #: the mean and the variance of each of this rank's elements
    moments: Array
    #: how often the truth had each rank, among this rank's elements
    rank_counts: Indices


def score_state(ensemble: Ensemble, domain: Domain, truth: Array | None) -> StateScores:
    own = None if truth is None else truth[domain.state.items]
    return score_columns(ensemble.transposed(domain).state, ensemble.weights, domain.state, own)


def score_columns(
    columns: Array, weights: Array, domain: Domain, truth: Array | None
) -> StateScores:
    """`truth` has a value for each row."""
    moments, count = weighted_moments(columns, weights), len(weights)
    if truth is None:
        variance = float(domain.total(moments)[1]) / domain.tiling.length
        means = {"spread": math.sqrt(variance), "variance": variance}
        return StateScores(means, moments, np.zeros(count + 1, np.int64))
    crps, below = verify(columns, weights, moments, truth)
    terms = np.column_stack([(moments[:, 0] - truth) ** 2, moments[:, 1], crps])
    mse, variance, mean_crps = (domain.total(terms) / domain.tiling.length).tolist()
    means = {
        "rmse": math.sqrt(mse),
        "mse": mse,
        "spread": math.sqrt(variance),
        "variance": variance,
        "crps": mean_crps,
    }
    ranks = np.rint(below * count).astype(np.int64)
    return StateScores(means, moments, np.bincount(ranks, minlength=count + 1))


class VariableScores:
    """The RMSE and the spread of each variable, since those of the whole state mix their units."""

    def __init__(self, layout: Layout, domain: Domain) -> None:
        self.domain, self.names = domain, layout.variables
        fields = layout.layer_fields[layout.split(domain.items)[0]]
        tiles = np.repeat(np.arange(len(domain.bounds) - 1), np.diff(domain.bounds))
        self._bins = (tiles * len(self.names) + fields).astype(np.uint32)
        self._counts = self._totals(np.ones(len(fields)))

    def __call__(self, state: StateScores, truth: Array | None) -> dict[tuple[str, str], float]:
        """By variable and score."""
        squares = {"spread": state.moments[:, 1]}
        if truth is not None:
            squares["rmse"] = (state.moments[:, 0] - truth[self.domain.items]) ** 2
        return {
            (name, score): math.sqrt(total / count)
            for score, terms in squares.items()
            for name, total, count in zip(
                self.names, self._totals(terms), self._counts, strict=True
            )
            if count
        }

    def _totals(self, terms: Array) -> Array:
        tiles, count = len(self.domain.bounds) - 1, len(self.names)
        by_tile = _sum_by(self._bins, terms, tiles * count)
        return self.domain.total(by_tile.reshape(tiles, count), np.arange(tiles + 1))


def score_departures(
    ensemble: Ensemble, domain: Domain, state: StateScores, observations: Observations
) -> tuple[tuple[float, float, float], Innovations]:
    """The mean and the root mean square of y − mean h(x), and a ratio that should be near 1.

    The ratio is the mean square over the ensemble's variance of h(x) plus the error variance. The
    departures themselves come second.
    """
    observer, count = observations.observer, len(observations)
    width = observer.derived("width", lambda: observer.holding.jointly(lambda _: _width(observer)))
    if observer.operator.linear and width == 1 and not domain.shorter:  # the state's moments serve
        own = own_shares(observer, domain).of(observations)
        elements = own.observer.network.elements[:, 0]
        items, rows = observer.derived("rows", lambda: domain.locate(elements))
        terms, found = _departures(own, items, state.moments[rows])
        sums = domain.total(terms, np.searchsorted(rows, domain.bounds)).tolist()
    else:
        moments = predicted_moments(ensemble, observer, domain)
        terms, found = _departures(observations, np.arange(len(moments)), moments)
        sums = observer.holding.from_all(lambda every: every.sum(axis=0).tolist(), terms)
        found = found.counted_once(observer, domain.comm)
    return (sums[0] / count, math.sqrt(sums[1] / count), sums[1] / sums[2]), found


def _width(observer: Observer) -> int:
    return int(observer.network.elements.shape[1])


def _departures(
    observations: Observations, items: Indices, moments: Array
) -> tuple[Array, Innovations]:
    """A row for each of `items`: the departure, its square, and the square to be expected."""
    observer = observations.observer
    departure = observations.values[items] - moments[:, 0]
    expected = moments[:, 1] + observer.errors.variance[items]
    found = Innovations(observer.network, items, abs(departure) / np.sqrt(expected))
    return np.column_stack([departure, departure**2, expected]), found


def predicted_moments(ensemble: Ensemble, observer: Observer, domain: Domain) -> Array:
    """The mean and the variance of h(x) at every observation that this rank holds."""
    shares = own_shares(observer, domain)
    own = shares.observer(observer)
    predicted = own.operator.at(shares.items).function(shares.sampled(ensemble, own))
    return shares.collect(weighted_moments(predicted, ensemble.weights))


def weighted_moments(columns: Array, weights: Array) -> Array:
    """The mean and the unbiased variance of each item, side by side."""
    return _moments(np.ascontiguousarray(columns), weights.copy(), unbiasing_factor(weights))


@kernel
def _moments(columns: Array, weights: Array, factor: float) -> Array:
    """Eight particles at a time, and then the rest."""
    out, count = np.empty((len(columns), 2)), len(weights)
    whole = count // 8 * 8
    for item in range(len(columns)):
        sums = squares = lanes.zeros(weights)
        mean = variance = 0.0
        for k in range(0, whole, 8):
            sums = sums + lanes.load(weights, k) * lanes.load(columns, item * count + k)
        for k in range(whole, count):
            mean += weights[np.uint64(k)] * columns[item, np.uint64(k)]
        mean += lanes.total(sums)
        for k in range(0, whole, 8):
            anomalies = lanes.load(columns, item * count + k) - mean
            squares = squares + lanes.load(weights, k) * anomalies * anomalies
        for k in range(whole, count):
            variance += weights[np.uint64(k)] * (columns[item, np.uint64(k)] - mean) ** 2
        out[item, 0], out[item, 1] = mean, factor * (variance + lanes.total(squares))
    return out


@kernel
def _sum_by(bins: np.ndarray, terms: Array, count: int) -> Array:
    sums = np.zeros(count)
    for i in range(len(bins)):
        sums[bins[i]] += terms[i]
    return sums
