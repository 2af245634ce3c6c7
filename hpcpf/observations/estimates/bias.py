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
from hpcpf.observations.estimates.record import ANCHORED, Record, Records

#: The running means fade over so many analyses. A station's then finds a bias of 0.4 of its error.
#: A channel's has many reports in each, and must outrun the inflation if a bias sets in.
_STATION_MEMORY, _CHANNEL_MEMORY = 100.0, 25.0
#: A mean counts from so many terms on, and shows a bias from so many standard errors on. By
#: Student's law, chance then gives one in 100 at first, and one in 10,000 later.
_FEWEST, _CLEARLY = 5.0, 4.0
#: Errors of the forecast that its spread does not foresee last long, so that a station's mean may
#: hold only so many independent ones. A bias must then be 1.3 times their size.
_EPISODES = 10.0
#: A station stands out if its bias is so many times the scatter of those of its block. The ends of
#: an even slope, such as a model's bias may have, reach 1.35.
_STANDS_OUT = 2.5
#: The median of fewer stations than these does not withstand a biased one.
_FEWEST_NEIGHBOURS = 4
#: A normal law's standard deviation over its median absolute deviation
_PER_DEVIATION = 1.4826
#: The stations' biases are their own if neighbours differ by this part of what any two do. Chance
#: gives less in one case of 300 with 40 such stations.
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
#: The first analysis's mean innovation is known to so many standard errors, which chance exceeds in
#: one run of 40. If that leaves a bias in doubt, its trial must lower the variance of the
#: forecast's other errors to this part, which is beyond chance for 25 analyses of 40 reports.
_AT_FIRST, _HELPS = 2.0, 0.7
#: No instrument that is worth assimilating has a bias of more than so many of its errors. One
#: station's counts up to half of that, since nothing tells it from a drift of the model there.
_LARGEST = 3.0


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
def station_biases(
    stations: np.ndarray,
    estimate: np.ndarray,
    slots: Indices,
    blocks: Indices,
    nearest: Indices,
    stated: Array,
) -> Array:
    """Two rows: what is removed, and what counts as error. Each station notes its own."""
    scale = math.sqrt(estimate[0].variance)
    unforeseen = max(estimate[0].forecast_variance - estimate[0].spread, 0.0) / _EPISODES
    biases, means = np.zeros((2, len(slots))), np.full(len(slots), np.nan)
    for i in range(len(slots)):
        if stations[slots[i]].count >= _FEWEST:
            means[i] = stations[slots[i]].total / stations[slots[i]].weight
    middle, scatter, rough = _roughness(means[~np.isnan(means)])
    for block in range(len(blocks) - 1):
        start, stop, least = blocks[block], blocks[block + 1], 0.0
        if not rough:
            near = means[start:stop]
            middle, scatter = _middle(near[~np.isnan(near)])
            least = _STANDS_OUT * scatter
        for i in range(start, stop):
            own, bias = stations[slots[i]], 0.0
            if abs(means[i] - middle) > least:
                variance = _variance_of_mean(own) + unforeseen * stated[i] ** 2
                bias = _clear(means[i] - middle, variance)
                for j in nearest[i]:  # a bias that a neighbour shares is the model's
                    if j != i and (means[j] - middle) * bias > bias**2 / 2:
                        bias = 0.0
                if rough and scatter**2 > _CLEARLY * variance:  # then most stations have one
                    bias = (means[i] - middle) * (1 - variance / scatter**2)
            own.others = _others_part(own) if own.count >= _FEWEST else 0.0
            if own.others > ANCHORED:
                biases[0, i] = bias
            elif bias != 0:
                left = abs(bias) * _part_left(bias, own.increments / own.weight)
                biases[1, i] = math.copysign(min(left, _LARGEST / 2 * scale * stated[i]), bias)
            own.bias = bias
    return biases


@kernel
def _roughness(means: Array) -> tuple[float, float, bool]:
    """As `_middle`, and whether neighbours differ as much as any two."""
    middle, scatter = _middle(means)
    if len(means) < 2 * BLOCK:
        return middle, scatter, False
    steps = _middle(means[1:] - means[:-1])[1]
    return middle, scatter, steps > _ROUGH * math.sqrt(2) * scatter


@kernel
def _middle(values: Array) -> tuple[float, float]:
    """The median, and a robust standard deviation. Both are NaN if there are too few."""
    if len(values) < _FEWEST_NEIGHBOURS:
        return math.nan, math.nan
    middle = np.median(values)
    return middle, _PER_DEVIATION * np.median(np.abs(values - middle))


def note_analysis(record: Record, anomalies: Array) -> None:
    """The first forecast has not been drawn towards any bias, so its mean innovation is kept."""
    own, means = record.estimate[0], record.whole[0]
    if not own["analyses"] and means["count"]:
        shared = (anomalies.mean(axis=0) ** 2).sum() * own["stated"] ** 2
        own["first_mean"] = means["total"] / means["weight"]
        own["first_variance"] = 1 / means["weight"] + shared
    own["analyses"] += means["count"] > 0


def anchored_bias(names: tuple[str, str], records: Records, trusted: Collection[str]) -> float:
    """A channel's bias beside the others."""
    own = records[names]
    peers = {
        other[0]: record
        for other, record in records.items()
        if other[1] == names[1] and other != names and _anchors(record, own)
    }
    if not peers:
        return 0.0
    anchors = [record for name, record in peers.items() if name in trusted]
    mean, variance = _mean(own.whole)
    means = [_mean(record.whole) for record in anchors or peers.values()]
    gaps = [_clear(other - mean, variance + its_variance) for other, its_variance in means]
    if not anchors:
        gaps.append(0.0)
    model = -_absorbed([own, *peers.values()], max(gaps) - min(gaps))
    return 0.0 - min(max(model - mean, min(gaps)), max(gaps))


def _absorbed(records: list[Record], gap: float) -> float:
    """How far the analyses have drawn the forecasts from where the model began.

    It counts as far as the first forecast could tell biases apart that differ by `gap`. It fades,
    since a model that is drawn aside shows that by its drift.
    """
    best = min(records, key=lambda record: record.estimate["first_variance"][0])
    first = best.estimate[0]
    certainty = gap**2 / (gap**2 + 4 * first["first_variance"] + 1e-300)
    fading = math.exp(-first["analyses"] / _STATION_MEMORY)
    return float(certainty * fading * (first["first_mean"] - _mean(best.whole)[0]))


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
    own.trials += 1
    if own.trials == 1:
        own.variance_before = own.forecast_variance - (own.unanchored / own.stated) ** 2
    if own.is_models or _proves_models(own):
        own.is_models = 1.0
        return 0.0
    left = _part_left(own.unanchored, means.increments / means.weight)
    bias = left * (1 - _coherence(anomalies)) * own.unanchored
    if own.trials <= _TRIAL:
        own.counted = bias
        size = max(abs(bias), _size_at_first(own) * abs(bias / own.unanchored))
        return float(_REPEATS * size**2)
    ratio = (bias / own.stated) ** 2 / max(own.forecast_variance, own.spread)
    part = min(max((ratio - _MODELS_PART) / (_OWN_PART - _MODELS_PART), 0.0), 1.0)
    own.counted = bias * min(part * _REPEATS, 1.0)
    return float(part * _REPEATS * bias**2)


@inline
def _size_at_first(own: np.recarray) -> float:
    """The least that the first analysis has shown of a bias, before any of it was absorbed."""
    at_first = (own.first_mean - own.removed) * math.copysign(1.0, own.unanchored)
    least = at_first - _AT_FIRST * math.sqrt(own.first_variance)
    return float(least) if least < _LARGEST * own.stated * math.sqrt(own.variance) else 0.0


@inline
def _proves_models(own: np.recarray) -> bool:
    """An instrument's bias was there at the first analysis, and counting it helps the forecasts.

    A linear model's drift differs from it in nothing else.
    """
    at_first = (own.first_mean - own.removed) * math.copysign(1.0, own.unanchored)
    doubt = _AT_FIRST * math.sqrt(own.first_variance)
    if abs(own.unanchored) > min(at_first + doubt, _LARGEST * own.stated * math.sqrt(own.variance)):
        return True
    helps = own.forecast_variance < _HELPS * own.variance_before
    return bool(own.trials == _TRIAL and at_first < doubt and not helps)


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


def has_passed_trial(estimate: np.void) -> bool:
    """Whether a channel's bias counts as error for good."""
    return bool(estimate["counted"] and estimate["trials"] > _TRIAL)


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
def _others_part(own: np.recarray) -> float:
    """The part of the increments' variance that its own innovations do not explain."""
    covariance = own.products - own.total * own.increments / own.weight
    innovations = own.squares - own.total**2 / own.weight
    increments = own.increment_squares - own.increments**2 / own.weight
    if not innovations * increments > 0:
        return 0.0
    return float(1 - covariance**2 / (innovations * increments))
