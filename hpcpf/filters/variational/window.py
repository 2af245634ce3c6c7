"""Strong-constraint 4D-Var over one cycle: Morzfeld, Hodyss and Poterjoy (2018), section 2.2.

    F(x) = ½ (x − μ)ᵀ B⁻¹ (x − μ) + ½ |d(x)|²,    d(x) = R^(−½) (y − h(f(x))).    (7)

With G = −∂d/∂x, a Gauss–Newton step goes to x = μ + B w, where

    w = Gᵀ (I + G B Gᵀ)⁻¹ (d + G (x − μ)).

So nothing needs B⁻¹, and conjugate gradients need only the tangent and adjoint models. Each row of
an array is a problem of its own.
"""

from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from hpcpf.filters.cycle import Cycle
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.kernels.rows import dots
from hpcpf.models.base import Differentiable, cleared
from hpcpf.numerics.solvers import RowMap, backtrack, conjugate_gradients

_TOLERANCE, _MOST_ITERATIONS, _HALVINGS = 1e-4, 500, 12


class Trajectory:
    """The model's run from `start` to the observations, and G along it."""

    def __init__(self, cycle: Cycle, start: Array, steps: range) -> None:
        self.observer, self.path, self.end = cycle.observations.observer, [], start.copy()
        self.layout = cycle.layout
        for step in steps:
            model, time = cycle.dynamics.model, cycle.dynamics.time_before(step)
            self.path.append((cast(Differentiable, model), self.end.copy(), time))
            model.step(self.end, time)
        operator, sampled = self.observer.operator, self.observer.sample(self.end)
        self.departures = self.observer.errors.whiten(
            cycle.observations.values - operator.function(sampled)
        )
        self.slopes = operator.slopes(sampled)

    def forward(self, vectors: Array) -> Array:
        """G v."""
        for model, states, time in self.path:
            vectors = cleared(self.layout, model.tangent(states, vectors, time))
        return self.observer.errors.whiten(self.slopes * self.observer.sample(vectors))

    def backward(self, departures: Array) -> Array:
        """Gᵀ d."""
        vectors = self.observer.network.spread(
            self.slopes * self.observer.errors.whiten_transpose(departures)
        )
        for model, states, time in reversed(self.path):
            vectors = cleared(self.layout, model.adjoint(states, vectors, time))
        return vectors

    def solve(self, covariance: RowMap, departures: Array) -> tuple[Array, Mask]:
        """Gᵀ (I + G B Gᵀ)⁻¹ d, and whether that converged."""

        def apply(w: Array) -> Array:
            return w + self.forward(covariance(self.backward(w)))

        solution, converged = conjugate_gradients(apply, departures, _TOLERANCE, _MOST_ITERATIONS)
        return self.backward(solution), converged


@dataclass(frozen=True)
class Minimum:
    start: Array
    trajectory: Trajectory
    converged: Mask


def find_mode(cycle: Cycle, covariance: RowMap, background: Array, iterations: int) -> Minimum:
    """The one minimisation of a cycle, which keeps it as "mode" and reports its failure."""
    mode = cycle.once(
        "mode", lambda: minimise(cycle, cycle.steps, covariance, background[None], iterations)
    )
    cycle.report_minimisations(mode.converged)
    return mode


def minimise(
    cycle: Cycle,
    steps: range,
    covariance: RowMap,
    background: Array,
    iterations: int,
    perturbations: Array | float = 0.0,
) -> Minimum:
    """Gauss–Newton steps, each halved until it descends. `perturbations` are added to d."""

    def cost(w: Array, shift: Array) -> tuple[Array, Trajectory]:
        trajectory = Trajectory(cycle, background + shift, steps)
        d = trajectory.departures + perturbations
        return 0.5 * (dots(w, shift) + dots(d, d)), trajectory

    def along(
        w: Array, step: Array, shift: Array, move: Array, length: Array
    ) -> tuple[Array, Trajectory]:
        return cost(w + length * step, shift + length * move)

    w, shift = np.zeros_like(background), np.zeros_like(background)
    active, sound = np.ones(len(w), bool), np.ones(len(w), bool)
    with np.errstate(all="ignore"):
        value, now = cost(w, shift)
        for _ in range(iterations):
            target, solved = now.solve(
                covariance, now.departures + perturbations + now.forward(shift)
            )
            step = np.nan_to_num(target - w)
            move = covariance(step)
            seen = now.forward(move)
            promise = 0.5 * (dots(step, move) + dots(seen, seen))
            length, trial, now = backtrack(
                partial(along, w, step, shift, move), value, active, _HALVINGS
            )
            w, shift, value = w + length * step, shift + length * move, trial
            close = promise <= 1e-3 + 1e-4 * value
            sound &= ~active | (solved & (close | (length[:, 0] > 0)))
            active &= ~close & (length[:, 0] > 0)
            if not active.any():
                break
    return Minimum(background + shift, now, sound & ~active & np.isfinite(value))
