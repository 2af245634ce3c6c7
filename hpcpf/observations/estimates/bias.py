"""Biases: means of the innovations that last.

A bias can be told from the model's own only beside other observations, which anchor it (Dee 2005).
Then it is removed. Otherwise it counts as error, so that the ensemble is not inflated to fit it.

- A station is compared with the others. If their means vary smoothly, as a model's bias does, it
  must stand out in its block. It is anchored if other observations make most of the analysis's
  increments at its place.
- A channel is compared with those of the same variable that observe the same region. Their biases
  are measured from the model, but never so that all have the same sign: then the one nearest to the
  model is taken for true. A set whose error is not estimated is always taken for true.
"""

import math
from collections.abc import Collection

import numpy as np

from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import inline, kernel
from hpcpf.observations.estimates.channels import BLOCK
from hpcpf.observations.estimates.record import Record, Records

#: The running means fade over so many analyses. A station's then finds a bias of 0.4 of its error.
#: A channel's has many reports in each, and must outrun the inflation if a bias sets in.
_STATION_MEMORY, _CHANNEL_MEMORY = 100.0, 25.0
#: A mean counts from so many terms on, and shows a bias from so many standard errors on. By
#: Student's law, chance then gives one in 200 at first, and one in 10,000 later.
_FEWEST, _CLEARLY = 5.0, 4.0
#: A station stands out if its bias is so many times the scatter of those of its block. The ends of
#: an even slope, such as a model's bias may have, reach 1.35.
_STANDS_OUT = 2.5
#: The median of fewer stations than these does not withstand a biased one.
_FEWEST_NEIGHBOURS = 4
#: A normal law's standard deviation over its median absolute deviation
_PER_DEVIATION = 1.4826
#: A bias that grows by so many errors while it is not corrected is a drift of the model, since an
#: instrument's was there in full from the start. No more than this counts at a station either.
_MOST_GROWTH = 1.5
#: The stations' biases are their own if neighbours differ by this part of what any two do. Chance
#: gives less in one case of 50 with 40 such stations.
_ROUGH = 0.55
#: A channel's bias is assimilated again and again, and so weighs as many independent errors do. On
#: Lorenz-96 with a bias of one error, 1, 2, 4 and 8 gave a CRPS of 0.46, 0.38, 0.34 and 0.28, and a
#: tuned LETKF 0.33. More would leave a bias that is the model's ever less corrected.
_REPEATS = 6.0
#: An inflated ensemble absorbs a bias, which then looks just like a model's. So a new one counts
#: in full for so many analyses, in which an inflation fades. Then the two differ: a model's bias
#: makes the forecast's other errors grow, and an instrument's no longer does. The bias is the
#: model's if its square is below the first part of their variance, and counts in full from the
#: second. On Lorenz-96, forcings from 6 to 11 for 8 give up to 0.35, and biases from 0.4 errors on
#: give 1.4 and more.
_TRIAL, _MODELS_PART, _OWN_PART = 25, 0.4, 1.0
#: The most, in errors, that the first analysis's mean innovation may be for an instrument's bias
_MOST_AT_FIRST = 4.0


@kernel
def add_means(
    stations: np.ndarray,
    whole: np.ndarray,
    slots: Indices,
    innovations: Array,
    increments: Array,
    trust: Array,
    stated: Array,
    offsets: Array,
) -> None:
    """To those of each station, and of the `whole` channel less the stations' own `offsets`."""
    total = mean = mean_increment = 0.0
    for i in range(len(slots)):
        weight = trust[i] / stated[i] ** 2
        if weight > 0:
            innovation, increment = innovations[i] * stated[i], increments[i] * stated[i]
            _add(stations[slots[i]], innovation, increment, weight, _STATION_MEMORY)
            total += weight
            mean += weight * (innovation - offsets[i])
            mean_increment += weight * increment
    if total > 0:
        if whole[0].count == 0:
            whole[0].innovation = mean / total
        _add(whole[0], mean / total, mean_increment / total, total, _CHANNEL_MEMORY)


@inline
def _add(
    own: np.recarray, innovation: float, increment: float, weight: float, memory: float
) -> None:
    kept = 1 - 1 / memory
    own.count = kept * own.count + 1
    own.weight = kept * own.weight + weight
    own.total = kept * own.total + weight * innovation
    own.squares = kept * own.squares + weight * innovation**2
    own.increments = kept * own.increments + weight * increment
    own.increment_squares = kept * own.increment_squares + weight * increment**2
    own.products = kept * own.products + weight * innovation * increment


@kernel
def station_biases(stations: np.ndarray, slots: Indices, blocks: Indices, errors: Array) -> Array:
    """Two rows: what is removed, and what counts as error. Each station notes its own."""
    biases, means = np.zeros((2, len(slots))), np.full(len(slots), np.nan)
    for i in range(len(slots)):
        if stations[slots[i]].count >= _FEWEST:
            means[i] = stations[slots[i]].total / stations[slots[i]].weight
    middle, rough = _roughness(means[~np.isnan(means)])
    for block in range(len(blocks) - 1):
        start, stop, least = blocks[block], blocks[block + 1], 0.0
        if not rough:
            near = means[start:stop]
            middle, scatter = _middle(near[~np.isnan(near)])
            least = _STANDS_OUT * scatter
        for i in range(start, stop):
            own, bias = stations[slots[i]], 0.0
            if abs(means[i] - middle) > least:
                bias = _clear(means[i] - middle, _variance_of_mean(own))
            if bias != 0 and _is_anchored(own):
                biases[0, i] = bias
            elif bias != 0:
                left = abs(bias) * _part_left(bias, own.increments / own.weight)
                biases[1, i] = math.copysign(min(left, _MOST_GROWTH * errors[i]), bias)
            own.bias = bias
            own.corrected = biases[0, i] != 0
    return biases


@kernel
def _roughness(means: Array) -> tuple[float, bool]:
    """Their median, and whether neighbours differ as much as any two."""
    middle, scatter = _middle(means)
    if len(means) < 2 * BLOCK:
        return middle, False
    steps = _middle(means[1:] - means[:-1])[1]
    return middle, steps > _ROUGH * math.sqrt(2) * scatter


@kernel
def _middle(values: Array) -> tuple[float, float]:
    """The median, and a robust standard deviation. Both are NaN if there are too few."""
    if len(values) < _FEWEST_NEIGHBOURS:
        return math.nan, math.nan
    middle = np.median(values)
    return middle, _PER_DEVIATION * np.median(np.abs(values - middle))


def anchored_bias(names: tuple[str, str], records: Records, trusted: Collection[str]) -> float:
    """A channel's bias beside the others."""
    own = records[names]
    peers = {
        other[0]: _mean(record.whole)
        for other, record in records.items()
        if other[1] == names[1] and other != names and _anchors(record, own)
    }
    if not peers:
        return 0.0
    mean, variance = _mean(own.whole)
    means = [peers[name][0] for name in peers if name in trusted]
    means = means or [mean, *(each[0] for each in peers.values())]
    level = min(max(0.0, min(means)), max(means))
    return _clear(mean - level, variance + min(each[1] for each in peers.values()))


@kernel
def count_bias(whole: np.ndarray, estimate: np.ndarray, anomalies: Array) -> float:
    """Find what is left of a channel's bias, and the part of that which counts as error.

    Returns the variance that it adds.
    """
    own, means = estimate[0], whole[0]
    own.unanchored = own.counted = 0.0
    if means.count >= _FEWEST:
        own.unanchored = _clear(means.total / means.weight - own.removed, _variance_of_mean(means))
    if not own.unanchored:
        return 0.0
    error = own.stated * math.sqrt(own.variance)
    size = abs(means.total / means.weight - own.removed) / error
    if not own.trials:
        at_first = (means.innovation - own.removed) / math.copysign(error, own.unanchored)
        own.first_bias = max(size, min(at_first, _MOST_AT_FIRST))
    own.trials += 1
    if own.drifts or size > own.first_bias + _MOST_GROWTH:
        own.drifts = 1.0
        return 0.0
    left = _part_left(own.unanchored, means.increments / means.weight)
    bias = left * (1 - _coherence(anomalies)) * own.unanchored
    ratio = (bias / own.stated) ** 2 / own.forecast_variance
    part = min(max((ratio - _MODELS_PART) / (_OWN_PART - _MODELS_PART), 0.0), 1.0)
    repeats = _REPEATS if own.trials <= _TRIAL else part * _REPEATS
    own.counted = bias * min(repeats, 1.0)
    return float(bias**2 * repeats)


@inline
def _coherence(anomalies: Array) -> float:
    """The part of the ensemble's variance that all share. So much of a bias may well be its own."""
    shared = total = 0.0
    for k in range(anomalies.shape[1]):
        shared += anomalies[:, k].sum() ** 2
        total += (anomalies[:, k] ** 2).sum()
    if len(anomalies) == 1:
        return 1.0
    return shared / (len(anomalies) * total) if total > 0 else 0.0


def _anchors(record: Record, other: Record) -> bool:
    """Whether both have a mean, and half of the smaller box lies in the larger along each axis."""
    known = min(record.whole["count"][0], other.whole["count"][0]) >= _FEWEST
    if not known or record.box.shape != other.box.shape:
        return False
    (low, high), (start, stop) = record.box.reshape(2, -1), other.box.reshape(2, -1)
    shared = np.minimum(high, stop) - np.maximum(low, start)
    return bool((2 * shared >= np.minimum(high - low, stop - start)).all())


@kernel
def _mean(whole: np.ndarray) -> tuple[float, float]:
    """And its variance."""
    return whole[0].total / whole[0].weight, _variance_of_mean(whole[0])


@inline
def _variance_of_mean(own: np.recarray) -> float:
    """From the scatter, with two further terms that scatter as expected."""
    scatter = max(own.squares - own.total**2 / own.weight, 0.0)
    return float((scatter + 2) / (own.count + 1) / own.weight)


@kernel
def _clear(bias: float, variance: float) -> float:
    """Nothing within chance, and soon all of it beyond."""
    if bias**2 <= _CLEARLY**2 * variance:
        return 0.0
    return bias * (1 - (_CLEARLY**2 * variance / bias**2) ** 2)


@inline
def _part_left(bias: float, increment: float) -> float:
    """1 if the analyses leave half of a bias or more, and 0 if they fit all of it."""
    return min(max(2 * (1 - increment / bias), 0.0), 1.0)


@inline
def _is_anchored(own: np.recarray) -> bool:
    """Whether its own innovations explain less than half of the increments' variance."""
    covariance = own.products - own.total * own.increments / own.weight
    innovations = own.squares - own.total**2 / own.weight
    increments = own.increment_squares - own.increments**2 / own.weight
    return bool(2 * covariance**2 < innovations * increments)
