"""The serial ensemble adjustment Kalman filter.

For each observation in turn, the particles' predictions are shifted and shrunk to the Gaussian
posterior's mean and variance. A tapered regression carries those increments to the state.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hpcpf.filters.columns import Update
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.local.serial import Groups, Serial, regress
from hpcpf.filters.shared_options import ROTATE
from hpcpf.filters.traits import Trait
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.elementary import dot, total
from hpcpf.options import redefault


@dataclass(frozen=True)
class EAKF(Serial):
    """The ensemble adjustment Kalman filter, one observation at a time."""

    declares: ClassVar[Trait] = Trait.KALMAN

    rotate: bool = ROTATE.field()
    inflation: float = redefault(Serial, "inflation", 1.02)

    def _adjusted(self, traits: Trait) -> Trait:
        traits = super()._adjusted(traits)
        return traits | Trait.ONE_TRANSFORM if self.is_unbounded else traits

    def assimilate(self, prior: Array, groups: Groups, cycle: Cycle) -> Update:
        analysis, influence = prior.copy(), np.zeros(len(prior))
        for group in groups():
            spread, moves = _adjustments(group.departures(analysis))
            regress(analysis, spread, moves, *group.pairs)
            np.add.at(influence, group.pairs[0], group.pairs[2])
        return Update(prior, analysis, {"influence": influence})


@kernel
def _adjustments(departures: Array) -> tuple[Array, Array]:
    """What `regress` takes, in units of the observation error, whose variance is then 1."""
    count = departures.shape[1]
    spread, increments = np.empty_like(departures), np.empty_like(departures)
    for j in range(len(departures)):
        innovation = total(departures[j]) / count
        for i in range(count):
            spread[j, i] = innovation - departures[j, i]
        variance = dot(spread[j], spread[j]) / (count - 1)
        root = np.sqrt(1.0 + variance)
        for i in range(count):  # divided by (N − 1) times the variance, which may be zero
            change = innovation / (1.0 + variance) - spread[j, i] / (root * (1.0 + root))
            increments[j, i] = change / (count - 1)
    return spread, increments
