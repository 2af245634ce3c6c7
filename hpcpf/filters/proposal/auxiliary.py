"""The auxiliary particle filter: van Leeuwen et al. (2019), section 2.5.

Resampling comes before the move, with weights that look ahead, so that copies end up different.

Fully adapted, those weights are p(y | x) one step before the observations and the move is the
optimal proposal (Eqs. 52 and 53), which leaves equal weights. With `probe`, they are p(y | μ) for a
run μ without model error through the whole cycle, and the final weights are p(y | x)/p(y | μ).
"""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.base import propagate
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.memory import Memory
from hpcpf.filters.needs import Need
from hpcpf.filters.proposal.optimal import Optimal, log_evidence, move_optimally
from hpcpf.filters.proposal.relaxation import Relaxation
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.weights import kept_alive
from hpcpf.observations.shares import log_likelihoods
from hpcpf.options import option


@dataclass(frozen=True)
class Auxiliary(Optimal):
    """Resampling before the move, by a look at the coming observations."""

    probe: bool = option(False, "look ahead by a run without model error; suits any operator")

    @property
    def all_needs(self) -> tuple[Need, ...]:
        if not self.probe:
            return self.needs
        return (
            Relaxation(relaxation=self.relaxation).all_needs if self.relaxation else (Need.MODEL,)
        )

    @property
    def weighs_ahead(self) -> bool:
        return not self.probe

    def log_constant(self, cycle: Cycle) -> float | None:
        return Relaxation.log_constant(self, cycle) if self.probe else super().log_constant(cycle)

    def as_forecast(self, ensemble: Ensemble, cycle: Cycle) -> Any:
        return nullcontext() if self.probe else super().as_forecast(ensemble, cycle)

    def forecast(self, ensemble: Ensemble, cycle: Cycle) -> Array:
        if not self.probe:
            return super().forecast(ensemble, cycle)
        start, lineage = ensemble.states.copy(), ensemble.lineage
        noise = ensemble.forcing_noise.copy()
        # A model's own noise must not be the same in the probe and in the run that it selects.
        aside = replace(cycle.reseeded(1), memory=Memory())
        propagate(ensemble, aside, replace(cycle.dynamics, error=None), cycle.steps)
        promise = kept_alive(log_likelihoods(ensemble, cycle.observations, cycle.domain))
        ensemble.states, ensemble.lineage, ensemble.forcing_noise = start, lineage, noise
        ensemble.reweight(promise)
        cycle.scores["ess"] = ensemble.ess
        ancestors = self.copy_and_jitter(ensemble, cycle.reseeded(0))
        ensemble.reweight(-promise[ancestors])
        return Relaxation.forecast(self, ensemble, cycle)

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        if self.probe:
            Relaxation.analyse(self, ensemble, cycle)
        else:
            ensemble.reweight(log_evidence(ensemble, cycle))
            self.resample(ensemble, cycle)
            move_optimally(ensemble, cycle)

    def finish_forecast(self, ensemble: Ensemble, cycle: Cycle) -> None:
        if not self.probe:
            super().finish_forecast(ensemble, cycle)
