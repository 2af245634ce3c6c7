"""The implicit particle filter: van Leeuwen et al. (2019), section 2.4, Algorithm 5.

For the white noise v of the last step x = f + L v, each particle minimises

    F(v) = ½ |v|² − log p(y | x)    (48)

by Gauss–Newton steps, which gives μ and φ = F(μ). It draws η ~ N(0, P), and solves

    F(μ + λ η) = φ + ρ/2,    ρ = ηᵀ P⁻¹ η,    (49, 51)

for the number λ. Its weight is exp(−φ) λⁿ⁻¹ ρ/(η · ∇F) (Eq. 50). P is the inverse Hessian with the
operator's slopes averaged over the modes, so that its determinant is the same for all and drops
out. The map covers everything only if F rises along each ray, as it does when F has one mode.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpcpf.diagnostics.scores import predicted_moments
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import SolverError
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.hybrid.gaussian_parts import fit_gaussians
from hpcpf.filters.needs import Need
from hpcpf.filters.proposal.model_error import innovation_covariance
from hpcpf.filters.proposal.relaxation import LastStep
from hpcpf.filters.traits import Trait
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.kernels.rows import dots
from hpcpf.numerics.solvers import backtrack, conjugate_gradients, rising_root
from hpcpf.options import option

_TOLERANCE, _MOST_ITERATIONS, _HALVINGS = 1e-9, 10_000, 30
#: So many particles are checked for a second mode.
_CHECKED = 4


@dataclass(frozen=True)
class Implicit(LastStep):
    """A minimisation for each particle, and a random map round its minimum."""

    needs = (Need.MODEL_ERROR, Need.POINTWISE_OPERATOR, Need.GAUSSIAN_ERRORS)
    copies = (3, 2)

    iterations: int = option(20, "the most Gauss–Newton steps", minimum=1)

    def _adjusted(self, traits: Trait) -> Trait:
        """Its weights lack the determinant of P."""
        return traits & ~Trait.EXACT_WEIGHTS

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        cost, modes = Cost(cycle), np.empty_like(ensemble.states)
        outcome = np.zeros((len(modes), 3))
        for particles, rows in ensemble.batches():
            states, start = ensemble.states[rows], cost.sample(ensemble.states[rows])
            modes[rows], outcome[rows, 1] = self.minimise(cost, start)
            cost.covariance.error.add_root(modes[rows], states)
            for k in range(len(particles[: max(0, _CHECKED - particles.start)])):
                outcome[rows.start + k, 2] = has_other_mode(cost, start[k], states[k])
        steep = replace(cycle.observations.observer, operator=cost.operator.steepness())
        slopes = predicted_moments(ensemble, steep, cycle.domain)[:, 0]
        for particles, rows in ensemble.batches():
            outcome[rows, 0] = random_map(
                cost, particles, modes[rows], ensemble.states[rows], slopes
            )
        log_factors, converged, split = ensemble.gather(outcome).T
        if split.any():
            cycle.warnings.append(
                "the likelihood has two peaks within reach of one step's model error, and "
                "'implicit' finds only one, so its posterior is wrong. Use 'bootstrap'"
            )
        cycle.report_minimisations(converged > 0)
        ensemble.reweight(log_factors)
        self.resample(ensemble, cycle)

    def minimise(self, cost: "Cost", start: Array) -> tuple[Array, Mask]:
        """μ for particles whose f has the values `start` at the observations."""

        def along(
            v: Array, step: Array, sampled: Array, seen: Array, length: Array
        ) -> tuple[Array, tuple[Array, Array]]:
            there = v + length * step, sampled + length * seen
            return cost(*there), there

        v, sampled = np.zeros((len(start), cost.cycle.layout.state_size)), start.copy()
        value, active = cost(v, sampled), np.ones(len(v), bool)
        for _ in range(self.iterations):
            slopes = cost.operator.slopes(sampled)
            linearised = cost.departures(sampled) + cost.errors.whiten(slopes * (sampled - start))
            step = cost.gain(slopes, linearised) - v
            seen = cost.covariance.from_white(step)
            _, trial, (v, sampled) = backtrack(
                partial(along, v, step, sampled, seen), value, active, _HALVINGS
            )
            active &= value - trial > 1e-6 + 1e-12 * value
            value = trial
            if not active.any():
                break
        return v, ~active


class Cost:
    """F, and its linearisation A = R^(−½) diag(slopes) H L. `sampled` stands for H x."""

    def __init__(self, cycle: Cycle) -> None:
        self.cycle, self.covariance = cycle, innovation_covariance(cycle)
        observer = cycle.observations.observer
        self.errors, self.operator = observer.errors, observer.operator
        self.sample = observer.sample

    def __call__(self, v: Array, sampled: Array) -> Array:
        departures = self.departures(sampled)
        return 0.5 * (dots(v, v) + dots(departures, departures))

    def departures(self, sampled: Array) -> Array:
        return self.errors.whiten(self.cycle.observations.values - self.operator.function(sampled))

    def forward(self, slopes: Array, v: Array) -> Array:
        return self.errors.whiten(slopes * self.covariance.from_white(v))

    def gain(self, slopes: Array, departures: Array) -> Array:
        """Aᵀ (I + A Aᵀ)⁻¹ d."""

        def back(w: Array) -> Array:
            return self.covariance.to_white(slopes * self.errors.whiten_transpose(w))

        def apply(w: Array) -> Array:
            return w + self.forward(slopes, back(w))

        precondition = self.covariance.whitened_preconditioner if self.operator.linear else None
        solution, converged = conjugate_gradients(
            apply, departures, _TOLERANCE, _MOST_ITERATIONS, precondition
        )
        if not converged.all():
            raise SolverError(
                f"a linear solve did not converge in {_MOST_ITERATIONS:,} iterations: the errors "
                "are too small beside the model error. Raise observations.error_std, or use "
                "'tempering'."
            )
        return back(solution)


def has_other_mode(cost: Cost, start: Array, mode: Array) -> bool:
    """Whether some observed value's posterior is far wider than the curvature at `mode` says."""
    if cost.operator.linear:
        return False
    variances = cost.covariance.model_variances
    if not len(items := np.flatnonzero(variances)):
        return False
    fit = fit_gaussians(cost.cycle.observations, items, start[items, None], variances[items, None])
    slopes = cost.operator.slopes(cost.sample(mode[None]))[0]
    narrowing = 1 + variances * slopes**2 * cost.errors.precision
    return bool((fit.shrinkage[:, 0] * narrowing[items] > 5).any())


def random_map(cost: Cost, particles: range, modes: Array, states: Array, slopes: Array) -> Array:
    """Move `states` from their modes, and return the logarithms of their weights."""
    cycle, size = cost.cycle, modes.shape[1]
    xi = cycle.normal("implicit state", particles, size)
    eta = xi - cost.gain(
        slopes, cost.forward(slopes, xi) + cycle.normal("implicit", particles, len(slopes))
    )
    sampled, seen = cost.sample(states), cost.covariance.from_white(eta)
    scaled = cost.errors.whiten(slopes * seen)
    rho, least = dots(eta, eta) + dots(scaled, scaled), cost(modes, sampled)

    def excess(length: Array) -> tuple[Array, Array]:
        v, there = modes + length[:, None] * eta, sampled + length[:, None] * seen
        pull = dots(cost.departures(there), cost.errors.whiten(cost.operator.slopes(there) * seen))
        return (cost(v, there) - least) / rho - 0.5, (dots(v, eta) - pull) / rho

    length = rising_root(excess, len(modes))
    cost.covariance.error.add_root(length[:, None] * eta, states)
    with np.errstate(all="ignore"):
        return np.asarray(-least + (size - 1) * np.log(length) - np.log(excess(length)[1]))
