"""Sampling and merging: the filters of Poterjoy, and of Shen, Tang and Li.

Equation numbers are those of Shen et al. (2017), section 3; see also van Leeuwen et al. (2019),
section 4.1.2. Each point keeps a *vector weight* ω on the original prior particles, which takes a
factor from every observation with taper l and likelihood p ≤ 1:

    Poterjoy: 1 + α l (p − 1),    (10)            Shen: pˡ.    (13)

For each observation in turn the current particles are resampled, and each point merges them,

    x ← mean + r (x_resampled − mean + c (x − mean)),    (16)

where the mean and r give the moments that ω implies, and c grows with distance (Eqs. 17–19).

Five details depart from the print, unless `as_printed` is set. The merged particles are recentred
on the mean, which Eq. 16 keeps only on average. The variance is unbiased, though at most doubled:
below an ESS of 2 the correction would blow up what the floor leaves. Both filters use Poterjoy's c.
Shen's floor (Eq. 20) is relative to the largest weight, not to 1. And no particle ends more than a
standard deviation outside the prior's range, where r would throw a lone one.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hpcpf.filters.columns import Update, weight_notes
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.local.serial import Group, Groups, Pairs, Serial
from hpcpf.filters.shared_options import JITTER, MIN_ESS
from hpcpf.filters.traits import Trait
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import inline, kernel
from hpcpf.kernels.elementary import add_multiple, dot, exp, largest, log, moments, total
from hpcpf.numerics.density_mapping import map_onto
from hpcpf.numerics.resampling import systematic_ancestors
from hpcpf.numerics.tempering import temper
from hpcpf.options import option, redefault

#: The kernels' width in the mapping, in standard deviations.
MAPPING_BANDWIDTH = 0.5
_TINY = 1e-300

#: α, whether the taper acts on the log-likelihood, and `as_printed`
Rule = tuple[float, bool, bool]


@dataclass(frozen=True)
class Poterjoy(Serial):
    """Poterjoy's local particle filter, one observation at a time."""

    declares: ClassVar[Trait] = Trait.WEIGHS

    logarithmic: ClassVar[bool] = False
    copies = (3, 0)

    min_ess: float = MIN_ESS.field()
    jitter: float = JITTER.field(2.5)
    radius: float = redefault(Serial, "radius", 8.0)

    alpha: float = option(
        0.99,
        "one observation leaves each particle at least the weight 1 − `alpha`",
        above=0,
        maximum=1,
    )
    mapping: bool = option(False, "map each point's particles onto the weighted kernel density")
    as_printed: bool = option(False, "follow the paper to the letter")

    def assimilate(self, prior: Array, groups: Groups, cycle: Cycle) -> Update:
        rule = self.alpha, self.logarithmic, self.as_printed
        log_weights, powers = np.zeros_like(prior), np.ones(len(prior))
        if self.min_ess:
            for group in groups():
                _accumulate(log_weights, self._likelihoods(group, prior), group.pairs, rule)
            powers = temper(log_weights, self.min_ess)[1]
            log_weights[:] = 0
        analysis, influence = prior.copy(), np.zeros(len(prior))
        for group in groups():
            likelihoods = np.exp(_terms(group, analysis))
            weights = self.alpha * likelihoods + (1 - self.alpha + _TINY)  # Eqs. 15 and 20
            offsets = cycle.uniform("merging", group.numbers, 1)[:, 0]
            draws = systematic_ancestors(weights, offsets, False), weights.mean(axis=1)
            vector = log_weights, powers, self._likelihoods(group, prior)
            _merge(analysis, prior, vector, draws, group.pairs, rule)
            np.add.at(influence, group.pairs[0], group.pairs[2])
        weights = _normalise_all(log_weights, rule)
        if not self.as_printed:
            margin = prior.std(axis=1)
            low, high = prior.min(axis=1) - margin, prior.max(axis=1) + margin
            np.clip(analysis, low[:, None], high[:, None], out=analysis)
        if self.mapping:
            mapped = map_onto(analysis, prior, weights, MAPPING_BANDWIDTH)
            np.copyto(analysis, mapped, where=influence[:, None] > 0)
        return Update(prior, analysis, {"influence": influence, **weight_notes(weights, powers)})

    def _likelihoods(self, group: Group, prior: Array) -> Array:
        """p for the original particles, or its logarithm."""
        terms = _terms(group, prior)
        return terms if self.logarithmic else np.exp(terms)


@dataclass(frozen=True)
class Shen(Poterjoy):
    """Shen, Tang and Li's variant, which tapers the log-likelihood."""

    logarithmic = True

    min_ess: float = redefault(Poterjoy, "min_ess", 0.3)
    alpha: float = redefault(Poterjoy, "alpha", 0.999)


def _terms(group: Group, columns: Array) -> Array:
    """ln p, with a row for each observation. If a law's peak is not known, the best stands in."""
    observations = group.cycle.observations
    terms = observations.terms(group.departures(columns), group.colour.observations)
    if observations.observer.errors.additive:
        return terms
    return np.asarray(terms - terms.max(axis=1, keepdims=True))


@inline
def _multiply(log_weights: Array, p: Array, taper: float, power: float, rule: Rule) -> None:
    alpha, logarithmic, _ = rule
    if logarithmic:
        add_multiple(log_weights, power * taper, p)
    else:
        floor = 1.0 - alpha * taper + _TINY
        for i in range(log_weights.size):
            log_weights[i] += power * log(alpha * taper * p[i] + floor)


@kernel
def _accumulate(log_weights: Array, likelihoods: Array, pairs: Pairs, rule: Rule) -> None:
    rows, slots, tapers = pairs
    for pair in range(len(rows)):
        _multiply(log_weights[rows[pair]], likelihoods[slots[pair]], tapers[pair], 1.0, rule)


@inline
def _normalise(log_weights: Array, rule: Rule, out: Array) -> float:
    """Fill `out` with the normalised weights, and return their mean before that: S/N."""
    alpha, logarithmic, as_printed = rule
    floor = 1.0 - alpha if logarithmic else 0.0
    shift = 0.0 if floor and as_printed else largest(log_weights)
    for i in range(out.size):
        out[i] = (1.0 - floor) * exp(log_weights[i] - shift) + floor
    scale = 1.0 / total(out)
    for i in range(out.size):
        out[i] *= scale
    return 1.0 / (scale * out.size)


@kernel
def _normalise_all(log_weights: Array, rule: Rule) -> Array:
    for row in log_weights:
        _normalise(row.copy(), rule, row)
    return log_weights


@kernel
def _merge(
    analysis: Array,
    prior: Array,
    vector: tuple[Array, Array, Array],
    draws: tuple[Indices, Array],
    pairs: Pairs,
    rule: Rule,
) -> None:
    """Eqs. 14 and 16–19, with c = (1 − l)/share so that l = 1 and l → 0 need no care."""
    log_weights, powers, likelihoods = vector
    ancestors, mean_weights = draws
    rows, slots, tapers = pairs
    alpha, logarithmic, as_printed = rule
    count = prior.shape[1]
    w, merged, equal = np.empty(count), np.empty(count), np.full(count, 1.0 / count)
    for pair in range(len(rows)):
        row, j = rows[pair], slots[pair]
        _multiply(log_weights[row], likelihoods[j], tapers[pair], powers[row], rule)
        mean_vector_weight = _normalise(log_weights[row], rule, w)
        mean, variance = moments(prior[row], w)
        taper = tapers[pair] * powers[row] * (1.0 if logarithmic else alpha)
        share = taper * (mean_vector_weight if as_printed and logarithmic else mean_weights[j])
        x, chosen, c = analysis[row], ancestors[j], (1.0 - taper) / (share + 1.0 - taper)
        for i in range(count):
            merged[i] = (1.0 - c) * (x[np.uint64(chosen[i])] - mean) + c * (x[i] - mean)
        centre, squares = moments(merged, equal)
        if as_printed:
            centre, squares = 0.0, squares + centre * centre
        else:
            variance /= max(1.0 - dot(w, w), 0.5)
        if squares < 1e-20 * variance:  # copies of one particle cannot carry a variance
            merged[:] = x
            centre, squares = moments(merged, equal)
        r = math.sqrt(variance * (count - 1) / (count * squares)) if squares > 0.0 else 0.0
        for i in range(count):
            x[i] = mean + r * (merged[i] - centre)
