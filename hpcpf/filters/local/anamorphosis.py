"""Local anamorphosis: Farchi and Bocquet's filter in van Leeuwen et al. (2019), section 4.2.

At each point, kernel densities are fitted to the prior and to the locally weighted particles, and
each particle moves to the same quantile of the second as it had in the first. The map is
deterministic and varies smoothly in space, so nothing needs smoothing afterwards.
"""

from dataclasses import dataclass
from typing import ClassVar

from hpcpf.filters.local.localized import Localized
from hpcpf.filters.shared_options import JITTER, MIN_ESS
from hpcpf.filters.traits import Trait
from hpcpf.filters.transform.base import Evidence
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.density_mapping import map_onto
from hpcpf.options import option


@dataclass(frozen=True)
class Anamorphosis(Localized):
    """Local weights, and a map between kernel densities at each point."""

    declares: ClassVar[Trait] = Trait.WEIGHS

    min_ess: float = MIN_ESS.field(0.3)
    jitter: float = JITTER.field(4.5)
    bandwidth: float = option(1.0, "the kernels' width, in standard deviations", minimum=1e-3)

    def transform(self, evidence: Evidence, values: Array) -> Array:
        weights = evidence.weights(self.min_ess).repeat(values.shape[1], axis=0)
        rows = values.reshape(weights.shape)
        return map_onto(rows, rows, weights, self.bandwidth).reshape(values.shape)
