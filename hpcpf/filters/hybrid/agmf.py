"""The adaptive Gaussian mixture filter: van Leeuwen et al. (2019), section 5.1.

Each particle is the centre of a Gaussian with covariance h² P (Eqs. 102 and 103). The Kalman update
moves the centres and shrinks that covariance (Eqs. 104–106). The weights (Eq. 107) are blended with
equal ones,

    w ← α w + (1 − α)/N,    (108)

and the new particles are drawn from the mixture. With `shrink` the centres first move towards their
mean, so that the prior keeps its covariance: h = 1 is then a Kalman filter, and h = 0 a particle
one. h fades out where the observations do, so that particles stay whole there.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcpf.filters.columns import ColumnFilter, anomalies, weight_notes
from hpcpf.filters.hybrid.subspace import Subspace, copies_of, shared_ancestors
from hpcpf.filters.local.localized import OptionallyLocal
from hpcpf.filters.needs import Need
from hpcpf.filters.shared_options import JITTER, MIN_ESS
from hpcpf.filters.transform.base import Evidence
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.tempering import temper
from hpcpf.options import option, redefault


@dataclass(frozen=True)
class AGMF(OptionallyLocal):
    """A Gaussian round each particle, and blended weights; local if it has a radius."""

    has_kalman_step = True
    needs = (Need.TWO_PARTICLES, Need.GAUSSIAN_ERRORS)
    forms_matrices = in_observation_space = True
    matrices = 5

    min_ess: float = MIN_ESS.field()
    jitter: float = JITTER.field()
    inflation: float = redefault(ColumnFilter, "inflation", 1.08)
    bandwidth: float = option(
        0.9, "the kernels' width, in standard deviations", minimum=0, maximum=1
    )
    shrink: bool = option(
        True, "draw the centres in, so that the mixture has the prior's covariance"
    )
    blend: float = option(
        1.0, "the most that the weights count, against equal ones", minimum=0, maximum=1
    )
    adaptive: bool = option(True, "lower `blend` to the ESS over the ensemble's size")

    @property
    def can_collapse(self) -> bool:
        return super().can_collapse and not self.adaptive and self.blend == 1

    def transform(self, evidence: Evidence, values: Array) -> Array:
        h, count, cycle = self.bandwidth * evidence.influence, values.shape[2], evidence.cycle
        pulled, space = (1 - np.sqrt(1 - h * h)) * self.shrink, Subspace.of(evidence)
        d, view, pull = evidence.departures, evidence.observed, pulled[:, 0]
        pulls = space.pulls - pulled * anomalies(space.pulls)
        misfits = space.misfits - pull * (
            2 * view.sum(d * anomalies(d)) - pull * view.sum(anomalies(d) ** 2)
        )
        variances = h * h / (1 + h * h * space.values)
        log_weights = -0.5 * (misfits - (variances * pulls**2).sum(axis=1))
        weights, powers = temper(np.nan_to_num(log_weights), self.min_ess)
        evidence.notes |= weight_notes(weights, powers)
        alpha = np.minimum(
            self.blend, evidence.notes["ess"][:, None] / count if self.adaptive else 1
        )
        ancestors = shared_ancestors(evidence, alpha * weights + (1 - alpha) / count)

        prior = anomalies(values)
        centres = values - pulled * prior + space.combine(values, variances * pulls)
        narrowing = (np.sqrt(variances) - h) * math.sqrt(count - 1) * space.vectors.mT
        noise = (h * prior + space.combine(values, narrowing)).reshape(-1, count)
        cycle.rotation().apply(noise, np.ones(len(noise)))
        return copies_of(centres, ancestors) + noise.reshape(values.shape)
