"""The nonlinear ensemble transform filter: van Leeuwen et al. (2019), section 5.3.2.

The analysis has exactly the weighted ensemble's mean and covariance:

    X (w 1ᵀ + √N (diag w − w wᵀ)^½),    (132)

followed by a random rotation, without which a few particles come to carry all the spread.
"""

from dataclasses import dataclass
from typing import ClassVar

from hpcpf.filters.local.localized import Localized
from hpcpf.filters.shared_options import JITTER, MIN_ESS, ROTATE
from hpcpf.filters.traits import Trait
from hpcpf.filters.transform.base import Evidence, Transform
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.weight_roots import with_weighted_moments
from hpcpf.options import redefault


@dataclass(frozen=True)
class NETF(Transform):
    """A transform to the weighted mean and covariance."""

    declares: ClassVar[Trait] = Trait.WEIGHS

    rotate: bool = ROTATE.field(True)
    min_ess: float = MIN_ESS.field()
    jitter: float = JITTER.field()

    def transform(self, evidence: Evidence, values: Array) -> Array:
        return with_weighted_moments(evidence.weights(self.min_ess), values)


@dataclass(frozen=True)
class LNETF(NETF, Localized):
    """The local nonlinear ensemble transform filter."""

    inflation: float = redefault(NETF, "inflation", 1.05)
    min_ess: float = redefault(NETF, "min_ess", 0.3)
