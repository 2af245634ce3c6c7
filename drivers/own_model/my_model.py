"""A model of one's own: the complex Ginzburg–Landau equation on a ring, in its chaotic regime.

∂A/∂t = A + (1 + i b) ∂²A/∂x² − (1 + i c) |A|² A
"""

from dataclasses import dataclass

import numpy as np

import hpcpf


@dataclass
class GinzburgLandau:
    size: int = hpcpf.option(128, "grid points", minimum=8)
    b: float = 2.0
    c: float = -1.0
    dt: float = 0.1

    @property
    def grid(self) -> hpcpf.Grid:
        return hpcpf.Grid(self.size, periodic=True, variables=["real", "imaginary"])

    def initial_state(self, rng: np.random.Generator) -> np.ndarray:
        states = 0.1 * rng.standard_normal((1, 2 * self.size))
        for _ in range(500):
            states = self.step(states, 0.0)
        return states[0]

    def step(self, states: np.ndarray, time: float) -> np.ndarray:
        """Each row is a particle. Both halves of the equation are solved exactly, in turn."""
        real, imaginary = self.grid.fields(states).values()
        k = 2 * np.pi * np.fft.fftfreq(self.size)
        growth = np.exp((1 - (1 + 1j * self.b) * k**2) * self.dt)
        a = np.fft.ifft(growth * np.fft.fft(real + 1j * imaginary))
        a *= (1 + 2 * self.dt * abs(a) ** 2) ** (-(1 + 1j * self.c) / 2)
        return np.hstack([a.real, a.imag])
