"""The bootstrap filter: van Leeuwen et al. (2019), doi:10.1002/qj.3551, Algorithm 1.

Particles follow the model, take the likelihood as their weight and are resampled.
"""

from dataclasses import dataclass

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.resampling import ResamplingFilter


@dataclass(frozen=True)
class Bootstrap(ResamplingFilter):
    """Sequential importance resampling."""

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        ensemble.reweight(ensemble.gather(ensemble.evaluate(cycle.observations.log_likelihood)))
        self.resample(ensemble, cycle)
