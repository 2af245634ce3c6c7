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
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.columns import anomalies
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.local.localized import Localized
from hpcpf.filters.memory import InflationEstimate
from hpcpf.filters.transform.base import Evidence
from hpcpf.filters.tuning.survey import Survey
from hpcpf.kernels.arrays import Array, Mask

#: The most that ln λ may be from one analysis to the next, and with a jump.
_MOST, _MOST_AT_ONCE = math.log(25), math.log(1e8)
#: The level's precision at first and at most, and that of an element's departure from it. They are
#: high because rough observations say little, and a noisy λ costs more than a slow one.
_FIRST, _MEMORY, _LOCAL = 100.0, 300.0, 200.0
#: The most that an estimate of ln λ moves in one analysis.
_STEP = 0.15
#: A jump needs a G of so many standard errors.
_CHANCE = 5.0


@dataclass(frozen=True)
class TaperedSums(Localized):
    """Notes at each element the sums of some columns over the observations near it."""

    def transform(self, evidence: Evidence, values: Array) -> Array:
        sums = evidence.observed.sum(evidence.observed.values)
        evidence.notes |= {str(k): column for k, column in enumerate(sums.T)}
        return values

    def of(self, terms: Array, ensemble: Ensemble, cycle: Cycle) -> list[Array]:
        """The sum of the tapers, then one for each column of `terms`."""
        nothing = np.zeros((len(cycle.domain.items), 1))
        notes = self.one_pass(
            ensemble,
            cycle,
            columns=nothing,
            observe=lambda _, __, shares: shares.take(terms),
            smooth=False,
        ).notes
        return [
            notes["influence"],
            *(notes.get(str(k), nothing[:, 0]) for k in range(len(terms.T))),
        ]


class Estimate:
    """Making one updates the level. The first estimate is the factor `start` on the anomalies."""

    def __init__(self, found: Survey, start: float, cycle: Cycle) -> None:
        self.cycle, self.share = cycle, found.share
        observer = cycle.observations.observer
        # A few gross errors must not pass for a lost filter.
        most = observer.from_all(lambda: 8 * (1 + np.median(found.surprise)))
        self.surprise = np.minimum(found.surprise, most)
        self.chance = _CHANCE * observer.errors.tail_factor
        before, known = cycle.memory.inflation or (2 * math.log(start), _FIRST)
        self.before = float(before)
        self.level, precision, self.jump = observer.from_all(lambda: self._for_the_domain(known))
        cycle.memory.inflation = InflationEstimate(self.level, precision)

    def _for_the_domain(self, precision: float) -> tuple[float, float, float]:
        """The new level of ln λ, its precision, and the jump."""
        slope, curvature = self._terms(self.before).sum(axis=0)
        precision = min(precision, _MEMORY) + curvature
        step = np.clip(slope / (precision + curvature), -_STEP, _STEP)
        level = float(np.clip(self.before + step, 0, _MOST))
        slope, curvature = self._terms(level).sum(axis=0)
        jump = float(_jump(slope, curvature, self.chance))
        if jump <= 1:
            return level, precision, jump
        for _ in range(3):  # a large one changes the observations' weights
            slope, curvature = self._terms(level + jump).sum(axis=0)
            jump = min(max(jump + math.log(max(1 + slope / curvature, 0.2)), 0.0), _MOST_AT_ONCE)
        return level, precision, jump

    def at_elements(self, sums: TaperedSums, ensemble: Ensemble) -> Array:
        """Update this rank's elements, and return their ln λ for this analysis."""
        cycle, terms = self.cycle, self._terms(self.level + self.jump)
        influence, slope, curvature = sums.of(terms, ensemble, cycle)
        seen = np.minimum(influence, 1)
        if cycle.memory.log_inflation is None:
            cycle.memory.log_inflation = seen * self.before
        own = cycle.memory.log_inflation
        departure = (0.9 + 0.08 * seen) * (own - seen * self.before)
        slope = slope - curvature * departure
        departure += np.clip(slope / (_LOCAL + curvature), -_STEP, _STEP)
        own[:] = np.clip(seen * self.level + departure, 0, _MOST)
        jumps = self.jump + _jump(slope, curvature, 1.2 * self.chance)
        return np.asarray(seen * np.minimum(own + jumps, _MOST_AT_ONCE))

    def _terms(self, log_factor: float) -> Array:
        """Those of G and I, had ln λ been this."""
        growth = 1 + math.expm1(log_factor) * self.share
        share = math.exp(log_factor) * self.share / growth
        return np.column_stack([share * (self.surprise / growth - 1), share**2]) / 2


def _jump(slope: Array, curvature: Array, chance: float) -> Array:
    """The likeliest change of ln λ, less `chance` standard errors."""
    excess = np.maximum(slope - chance * np.sqrt(curvature), 0)
    return np.asarray(np.minimum(np.log1p(excess / (curvature + 1e-300)), _MOST_AT_ONCE))


@dataclass(frozen=True)
class Inflation:
    """What has been applied to the forecast at each of this rank's items."""

    #: ln λ, and the variance that it gave
    log_factors: Array
    variances: Array

    @classmethod
    def apply(cls, log_factors: Array, ensemble: Ensemble, cycle: Cycle) -> "Inflation":
        columns = ensemble.columns_to_change(cycle.domain)
        _scale(columns, log_factors)
        return cls(log_factors, columns.var(axis=1))

    def take_back(self, ensemble: Ensemble, cycle: Cycle) -> None:
        """After the analysis, undo the inflation where that made no use of it.

        Otherwise the spread of a variable that the observations say nothing about would grow
        without end. An element keeps all of its inflation if the analysis narrows it nearly as
        much as the observed elements, and else a part in proportion, but at least what the analysis
        took.
        """
        domain, columns = cycle.domain, ensemble.columns_to_change(cycle.domain)
        narrowing = np.nan_to_num(np.log(self.variances / columns.var(axis=1)))
        narrowing = np.clip(narrowing, 0, _MOST_AT_ONCE)
        observed = cycle.observations.observer.derived("observed", lambda: _observed(cycle))
        total, count = domain.total(np.column_stack([narrowing * observed, observed]))
        part = np.where(observed, 1, 1.5 * narrowing * count / (total + 1e-300))
        left = np.maximum(part * self.log_factors, narrowing)
        _scale(columns, np.minimum(left - self.log_factors, 0))


def _observed(cycle: Cycle) -> Mask:
    """Which of this rank's items an observation reads."""
    domain, observer = cycle.domain, cycle.observations.observer
    observed = np.zeros(domain.tiling.size, bool)
    observed[observer.network.elements[observer.network.weights != 0]] = True
    return np.asarray((domain.comm.any(observed) if observer.root else observed)[domain.items])


def _scale(columns: Array, log_factors: Array) -> None:
    """Multiply the variances, in place."""
    for start in range(0, len(columns), 4096):
        rows = slice(start, start + 4096)
        columns[rows] += np.expm1(log_factors[rows, None] / 2) * anomalies(columns[rows])
