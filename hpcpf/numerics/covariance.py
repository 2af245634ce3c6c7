"""Covariances Q = L Lᵀ, known by the action of the square matrix L on rows of white noise."""

import math
from abc import ABC, abstractmethod

import numpy as np

from hpcpf.numerics.arrays import Array
from hpcpf.numerics.compiled import kernel
from hpcpf.numerics.fft import real_fft
from hpcpf.numerics.grid import Grid


class Covariance(ABC):
    """Each method takes a batch, one vector a row. No weight needs Q⁻¹, so Q may be singular."""

    #: the diagonal of Q
    variance: float

    @abstractmethod
    def add_root(self, white: Array, states: Array) -> None:
        """Add L · `white` to `states`."""

    @abstractmethod
    def root_transpose(self, states: Array) -> Array:
        """Lᵀ · `states`."""

    def inverse_root(self, states: Array) -> Array:
        """L⁺ · `states`, leaving out the directions in which Q has next to no variance."""
        return self.root_transpose(states) / self.variance

    def root(self, white: Array) -> Array:
        """L · `white`."""
        states = np.zeros_like(white)
        self.add_root(white, states)
        return states


class WhiteCovariance(Covariance):
    """Independent errors of one variance."""

    def __init__(self, variance: float) -> None:
        self.variance = variance

    def add_root(self, white: Array, states: Array) -> None:
        states += math.sqrt(self.variance) * white

    def root_transpose(self, states: Array) -> Array:
        return math.sqrt(self.variance) * states


class StationaryCovariance(Covariance):
    """A covariance on a periodic line or plane that depends on separation alone.

    Such a matrix is diagonal in Fourier space. White noise is read as Fourier coefficients, so a
    draw costs one inverse transform. Variables are independent of each other.
    """

    def __init__(self, grid: Grid, covariance_with_origin: Array) -> None:
        self.plane = grid.plane
        eigenvalues = np.fft.fft2(covariance_with_origin.reshape(self.plane)).real
        # A correlation function wrapped round a torus need not be positive definite.
        eigenvalues = np.maximum(eigenvalues, 0.0)
        self.variance = float(covariance_with_origin.flat[0])
        self.eigenvalues = eigenvalues * (self.variance / eigenvalues.mean())
        rows, columns = self.plane
        wavenumber = (np.arange(columns) + 1) // 2
        self._amplitude = np.sqrt(self.eigenvalues[: rows // 2 + 1] / grid.points).take(
            wavenumber, 1
        )

    def add_root(self, white: Array, states: Array) -> None:
        fft = real_fft(*self.plane)
        fields = states.reshape(-1, *self.plane)
        for coefficients, field in zip(white.reshape(fields.shape), fields, strict=True):
            _to_spectrum(coefficients, self._amplitude, fft.parts)
            fft.inverse()
            field += fft.field

    def root_transpose(self, states: Array) -> Array:
        return self.root_transpose_of_lattice(states, self.plane)

    def inverse_root(self, states: Array) -> Array:
        rows, columns = self.plane
        along = np.minimum(np.arange(rows), rows - np.arange(rows))
        variances = (self._amplitude[along] ** 2 * (rows * columns)).ravel()
        variances[variances < 1e-12 * variances.max()] = np.inf
        return self.root_transpose(states) / np.tile(variances, states.shape[1] // len(variances))

    def root_transpose_of_lattice(self, values: Array, lattice: tuple[int, int]) -> Array:
        """Lᵀ x for fields x that are zero but for `values` on a coarser lattice of this shape.

        The spectrum of x repeats that of the values, so a small transform is enough.
        """
        fft = real_fft(*lattice)
        fields = values.reshape(-1, *lattice)
        white = np.empty((len(fields), *self.plane))
        for field, coefficients in zip(fields, white, strict=True):
            fft.field[:] = field
            fft.forward()
            _from_spectrum(fft.parts, lattice[1], self._amplitude, coefficients)
        return white.reshape(len(values), values.shape[1] // fft.field.size * math.prod(self.plane))

    def eigenvalues_on_lattice(self, lattice: tuple[int, int]) -> Array:
        """The eigenvalues of Q restricted to a coarser lattice: the means over aliases."""
        rows, columns = lattice
        aliases = self.eigenvalues.reshape(-1, rows, self.plane[1] // columns, columns)
        return aliases.mean(axis=(0, 2))


def soar(grid: Grid, variance: float, length: float) -> StationaryCovariance:
    """The second-order autoregressive covariance, variance · (1 + r/length) exp(−r/length)."""
    offsets = grid.positions(np.arange(grid.points))
    offsets = np.minimum(offsets, np.array(grid.shape) - offsets)
    r = np.sqrt((offsets**2).sum(axis=1)) / length
    return StationaryCovariance(grid, variance * (1 + r) * np.exp(-r))


# A row of white noise holds one number for wavenumber 0, a real and an imaginary part for each
# wavenumber between, and in an even row one number for the last. The two outer columns must be
# Hermitian in y; they take their symmetric part as real and the rest as imaginary (Hartley's
# transform). The whole map is orthogonal.


@kernel
def _to_spectrum(white: Array, amplitudes: Array, parts: Array) -> None:
    rows, columns = white.shape
    inner = 2 * ((columns - 1) // 2)
    for j in range(rows):
        row, mirror, out = white[j], white[-j], parts[j]
        amplitude = amplitudes[min(j, rows - j)]
        source, factor, target = row[1:], amplitude[1:], out[2:]
        for i in range(inner):
            target[i] = math.sqrt(0.5) * factor[i] * source[i]
        out[0] = 0.5 * amplitude[0] * (row[0] + mirror[0])
        out[1] = 0.5 * amplitude[0] * (row[0] - mirror[0])
        if columns % 2 == 0:
            out[-2] = 0.5 * amplitude[-1] * (row[-1] + mirror[-1])
            out[-1] = 0.5 * amplitude[-1] * (row[-1] - mirror[-1])


@kernel
def _from_spectrum(parts: Array, period: int, amplitudes: Array, white: Array) -> None:
    """The transpose of `_to_spectrum`, for a spectrum that repeats every `period` columns."""
    rows, columns = white.shape
    inner = 2 * ((columns - 1) // 2)
    full = np.empty(2 * (columns // 2 + 1))
    for coarse in range(len(parts)):
        _repeat_row(parts[coarse], parts[-coarse], period, full)
        for j in range(coarse, rows, len(parts)):
            out, amplitude = white[j], amplitudes[min(j, rows - j)]
            source, factor, target = full[2:], amplitude[1:], out[1:]
            for i in range(inner):
                target[i] = math.sqrt(2.0) * factor[i] * source[i]
            out[0] = amplitude[0] * (full[0] + full[1])
            if columns % 2 == 0:
                out[-1] = amplitude[-1] * (full[-2] + full[-1])


@kernel
def _repeat_row(row: Array, mirror: Array, period: int, full: Array) -> None:
    """Continue half a spectrum's row, first by Hermitian symmetry and then periodically."""
    for i in range(row.size):
        full[i] = row[i]
    for k in range(row.size // 2, min(period, full.size // 2)):
        full[2 * k] = mirror[2 * (period - k)]
        full[2 * k + 1] = -mirror[2 * (period - k) + 1]
    for i in range(2 * period, full.size):
        full[i] = full[i - 2 * period]
