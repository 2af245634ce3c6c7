"""The second-order exact transport filter: van Leeuwen et al. (2019), section 5.3.4.

Transport loses variance. With B = D − w 1ᵀ, the correction Δ of Eq. 138 must satisfy

    (B + Δ)(B + Δ)ᵀ = A = N (diag w − w wᵀ).    (139, 140)

Every solution is B + Δ = A^½ Ω with an orthogonal Ω. The paper picks a symmetric Δ by iterating on
that Riccati equation. The smallest Δ is taken here, whose Ω is the polar factor of A^½ B.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcpf.filters.local.localized import OptionallyLocal
from hpcpf.filters.transform.base import Evidence
from hpcpf.filters.transform.etpf import ETPF, LETPF
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.rows import times_each
from hpcpf.numerics.roots import nearest_turn
from hpcpf.numerics.weight_roots import times_weight_root
from hpcpf.options import redefault


@dataclass(frozen=True)
class SecondOrderETPF(LETPF, OptionallyLocal):
    """Transport, corrected to the weighted covariance; local if it has a radius."""

    forms_matrices = True
    matrices = 10

    radius: float = redefault(OptionallyLocal, "radius", math.inf)
    min_ess: float = redefault(LETPF, "min_ess", 0.0)
    inflation: float = redefault(LETPF, "inflation", 1.03)
    jitter: float = redefault(LETPF, "jitter", 1.0)

    def transform(self, evidence: Evidence, values: Array) -> Array:
        count = values.shape[2]
        identity = np.tile(np.eye(count), (len(values), 1, 1))
        weights = evidence.weights(self.min_ess)
        transport = ETPF.transform(self, evidence, identity) - weights[..., None]
        root = math.sqrt(count) * times_weight_root(weights, identity)
        mean = (values * weights[:, None]).sum(axis=2, keepdims=True)
        return np.asarray(mean + times_each(values - mean, root @ nearest_turn(root, transport)))
