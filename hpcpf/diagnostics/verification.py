"""Scores of forecasts, pooled over the observations that they met, and skill against baselines."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.numerics.autocorrelation import margin_of_mean

#: The quantiles that are kept of each forecast.
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
#: The columns of what is kept of it. The chances are of passing each threshold.
MEAN, CRPS, RANK, QUANTILES, CHANCES = 0, 1, 2, slice(3, 8), slice(8, None)
BASELINES = ("open_loop", "persistence", "climatology")
RANK_BINS, CONFIDENCE = 10, 0.95
#: A station with fewer observations has no climatology.
_FEWEST = 10
#: Of more groups than these, none gets intervals.
_MOST_INTERVALS = 200

SCORES = {
    "count": "observations that the forecasts met",
    "crps": "mean continuous ranked probability score",
    "rmse": "root mean square error of the forecast's mean",
    "bias": "mean of the forecast's mean minus the observation",
    "nse": "Nash-Sutcliffe efficiency of the forecast's mean",
    "coverage_50": "part of the observations from the 25% to the 75% quantile",
    "coverage_90": "part of the observations from the 5% to the 95% quantile",
    "rank_histogram": "observations in each tenth of the forecast's distribution",
    "baseline_crps": "the baseline's CRPS, where both it and the forecast exist",
    "skill": "1 minus the forecast's CRPS over the baseline's",
    "skill_low": "lower end of the skill's 95% interval",
    "skill_high": "upper end of the skill's 95% interval",
    "events": "observations above the threshold",
    "brier": "Brier score of the chance of passing the threshold",
    "brier_open_loop": "Brier score of the open loop",
    "brier_climatology": "Brier score of each station's own frequency",
}


@dataclass(frozen=True)
class Observed:
    """A run's observations in the order of their steps. A missing one has NaN as its value."""

    values: Array
    steps: Indices
    stations: Indices
    #: those after the burn-in that have a value
    counted: Mask
    #: a row for each
    thresholds: Array
    #: a whole turn for a direction, and else 0
    periods: Array

    def persistence(self, lead: int) -> Array:
        """The absolute error of each station's last value at the time of issue."""
        known = np.flatnonzero(~np.isnan(self.values))
        if not len(known):
            return self.values
        times, ranks = np.unique(self.steps, return_inverse=True)
        keys = self.stations * len(times) + ranks
        known = known[np.argsort(keys[known], kind="stable")]
        wanted = self.stations * len(times) + times.searchsorted(self.steps - lead, "right")
        places = keys[known].searchsorted(wanted) - 1
        last = known[places]
        errors = abs(self.values - self.values[last])
        turns = np.where(self.periods > 0, self.periods, np.inf)
        errors = np.minimum(errors % turns, turns - errors % turns)
        return np.where((places >= 0) & (self.stations[last] == self.stations), errors, np.nan)

    @cached_property
    def climatology(self) -> Array:
        """The CRPS of the station's other counted observations, taken as an ensemble."""
        rows = np.flatnonzero(self.counted & (self.periods == 0))
        rows = rows[np.lexsort([self.values[rows], self.stations[rows]])]
        _, firsts, which, counts = np.unique(self.stations[rows], True, True, True)
        values = self.values[rows] - self.values[rows][firsts][which]
        before, n = np.arange(len(rows)) - firsts[which], counts[which]
        sums = values.cumsum() - values
        below, total = sums - sums[firsts][which], np.bincount(which, values)[which]
        distances = values * (2 * before - n) + total - 2 * below
        pairs = np.bincount(which, distances)[which] - 2 * distances
        others = np.where(n < _FEWEST, np.nan, n - 1)
        crps = np.full(len(self.values), np.nan)
        crps[rows] = distances / others - pairs / (2 * others**2)
        return crps

    @cached_property
    def frequencies(self) -> Array:
        """How often each one's station has passed each threshold."""
        groups = _Groups(self.stations, int(self.stations.max(initial=0)) + 1, self.counted)
        return groups.mean(self.values[:, None] > self.thresholds)[self.stations]


@dataclass(frozen=True)
class _Groups:
    """Each observation's group, and those that are `among` the scored."""

    numbers: Indices
    size: int
    among: Mask

    def total(self, terms: np.ndarray) -> Array:
        if terms.ndim == 2:
            return np.reshape([self.total(own) for own in terms.T], (-1, self.size)).T
        return np.bincount(self.numbers[self.among], terms[self.among], self.size).astype(float)

    @np.errstate(invalid="ignore")
    def mean(self, terms: np.ndarray) -> Array:
        return np.asarray((self.total(terms).T / self.total(self.among)).T)


@np.errstate(all="ignore")
def pooled(
    observed: Observed, lead: int, forecasts: Array, open_loop: Array, groups: Indices, size: int
) -> dict[str, Array]:
    """The `SCORES` of `size` groups, each with a first axis for those.

    `forecasts` and `open_loop` have a row for each observation, which is NaN if they met none.
    """
    values, scored = observed.values, observed.counted & ~np.isnan(forecasts[:, RANK])
    by = _Groups(groups, size, scored)
    errors, quantiles = forecasts[:, MEAN] - values, forecasts[:, QUANTILES].T
    variance = by.mean((values - by.mean(values)[groups]) ** 2)
    has_variance = (variance > 1e-24 * by.mean(values**2)) & (by.total(observed.periods) == 0)
    tenths = np.minimum(np.floor(forecasts[:, RANK] * RANK_BINS), RANK_BINS - 1)
    passed = np.where(np.isnan(observed.thresholds), np.nan, values[:, None] > observed.thresholds)
    baselines = open_loop[:, CRPS], observed.persistence(lead), observed.climatology
    skills = np.stack([_skill(forecasts[:, CRPS], own, by, observed.steps) for own in baselines], 2)
    return {
        "count": by.total(scored),
        "crps": by.mean(forecasts[:, CRPS]),
        "rmse": np.sqrt(by.mean(errors**2)),
        "bias": by.mean(errors),
        "nse": np.where(has_variance, 1 - by.mean(errors**2) / variance, np.nan),
        "coverage_50": by.mean((quantiles[1] <= values) & (values <= quantiles[3])),
        "coverage_90": by.mean((quantiles[0] <= values) & (values <= quantiles[4])),
        "rank_histogram": by.total(tenths[:, None] == np.arange(RANK_BINS)),
        **dict(zip(("baseline_crps", "skill", "skill_low", "skill_high"), skills, strict=True)),
        "events": by.total(passed),
        "brier": by.mean((forecasts[:, CHANCES] - passed) ** 2),
        "brier_open_loop": by.mean((open_loop[:, CHANCES] - passed) ** 2),
        "brier_climatology": by.mean((observed.frequencies - passed) ** 2),
    }


def _skill(ours: Array, theirs: Array, groups: _Groups, steps: Indices) -> Array:
    """Rows for the baseline's CRPS, the skill and its interval.

    That is found for the logarithm of the scores' ratio, from each time's share in it. So it allows
    for any correlation between stations, and for that in time.
    """
    by = _Groups(groups.numbers, groups.size, groups.among & ~np.isnan(theirs))
    own, baseline = by.mean(ours), by.mean(theirs)
    ratio, margins = np.where(baseline > 0, own / baseline, np.nan), np.full(by.size, np.nan)
    if by.size <= _MOST_INTERVALS:
        for group in np.flatnonzero(ratio > 0):
            rows = np.flatnonzero(by.among & (by.numbers == group))
            times = np.unique(steps[rows], return_inverse=True)[1]
            shares = np.bincount(times, ours[rows] / own[group] - theirs[rows] / baseline[group])
            margins[group] = margin_of_mean(shares * len(shares) / len(rows), CONFIDENCE)
    return np.array([baseline, 1 - ratio, 1 - ratio * np.exp(margins), 1 - ratio / np.exp(margins)])
