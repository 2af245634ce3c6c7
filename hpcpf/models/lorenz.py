"""Lorenz's two chaotic systems, stepped by the classical Runge–Kutta method."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcpf.numerics.arrays import Array
from hpcpf.numerics.compiled import inline, kernel
from hpcpf.numerics.grid import Grid
from hpcpf.options import option

#: Steps from a random state to the attractor.
SPIN_UP = 1000


@dataclass(frozen=True)
class Lorenz96:
    """Waves round a circle of latitude: duⱼ/dt = (uⱼ₊₁ − uⱼ₋₂) uⱼ₋₁ − uⱼ + F."""

    size: int = option(40, "number of variables", minimum=4)
    forcing: float = option(8.0, "the forcing F")
    dt: float = option(0.05, "time step", above=0)

    @cached_property
    def grid(self) -> Grid:
        return Grid((self.size,), ("x",), (True,), ("u",))

    def initial_state(self, rng: np.random.Generator) -> Array:
        states = self.forcing + rng.standard_normal((1, self.size))
        _step_96(states, self.forcing, 0.02, SPIN_UP)
        return states[0]

    def step(self, states: Array, time: float) -> None:
        _step_96(states, self.forcing, self.dt, 1)


@dataclass(frozen=True)
class Lorenz63:
    """Convection: dx/dt = σ (y − x), dy/dt = x (ρ − z) − y, dz/dt = x y − β z."""

    sigma: float = option(10.0, "σ")
    rho: float = option(28.0, "ρ")
    beta: float = option(8 / 3, "β")
    dt: float = option(0.01, "time step", above=0)

    @cached_property
    def grid(self) -> Grid:
        return Grid((3,), ("x",), (False,), ("u",))

    def initial_state(self, rng: np.random.Generator) -> Array:
        states = 5 * rng.standard_normal((1, 3)) + [0, 0, self.rho]
        _step_63(states, (self.sigma, self.rho, self.beta), 0.01, 3 * SPIN_UP)
        return np.asarray(states[0])

    def step(self, states: Array, time: float) -> None:
        _step_63(states, (self.sigma, self.rho, self.beta), self.dt, 1)


#: For each Runge–Kutta stage, the weight of its slope, and where the next stage is evaluated.
_STAGES = ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0))


@kernel
def _step_96(states: Array, forcing: float, dt: float, steps: int) -> None:
    """A few particles lie end to end, each with its halo, so that one long loop serves them all."""
    count, n = states.shape
    width = n + 3
    group = max(1, min(count, 512 // width))
    start, end = np.zeros(group * width), np.zeros(group * width)
    stage, following = np.zeros(group * width), np.zeros(group * width)
    for first in range(0, count, group):
        some = states[first : first + group]
        for p in range(len(some)):
            source, target = some[p], end[p * width + 2 :]
            for j in range(n):
                target[j] = source[j]
        for _ in range(steps):
            for j in range(end.size):
                start[j] = stage[j] = end[j]
            for weight, ahead in _STAGES:
                for at in range(0, stage.size, width):
                    stage[at], stage[at + 1] = stage[at + n], stage[at + n + 1]
                    stage[at + n + 2] = stage[at + 2]
                _stage_96(stage, start, forcing, weight * dt, ahead * dt, end, following)
                stage, following = following, stage
        for p in range(len(some)):
            source, target = end[p * width + 2 :], some[p]
            for j in range(n):
                target[j] = source[j]


@inline
def _stage_96(
    u: Array, start: Array, forcing: float, weight: float, ahead: float, end: Array, out: Array
) -> None:
    for j in range(u.size - 3):
        slope = (u[j + 3] - u[j]) * u[j + 1] - u[j + 2] + forcing
        end[j + 2] += weight * slope
        out[j + 2] = start[j + 2] + ahead * slope


@kernel
def _step_63(states: Array, constants: tuple[float, float, float], dt: float, steps: int) -> None:
    sigma, rho, beta = constants
    for state in states:
        for _ in range(steps):
            x, y, z = x0, y0, z0 = state[0], state[1], state[2]
            for weight, ahead in _STAGES:
                dx, dy, dz = sigma * (y - x), x * (rho - z) - y, x * y - beta * z
                state[0] += weight * dt * dx
                state[1] += weight * dt * dy
                state[2] += weight * dt * dz
                x, y, z = x0 + ahead * dt * dx, y0 + ahead * dt * dy, z0 + ahead * dt * dz
