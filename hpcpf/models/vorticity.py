"""The barotropic vorticity equation on the doubly periodic unit square.

Ades and van Leeuwen (2015), doi:10.1002/qj.2370, section 4.1, without dimensions:

    ∂q/∂t + u ∂q/∂x + v ∂q/∂y = 0,    u = −∂ψ/∂y,    v = ∂ψ/∂x,    ∇²ψ = q.    (17–20)

A step inverts q by FFT, traces each grid point back along that flow to second order, and
interpolates q there with bicubic polynomials, whose error is the only dissipation. The flow is held
fixed during the step, so that a state needs no history: the scheme is of second order in time for a
steady flow and of first order in the flow's own change.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcpf.errors import InputError
from hpcpf.models.advection import HALO, advect, wrap
from hpcpf.numerics.arrays import Array
from hpcpf.numerics.fft import real_fft
from hpcpf.numerics.grid import Grid
from hpcpf.options import option


@dataclass(frozen=True)
class Vorticity:
    """Two-dimensional turbulence."""

    size: int = option(256, "grid points along each edge; even", minimum=6)
    dt: float = option(0.04, "time step", above=0)

    def __post_init__(self) -> None:
        if self.size % 2:
            raise InputError(f"model.size must be even, not {self.size}. Try {self.size + 1}.")

    @cached_property
    def grid(self) -> Grid:
        return Grid((self.size, self.size), ("y", "x"), (True, True), ("vorticity",))

    def initial_state(self, rng: np.random.Generator) -> Array:
        """Waves of random phase with wavenumbers 2 to 6, strongest at 4; the mean square is 1.

        A seed gives the same field at every size that resolves it.
        """
        k = np.arange(-6, 7)
        wavenumber = np.hypot(k[:, None], k)
        resolved = np.maximum(abs(k[:, None]), abs(k)) < self.size // 2
        amplitude = np.exp(-0.5 * (wavenumber - 4) ** 2) * (abs(wavenumber - 4) <= 2) * resolved
        waves = amplitude * np.exp(2j * np.pi * rng.random(amplitude.shape))
        spectrum = np.zeros((self.size, self.size), complex)
        np.add.at(spectrum, np.ix_(k % self.size, k % self.size), waves)
        field = np.fft.ifft2(spectrum).real.ravel()
        return field / np.sqrt(np.mean(field**2))

    def step(self, states: Array, time: float) -> None:
        fft = real_fft(self.size, self.size)
        vorticity, stream = self._padded
        for field in states.reshape(-1, self.size, self.size):
            wrap(field, vorticity)
            fft.field[:] = field
            fft.forward()
            fft.parts *= self._inversion
            fft.inverse()
            wrap(fft.field, stream)
            advect(vorticity, stream, field)

    @cached_property
    def _padded(self) -> Array:
        return np.empty((2, self.size + 2 * HALO, self.size + 2 * HALO))

    @cached_property
    def _inversion(self) -> Array:
        """From q's spectrum to that of ψ in grid points² per step.

        The change of units, size² dt, cancels the 1/size² that the inverse FFT leaves out.
        """
        ky = np.fft.fftfreq(self.size, 1 / self.size)[:, None]
        kx = np.fft.rfftfreq(self.size, 1 / self.size)
        squared = (2 * np.pi) ** 2 * (kx**2 + ky**2)
        squared[0, 0] = np.inf
        return np.repeat(-self.dt / squared, 2, axis=1)
