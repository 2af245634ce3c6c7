"""The equivalent-weights particle filter: Ades and van Leeuwen (2015), doi:10.1002/qj.2370.

Appendix A3, in logarithms. Particles relax towards the observations until the last step before
them. With d = y − H f(x) and K = Q Hᵀ (H Q Hᵀ + R)⁻¹, that step is

    x ← f(x) + α K d + L ξ,    (A18)

and leaves a particle the cost −log w = c + a (α − 1)², where

    c = −log ŵ + ½ dᵀ (H Q Hᵀ + R)⁻¹ d,    a = ½ dᵀ R⁻¹ H K d.    (A26)

So α = 1 ± √((C − c)/a) meets any target cost C ≥ c. This is Eq. A17 with the sign of its
log w_target corrected, in a form free of cancellation.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.proposal.model_error import LINEAR_GAUSSIAN, innovation_covariance
from hpcpf.filters.proposal.relaxation import UNBROKEN, LastStep
from hpcpf.filters.traits import Trait
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.rows import dots
from hpcpf.options import option, redefault


@dataclass(frozen=True)
class EquivalentWeights(LastStep):
    """Relaxation, then a move that gives most particles the same weight."""

    needs = LINEAR_GAUSSIAN
    declares = Trait.EVENS_WEIGHTS

    relaxation: float = redefault(LastStep, "relaxation", 0.2)
    keep: float = option(
        0.8, "fraction of the particles that get equal weights", above=0, maximum=1
    )
    root: str = option(
        "plus",
        "whether a particle moves past its best place, or stops short",
        choices=("plus", "minus"),
    )
    uniform_width: float = option(
        1e-5, "half-width of the last step's uniform noise (the paper's γ_U)", minimum=1e-100
    )
    gaussian_width: float = option(
        1e-5, "standard deviation of that noise's Gaussian tail (γ_N)", minimum=1e-100
    )
    tail_probability: float = option(
        0.001,
        "how many particles draw from that tail in a cycle, on average",
        minimum=0,
        maximum=0.5,
    )

    @property
    def can_collapse(self) -> bool:
        return False

    def unbroken_warnings(self) -> list[str]:
        """Its last move is all but deterministic, so only earlier pieces part the copies."""
        return [
            "'ewpf' has no relaxation, and loses its spread for want of random model error, "
            + UNBROKEN
        ]

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        """Steps 3 to 5; the forecast was step 2."""
        covariance, observations = innovation_covariance(cycle), cycle.observations
        solved = np.empty((len(ensemble.mine), len(observations)))
        costs = np.empty((len(ensemble.mine), 2))
        for _, rows in ensemble.batches():
            d = observations.innovations(ensemble.states[rows])
            solved[rows] = covariance.solve(d)
            costs[rows, 0] = 0.5 * dots(d, solved[rows])
            costs[rows, 1] = 0.5 * dots(
                covariance.errors.solve(d), covariance.model_part(solved[rows])
            )
        misfit, curvature = ensemble.gather(costs).T
        alpha = self.step_lengths(misfit - ensemble.log_weights, curvature)

        outcome = np.empty((len(ensemble.mine), 2))
        for particles, rows in ensemble.batches():
            states = ensemble.states[rows]
            move = alpha[particles, None] * covariance.to_white(solved[rows])
            outcome[rows, 1] = covariance.error.root_norms(move)
            noise = self.draw_noise(cycle, particles, ensemble.size, states.shape[1])
            move += noise
            covariance.error.add_root(move, states)
            outcome[rows, 0] = (  # Eqs. A30 and A31, whose likelihood is that of the new state
                observations.log_likelihood(states)
                - 0.5 * dots(move, move)
                - self.log_noise_density(noise, ensemble.size)
            )
        log_factors, lengths = ensemble.gather(outcome).T
        cycle.scores["equal_weights_norm"] = float(lengths.mean())
        ensemble.reweight(log_factors)
        self.resample(ensemble, cycle)

    def step_lengths(self, least_cost: Array, curvature: Array) -> Array:
        """α for every particle: zero for those that cannot reach the target (Eqs. A27, A28)."""
        possible = np.sort(least_cost[np.isfinite(least_cost)])
        alpha = np.zeros(len(least_cost))
        if len(possible):
            target = possible[max(1, math.floor(self.keep * len(possible) + 0.5)) - 1]
            kept = (least_cost <= target) & (curvature > 0)
            excess = np.sqrt((target - least_cost[kept]) / curvature[kept])
            alpha[kept] = 1 + excess if self.root == "plus" else 1 - excess
        return alpha

    def draw_noise(self, cycle: Cycle, particles: range, count: int, size: int) -> Array:
        """ξ from the mixture of a small cube and a Gaussian tail (Eq. A29)."""
        noise = self.uniform_width * (2 * cycle.uniform("cube", particles, size) - 1)
        in_tail = cycle.uniform("mixture", particles, 1)[:, 0] < self.tail_probability / count
        if in_tail.any():
            noise[in_tail] = self.gaussian_width * cycle.normal("tail", particles, size)[in_tail]
        return noise

    def log_noise_density(self, noise: Array, count: int) -> Array:
        """log q(ξ), less the constant of Eq. A34. γ_N enters to the power k (Eqs. A32, A33)."""
        cube = np.where(np.abs(noise).max(axis=1) <= self.uniform_width, 0.0, -np.inf)
        epsilon = self.tail_probability / count
        if epsilon == 0:
            return cube
        per_element = math.log(math.sqrt(2 / math.pi) * self.uniform_width / self.gaussian_width)
        peak = math.log(epsilon / (1 - epsilon)) + noise.shape[1] * per_element
        return np.logaddexp(cube, peak - 0.5 * dots(noise, noise) / self.gaussian_width**2)
