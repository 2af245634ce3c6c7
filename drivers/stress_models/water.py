"""Shallow water on a ring. The wind `u` lies half a cell to the west of the other variables.

A step is forward–backward: the wind moves first, and the new wind moves the water.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcpf.geometry.grid import Grid
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import kernel


@dataclass(frozen=True)
class ShallowWater:
    """Rotating, in units that make gravity, the depth at rest and the spacing 1.

    ∂u/∂t = −u ∂u/∂x + f v − ∂h/∂x,  ∂v/∂t = −u ∂v/∂x − f u,  ∂h/∂t = −∂((1 + h) u)/∂x

    All three also diffuse and decay, so it needs model error to keep it moving.
    """

    size: int = 64
    coriolis: float = 0.15
    diffusion: float = 0.1
    decay: float = 0.01
    dt: float = 1.0
    substeps: int = 4

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.size, periodic=True, variables=("u", "v", "h"))

    def initial_state(self, rng: np.random.Generator) -> Array:
        """The four longest waves, with a standard deviation of 0.1."""
        phases = 2 * np.pi * np.outer(np.arange(1, 5), np.arange(self.size)) / self.size
        waves = np.vstack([np.cos(phases), np.sin(phases)])
        return np.ravel(0.05 * rng.standard_normal((3, len(waves))) @ waves)

    def step(self, states: Array, time: float) -> None:
        rates = self.coriolis, self.diffusion, self.decay
        _rotate(states, *rates, self.dt / self.substeps, self.substeps)


#: Metres, seconds and their products.
SPACING, SUBSTEP, GRAVITY, DEPTH = 500.0, 5.0, 10.0, 90.0
#: Above this level the geopotential drops to the next value, which draws in more water: a cloud.
CLOUD_LEVEL, CLOUD_GEOPOTENTIAL = 90.02, 899.77
#: Rain forms in proportion to the convergence, and falls out at a steady rate.
RAIN_YIELD, FALLOUT = 1 / 300, 2.5e-4
DIFFUSION, RAIN_DIFFUSION = 7500.0, 200.0
#: A gust is the slope of a Gaussian that is so many cells wide, and is cut off at four widths.
GUST_WIDTH = 3


@dataclass(frozen=True)
class Convection:
    """Clouds and rain `r` after Würsch and Craig (2014), with less diffusion and earlier rain.

    ∂u/∂t = −u ∂u/∂x − ∂(φ + g H r)/∂x,  ∂h/∂t = −∂(u h)/∂x,  ∂r/∂t = −u ∂r/∂x − α r − β ∂u/∂x

    The last term acts only where the wind converges and h is above `rain_level`. All three diffuse.
    Converging gusts start the clouds. They are random, but a model must be a function of its state,
    so the state's bits seed them.
    """

    size: int = 64
    rain_level: float = 90.1
    #: a gust's greatest speed, and the chance of one in a cell and a substep
    gust: float = 0.007
    gust_chance: float = 0.002
    dt: float = 300.0

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.size, periodic=True, variables=("u", "h", "r"))

    @cached_property
    def gust_shape(self) -> Array:
        x = np.arange(-4 * GUST_WIDTH, 4 * GUST_WIDTH + 1) / GUST_WIDTH
        return np.asarray(-self.gust * x * np.exp(0.5 - 0.5 * x**2))

    def initial_state(self, rng: np.random.Generator) -> Array:
        """Six hours after rest."""
        states = np.repeat([[0.0, DEPTH, 0.0]], self.size, axis=1)
        states[0, : self.size] = 1e-6 * rng.standard_normal(self.size)
        self._advance(states, 6 * 3600.0)
        return np.asarray(states[0])

    def step(self, states: Array, time: float) -> None:
        self._advance(states, self.dt)

    def _advance(self, states: Array, seconds: float) -> None:
        seeds = np.bitwise_xor.reduce(states.view(np.uint64), axis=1)
        gusts = self.gust_shape, self.gust_chance
        _convect(states, seeds, *gusts, self.rain_level, round(seconds / SUBSTEP))


@kernel
def _ring(values: Array, out: Array) -> None:
    """With a neighbour at each end, so that value n is at n + 1."""
    for n in range(len(values)):
        out[n + 1] = values[n]
    out[0], out[-1] = values[-1], values[0]


@kernel
def _rotate(states: Array, f: float, diffusion: float, decay: float, dt: float, steps: int) -> None:
    size = states.shape[1] // 3
    u, v, h = np.empty(size + 2), np.empty(size + 2), np.empty(size + 2)
    for row in range(len(states)):
        new_u, new_v, new_h = states[row, :size], states[row, size:-size], states[row, -size:]
        _ring(new_u, u)
        for _ in range(steps):
            _ring(new_v, v)
            _ring(new_h, h)
            for n in range(size):
                force = f * (v[n] + v[n + 1]) / 2 - (h[n + 1] - h[n])
                loss = decay * u[n + 1] - diffusion * (u[n] - 2 * u[n + 1] + u[n + 2])
                new_u[n] += dt * (force - u[n + 1] * (u[n + 2] - u[n]) / 2 - loss)
            _ring(new_u, u)
            for n in range(size):
                wind = (u[n + 1] + u[n + 2]) / 2
                loss = decay * v[n + 1] - diffusion * (v[n] - 2 * v[n + 1] + v[n + 2])
                new_v[n] -= dt * (wind * (f + (v[n + 2] - v[n]) / 2) + loss)
                east = u[n + 2] * (1 + (h[n + 1] + h[n + 2]) / 2)
                west = u[n + 1] * (1 + (h[n] + h[n + 1]) / 2)
                loss = decay * h[n + 1] - diffusion * (h[n] - 2 * h[n + 1] + h[n + 2])
                new_h[n] -= dt * (east - west + loss)


@kernel
def _convect(
    states: Array, seeds: np.ndarray, gust: Array, chance: float, rain_level: float, steps: int
) -> None:
    size, courant = states.shape[1] // 3, SUBSTEP / SPACING
    mixing, rain_mixing = DIFFUSION * courant / SPACING, RAIN_DIFFUSION * courant / SPACING
    u, h, r, p = np.empty(size + 2), np.empty(size + 2), np.empty(size + 2), np.empty(size + 2)
    for row in range(len(states)):
        new_u, new_h, new_r = states[row, :size], states[row, size:-size], states[row, -size:]
        bits = seeds[row]
        for _ in range(steps):
            # Knuth's linear congruential generator, whose upper bits give a number in [0, 1).
            bits = bits * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            drawn = np.float64(bits >> np.uint64(11)) * 0.5**53
            if drawn < chance * size:
                for k in range(len(gust)):
                    new_u[(int(drawn / chance) + k) % size] += gust[k]
            _ring(new_u, u)
            _ring(new_h, h)
            _ring(new_r, r)
            for n in range(size + 2):
                p[n] = CLOUD_GEOPOTENTIAL if h[n] > CLOUD_LEVEL else GRAVITY * h[n]
                p[n] += GRAVITY * DEPTH * r[n]
            for n in range(size):
                push = u[n + 1] * (u[n + 2] - u[n]) / 2 + p[n + 1] - p[n]
                new_u[n] += mixing * (u[n] - 2 * u[n + 1] + u[n + 2]) - courant * push
            _ring(new_u, u)
            for n in range(size):
                west, east = u[n + 1], u[n + 2]
                outflow = (east * (h[n + 1] + h[n + 2]) - west * (h[n] + h[n + 1])) / 2
                new_h[n] += mixing * (h[n] - 2 * h[n + 1] + h[n + 2]) - courant * outflow
                formed = RAIN_YIELD * max(west - east, 0.0) if h[n + 1] > rain_level else 0.0
                change = courant * (formed - (west + east) * (r[n + 2] - r[n]) / 4)
                change += rain_mixing * (r[n] - 2 * r[n + 1] + r[n + 2])
                new_r[n] = max(r[n + 1] * (1 - SUBSTEP * FALLOUT) + change, 0.0)
