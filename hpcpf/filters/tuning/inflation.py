"""Inflation that varies in space and time, estimated from the innovations.

As in Anderson (2009), doi:10.1111/j.1600-0870.2008.00361.x, each element of the state has a factor
λ on its variance, which every nearby observation updates by Bayes's rule. With a the forecast's
share of an innovation's variance and z² the innovation's square over that variance, the
log-likelihood of ln λ has the slope and the expected curvature

    G = Σ ρ a (z² − 1) / 2,    I = Σ ρ a² / 2.

The estimate has three parts.

- A level for the whole domain, which all observations update.
- Each element's own departure from it, which fades. It never takes λ below 1, and λ returns to 1
  where observations stop (El Gharamti 2018, doi:10.1175/MWR-D-17-0187.1).
- A jump for one analysis, when G is too large for chance. It lets a lost filter recover.

The precisions, step, fading, `_CHANCE` and `_GROSS` are round numbers, and none is critical.
In drivers/inflation_constants.py, halving or doubling one changes the CRPS by −7% to +11%.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.pieces import Piece
from hpcpf.filters.columns import Update
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.local.localized import Localized
from hpcpf.filters.memory import InflationEstimate
from hpcpf.filters.transform.base import Evidence
from hpcpf.filters.tuning.survey import Survey
from hpcpf.kernels.arrays import Array
from hpcpf.observations.shares import Shares
from hpcpf.parallel.holding import Holding

#: The most that ln λ may be from one analysis to the next: a spread five times the forecast's.
_MOST = math.log(25)
#: And with a jump. It leaves the anomalies half of their 16 digits in the analysis's products.
MOST_AT_ONCE = math.log(1e8)
#: The level's precision at first: ln λ is 0 ± 0.1, which spans the usual fixed factors up to 1.1.
_FIRST = 100.0
#: Its precision at most, and that of an element's departure from it. They are high because rough
#: observations say little, and a noisy λ costs more than a slow one.
_MEMORY, _LOCAL = 300.0, 200.0
#: The most that an estimate of ln λ moves in one analysis. More is left to the jump, which does not
#: last.
_STEP = 0.15
#: The part of a departure that an analysis forgets: with observations near, and with none. So it
#: lasts some 50 analyses, or is gone some 10 after the observations.
_FADING_SEEN, _FADING_UNSEEN = 0.02, 0.1
#: A jump needs a G of so many standard errors, which a Gaussian G has once in three million.
_CHANCE = 5.0
#: An element's own jump needs this many times more. That makes it 300 times rarer, since every
#: neighbourhood has a try.
_LOCAL_CHANCE = 1.2
#: A z² counts as at most this many times one more than their median. In a sound filter the median
#: is 0.45, so the limit is 3.4 standard deviations, which takes 0.1% off the mean. In a lost one it
#: rises with them all. So a few gross errors do not pass for a lost filter.
_GROSS = 8.0
#: A jump of ln λ over this changes the observations' weights enough to be solved for again, in so
#: many steps. The root is exact after one if all have the same share.
_LARGE_JUMP, _REFINEMENTS = 1.0, 3
#: One of those steps shrinks λ to no less than this part, which keeps its logarithm finite.
_LEAST_PART = 0.2
#: Keeps 0/0 at 0.
TINY = 1e-300

Sums = tuple[Array, ...]


@dataclass(frozen=True)
class TaperedSums(Localized):
    """Notes at each element the sums of some columns over the observations near it."""

    @property
    def _stacks(self) -> bool:
        return True

    def transform(self, evidence: Evidence, values: Array) -> Array:
        sums = evidence.observed.sum(evidence.observed.values)
        evidence.notes |= {str(k): column for k, column in enumerate(sums.T)}
        return values

    def of(self, terms: Array, ensemble: Ensemble, cycle: Cycle) -> Iterator[tuple[slice, Sums]]:
        """For some of this rank's items at a time, the sums of the tapers and of both `terms`."""

        def observe(ensemble: Ensemble, cycle: Cycle, shares: Shares) -> Array:
            return shares.take(terms)

        def sums(update: Update) -> Sums:
            notes, none = update.notes, update.prior[:, 0]
            return notes["influence"], *(np.nan_to_num(notes.get(k, none)) for k in "01")

        domain = cycle.domain
        if not ensemble.is_streamed:
            nothing = np.zeros((domain.length, 1))
            whole = self.one_pass(ensemble, cycle, columns=nothing, observe=observe, smooth=False)
            yield slice(None), sums(whole)
            return
        analyse = self.in_pieces(ensemble, cycle, observe)
        for tiles in domain.runs:
            rows, items = domain.rows_of(tiles), domain.items_of(tiles)
            yield rows, sums(analyse(Piece(tiles, rows, items, np.zeros((len(items), 1)))))


class Estimate:
    """Making one updates the level. The first estimate is the factor `start` on the anomalies."""

    def __init__(self, found: Survey, start: float, cycle: Cycle) -> None:
        self.cycle, self.share, self.room = cycle, found.share, found.room
        observer = cycle.observations.observer
        most = _GROSS * (1 + observer.holding.from_all(np.median, found.surprise))
        self.surprise = np.minimum(found.surprise, most)
        self.chance = _CHANCE * observer.errors.tail_factor
        before, known = cycle.memory.inflation or (2 * math.log(start), _FIRST)
        self.before = float(before)
        self.level, precision, self.jump = observer.holding.jointly(
            lambda holding: self._for_the_domain(known, holding)
        )
        cycle.memory.inflation = InflationEstimate(self.level, precision)

    def _for_the_domain(self, precision: float, holding: Holding) -> tuple[float, float, float]:
        """The new level of ln λ, its precision, and the jump."""

        def sums(log_factor: float) -> Array:
            return np.asarray(holding.from_all(lambda t: t.sum(axis=0), self._terms(log_factor)))

        slope, curvature = sums(self.before)
        precision = min(precision, _MEMORY) + curvature
        step = np.clip(slope / (precision + curvature), -_STEP, _STEP)
        level = float(np.clip(self.before + step, 0, _MOST))
        slope, curvature = sums(level)
        jump = float(_jump(slope, curvature, self.chance))
        if jump <= _LARGE_JUMP:
            return level, precision, jump
        for _ in range(_REFINEMENTS):
            slope, curvature = sums(level + jump)
            jump += math.log(max(1 + slope / (curvature + TINY), _LEAST_PART))
            jump = min(max(jump, 0.0), MOST_AT_ONCE)
        return level, precision, jump

    def at_elements(self, sums: TaperedSums, ensemble: Ensemble) -> Array:
        """Update this rank's elements, and return their ln λ for this analysis."""
        cycle, terms = self.cycle, self._terms(self.level + self.jump)
        is_first, log_factors = cycle.memory.log_inflation is None, np.empty(cycle.domain.length)
        if cycle.memory.log_inflation is None:
            cycle.memory.log_inflation = np.empty_like(log_factors)
        for rows, (influence, slope, curvature) in sums.of(terms, ensemble, cycle):
            seen, own = np.minimum(influence, 1), cycle.memory.log_inflation[rows]
            if is_first:
                own[:] = seen * self.before
            log_factors[rows] = self._update(own, seen, slope, curvature)
        return log_factors

    def _update(self, own: Array, seen: Array, slope: Array, curvature: Array) -> Array:
        """The same for some elements, whose `own` estimates change in place."""
        fading = _FADING_UNSEEN + (_FADING_SEEN - _FADING_UNSEEN) * seen
        departure = (1 - fading) * (own - seen * self.before)
        slope = slope - curvature * departure
        departure += np.clip(slope / (_LOCAL + curvature), -_STEP, _STEP)
        own[:] = np.clip(seen * self.level + departure, 0, _MOST)
        jumps = self.jump + _jump(slope, curvature, _LOCAL_CHANCE * self.chance)
        return np.asarray(seen * np.minimum(own + jumps, MOST_AT_ONCE))

    def _terms(self, log_factor: float) -> Array:
        """Those of G and I, had ln λ been this.

        An observation whose members cannot be inflated so far has no say. No λ would satisfy it.
        """
        growth = 1 + math.expm1(log_factor) * self.share
        share = math.exp(log_factor) * self.share / growth * (self.room > log_factor)
        return np.column_stack([share * (self.surprise / growth - 1), share**2]) / 2


def _jump(slope: Array, curvature: Array, chance: float) -> Array:
    """The likeliest change of ln λ, less `chance` standard errors."""
    excess = np.maximum(slope - chance * np.sqrt(curvature), 0)
    return np.asarray(np.minimum(np.log1p(excess / (curvature + TINY)), MOST_AT_ONCE))
