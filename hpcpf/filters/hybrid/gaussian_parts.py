"""A Gaussian in place of each observation's likelihood, found by expectation propagation.

With u the state's value at an observation,

    p(y | u) = g(u) · r(u),    g(u) = exp(−½ τ (ỹ − u)²).

1. Quadrature gives that one number's posterior mean and variance. τ and ỹ are those for which g
   gives the same two.
2. A local Kalman filter assimilates the pseudo-observations ỹ, which are linear in the state
   however nonlinear the operator is.
3. Both steps are repeated from the same forecast, with each u's prior now sharpened by all the
   other observations. That settles which peak of a likelihood holds.

Where a likelihood is a slope and no peak, τ is near 0 and ỹ far away, and many such pulls would add
up past the peak. So ỹ is kept short of the likelihood's nearest mode, with a τ to match.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.pieces import Piece
from hpcpf.ensemble.trial import Trial
from hpcpf.filters.columns import Update, inflate
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.local.localized import Localized
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.numerics.marginals import posterior_moments
from hpcpf.observations.batch import Observations
from hpcpf.observations.likelihood import IMPOSSIBLE
from hpcpf.observations.shares import Shares

# The cases that are named below are those of drivers/stress_cases.py, on seeds 21 and 22.

#: The limits of τ times the prior's variance. A Kalman filter cannot take a τ below zero, and the
#: least one narrows the prior by 1% if a hundred add up. The greatest leaves the analysis half of
#: its digits.
_WEAKEST, _SHARPEST = 1e-4, 1e8
#: A ỹ is checked against the likelihood's mode if it lies so many of the prior's standard
#: deviations beyond the posterior's mean. Nearer ones are where the quadrature has looked.
_FAR = 2.0
#: Where the mode is sought, as parts of the way from the posterior's mean to ỹ. ỹ may lie some
#: 1/_WEAKEST standard deviations away, so they go down to a tenth of one, in steps of 1.5 times.
_WAY = np.append(0.0, np.geomspace(_WEAKEST / 10, 1, 31))
#: ỹ is past the mode if the log-likelihood there is lower by this: a Gaussian's fall at one
#: standard deviation.
_DROP = 0.5
#: A later pass starts near the answer, and ỹ may lie so many times as far as the mode. A τ that is
#: raised for no need would make the analysis too sure: with 1, "l96 log-abs" has 5% more CRPS.
_SLACK = 10.0
#: A posterior that is wider than its prior has two peaks, and both must stay alive. τ is divided by
#: this power of the widening, which halves it at 6%. It is a soft switch, and its size is not
#: critical: with 4 or 0, "l96 abs, cold" and "l96 log-abs" change by under 4%.
_TWO_PEAKS = 12
#: Dividing g out widens a variance by at most the inverse of this. More would magnify the errors
#: of localization, and could flip signs. It is a guard: those two cases score the same with 0.01.
_LEAST_KEPT = 0.25
#: The modes of so many observations are sought at once, in half a megabyte.
_AT_ONCE = 2048
#: The least spread over the mean, which is some thousands of rounding errors, and a variance whose
#: inverse can still be multiplied by `_SHARPEST`.
_ROUNDING, _TINY = 1e-12, 1e-200


@dataclass(frozen=True)
class Fit:
    """Columns, with a row for each observation."""

    #: τ and ỹ
    precision: Array
    values: Array
    #: the posterior's mean and variance, in units of the prior's spread
    shift: Array
    shrinkage: Array


def fit_gaussians(
    observations: Observations, items: Indices, mean: Array, variance: Array, slack: float = 1.0
) -> Fit:
    """Step 1, for the `items` whose values have this Gaussian prior."""
    std = np.sqrt(variance)

    def likelihood(rows: Indices, z: Array) -> Array:
        return log_likelihood(observations, items[rows], mean[rows] + std[rows] * z)

    shift, shrinkage = np.hsplit(posterior_moments(likelihood, len(mean)), 2)
    gain = np.clip(1 / shrinkage - 1, _WEAKEST, _SHARPEST)
    beyond = shift / gain
    far = np.flatnonzero(abs(beyond[:, 0]) > _FAR)
    for rows in np.array_split(far, 1 + len(far) // _AT_ONCE):
        heights = likelihood(rows, shift[rows] + beyond[rows] * _WAY)
        past = heights.max(axis=1) > heights[:, -1] + _DROP
        rows, mode = rows[past], _WAY[heights[past].argmax(axis=1), None]
        beyond[rows] = np.copysign(
            np.minimum(slack * np.maximum(abs(beyond[rows]) * mode, 1), abs(beyond[rows])),
            beyond[rows],
        )
        gain[rows] = shift[rows] / beyond[rows] / np.maximum(shrinkage[rows], 1) ** _TWO_PEAKS
    return Fit(gain / variance, mean + std * (shift + beyond), shift, shrinkage)


class GaussianParts:
    """The fits of the observations that this rank sees."""

    def __init__(self, kalman: Localized) -> None:
        self.kalman = kalman

    def assimilate(self, ensemble: Ensemble, cycle: Cycle, passes: int) -> Update:
        """Steps 1 to 3."""
        update = self.kalman.one_pass(ensemble, cycle, observe=self._fit, smooth=passes == 1)
        prior = update.prior
        for left in reversed(range(passes - 1)):
            ensemble.set_columns(cycle.domain, update.analysis)
            del update
            update = self.kalman.one_pass(
                ensemble, cycle, columns=prior, observe=self._refit, smooth=not left
            )
        return update

    def in_pieces(self, ensemble: Ensemble, cycle: Cycle, passes: int) -> Callable[[Piece], Update]:
        """The same for a streamed ensemble, as a function that makes the last pass of a piece."""
        update = self.kalman.in_pieces(ensemble, cycle, self._fit)
        for _ in range(passes - 1):
            trial = Trial(ensemble, partial(_analysis_by, update))
            update = self.kalman.in_pieces(trial, cycle, self._refit)
        return update

    def remainders(self, ensemble: Ensemble, cycle: Cycle, shares: Shares) -> Array:
        """log r for each particle."""
        u, rows = _sampled(ensemble, cycle, shares), np.searchsorted(self.numbers, shares.numbers)
        gaussian = -0.5 * self.fit.precision[rows] * (self.fit.values[rows] - u) ** 2
        return log_likelihood(cycle.observations, shares.items, u) - gaussian

    def _fit(self, ensemble: Ensemble, cycle: Cycle, shares: Shares) -> Array:
        """Returns the forecast's departures from ỹ."""
        self.items, self.numbers = shares.items, shares.numbers
        self.forecast = inflate(_sampled(ensemble, cycle, shares), self.kalman.inflation)
        mean, self.variance = moments(self.forecast)
        return self._match(cycle.observations, mean, self.variance)

    def _refit(self, ensemble: Ensemble, cycle: Cycle, shares: Shares) -> Array:
        """The prior is the analysis with the observation's own g divided out."""
        mean, variance = moments(_sampled(ensemble, cycle, shares))
        least = np.clip(variance / self.variance, _LEAST_KEPT, 1)
        kept = np.maximum(1 - self.fit.precision * variance, least)
        mean += (mean - self.fit.values) * (1 / kept - 1)
        return self._match(cycle.observations, mean, variance / kept, _SLACK)

    def _match(
        self, observations: Observations, mean: Array, variance: Array, slack: float = 1.0
    ) -> Array:
        self.fit = fit_gaussians(observations, self.items, mean, variance, slack)
        return np.asarray(np.sqrt(self.fit.precision) * (self.fit.values - self.forecast))


def moments(u: Array) -> tuple[Array, Array]:
    """As columns. Particles that all agree get a variance above their rounding errors."""
    mean = u.mean(axis=1, keepdims=True)
    return mean, u.var(axis=1, ddof=1, keepdims=True) + (_ROUNDING * mean) ** 2 + _TINY


def log_likelihood(observations: Observations, items: Indices, u: Array) -> Array:
    """A row of values for each of `items`. Those outside the operator's domain are impossible."""
    errors, operator = observations.observer.errors, observations.observer.operator.at(items)
    scaled = (observations.values[items, None] - operator.probe(u)) / errors.std[items, None]
    return np.fmax(observations.terms(scaled, items), IMPOSSIBLE)


def _analysis_by(update: Callable[[Piece], Update], piece: Piece) -> Array:
    return update(piece).analysis


def _sampled(ensemble: Ensemble, cycle: Cycle, shares: Shares) -> Array:
    return shares.sampled(ensemble, cycle.observations.observer)
