"""The ensemble transform particle filter: van Leeuwen et al. (2019), sections 3.1 and 4.2.

The analysis is X D, where D has row sums N w and column sums 1, and minimises

    Σ dᵢⱼ |xᵢ − xⱼ|².    (98)

The local filter measures that distance near the site alone (Eq. 100). If that leaves one number
for each particle, sorting finds D.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hpcpf.filters.columns import anomalies
from hpcpf.filters.local.localized import Localized
from hpcpf.filters.shared_options import JITTER, MIN_ESS
from hpcpf.filters.traits import Trait
from hpcpf.filters.transform.base import Evidence, Transform
from hpcpf.filters.views import TaperedView
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.rows import times
from hpcpf.numerics.transport import coupling, transport_on_line
from hpcpf.options import option, redefault


@dataclass(frozen=True)
class ETPF(Transform):
    """Resampling replaced by optimal transport."""

    declares: ClassVar[Trait] = Trait.WEIGHS
    matrices = 6

    min_ess: float = MIN_ESS.field()
    jitter: float = JITTER.field(3.5)
    sinkhorn: float = option(
        0.0, "entropic regularisation, relative to the mean cost; 0 for exact transport", minimum=0
    )

    def state_radius(self) -> float:
        return math.inf

    def transform(self, evidence: Evidence, values: Array) -> Array:
        weights, state = evidence.weights(self.min_ess), evidence.state
        assert state is not None
        scalar = isinstance(state, TaperedView) and state.tapers.counts.sum() == len(weights)
        if scalar and not self.sinkhorn:
            return transport_on_line(state.sum(state.values), weights, values)
        analysis, centred = np.empty_like(values), anomalies(state.values)
        for site, w in enumerate(weights):
            gram = state.at(slice(site, site + 1)).gram(centred)[0]
            analysis[site] = times(values[site], coupling(w, gram, self.sinkhorn))
        return analysis


@dataclass(frozen=True)
class LETPF(ETPF, Localized):
    """The local ensemble transform particle filter."""

    min_ess: float = redefault(ETPF, "min_ess", 0.3)

    cost_fraction: float = option(
        0.05, "the part of `radius` within which the state enters the transport's cost", minimum=0
    )

    def state_radius(self) -> float:
        return self.cost_fraction * self.radius if self.cost_fraction else 0.0
