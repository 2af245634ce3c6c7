"""Surface quasi-geostrophic turbulence: Tulloch and Smith (2009), doi:10.1175/2008JAS2921.1.

Temperature θ = q f 300 K / g is carried on two doubly periodic surfaces, 0 below and 1 above. For
the wavenumber k and μ = k N H / f,

    ψ₀ = (H/μ) (q₁/sinh μ − q₀/tanh μ),    ψ₁ = (H/μ) (q₁/tanh μ − q₀/sinh μ),
    ∂q/∂t = −c (ψₓ q_y − ψ_y qₓ) + (q_eq − q) / τ,

where q_eq holds a jet. A step is the classical Runge–Kutta method, with products formed on a grid
half as fine again, and then a hyperdiffusion of order 8.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from hpcpf.errors import InputError
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.levels import Levels
from hpcpf.geometry.points import Rectangle
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import kernel
from hpcpf.models.lorenz import STAGES
from hpcpf.numerics.fft import TruncatedFFT
from hpcpf.options import option

DAY = 86_400.0
#: L and H in metres, f and N per second, U in metres per second, and τ in seconds
WIDTH, HEIGHT, CORIOLIS, BUOYANCY, JET, RELAXATION = 2e7, 1e4, 1e-4, 0.01, 30.0, 10 * DAY
#: θ over q
KELVIN = CORIOLIS * 300 / 9.8


@dataclass(frozen=True)
class SQG:
    """Surface quasi-geostrophic turbulence on two surfaces, 20,000 km wide."""

    size: int = option(64, "grid points along each edge; a multiple of 4", minimum=8)
    dt: float = option(1200.0, "time step in seconds", above=0)
    advection_factor: float = option(
        2.25, "factor on the advection term; the textbook has 1, and the sqgturb code 2.25", above=0
    )
    spin_up: float = option(
        100.0, "days of spin-up from noise to a first state", minimum=0, maximum=1e4
    )

    def __post_init__(self) -> None:
        if self.size % 4:
            raise InputError(f"model.size must be a multiple of 4, not {self.size}.")

    @cached_property
    def grid(self) -> Layout:
        points = Rectangle(Grid((self.size, self.size), ("y", "x"), True))
        sizes, axes = {"level": 2, "y": self.size, "x": self.size}, {"level": np.arange(2.0)}
        return Layout([Field("theta", points, sizes, axes, Levels("level"), units="K")])

    def initial_state(self, rng: np.random.Generator) -> Array:
        state = 0.3 * rng.standard_normal((2, self.size, self.size))
        state -= state.mean(axis=(1, 2), keepdims=True)
        stepper = _stepper(self.size, min(self.dt, 1200 * 64 / self.size), self.advection_factor)
        stepper.take(state)
        stepper.advance(round(self.spin_up * DAY / stepper.dt))
        return stepper.state()

    def step(self, states: Array, time: float) -> None:
        self.leap(states, 1)

    def leap(self, states: Array, steps: int) -> Array:
        """The spectrum lasts between steps. Its shortest wave in y has a phase that grids lack."""
        stepper = _stepper(self.size, self.dt, self.advection_factor)
        before = np.empty_like(states)
        for state, earlier in zip(states, before, strict=True):
            stepper.take(state)
            stepper.advance(steps - 1)
            earlier[:] = stepper.state()
            stepper.advance(1)
            state[:] = stepper.state()
        return before


class _Stepper:
    """Works with the unnormalised spectrum of θ, whose axes are level, k_y and kₓ."""

    def __init__(self, size: int, dt: float, factor: float) -> None:
        self.dt, fine, kept = dt, 3 * size // 2, size // 2 + 1
        self.own = TruncatedFFT(2, size, kept)
        self.slopes, self.product = TruncatedFFT(8, fine, kept), TruncatedFFT(2, fine, kept)
        unit = 2 * np.pi / WIDTH
        self.ky = unit * np.fft.ifftshift(np.arange(size) - size // 2).astype(np.float64)
        self.kx = unit * np.arange(kept, dtype=np.float64)
        k = np.hypot(self.ky[:, None], self.kx)
        mu = np.where(k > 0, k, unit) * BUOYANCY * HEIGHT / CORIOLIS
        # ψ also takes c, the change from q to θ, and what the three transforms leave out.
        scale = (k > 0) * (HEIGHT / mu) * factor / (KELVIN * size**2 * fine**2)
        self.inversion = np.array([scale / np.tanh(mu), scale / np.sinh(np.minimum(mu, 700))])
        self.damping = np.exp(-dt / DAY * (k / (unit * size / 2)) ** 8)
        m = unit * BUOYANCY * HEIGHT / CORIOLIS
        jet = -JET * m / (2 * unit * HEIGHT * np.tanh(m / 2))
        self.equilibrium = np.zeros((size, kept))
        self.equilibrium[[1, -1], 0] = KELVIN * jet * size**2 / 2

    def take(self, state: Array) -> None:
        self.own.fields.flat = state
        self.own.forward()

    def state(self) -> Array:
        self.own.inverse()
        return np.asarray(self.own.fields.ravel() / self.own.fields[0].size)

    def advance(self, steps: int) -> None:
        end = self.own.spectra
        for _ in range(steps):
            start, stage = end.copy(), end.copy()
            for weight, ahead in STAGES:
                _gradients(stage, self.inversion, self.ky, self.kx, self.slopes.spectra)
                self.slopes.inverse()
                _jacobian(self.slopes.fields, self.product.fields)
                self.product.forward()
                times = weight * self.dt, ahead * self.dt
                _stage(self.product.spectra, self.equilibrium, times, start, stage, end)
            end *= self.damping


_stepper = lru_cache(maxsize=2)(_Stepper)


@kernel
def _gradients(theta: Array, inversion: Array, ky: Array, kx: Array, out: Array) -> None:
    """The spectra of ψₓ, ψ_y, θₓ and θ_y for each level, on the finer grid."""
    size, fine = theta.shape[1], out.shape[1]
    out[:, size // 2 : fine - size // 2] = 0.0
    for j in range(size):
        row = j if j < size // 2 else j + fine - size
        for i in range(len(kx)):
            below, above = theta[0, j, i], theta[1, j, i]
            own, other = inversion[0, j, i], inversion[1, j, i]
            for level in range(2):
                q = above if level else below
                psi = own * above - other * below if level else other * above - own * below
                q, psi = complex(-q.imag, q.real), complex(-psi.imag, psi.real)
                out[4 * level, row, i], out[4 * level + 1, row, i] = kx[i] * psi, ky[j] * psi
                out[4 * level + 2, row, i], out[4 * level + 3, row, i] = kx[i] * q, ky[j] * q


@kernel
def _jacobian(slopes: Array, out: Array) -> None:
    flat, target = slopes.reshape(8, -1), out.reshape(2, -1)
    for level in range(2):
        a, b, c, d = flat[4 * level], flat[4 * level + 1], flat[4 * level + 2], flat[4 * level + 3]
        for i in range(a.size):
            target[level, i] = a[i] * d[i] - b[i] * c[i]


@kernel
def _stage(
    jacobian: Array,
    equilibrium: Array,
    times: tuple[float, float],
    start: Array,
    stage: Array,
    end: Array,
) -> None:
    size, fine = stage.shape[1], jacobian.shape[1]
    for level in range(2):
        for j in range(size):
            row = j if j < size // 2 else j + fine - size
            for i in range(stage.shape[2]):
                slope = (equilibrium[j, i] - stage[level, j, i]) * (1.0 / RELAXATION)
                if i < size // 2:
                    slope -= jacobian[level, row, i]
                end[level, j, i] += times[0] * slope
                stage[level, j, i] = start[level, j, i] + times[1] * slope
