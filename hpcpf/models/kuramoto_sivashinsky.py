"""The Kuramoto–Sivashinsky equation, ∂u/∂t = −u ∂u/∂x − ∂²u/∂x² − ∂⁴u/∂x⁴, on a periodic line.

A step is the exponential Runge–Kutta method of Kassam and Trefethen (2005),
doi:10.1137/S1064827502410633, on the spectrum.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcpf.geometry.grid import Grid
from hpcpf.kernels.arrays import Array
from hpcpf.options import option

#: Model time from noise to the attractor.
SPIN_UP = 300


@dataclass(frozen=True)
class KuramotoSivashinsky:
    """A flame front's chaotic cells."""

    size: int = option(128, "grid points", minimum=8)
    length: float = option(32 * math.pi, "length of the line", above=0)
    dt: float = option(0.5, "time step", above=0)

    @cached_property
    def grid(self) -> Grid:
        return Grid((self.size,), ("x",), (True,), ("u",))

    def initial_state(self, rng: np.random.Generator) -> Array:
        states = 0.3 * rng.standard_normal((1, self.size))
        states -= states.mean()  # which the equation conserves
        spinner = KuramotoSivashinsky(self.size, self.length, 0.25)
        for _ in range(4 * SPIN_UP):
            spinner.step(states, 0.0)
        return states[0]

    def step(self, states: Array, time: float) -> None:
        whole, half, midway, first, middle, last, slope = self._factors

        def advection(spectra: np.ndarray) -> np.ndarray:
            return np.asarray(slope * np.fft.rfft(np.fft.irfft(spectra, self.size) ** 2))

        v, at_v = np.fft.rfft(states), slope * np.fft.rfft(states**2)
        at_a = advection(a := half * v + midway * at_v)
        at_b = advection(half * v + midway * at_a)
        at_c = advection(half * a + midway * (2 * at_b - at_v))
        v = whole * v + first * at_v + 2 * middle * (at_a + at_b) + last * at_c
        states[:] = np.fft.irfft(v, self.size)

    @cached_property
    def _factors(self) -> tuple[Array, ...]:
        """Means over a circle round each growth rate avoid the cancellation near zero."""
        k = 2 * np.pi / self.length * np.arange(self.size // 2 + 1)
        growth = self.dt * (k**2 - k**4)
        z = growth[:, None] + np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)
        e = np.exp(z)
        weights = (
            (np.exp(z / 2) - 1) / z,
            (-4 - z + e * (4 - 3 * z + z * z)) / z**3,
            (2 + z + e * (z - 2)) / z**3,
            (-4 - 3 * z - z * z + e * (4 - z)) / z**3,
        )
        means = (self.dt * each.mean(axis=1).real for each in weights)
        slope = -0.5j * k * (2 * np.arange(len(k)) < self.size)
        return np.exp(growth), np.exp(growth / 2), *means, slope
