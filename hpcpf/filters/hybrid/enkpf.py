"""The ensemble Kalman particle filter: van Leeuwen et al. (2019), section 5.2, Algorithm 14.

A stochastic EnKF takes the likelihood to the power γ, which leaves a mixture of Gaussians with
centres ν and covariance K R Kᵀ/γ (Eqs. 112–114). The rest of the likelihood updates that mixture
exactly (Eqs. 115–119), and the particles are drawn from it (Eq. 120).

Along a direction of `Subspace` the first gain is γ/(1 + γλ), the mixture's variance is
q = γλ/(1 + γλ)², and its variance after the second update is p = q/(1 + (1 − γ) q λ).

With several `stages` Kalman and particle steps alternate, as Frei and Künsch suggest.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.columns import Update, anomalies, weight_notes
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.hybrid.subspace import Subspace, copies_of, shared_ancestors
from hpcpf.filters.local.localized import Localized
from hpcpf.filters.needs import Need
from hpcpf.filters.shared_options import JITTER, PARTICLE_SHARE, ROTATE, SHARE_ESS, STAGES
from hpcpf.filters.transform.base import Evidence, Transform
from hpcpf.filters.transform.stages import in_stages
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.rows import times, times_each
from hpcpf.numerics.weights import effective_size, normalise
from hpcpf.options import redefault

_HALVINGS = 14


@dataclass(frozen=True)
class EnKPF(Transform):
    """A Kalman step with part of the likelihood, and a particle step with the rest."""

    has_kalman_step = True
    needs = (Need.TWO_PARTICLES, Need.GAUSSIAN_ERRORS)
    matrices = 5

    rotate: bool = ROTATE.field()
    min_ess: float = SHARE_ESS.field(0.95)
    particle_share: float = PARTICLE_SHARE.field()
    jitter: float = JITTER.field()
    stages: int = STAGES.field()
    inflation: float = redefault(Transform, "inflation", 1.1)

    @property
    def _is_one_pass(self) -> bool:
        return self.stages == 1

    def update(self, ensemble: Ensemble, cycle: Cycle) -> Update:
        methods = [self._before_last_stage()] * (self.stages - 1) + [self]
        return in_stages(methods, np.full(self.stages, 1 / self.stages), ensemble, cycle)

    def _before_last_stage(self) -> Self:
        return self

    def transform(self, evidence: Evidence, values: Array) -> Array:
        space, cycle, count = Subspace.of(evidence), evidence.cycle, values.shape[2]
        share = largest_share(space, self.particle_share, self.min_ess)
        weights, shifts, variances = mixture(space, share)
        evidence.notes |= weight_notes(weights, share)
        ancestors = shared_ancestors(evidence, weights)
        draws = cycle.once("draws", lambda: anomalies(cycle.normal("enkpf", range(count), count)))
        patterns = space.patterns(values)
        centres = copies_of(values + times_each(patterns, shifts), ancestors)
        spread = times_each(patterns * np.sqrt(variances).mT, space.vectors.mT)
        return centres + times(spread.reshape(-1, count), draws).reshape(values.shape)


@dataclass(frozen=True)
class LocalEnKPF(EnKPF, Localized):
    """The local ensemble Kalman particle filter."""

    forms_matrices = in_observation_space = True

    inflation: float = redefault(EnKPF, "inflation", 1.04)


def largest_share(space: Subspace, most: float, min_ess: float) -> Array:
    """Each site's 1 − γ: the largest that keeps the ESS, by bisection."""

    def keeps(share: Array) -> Array:
        weights = _components(space, share)[0]
        return np.asarray(effective_size(weights) >= min_ess * weights.shape[1])

    high = np.full(len(space.misfits), most)
    low = np.where(keeps(high), high, 0.0)
    if not (low < high).any():
        return low
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        enough = keeps(middle)
        low, high = np.where(enough, middle, low), np.where(enough, high, middle)
    return low


def mixture(space: Subspace, share: Array) -> tuple[Array, Array, Array]:
    """The components' weights, the coefficients of μ − x, and p."""
    weights, factors, p = _components(space, share)
    return weights, factors * space.pulls, p


def _components(space: Subspace, share: Array) -> tuple[Array, Array, Array]:
    """The same, with the coefficients as multiples of the pulls."""
    rest, lam = share[:, None, None], space.values
    damping = 1 / (1 + (1 - rest) * lam)
    gain = (1 - rest) * damping
    q = gain * lam * damping
    p = q / (1 + rest * q * lam)
    explained = gain * (1 + damping) + rest * p * damping**2
    misfits = space.misfits - (explained.mT @ space.squared_pulls)[:, 0]
    weights = normalise(np.nan_to_num(-0.5 * share[:, None] * misfits))[1]
    return weights, gain + rest * p * damping, p
