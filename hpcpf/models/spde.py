"""The linear stochastic equation of Robinson et al. (2018), section 3, on a circle of length 2π:

    du/dt = (−b − c d/dx + ν d²/dx²) u + F.    (11)

Mode k decays at the rate θ = b + i k c + ν k² and is forced with the variance 1/(1 + |k|), so a
step is exact (Eq. 14). The state is the real part of the paper's complex field.

The paper's figures do not follow from these equations. They do if mode 0, the mean over the circle,
is left unforced and the other modes get 1.6 times the variance.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from hpcpf.geometry.grid import Grid
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.covariance import StationaryCovariance
from hpcpf.numerics.fft import real_fft
from hpcpf.options import option


@dataclass(frozen=True)
class LinearSPDE:
    """Damped, advected and diffused waves, with random forcing of their own."""

    linear: ClassVar[bool] = True

    size: int = option(2048, "grid points", minimum=2, maximum=2**26)
    dt: float = option(0.04, "time step", above=0)
    damping: float = option(1.0, "b", above=0)
    speed: float = option(2 * np.pi, "c")
    viscosity: float = option(1 / 9, "ν", minimum=0)
    forcing_variance: float = option(
        1.0, "factor on the variance of the forcing", minimum=1e-100, maximum=1e100
    )
    force_mean: bool = option(True, "whether the mean over the circle is forced too")

    @cached_property
    def grid(self) -> Grid:
        x = np.arange(self.size) * (2 * np.pi / self.size)
        return Grid(self.size, ("x",), True, coordinates={"x": x})

    @cached_property
    def noise(self) -> StationaryCovariance:
        return self._forced_for(self.dt)

    @cached_property
    def climate(self) -> StationaryCovariance:
        return self._forced_for(np.inf)

    def initial_state(self, rng: np.random.Generator) -> Array:
        return self.climate.root(rng.standard_normal((1, self.size)))[0]

    def step(self, states: Array, time: float) -> None:
        fft = real_fft(1, self.size)
        for state in states:
            fft.field[0] = state
            fft.forward()
            fft.spectrum *= self._decay
            fft.inverse()
            state[:] = fft.field[0]

    @cached_property
    def _decay(self) -> np.ndarray:
        k = np.arange(self.size // 2 + 1)
        speed = np.where(2 * k == self.size, 0.0, self.speed)  # the shortest wave has no phase
        return (
            np.exp(-(self.damping + 1j * k * speed + self.viscosity * k**2) * self.dt) / self.size
        )

    def _forced_for(self, duration: float) -> StationaryCovariance:
        k = abs(np.fft.fftfreq(self.size, 1 / self.size))
        rate = self.damping + self.viscosity * k**2
        variances = -np.expm1(-2 * rate * duration) / (2 * rate * (1 + k))
        variances *= self.forcing_variance * ((k > 0) | self.force_mean)
        return StationaryCovariance(self.grid, 0.5 * np.fft.fft(variances).real)
