"""The variance R of a channel's errors, told apart from that of the forecast's, F.

An innovation d has the variance R + F. An observation's error is white in space and in time, and
the forecast's is not. So there are three estimates.

- In space: the product of two neighbours' innovations has no R in it. Its regression on the
  ensemble's covariance gives F, and R is the rest (Hollingsworth and Lönnberg 1986).
- In time: with r the analysis's residual, R = E[r d] if the gain is right (Desroziers et al. 2005).
  If it is not, the excess is the analysis's error, which the next innovation d′ at that place
  shows: R = E[r d] − E[d′ d] / m, for any gain. The ensemble tells the persistence m of an error.
- By the ensemble's own word, F is its variance.

Each has a statistical error, and a systematic one that grows with F. They are averaged by those.
The stated error stands until the average differs from it clearly.
"""

import math

import numpy as np

from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import inline, kernel
from hpcpf.observations.estimates.outliers import FEWEST_WITNESSES

#: The long memory holds so many reports, which give the errors' size to 1%, and the short one so
#: many, which give it to 5%. Each lasts at least and at most so many analyses: an ensemble needs
#: some ten to forget a wrong R, and three have two steps in time.
_REPORTS, _FEWEST, _MOST = (4000.0, 200.0), (10.0, 3.0), (500.0, 40.0)
#: With fewer reports, the standard error of their variance is too rough to go by.
_FEWEST_REPORTS = 8
#: The long memory is dropped if the short one differs from it clearly, and by so many of its
#: statistical errors, as chance has it do in one analysis of 2,000.
_CHANGE = 3.5
#: The systematic errors, as parts of F: of the estimate in space, of that in time, and of what that
#: one extrapolates. In 19 cases of the stress table whose errors are as stated, no estimate ended
#: off by twice the standard error that these give.
_IN_SPACE, _IN_TIME, _EXTRAPOLATED = 0.18, 0.1, 0.2
#: The stated error stands within so many standard errors, and comes back within half as many once
#: it has been left by a leap.
_CLEARLY = 2.0
#: That is a change of the variance by this factor. Errors that are understated by so much give the
#: alarm one large innovation in six, and lead an inflation astray.
LEAP = 2.0
#: Weights differ by up to this factor while nothing changes, since the spread does.
_OUTWEIGHS = 2.0
#: The errors may be 30 times what is stated, or a 30th. More is a mistake of units.
LIMIT = 30.0**2
#: The forecast's errors last if so much of them reaches the next report. Below that, the estimate
#: in time is extrapolated by more than it has measured.
_LASTING = 0.5
#: Harm needs so many standard errors, which chance gives in one analysis of 30,000.
_HARM = 4.0


@kernel
def forget(evidence: np.ndarray, numbers: Array, variance: float, trust: Array) -> None:
    """Fade the sums before an analysis. `numbers` are the same as a plain table.

    Reports are weighted by their expected variance, so those of a time when that was smaller would
    outweigh all later ones. None weighs much more than one would now: in the long memory by the
    estimated `variance`, and in the short one by this analysis's `trust` too.
    """
    for row in range(2):
        sums = evidence[row]
        kept = 1 - 1 / min(max(_REPORTS[row] / len(trust), _FEWEST[row]), _MOST[row])
        now = 1 / (variance + sums.spreads / sums.weight) ** 2
        if row == 1 and len(trust) >= FEWEST_WITNESSES and trust.any():
            now = min(now, _dot(trust, trust) / np.count_nonzero(trust))
        excess = sums.weight / (_OUTWEIGHS * sums.count * now)
        numbers[row, 0] *= kept
        numbers[row, 1:] *= kept / excess if excess > 1 else kept


@kernel
def add_pairs(
    evidence: np.ndarray,
    anomalies: Array,
    blocks: Indices,
    innovations: Array,
    trust: Array,
    chance: float,
) -> None:
    """Those within each block of the observations that have `anomalies`.

    The product of two rows of those is a covariance, whose sampling variance is `chance` times the
    sum of its square and the product of the variances.
    """
    products = squares = noise = 0.0
    variances = np.empty(len(anomalies))
    for block in range(len(blocks) - 1):
        for i in range(blocks[block], min(blocks[block + 1], len(anomalies))):
            variances[i] = _dot(anomalies[i], anomalies[i])
            for j in range(blocks[block], i):
                covariance, weight = _dot(anomalies[i], anomalies[j]), trust[i] * trust[j]
                products += weight * covariance * innovations[i] * innovations[j]
                squares += weight * covariance**2
                noise += weight * (variances[i] * variances[j] + covariance**2)
    for row in range(2):
        evidence[row].pair_products += products
        evidence[row].pair_squares += squares
        evidence[row].pair_noise += noise * chance / (1 + 2 * chance)


@kernel
def add_reports(
    evidence: np.ndarray,
    stations: np.ndarray,
    slots: Indices,
    innovations: Array,
    spreads: Array,
    anomalies: Array,
    trust: Array,
) -> None:
    """`trust` is the inverse of an innovation's expected variance, and 0 for an outlier."""
    for row in range(2):
        sums = evidence[row]
        for i in range(len(slots)):
            weight, last = trust[i] ** 2, stations[slots[i]]
            if weight == 0:
                continue
            sums.count += 1
            sums.weight += weight
            sums.squares += weight * innovations[i] ** 2
            sums.spreads += weight * spreads[i]
            sums.sizes += weight * trust[i] * innovations[i] ** 2
            sums.size_squares += weight * (trust[i] * innovations[i] ** 2) ** 2
            if last.trust == 0:
                continue
            weight = trust[i] * last.trust
            sums.lag_weight += weight
            sums.lag_products += weight * innovations[i] * last.innovation
            sums.lag_residuals += weight * (last.innovation - last.increment) * last.innovation
            sums.anomaly_products += weight * anomalies[i] * last.anomaly
            sums.anomaly_squares += weight * last.anomaly**2
            sums.increment_products += trust[i] * last.increment * innovations[i]
            sums.increment_squares += trust[i] * last.increment**2


@kernel
def update_variance(evidence: np.ndarray, estimate: np.ndarray) -> None:
    own = estimate[0]
    if evidence[0].count < _FEWEST_REPORTS or not evidence[1].weight > 0:
        return
    # The relative variance of a square: 2 for a normal law, and more with heavy tails
    tails = max(
        2.0, evidence[0].size_squares * evidence[0].weight / (evidence[0].sizes ** 2 + 1e-300) - 1
    )
    value, error = _average(evidence[0], own.variance, tails)
    recent, recent_error = _average(evidence[1], own.variance, tails)
    chance = math.sqrt(tails / evidence[1].weight)
    if abs(recent - value) > max(_CHANGE * chance, _CLEARLY * recent_error):
        evidence[0] = evidence[1]
        value, error = recent, recent_error
    clearly = _CLEARLY if 1 / LEAP < own.variance < LEAP else _CLEARLY / 2
    share = max(1 - (clearly * error / abs(value - 1)) ** 4, 0.0)
    own.variance = min(max(1 + share * (max(value, error) - 1), 1 / LIMIT), LIMIT)
    sums = evidence[0]
    own.forecast_variance = sums.squares / sums.weight - value
    own.spread = sums.spreads / sums.weight


@kernel
def seems_larger(evidence: np.ndarray, variance: float) -> bool:
    """Whether the last innovations have had more than this `variance` that did not last."""
    recent, noise = _in_time(evidence[1], 0.0)
    least = variance + max(_CLEARLY * math.sqrt(noise), variance * (LEAP - 1) / 2)  # half a leap
    return _lasts(evidence[0]) and recent > least


@kernel
def errors_last(evidence: np.ndarray) -> bool:
    """Whether the forecast's errors last from one report to the next."""
    return _lasts(evidence[0])


@inline
def _lasts(sums: np.recarray) -> bool:
    return bool(sums.anomaly_products > _LASTING * sums.anomaly_squares)


def increments_mislead(evidence: np.ndarray) -> bool:
    """Whether innovations would have been smaller without what is left of the last increments."""
    sums = evidence[0]
    if sums["increment_products"] >= 0 or not errors_last(evidence):
        return False
    persistence = sums["anomaly_products"] / sums["anomaly_squares"]
    gain = sums["increment_products"] + persistence * sums["increment_squares"] / 2
    return bool(gain < -_HARM * math.sqrt(sums["increment_squares"]))


@kernel
def _average(sums: np.recarray, current: float, tails: float) -> tuple[float, float]:
    """R and its standard error. All that the `current` R leaves unexplained may be F."""
    total, spread = sums.squares / sums.weight, sums.spreads / sums.weight
    forecast = max(spread, total - current, 1e-30)
    in_time, time_variance = _in_time(sums, forecast)
    precision, mean = 1 / time_variance, in_time / time_variance
    for value, variance in ((total - spread, forecast**2), _in_space(sums, forecast)):
        lasting = max(value - in_time - math.sqrt(time_variance), 0.0)  # so no observation's error
        precision += 1 / (variance + lasting**2)
        mean += value / (variance + lasting**2)
    return mean / precision, math.sqrt(tails / sums.weight + 1 / precision)


@inline
def _in_space(sums: np.recarray, forecast: float) -> tuple[float, float]:
    """R, and its variance apart from that of the mean square innovation."""
    signal, spread = sums.pair_squares - sums.pair_noise, sums.spreads / sums.weight
    if not signal > 0:
        return 0.0, math.inf
    value = sums.squares / sums.weight - spread * sums.pair_products / signal
    systematic = _IN_SPACE * forecast * sums.pair_squares / signal
    return value, (spread / signal) ** 2 * sums.pair_squares + systematic**2


@inline
def _in_time(sums: np.recarray, forecast: float) -> tuple[float, float]:
    persistence = sums.anomaly_products / sums.anomaly_squares
    if not abs(persistence) > 0:
        return 0.0, math.inf
    excess = sums.lag_products / sums.lag_weight / persistence
    faded = forecast * max(1 / abs(persistence) - 1, 0.0)
    systematic = (_IN_TIME * forecast) ** 2 + _EXTRAPOLATED**2 * (excess**2 + faded**2)
    noise = 1 / (sums.lag_weight * persistence**2)
    return sums.lag_residuals / sums.lag_weight - excess, noise + systematic


@inline
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total
