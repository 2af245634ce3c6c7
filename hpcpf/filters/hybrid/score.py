"""The ensemble score filter: Bao, Zhang and Zhang (2024), doi:10.1016/j.cma.2024.117447.

A diffusion in the pseudo-time t turns a member x₀ into N(α x₀, β²), with α = 1 − (1 − ε_α) t and
β² = ε_β + (1 − ε_β) t. The analysis runs it backwards from t = 1,

    dx = (b x − g² S) dt + g dW,    b = d ln α/dt,    g² = dβ²/dt − 2 b β²,

with the score S = (α x₀ − x)/β² + (1 − t) ∇ log p(y | x). Each member has only its own x₀ in that,
as in the authors' experiments, so the filter uses no covariance and needs no localization.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.base import Filter
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.needs import Need
from hpcpf.filters.resampling import resample
from hpcpf.filters.traits import Trait
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.options import option

#: The standard deviation of Lorenz-96, for whose units the authors chose ε_α and ε_β.
_THEIR_SPREAD = 3.6


@dataclass(frozen=True)
class Score(Filter):
    """A reverse diffusion from each member, pulled by the likelihood's gradient."""

    needs = (Need.POINTWISE_OPERATOR, Need.GAUSSIAN_ERRORS, Need.INDEPENDENT_ERRORS)
    declares = Trait.NATIVE_STATE
    copies = (4, 2)
    mixes_particles = True

    steps: int = option(200, "steps of the reverse diffusion", minimum=10, maximum=10**6)
    eps_alpha: float = option(
        0.5, "ε_α, the part of a member left at t = 1", minimum=0.01, maximum=1
    )
    eps_beta: float = option(0.025, "ε_β, the variance left at t = 0", minimum=1e-4, maximum=1)
    unit: float = option(
        0.0,
        "what counts as 1 in the state; 0 for each level's standard deviation over 3.6",
        minimum=0,
    )

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        if not ensemble.equally_weighted:
            resample(ensemble, cycle)
        network = cycle.observations.observer.network
        read = np.unique(network.read_elements)
        layers = cycle.layout.split(read)[0]
        centre, spread = (each[layers] for each in _layer_moments(ensemble, cycle.layout))
        unit = self.unit or np.where(spread > 0, spread / _THEIR_SPREAD, 1.0)
        for particles, rows in ensemble.batches():
            self._reverse(ensemble.states[rows], particles, read, centre, unit, cycle)

    def _reverse(
        self,
        states: Array,
        particles: range,
        read: Indices,
        centre: Array,
        unit: Array | float,
        cycle: Cycle,
    ) -> None:
        """Changes the elements that are `read`, in place.

        They count from their layer's `centre`, since α would draw 300 K towards zero.
        """
        observer, dt = cycle.observations.observer, 1 / self.steps
        network, operator = observer.network, observer.operator

        def noise(step: int) -> Array:
            return cycle.reseeded(step).normal("score", particles, len(read))

        own = (states[:, read] - centre) / unit
        x = self.eps_alpha * own + noise(self.steps)
        for step in range(self.steps):
            t = 1 - step * dt
            alpha, variance = 1 - (1 - self.eps_alpha) * t, self.eps_beta + (1 - self.eps_beta) * t
            drift = (self.eps_alpha - 1) / alpha
            diffusion = dt * (1 - self.eps_beta - 2 * drift * variance)
            states[:, read] = centre + unit * x
            sampled = network.sample(states)
            slopes = operator.slopes(sampled)
            pull = observer.errors.solve(cycle.observations.values - operator.function(sampled))
            gradient = unit * network.spread(slopes * pull)[:, read]
            stiffness = unit**2 * network.spread(observer.errors.solve(slopes**2))[:, read]
            score = (alpha * own - x) / variance + (1 - t) * gradient
            change = diffusion * score - dt * drift * x + math.sqrt(diffusion) * noise(step)
            # Half implicit, so that precise observations cannot make the steps overshoot.
            x += change / np.maximum(diffusion * (1 / variance + (1 - t) * stiffness), 1)
        states[:, read] = centre + unit * x


def _layer_moments(ensemble: Ensemble, layout: Layout) -> tuple[Array, Array]:
    """The mean and the standard deviation of each layer, over all members and all but land."""
    bounds = [*layout.layer_starts, layout.state_size]
    table = np.zeros((len(ensemble.mine), len(layout.layer_starts), 2))
    for layer, (start, stop) in enumerate(pairwise(bounds)):
        wet = np.arange(start, stop)
        wet = wet if layout.active is None else wet[layout.active[wet]]
        if not len(wet):
            continue
        for state, row in zip(ensemble.states, table, strict=True):
            row[layer] = state[wet].mean(), state[wet].var()
    means, variances = ensemble.gather(table).T
    return means.mean(axis=1), np.sqrt(means.var(axis=1) + variances.mean(axis=1))
