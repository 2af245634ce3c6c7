"""Lorenz's two chaotic systems, stepped by the classical Runge–Kutta method."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcpf.geometry.grid import Grid
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import inline, kernel
from hpcpf.kernels.elementary import add_multiple
from hpcpf.options import option

#: Steps from a random state to the attractor.
SPIN_UP = 1000
#: For each Runge–Kutta stage, the weight of its slope, and where the next stage is evaluated.
STAGES = ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0))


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

    def tangent(self, states: Array, vectors: Array, time: float) -> Array:
        return _linear_96(states, vectors, self.forcing, self.dt, False)

    def adjoint(self, states: Array, vectors: Array, time: float) -> Array:
        return _linear_96(states, vectors, self.forcing, self.dt, True)


@dataclass(frozen=True)
class Lorenz63:
    """Convection: dx/dt = σ (y − x), dy/dt = x (ρ − z) − y, dz/dt = x y − β z."""

    sigma: float = option(10.0, "the Prandtl number σ")
    rho: float = option(28.0, "the scaled Rayleigh number ρ")
    beta: float = option(8 / 3, "the geometric factor β")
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

    def tangent(self, states: Array, vectors: Array, time: float) -> Array:
        return np.asarray((self._jacobians(states) * vectors[:, None]).sum(axis=2))

    def adjoint(self, states: Array, vectors: Array, time: float) -> Array:
        return np.asarray((self._jacobians(states) * vectors[..., None]).sum(axis=1))

    def _jacobians(self, states: Array) -> Array:
        """The step is a polynomial, so an imaginary displacement gives its derivative exactly."""
        probes = (states[:, None] + 1e-30j * np.eye(3)).reshape(-1, 3)
        _step_63(probes, (self.sigma, self.rho, self.beta), self.dt, 1)
        return np.asarray(1e30 * probes.imag.reshape(-1, 3, 3).mT)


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
            for weight, ahead in STAGES:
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


@inline
def _wrap(padded: Array) -> None:
    padded[0], padded[1], padded[-2], padded[-1] = padded[-4], padded[-3], padded[2], padded[3]


@inline
def _stage_states(x: Array, forcing: float, dt: float, stages: Array) -> None:
    """Where the four slopes are taken, with a halo of two."""
    for k in range(4):
        new, u, ahead = stages[k], stages[k - 1], STAGES[k - 1][1] * dt
        for j in range(x.size):
            new[j + 2] = (
                x[j] + ahead * ((u[j + 3] - u[j]) * u[j + 1] - u[j + 2] + forcing) if k else x[j]
            )
        _wrap(new)


@kernel
def _linear_96(states: Array, vectors: Array, forcing: float, dt: float, transposed: bool) -> Array:
    """The tangent runs through the stages, and the adjoint back."""
    n = vectors.shape[1]
    out, stages, v, slope = vectors.copy(), np.zeros((4, n + 4)), np.empty(n + 4), np.empty(n)
    for row in range(len(vectors)):
        if row < len(states):
            _stage_states(states[row], forcing, dt, stages)
        start, end = vectors[row], out[row]
        slope[:] = 0.0
        for turn in range(4):
            k = 3 - turn if transposed else turn
            u, weight = stages[k], STAGES[k][0] * dt
            own, ahead = (weight, STAGES[k][1] * dt) if transposed else (1.0, STAGES[k - 1][1] * dt)
            for j in range(n):
                v[j + 2] = own * start[j] + ahead * slope[j]
            _wrap(v)
            if transposed:
                for j in range(n):
                    advection = (
                        v[j + 1] * u[j] - v[j + 4] * u[j + 3] + v[j + 3] * (u[j + 4] - u[j + 1])
                    )
                    slope[j] = advection - v[j + 2]
            else:
                for j in range(n):
                    slope[j] = (
                        (v[j + 3] - v[j]) * u[j + 1] + (u[j + 3] - u[j]) * v[j + 1] - v[j + 2]
                    )
            add_multiple(end, 1.0 if transposed else weight, slope)
    return out


@kernel
def _step_63(states: Array, constants: tuple[float, float, float], dt: float, steps: int) -> None:
    sigma, rho, beta = constants
    for state in states:
        for _ in range(steps):
            x, y, z = x0, y0, z0 = state[0], state[1], state[2]
            for weight, ahead in STAGES:
                dx, dy, dz = sigma * (y - x), x * (rho - z) - y, x * y - beta * z
                state[0] += weight * dt * dx
                state[1] += weight * dt * dy
                state[2] += weight * dt * dz
                x, y, z = x0 + ahead * dt * dx, y0 + ahead * dt * dy, z0 + ahead * dt * dz
