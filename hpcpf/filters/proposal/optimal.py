"""The optimal proposal: van Leeuwen et al. (2019), section 2.3.

With d = y − H f(x), S = H Q Hᵀ + R and T = Q Hᵀ S⁻¹, the last step is drawn from

    N(f(x) + T d, (I − T H) Q),    (45)

and the weight is N(d; 0, S) wherever it lands (Eq. 46). A draw needs no root of that covariance:
it is L ξ + T (d − H L ξ − ε), with ε ~ N(0, R).
"""

import math
from dataclasses import dataclass

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.proposal.model_error import LINEAR_GAUSSIAN, innovation_covariance
from hpcpf.filters.proposal.relaxation import LastStep
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.rows import dots


@dataclass(frozen=True)
class Optimal(LastStep):
    """The last step is drawn given the observations."""

    needs = LINEAR_GAUSSIAN

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        ensemble.reweight(log_evidence(ensemble, cycle))
        move_optimally(ensemble, cycle)
        self.resample(ensemble, cycle)

    def log_constant(self, cycle: Cycle) -> float | None:
        if (logarithm := innovation_covariance(cycle).log_determinant) is None:
            return None
        return -0.5 * (logarithm + len(cycle.observations) * math.log(2 * math.pi))


def log_evidence(ensemble: Ensemble, cycle: Cycle) -> Array:
    """log p(y | the state one step earlier), for all particles."""

    def of(states: Array) -> Array:
        d = cycle.observations.innovations(states)
        return -0.5 * dots(d, innovation_covariance(cycle).solve(d))

    return ensemble.gather(ensemble.evaluate(of))


def move_optimally(ensemble: Ensemble, cycle: Cycle) -> None:
    for particles, rows in ensemble.batches():
        states = ensemble.states[rows]
        white = posterior_noise(cycle, particles, "optimal", cycle.observations.innovations(states))
        innovation_covariance(cycle).error.add_root(white, states)


def posterior_noise(cycle: Cycle, particles: range, purpose: str, d: Array | float = 0.0) -> Array:
    """White noise v for which L v ~ N(T d, (I − T H) Q)."""
    covariance = innovation_covariance(cycle)
    xi = cycle.normal(f"{purpose} state", particles, cycle.layout.state_size)
    epsilon = covariance.errors.colour(cycle.normal(purpose, particles, len(cycle.observations)))
    return xi + covariance.to_white(covariance.solve(d - covariance.from_white(xi) - epsilon))
