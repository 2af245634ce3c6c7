"""The bootstrap filter: van Leeuwen et al. (2019), doi:10.1002/qj.3551, Algorithm 1.

Particles follow the model, take the likelihood as their weight and are resampled.
"""

from dataclasses import dataclass
from typing import ClassVar

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.resampling import ResamplingFilter
from hpcpf.filters.traits import Trait
from hpcpf.observations.shares import log_likelihoods


@dataclass(frozen=True)
class Bootstrap(ResamplingFilter):
    """Sequential importance resampling."""

    declares: ClassVar[Trait] = Trait.ON_TILES | Trait.EXACT_WEIGHTS

    def _adjusted(self, traits: Trait) -> Trait:
        return traits if self.jitter else traits | Trait.ONLY_COPIES

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        ensemble.reweight(log_likelihoods(ensemble, cycle.observations, cycle.domain))
        self.resample(ensemble, cycle)
