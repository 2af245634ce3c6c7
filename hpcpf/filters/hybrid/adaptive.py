"""The adaptive hybrid: each likelihood is split into a Gaussian and what that leaves.

With u the state's value at an observation,

    p(y | u) = g(u) · r(u),    g(u) = exp(−½ τ (ỹ − u)²).

1. Tempered weights on that one number give its posterior mean and variance. One observation cannot
   make weights collapse, as in Shen et al. (2017) and Morzfeld et al. (2018). τ and ỹ are those
   for which g gives the same two moments.
2. The LETKF assimilates the ỹ, which are linear in the state however nonlinear the operator is.
3. Steps 1 and 2 are repeated from the same forecast, with each u's prior now sharpened by all the
   other observations. This is expectation propagation, and settles which peak of a likelihood
   holds.
4. Local tempered weights take the remainders r, through the second-order exact transform.

So each observation sets its own balance. A linear operator with Gaussian errors has r = 1, and the
filter is the LETKF. An observation with two peaks that are both likely has τ near 0.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcpf.filters.base import Cycle, Need
from hpcpf.filters.columns import Rotating, Update, Weighting, inflate
from hpcpf.filters.kalman.etkf import LETKF
from hpcpf.filters.local.localized import Localized
from hpcpf.filters.transform.base import Evidence
from hpcpf.filters.transform.netf import LNETF
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.numerics.marginals import posterior_moments
from hpcpf.observations.batch import Observations
from hpcpf.observations.error_models import LaplaceErrors
from hpcpf.options import option, redefault
from hpcpf.parallel.ensemble import Ensemble
from hpcpf.parallel.transposition import Transposition

#: The limits of τ times the prior's variance. The LETKF cannot take a τ below zero.
_WEAKEST, _SHARPEST = 1e-4, 1e8


@dataclass(frozen=True)
class Adaptive(Rotating, Weighting, Localized):
    """The LETKF for the Gaussian part of each likelihood, and local weights for the rest."""

    needs = (Need.TWO_PARTICLES, Need.POINTWISE_OPERATOR, Need.INDEPENDENT_ERRORS)
    copies = (4, 3)

    inflation: float = redefault(Localized, "inflation", 1.02)
    min_ess: float = redefault(Weighting, "min_ess", 0.5)
    iterations: int = option(
        2, "passes that fit the Gaussian parts; a single one can overshoot", minimum=1
    )
    weight_fraction: float = option(
        0.2, "the part of `radius` within which the remainders give weights", above=0, maximum=1
    )

    @property
    def can_collapse(self) -> bool:
        return False

    def update(self, ensemble: Ensemble, cycle: Cycle) -> Update:
        kalman = LETKF(
            radius=self.radius,
            taper=self.taper,
            block=self.block,
            inflation=self.inflation,
            vertical_radius=self.vertical_radius,
        )
        observer, parts = cycle.observations.observer, GaussianParts(self.inflation)
        if observer.operator.linear and not isinstance(observer.errors, LaplaceErrors):
            update = kalman.update(ensemble, cycle)
            ones = np.ones(len(update.prior))
            update.notes |= {"ess": ensemble.size * ones, "power": ones}
            return update
        update = kalman.sweep(ensemble, cycle, observe=parts.fit)
        prior, influence = update.prior, update.notes["influence"]
        for _ in range(self.iterations - 1):
            ensemble.take_columns(cycle.domain, update.analysis)
            del update
            update = kalman.sweep(ensemble, cycle, columns=prior, observe=parts.refit)
        ensemble.take_columns(cycle.domain, update.analysis)
        del update
        radius = self.weight_fraction * self.radius
        weights = LNETF(
            radius=radius,
            taper=self.taper,
            min_ess=self.min_ess,
            inflation=1.0,
            vertical_radius=self.vertical_radius,
        )
        update = weights.sweep(
            ensemble, self._narrowed(cycle), _of_logarithms, observe=parts.remainders
        )
        return Update(prior, update.analysis, update.notes | {"influence": influence})

    def _narrowed(self, cycle: Cycle) -> Cycle:
        """With the part `weight_fraction` of the observation sets' own radii."""
        observer = cycle.observations.observer
        scopes = tuple(
            replace(s, radius=s.radius and self.weight_fraction * s.radius) for s in observer.scopes
        )
        return replace(
            cycle,
            observations=replace(cycle.observations, observer=replace(observer, scopes=scopes)),
        )


class GaussianParts:
    """τ and ỹ of the observations that this rank sees. Arrays have a row for each."""

    def __init__(self, inflation: float) -> None:
        self.inflation = inflation

    def fit(self, ensemble: Ensemble, cycle: Cycle, shares: Transposition) -> Array:
        """Step 1. Returns the forecast's departures from ỹ."""
        self.items = shares.items
        self.forecast = inflate(_sampled(ensemble, cycle, shares), self.inflation)
        mean, self.variance = _moments(self.forecast)
        return self._match(cycle.observations, mean, self.variance)

    def refit(self, ensemble: Ensemble, cycle: Cycle, shares: Transposition) -> Array:
        """Step 3: the prior is the analysis with the observation's own g divided out."""
        mean, variance = _moments(_sampled(ensemble, cycle, shares))
        kept = np.maximum(1 - self.precision * variance, np.minimum(variance / self.variance, 1))
        mean += (mean - self.values) * (1 / kept - 1)
        return self._match(cycle.observations, mean, variance / kept)

    def remainders(self, ensemble: Ensemble, cycle: Cycle, shares: Transposition) -> Array:
        """log r for each particle."""
        u, rows = _sampled(ensemble, cycle, shares), np.searchsorted(self.items, shares.items)
        gaussian = -0.5 * self.precision[rows] * (self.values[rows] - u) ** 2
        return _log_likelihood(cycle.observations, shares.items, u) - gaussian

    def _match(self, observations: Observations, mean: Array, variance: Array) -> Array:
        std = np.sqrt(variance)

        def log_likelihood(rows: Indices, z: Array) -> Array:
            return _log_likelihood(observations, self.items[rows], mean[rows] + std[rows] * z)

        shift, shrinkage = np.hsplit(posterior_moments(log_likelihood, len(mean)), 2)
        gain = np.clip(1 / shrinkage - 1, _WEAKEST, _SHARPEST)
        self.precision, self.values = gain / variance, mean + std * shift * (1 + 1 / gain)
        return np.asarray(np.sqrt(self.precision) * (self.values - self.forecast))


def _sampled(ensemble: Ensemble, cycle: Cycle, shares: Transposition) -> Array:
    return shares.to_columns(ensemble.evaluate(cycle.observations.observer.sample))


def _moments(u: Array) -> tuple[Array, Array]:
    """As columns. Particles that all agree get a variance above their rounding errors."""
    mean = u.mean(axis=1, keepdims=True)
    return mean, u.var(axis=1, ddof=1, keepdims=True) + (1e-12 * mean) ** 2 + 1e-200


def _log_likelihood(observations: Observations, items: Indices, u: Array) -> Array:
    errors, predicted = (
        observations.observer.errors,
        observations.observer.operator.at(items).function(u),
    )
    return errors.terms((observations.values[items, None] - predicted) / errors.std[items, None])


def _of_logarithms(tile: int, evidence: Evidence) -> Evidence:
    """For a view that holds log-likelihoods in place of departures."""
    evidence.log_likelihood = evidence.observed.sum(evidence.observed.values)
    return evidence
