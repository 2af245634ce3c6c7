"""Relatives of Lorenz-96, stepped by the classical Runge–Kutta method."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.levels import HEIGHT, Levels
from hpcpf.geometry.points import Rectangle
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import kernel

#: Model time from noise to the attractor: ten times the dissipation's time scale.
SPIN_UP = 10.0


class RungeKutta:
    dt: float

    def slope(self, states: Array) -> Array:
        raise NotImplementedError

    def step(self, states: Array, time: float) -> None:
        first = self.slope(states)
        second = self.slope(states + self.dt / 2 * first)
        third = self.slope(states + self.dt / 2 * second)
        fourth = self.slope(states + self.dt * third)
        states += self.dt / 6 * (first + 2 * (second + third) + fourth)

    def spun_up(self, state: Array) -> Array:
        for _ in range(round(SPIN_UP / self.dt)):
            self.step(state[None], 0.0)
        return state


@dataclass(frozen=True)
class Lorenz2005(RungeKutta):
    """Model II of Lorenz (2005), whose waves are smooth: dX/dt = [X, X] − X + F.

    With W the running mean of X over K = `width` points, [X, X]ₙ is −Wₙ₋₂ₖ Wₙ₋ₖ plus the running
    mean of Wₙ₋ₖ Xₙ₊ₖ. A width of 1 gives Lorenz-96.
    """

    size: int = 120
    width: int = 4
    forcing: float = 15.0
    dt: float = 0.025

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.size, periodic=True)

    def initial_state(self, rng: np.random.Generator) -> Array:
        return self.spun_up(3 * rng.standard_normal(self.size))

    def slope(self, states: Array) -> Array:
        return _smooth_slope(states, self.width, self.forcing)


@dataclass(frozen=True)
class TwoScale(RungeKutta):
    """Lorenz's (1996) slow X, each of which drives `fast` small Y. A state has all X, then all Y.

    dXₖ/dt = Xₖ₋₁ (Xₖ₊₁ − Xₖ₋₂) − Xₖ + F − (h c/b) ΣY
    dYⱼ/dt = c b Yⱼ₊₁ (Yⱼ₋₁ − Yⱼ₊₂) − c Yⱼ + (h c/b) X
    """

    size: int = 36
    fast: int = 10
    forcing: float = 10.0
    h: float = 1.0
    b: float = 10.0
    c: float = 10.0
    dt: float = 0.005

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.size * (1 + self.fast))

    def initial_state(self, rng: np.random.Generator) -> Array:
        scales = np.repeat([3, 1 / self.b], [self.size, self.size * self.fast])
        return self.spun_up(scales * rng.standard_normal(len(scales)))

    def slope(self, states: Array) -> Array:
        return _two_scale_slope(states, self.size, self.forcing, self.h, self.b, self.c)


@dataclass(frozen=True)
class Closed(RungeKutta):
    """The X of `TwoScale` alone, with a drag in place of the Y.

    The default is the least-squares line through the origin, which a test fits again.
    """

    size: int = 36
    forcing: float = 10.0
    drag: float = 0.35
    dt: float = 0.05

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.size, periodic=True)

    def initial_state(self, rng: np.random.Generator) -> Array:
        return self.spun_up(3 * rng.standard_normal(self.size))

    def slope(self, states: Array) -> Array:
        return _layered_slope(states, np.array([self.forcing]), 0.0) - self.drag * states


@dataclass(frozen=True)
class Layers(RungeKutta):
    """The multilayer Lorenz-96 of Farchi and Bocquet (2019), on levels a kilometre apart.

    Each ring is drawn towards those above and below at the rate `coupling`. The forcing falls
    linearly from the bottom to the top.
    """

    size: int = 20
    levels: int = 6
    coupling: float = 1.0
    bottom: float = 8.0
    top: float = 4.0
    dt: float = 0.05

    @cached_property
    def grid(self) -> Layout:
        heights: Array = 1000 * np.arange(1, self.levels + 1, dtype=np.float64)
        ring = Grid(self.size, periodic=True)
        levels = Levels("z", {HEIGHT: heights[:, None]})
        sizes = {"z": self.levels, "x": self.size}
        return Layout([Field("u", Rectangle(ring), sizes, {"z": heights}, levels)])

    @cached_property
    def forcings(self) -> Array:
        return np.linspace(self.bottom, self.top, self.levels)

    def initial_state(self, rng: np.random.Generator) -> Array:
        return self.spun_up(3 * rng.standard_normal(self.levels * self.size))

    def slope(self, states: Array) -> Array:
        return _layered_slope(states, self.forcings, self.coupling)


@kernel
def _running_mean(values: Array, width: int, out: Array) -> None:
    """Round a ring. An even width has one more point, and half weights at both ends."""
    size, half = len(values), width // 2
    ends = 0.0 if width % 2 else 0.5
    total = 0.0
    for n in range(-half, half + 1):
        total += values[n]
    for n in range(size):
        out[n] = (total - ends * (values[n - half] + values[n + half - size])) / width
        total += values[n + half + 1 - size] - values[n - half]


@kernel
def _smooth_slope(states: Array, width: int, forcing: float) -> Array:
    size, slopes = states.shape[1], np.empty_like(states)
    mean, product = np.empty(size), np.empty(size)
    for row in range(len(states)):
        x, slope = states[row], slopes[row]
        _running_mean(x, width, mean)
        for n in range(size):
            product[n] = mean[n - width] * x[n + width - size]
        _running_mean(product, width, slope)
        for n in range(size):
            slope[n] += forcing - x[n] - mean[n - 2 * width] * mean[n - width]
    return slopes


@kernel
def _two_scale_slope(
    states: Array, size: int, forcing: float, h: float, b: float, c: float
) -> Array:
    slopes, count = np.empty_like(states), states.shape[1] - size
    fast, coupling = count // size, h * c / b
    for row in range(len(states)):
        x, y = states[row, :size], states[row, size:]
        for k in range(size):
            slopes[row, k] = x[k - 1] * (x[k + 1 - size] - x[k - 2]) - x[k] + forcing
            for j in range(k * fast, (k + 1) * fast):
                slopes[row, k] -= coupling * y[j]
                advection = b * y[j + 1 - count] * (y[j - 1] - y[j + 2 - count])
                slopes[row, size + j] = c * (advection - y[j]) + coupling * x[k]
    return slopes


@kernel
def _layered_slope(states: Array, forcings: Array, coupling: float) -> Array:
    slopes, levels = np.empty_like(states), len(forcings)
    size = states.shape[1] // levels
    for row in range(len(states)):
        for z in range(levels):
            x = states[row, z * size : (z + 1) * size]
            below, above = max(z - 1, 0) * size, min(z + 1, levels - 1) * size
            for n in range(size):
                pull = states[row, below + n] + states[row, above + n] - 2 * x[n]
                own = x[n - 1] * (x[n + 1 - size] - x[n - 2]) - x[n] + forcings[z]
                slopes[row, z * size + n] = own + coupling * pull
    return slopes
