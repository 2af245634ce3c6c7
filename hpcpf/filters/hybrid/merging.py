"""The merging particle filter: van Leeuwen et al. (2019), section 5.3.1, Algorithm 15.

Three resamplings are added up with coefficients whose sum and sum of squares are both 1 (Eqs.
127–129). The result has the weighted mean and covariance on average, and hardly any copies.
The merging fades out where the observations do.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hpcpf.filters.columns import ColumnFilter
from hpcpf.filters.hybrid.subspace import copies_of, shared_ancestors
from hpcpf.filters.local.localized import OptionallyLocal
from hpcpf.filters.shared_options import JITTER, MIN_ESS
from hpcpf.filters.traits import Trait
from hpcpf.filters.transform.base import Evidence
from hpcpf.kernels.arrays import Array
from hpcpf.options import redefault

#: Eq. 128's solutions form a circle, on which Eq. 129 lies this far from (1, 0, 0).
ANGLE = math.acos(5 / 8)


@dataclass(frozen=True)
class Merging(OptionallyLocal):
    """Sums of three resampled ensembles; local if it has a radius."""

    declares: ClassVar[Trait] = Trait.WEIGHS

    min_ess: float = MIN_ESS.field()
    jitter: float = JITTER.field()
    inflation: float = redefault(ColumnFilter, "inflation", 1.1)

    def transform(self, evidence: Evidence, values: Array) -> Array:
        weights, cycle, count = evidence.weights(self.min_ess), evidence.cycle, values.shape[2]
        rng = cycle.generator("merging")
        orders = cycle.once(
            "orders", lambda: [np.arange(count), *map(rng.permutation, [count] * 2)]
        )
        merged = np.zeros_like(values)
        for k, order in enumerate(orders):
            coefficient = (1 + 2 * np.cos(ANGLE * evidence.influence - 2 * np.pi * k / 3)) / 3
            merged += coefficient * copies_of(
                values, shared_ancestors(evidence, weights, f"comb {k}")[:, order]
            )
        return merged
