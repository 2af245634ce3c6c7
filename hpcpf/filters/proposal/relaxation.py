"""The relaxation proposal: Ades and van Leeuwen (2015), doi:10.1002/qj.2370, section 3.1 and A1.

Each step nudges a particle towards the coming observations,

    x ← f(x) + B(τ) (y − h(x)) + dβ,    B(τ) = b τ Δt Q Hᵀ R⁻¹,    (8, 22)

where τ rises from 0 to 1 between observations. Equation 22 is printed without Δt; the paper's
Table 2 is reproduced only with it.
"""

from dataclasses import dataclass
from typing import ClassVar

from hpcpf.filters.base import Cycle, Need, propagate
from hpcpf.filters.proposal.bootstrap import Bootstrap
from hpcpf.models.dynamics import Steering
from hpcpf.numerics.arrays import Array
from hpcpf.observations.innovation import InnovationCovariance
from hpcpf.options import option
from hpcpf.parallel.ensemble import Ensemble


@dataclass(frozen=True)
class Relaxation(Bootstrap):
    """Nudging towards the next observations, corrected by the weights."""

    needs: ClassVar[tuple[Need, ...]] = (Need.MODEL_ERROR, Need.POINTWISE_OPERATOR)

    relaxation: float = option(0.2, "the strength b, per unit of model time", minimum=0)

    def forecast(self, ensemble: Ensemble, cycle: Cycle) -> Array:
        return propagate(ensemble, cycle, cycle.dynamics, cycle.steps, self.steering(cycle))

    def steering(self, cycle: Cycle) -> Steering:
        """The nudge as a shift of the white noise: b τ Δt Lᵀ Hᵀ R⁻¹ (y − h(x)) (Eq. A11)."""
        observer = cycle.observations.observer
        covariance = innovation_covariance(cycle)
        rate = self.relaxation * cycle.dynamics.model.dt * observer.errors.precision

        def steer(states: Array, step: int) -> Array:
            tau = (step - cycle.steps.start + 1) / len(cycle.steps)
            sampled = observer.network.sample(states)
            pull = tau * rate * (cycle.observations.values - observer.operator.function(sampled))
            if observer.operator.derivative:
                pull *= observer.operator.derivative(sampled)
            return covariance.to_white(pull)

        return steer


def innovation_covariance(cycle: Cycle) -> InnovationCovariance:
    """H Q Hᵀ + R, for a filter that needs model error."""
    error, observer = cycle.dynamics.error, cycle.observations.observer
    assert error is not None
    return observer.derived(error, lambda: InnovationCovariance(error, observer))
