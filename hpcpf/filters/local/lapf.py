"""The localized adaptive particle filter: van Leeuwen et al. (2019), section 4.1.3, Algorithm 11.

Projecting the observations onto the ensemble's span divides every particle's Gaussian likelihood
by the same number, so the local weights serve as they are. After local resampling, each particle
is drawn anew from N(x, c² P), with one set of random coefficients for the whole grid.

The review leaves the rule for c open. Here the local innovations d give the factor

    ρ = (dᵀ R⁻¹ d − number of observations) / trace(R⁻¹ H P Hᵀ)

by which the forecast's variance falls short. It is averaged over cycles, and c rises linearly from
`least_noise` at ρ = 1 to `most_noise` at ρ = 2.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcpf.filters.columns import Update, anomalies
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.local.block import LocalResampling
from hpcpf.filters.local.sites import Sites
from hpcpf.filters.transform.base import Evidence
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.rows import times
from hpcpf.options import option

#: One cycle's ρ is very noisy, and is kept within this distance of 1.
LARGEST_SURPRISE = 10.0


@dataclass(frozen=True)
class LAPF(LocalResampling):
    """Local resampling, then noise that adapts to the innovations."""

    least_noise: float = option(
        0.3,
        "noise after resampling, in forecast spreads, where the spread suffices",
        minimum=0,
        maximum=10,
    )
    most_noise: float = option(
        0.5, "the same where the spread is far too small", minimum=0, maximum=10
    )
    adaptation: float = option(
        0.05, "the newest cycle's part in judging the spread", minimum=0, maximum=1
    )

    def analyse_tile(self, evidence: Evidence, sites: Sites, values: Array) -> Array:
        terms = np.column_stack([evidence.innovation**2 - 1, (evidence.spread**2).sum(axis=1)])
        excess, variance = evidence.observed.sum(terms).T
        surprise = (excess - variance) / np.maximum(variance, 1e-100)
        evidence.notes["rho"] = 1 + np.clip(surprise, -LARGEST_SURPRISE, LARGEST_SURPRISE)
        return super().analyse_tile(evidence, sites, values)

    def _redraw(self, cycle: Cycle, part: Update) -> None:
        count = part.prior.shape[1]
        rho = cycle.carried["rho"][part.rows]
        rho += self.adaptation * (part.notes["rho"] - rho)
        c = np.interp(rho, [1, 2], [self.least_noise, self.most_noise]) * part.influence
        draws = cycle.once("draws", lambda: anomalies(cycle.normal("lapf", range(count), count)))
        part.analysis += c[:, None] / math.sqrt(count - 1) * times(anomalies(part.prior), draws)

    def carry(self, items: int) -> dict[str, Array]:
        return {"rho": np.ones(items)}
