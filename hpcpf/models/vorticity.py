"""The barotropic vorticity equation on the doubly periodic unit square.

Ades and van Leeuwen (2015), doi:10.1002/qj.2370, section 4.1, without dimensions:

    ∂q/∂t + u ∂q/∂x + v ∂q/∂y = 0,    u = −∂ψ/∂y,    v = ∂ψ/∂x,    ∇²ψ = q.    (17–20)

A step inverts q by FFT, traces each grid point back along that flow to second order, and
interpolates q there with bicubic polynomials, whose error is the only dissipation. The flow is held
fixed during the step, so that a state needs no history: the scheme is of second order in time for a
steady flow and of first order in the flow's own change, and it slowly creates energy.

With `time_order = 2` the flow is that of the step's middle, which half a step of the same scheme
predicts. That midpoint rule is of second order, and costs twice as much.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from hpcpf.errors import InputError
from hpcpf.geometry.grid import Grid
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.threads import bands, spread
from hpcpf.models.advection import advect
from hpcpf.numerics.fft import real_fft
from hpcpf.numerics.padding import fill_halo, stack_height, with_halo, wrap
from hpcpf.numerics.strips import strips, suits
from hpcpf.options import option


@dataclass(frozen=True)
class Vorticity:
    """Two-dimensional turbulence."""

    size: int = option(256, "grid points along each edge; even", minimum=6)
    dt: float = option(0.04, "time step", above=0)
    precision: str = option(
        "float64",
        "of the forecast; analyses, weights, sums and files are always float64",
        choices=("float64", "float32"),
    )
    time_order: int = option(
        1, "1 advects with the flow at a step's start, 2 at its middle", minimum=1, maximum=2
    )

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
        """Works in the precision of `states`."""
        stepper = _stepper(self.size, self.dt, states.dtype, self.time_order)
        fields = states.reshape(-1, self.size, self.size)
        height = stack_height(self.size) if fields.flags.c_contiguous else 1
        for first in range(0, len(fields), height):
            stepper.step(fields[first : first + height])


class _Stepper:
    """The work arrays of a step, which goes through a stack of fields band by band."""

    def __init__(self, size: int, dt: float, precision: np.dtype, order: int) -> None:
        self.size, self.bands = size, bands(size, size)
        self.vorticity = with_halo(size, precision)
        self.halfway = with_halo(size, precision) if order == 2 else None
        # From q's spectrum to that of ψ in grid points² per step. The change of units, size² dt,
        # cancels the 1/size² that the inverse FFT leaves out.
        k = np.fft.fftfreq(size, 1 / size)
        squared = (2 * np.pi) ** 2 * (k[: size // 2 + 1] ** 2 + k[:, None] ** 2)
        squared[0, 0] = np.inf
        self.strips = strips(size, precision) if suits(size, size) else None
        if self.strips:
            self.stream, self.multiplier = self.strips.work, self.strips.multiplier(-dt / squared)
        else:
            self.stream = with_halo(size, precision)
            self.inversion = (-dt / squared).astype(precision)

    def step(self, fields: Array) -> None:
        self._find_flow(fields, self.vorticity)
        if self.halfway is not None:
            self.stream[: len(fields)] *= 0.5
            self._advect(fields)
            self._find_flow(fields, self.halfway)
        self._advect(fields)

    def _find_flow(self, fields: Array, padded: Array) -> None:
        """Copy `fields` into `padded`, and make `stream` their stream functions."""
        spread(lambda b: wrap(fields, padded, b.start, b.stop), self.bands)
        if self.strips:
            self.strips.multiply(padded[: len(fields)], self.multiplier)
            fill_halo(self.stream, len(fields))
        else:
            for k, field in enumerate(fields):
                self._invert(field, self.stream[k : k + 1])

    def _advect(self, out: Array) -> None:
        """Carry the vorticity of the step's start along `stream`."""
        spread(lambda b: advect(self.vorticity, self.stream, out, b.start, b.stop), self.bands)

    def _invert(self, field: Array, stream: Array) -> None:
        fft = real_fft(self.size, self.size, field.dtype)
        fft.field[:] = field
        fft.forward()
        fft.spectrum *= self.inversion
        fft.inverse()
        spread(lambda b: wrap(fft.field[None], stream, b.start, b.stop), self.bands)


_stepper = lru_cache(maxsize=2)(_Stepper)
