"""The chance that an observation is an outlier, as in variational quality control.

A large innovation has three explanations, and Bayes's rule weighs them.

- The observation is an outlier, whose error follows a wide Cauchy law. The share of those is
  estimated for each channel (after Andersson and Järvinen 1999).
- The forecast is further off than its spread suggests. Its error follows Student's law.
- The forecast is far off there. Then the neighbours' innovations are large too, or the last one
  at the same place was like it.

None is doubted in a channel whose large innovations have mostly proved real, as floods do.
"""

import math

import numpy as np

from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import inline, kernel

#: The share of outliers that is taken at first, as if from so many reports. With the least share,
#: a Gaussian error is doubted from 4 standard deviations on, which costs nothing.
_FIRST_SHARE, _FIRST_REPORTS, _LEAST_SHARE = 0.005, 100.0, 0.002
#: More than this part are no outliers, but large errors.
_MOST_SHARE = 0.2
#: The share fades over so many reports, which hold 8 outliers at the least share, but at least over
#: so many analyses.
_MEMORY, _FEWEST_ANALYSES = 4000.0, 10.0
#: The half width of an outlier's law, in standard deviations: just beyond where doubt begins.
_WIDTH = 5.0
#: The degrees of freedom of the forecast's error. With these, a first error of 10 standard
#: deviations, beside a spread as large, is an outlier by odds of 20 to 1. With 4 they are even.
_FREEDOM = 6.0
_PEAK = math.gamma((_FREEDOM + 1) / 2) / math.gamma(_FREEDOM / 2) / math.sqrt(_FREEDOM * math.pi)
#: The share of reports at which the forecast is far off at one place alone. It is below the least
#: share of outliers, so that a single large innovation is not believed.
_SHOCKS = 1e-3
#: Two in a row are, unless outliers are so common that pairs of them are a tenth of the shocks.
#: Then it takes three.
_COMMON = math.sqrt(_SHOCKS / 10)
#: The median of the square of a standard normal. That of n such has a relative standard error of
#: 2.3/√n, and is allowed 2.6 times that.
_MEDIAN_SQUARE, _CHANCE = 0.455, 6.0
#: So many observations are needed for two to outvote one.
FEWEST_WITNESSES = 3
#: With fewer, nothing shows at once that all errors are larger than stated. A larger share than
#: this would then explain them as outliers, and keep the estimate of their size from growing.
MOST_SHARE_ALONE = 0.02
#: An innovation that is believed counts in the estimates as one of at most so many standard
#: deviations, which cuts nothing off a normal law.
MOST_COUNTED = 4.0
#: An observation keeps its whole gain unless the chance that it is sound is below this, so that
#: sound ones keep their stated errors exactly. An outlier keeps a little, so its error is finite.
_UNDOUBTED, _LEAST_GAIN = 0.9, 1e-12


def outlier_share(outliers: float, reports: float) -> float:
    share = (outliers + _FIRST_SHARE * _FIRST_REPORTS) / (reports + _FIRST_REPORTS)
    return min(max(share, _LEAST_SHARE), _MOST_SHARE)


def are_common(share: float) -> bool:
    return share >= _COMMON


def streak_needed(share: float) -> int:
    """How many like innovations in a row suggest a shock."""
    return 2 if are_common(share) else 1


def fading(reports: int) -> float:
    """What is kept of the counts in an analysis with so many."""
    return 1 - min(reports / _MEMORY, 1 / _FEWEST_ANALYSES)


@kernel
def surprise_levels(squares: Array, blocks: Indices) -> Array:
    """For each, the factor by which its block's `squares`, or all, are too large for chance."""
    levels = np.full(len(squares), _level(squares))
    for block in range(len(blocks) - 1):
        start, stop = blocks[block], blocks[block + 1]
        levels[start:stop] = max(levels[start], _level(squares[start:stop]))
    return levels


@kernel
def _level(squares: Array) -> float:
    allowed = _MEDIAN_SQUARE * (1 + _CHANCE / math.sqrt(len(squares)))
    if len(squares) < FEWEST_WITNESSES or 2 * (squares > allowed).sum() <= len(squares):
        return 1.0
    return float(np.sort(squares)[(len(squares) - 1) // 2] / allowed)


@kernel
def soundness(
    innovations: Array,
    noise: float,
    spreads: Array,
    levels: Array,
    shocks: Array,
    share: float,
    laplace: bool,
) -> Array:
    """The chance that each is no outlier. `noise` and `spreads` are variances."""
    chances, width = np.empty(len(innovations)), _WIDTH * math.sqrt(noise)
    for i in range(len(innovations)):
        d, variance = innovations[i], (noise + spreads[i]) * levels[i]
        sound = max(_normal(d, variance), _student(d, variance - noise))
        if laplace:
            sound = max(sound, _laplace(d, variance))
        if shocks[i]:  # which may have grown or faded by half
            again = _normal(d - shocks[i], 2 * variance + shocks[i] ** 2 / 4)
            sound += _SHOCKS / (_SHOCKS + share) * again
        outlier = share * width / (math.pi * (width**2 + d * d))
        chances[i] = sound / (sound + outlier) if sound > 0 else 0.0
    return chances


def may_doubt(spikes: float, count: int) -> bool:
    """Whether any of so many may be an outlier, after so many more spikes than real shocks."""
    return spikes > 0 if count < FEWEST_WITNESSES else spikes >= 0


def gains_of(chances: Array) -> Array:
    """The part of its gain that each keeps, given its chance of being sound."""
    return np.maximum(np.minimum(chances / _UNDOUBTED, 1.0), _LEAST_GAIN)


@inline
def _normal(value: float, variance: float) -> float:
    return math.exp(-0.5 * value * value / variance) / math.sqrt(2 * math.pi * variance)


@inline
def _laplace(value: float, variance: float) -> float:
    return math.exp(-abs(value) * math.sqrt(2 / variance)) / math.sqrt(2 * variance)


@inline
def _student(value: float, square_scale: float) -> float:
    if not square_scale > 0:
        return 0.0
    base = 1 + value * value / square_scale / _FREEDOM
    return float(_PEAK / math.sqrt(square_scale) * base ** (-(_FREEDOM + 1) / 2))
