"""The nonlinear ensemble transform filter: van Leeuwen et al. (2019), section 5.3.2.

The analysis has exactly the weighted ensemble's mean and covariance:

    X (w 1ᵀ + √N (diag w − w wᵀ)^½),    (132)

followed by a random rotation, without which a few particles come to carry all the spread.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcpf.filters.local.localized import Localized
from hpcpf.filters.shared_options import JITTER, MIN_ESS, ROTATE
from hpcpf.filters.transform.base import Evidence, Transform
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.roots import times_weight_root
from hpcpf.options import redefault


@dataclass(frozen=True)
class NETF(Transform):
    """A transform to the weighted mean and covariance."""

    rotate: bool = ROTATE.field(True)
    min_ess: float = MIN_ESS.field()
    jitter: float = JITTER.field()

    def transform(self, evidence: Evidence, values: Array) -> Array:
        weights = evidence.weights(self.min_ess)
        mean = (values * weights[:, None]).sum(axis=2, keepdims=True)
        spread = times_weight_root(weights, values - mean)
        return np.asarray(mean + math.sqrt(values.shape[2]) * spread)


@dataclass(frozen=True)
class LNETF(NETF, Localized):
    """The local nonlinear ensemble transform filter."""

    inflation: float = redefault(NETF, "inflation", 1.05)
    min_ess: float = redefault(NETF, "min_ess", 0.3)
