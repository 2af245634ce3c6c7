"""The implicit equal-weights particle filter: van Leeuwen et al. (2019), section 2.7, Algorithm 7.

With the mode xᵃ and the covariance P of the optimal proposal, the last step is

    x = xᵃ + √α P^½ ξ + √β P^½ η,    (58)

where η, orthogonal to ξ, is the second stage of Skauvold et al. (2019). A particle's cost is
c = −2 log w + dᵀ (H Q Hᵀ + R)⁻¹ d − (1 − β) |η|². All reach the largest, C, if

    (α − 1) γ − n log α = C − c,    γ = |ξ|²,

whose two roots, on either side of n/γ, are the branches of Lambert's W. It holds for large n.

n counts the elements of the white noise that the model error is made of, and ξ and η have no
others. Only an error that `is_uniform` counts its land too.
"""

from dataclasses import dataclass

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.proposal.model_error import LINEAR_GAUSSIAN, innovation_covariance, noise_inputs
from hpcpf.filters.proposal.optimal import log_evidence, posterior_noise
from hpcpf.filters.proposal.relaxation import LastStep
from hpcpf.filters.traits import Trait
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.kernels.rows import dots
from hpcpf.observations.innovation import is_uniform
from hpcpf.options import option


@dataclass(frozen=True)
class ImplicitEqualWeights(LastStep):
    """The optimal proposal, with its noise scaled so that all weights are equal."""

    needs = LINEAR_GAUSSIAN
    declares = Trait.EVENS_WEIGHTS | Trait.NO_COPIES
    copies = (3, 1)

    branch: str = option(
        "both",
        "which of the two noise sizes that give equal weights; `both` draws one",
        choices=("small", "large", "both"),
    )
    beta: float = option(
        0.0, "variance of a second noise (Skauvold et al.'s β); 0 for none", minimum=0, maximum=1e6
    )

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        covariance = innovation_covariance(cycle)
        costs = -2 * (ensemble.log_weights + log_evidence(ensemble, cycle))
        first, squares = np.empty_like(ensemble.states), np.empty((len(ensemble.mine), 2))
        for particles, rows in ensemble.batches():
            states = ensemble.states[rows]
            first[rows], second, squares[rows] = self.draw(cycle, particles)
            mode = covariance.to_white(covariance.solve(cycle.observations.innovations(states)))
            covariance.error.add_root(mode + np.sqrt(self.beta) * second, states)
        gamma, zeta = ensemble.gather(squares).T
        costs -= (1 - self.beta) * zeta
        alive = np.isfinite(costs)
        gaps = np.where(alive, costs[alive].max(initial=-np.inf) - costs, 0.0)
        chance = {"small": 0.0, "large": 1.0, "both": 0.5}[self.branch]
        large = cycle.generator("branch").random(ensemble.size) < chance
        alpha = scale_factors(gamma, gaps, int(_dimensions(cycle).sum()), large)
        for particles, rows in ensemble.batches():
            covariance.error.add_root(
                np.sqrt(alpha[particles, None]) * first[rows], ensemble.states[rows]
            )
        ensemble.reweight(np.where(alive, -ensemble.log_weights, -np.inf))
        self.resample(ensemble, cycle)

    def draw(self, cycle: Cycle, particles: range) -> tuple[Array, Array, Array]:
        """P^½ ξ and P^½ η as white noise, and |ξ|² beside |η|²."""
        covariance, counted = innovation_covariance(cycle), _dimensions(cycle)

        def inner(a: Array, b: Array) -> Array:
            seen = covariance.from_white(a), covariance.errors.solve(covariance.from_white(b))
            return dots(a, b) + dots(*seen)

        first = posterior_noise(cycle, particles, "iewpf") * counted
        gamma, second = inner(first, first), np.zeros_like(first)
        if not self.beta or counted.sum() == 1:
            return first, second, np.column_stack([gamma, 0 * gamma])
        second = posterior_noise(cycle, particles, "second stage") * counted
        zeta, overlap = inner(second, second), inner(first, second)
        second -= (overlap / gamma)[:, None] * first
        second *= np.sqrt(zeta / (zeta - overlap**2 / gamma))[:, None]
        return first, second, np.column_stack([gamma, zeta])


def _dimensions(cycle: Cycle) -> Mask:
    """The n elements of the white noise. With no noise anywhere, any will do."""
    error = cycle.dynamics.error
    if error and not is_uniform(error) and (inputs := noise_inputs(cycle)).any():
        return inputs
    return np.ones(cycle.layout.state_size, bool)


def scale_factors(gamma: Array, gaps: Array, size: int, large: Mask) -> Array:
    """α from (α − 1) γ − n log α = gap, which with exp s = α γ/n is exp s − 1 − s = t.

    That is convex, so Newton's method from outside either root cannot fail. A library's W does, at
    its branch point and where exp(−t) underflows, and large states reach both.
    """
    t = np.maximum((gamma + gaps) / size - 1 - np.log(gamma / size), 1e-24)
    s = np.where(large, np.log(2 * t + 2), -t - 1)
    for _ in range(60):
        s -= (np.expm1(s) - s - t) / np.expm1(s)
    return np.asarray(np.exp(s) * size / gamma)
