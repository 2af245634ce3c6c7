"""Covariances Q = L Lᵀ, known by the action of the square matrix L on rows of white noise."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hpcpf.geometry.grid import Grid
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.rows import norms, shift_noise, weighted_squares
from hpcpf.kernels.threads import bands, spread
from hpcpf.numerics.fft import real_fft
from hpcpf.numerics.strips import Table, strips, suits, suits_lattice

if TYPE_CHECKING:
    from hpcpf.numerics.matern.layers import Layer


class Covariance(ABC):
    """Each method takes a batch, one vector a row. No weight needs Q⁻¹, so Q may be singular."""

    #: the diagonal of Q where that is not zero; its mean there, if it varies
    variance: float
    #: If Q is that of a small sample, the only elements of the white noise that L reads. They
    #: are analysed elements, and the rank of Q is at most their number. Otherwise None.
    inputs: Indices | None = None

    def diagonal(self, size: int) -> Array:
        """The variance of each of the state's `size` elements. It may be a read-only view."""
        return np.broadcast_to(self.variance, size)

    def layers(self) -> "list[Layer]":
        """Those that take long to set up, which ranks may share out before the first draw."""
        return []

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

    def root_norms(self, white: Array) -> Array:
        """The length of L · `white`."""
        return norms(self.root(white))


class WhiteCovariance(Covariance):
    """Independent errors of one variance."""

    def __init__(self, variance: float) -> None:
        self.variance = variance

    def add_root(self, white: Array, states: Array) -> None:
        states += math.sqrt(self.variance) * white

    def root_transpose(self, states: Array) -> Array:
        return math.sqrt(self.variance) * states


class MaskedCovariance(Covariance):
    """Another covariance at the `active` elements, and none elsewhere."""

    def __init__(self, whole: Covariance, active: Mask) -> None:
        self.whole, self.active, self.variance = whole, active, whole.variance

    def add_root(self, white: Array, states: Array) -> None:
        np.add(states, self.whole.root(white), out=states, where=self.active)

    def root_transpose(self, states: Array) -> Array:
        return self.whole.root_transpose(states * self.active)

    def inverse_root(self, states: Array) -> Array:
        return self.whole.inverse_root(states * self.active)

    def diagonal(self, size: int) -> Array:
        return self.whole.diagonal(size) * self.active


class ScaledCovariance(Covariance):
    """D C D, for a correlation C and the standard deviations `stds` on the diagonal of D."""

    def __init__(self, correlation: Covariance, stds: Array) -> None:
        self.correlation, self.stds, self._noisy = correlation, stds, stds > 0
        self.inputs = correlation.inputs
        self.variance = float(np.square(stds).sum() / max(self._noisy.sum(), 1))

    def layers(self) -> "list[Layer]":
        return self.correlation.layers()

    def add_root(self, white: Array, states: Array) -> None:
        noise = self.correlation.root(white)
        noise *= self.stds
        np.add(states, noise, out=states, where=self._noisy)

    def root_transpose(self, states: Array) -> Array:
        scaled = np.multiply(states, self.stds, out=np.zeros_like(states), where=self._noisy)
        return self.correlation.root_transpose(scaled)

    def inverse_root(self, states: Array) -> Array:
        scaled = np.divide(states, self.stds, out=np.zeros_like(states), where=self._noisy)
        return self.correlation.inverse_root(scaled)

    def diagonal(self, size: int) -> Array:
        return np.square(self.stds)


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
        amplitude = np.sqrt(self.eigenvalues[: rows // 2 + 1] / grid.points).take(wavenumber, 1)
        with np.errstate(over="ignore"):  # in a run that may never use float32
            self._amplitudes = {np.dtype(kind): amplitude.astype(kind) for kind in ("f8", "f4")}
        self._bands = bands(rows, columns)
        self._tables: dict[np.dtype, Table] = {}

    def add_root(self, white: Array, states: Array) -> None:
        if suits(*self.plane) and white.dtype == states.dtype:
            self.add_by_strips(white, states)
            return
        fields = states.reshape(-1, *self.plane)
        for coefficients, field in zip(white.reshape(fields.shape), fields, strict=True):
            self._add_root(coefficients, field)

    def add_by_strips(self, white: Array, states: Array, lattices: Array | None = None) -> Array:
        """`Strips.add_waves`, on a plane that suits it."""
        own, shape = strips(self.plane[0], states.dtype), (-1, *self.plane)
        if states.dtype not in self._tables:
            stds = np.sqrt(self.eigenvalues / self.eigenvalues.size)
            self._tables[states.dtype] = own.amplitudes(stds)
        if lattices is not None:
            lattices = np.ascontiguousarray(lattices, states.dtype)
        white, work = np.ascontiguousarray(white, states.dtype), np.ascontiguousarray(states)
        table = self._tables[states.dtype]
        growth = own.add_waves(white.reshape(shape), table, work.reshape(shape), lattices)
        if work is not states:
            states[:] = work
        return growth

    def _add_root(self, white: Array, field: Array) -> None:
        fft, amplitude = real_fft(*self.plane, field.dtype), self._amplitudes[field.dtype]
        spread(lambda b: _to_spectrum(white, amplitude, fft.parts, b.start, b.stop), self._bands)
        fft.inverse()
        spread(lambda b: np.add(field[b], fft.field[b], out=field[b]), self._bands)

    def root_norms(self, white: Array) -> Array:
        """Lᵀ L is diagonal, so this needs no transform."""
        variables = white.shape[1] // self._mode_variances.size
        fields = np.ascontiguousarray(white).reshape(-1, self._mode_variances.size)
        squares = weighted_squares(fields, self._mode_variances)
        return np.asarray(np.sqrt(squares.reshape(-1, variables).sum(axis=1)))

    @cached_property
    def _mode_variances(self) -> Array:
        """The diagonal of Lᵀ L."""
        rows, columns = self.plane
        along = np.minimum(np.arange(rows), rows - np.arange(rows))
        return np.ravel(self._amplitudes[np.dtype("f8")][along] ** 2 * (rows * columns))

    def root_transpose(self, states: Array) -> Array:
        return self.root_transpose_of_lattice(states, self.plane)

    def inverse_root(self, states: Array) -> Array:
        variances = self._mode_variances.astype(states.dtype)
        variances[variances < 1e-12 * variances.max()] = np.inf
        return self.root_transpose(states) / np.tile(variances, states.shape[1] // len(variances))

    def root_transpose_of_lattice(
        self, values: Array, lattice: tuple[int, int], out: Array | None = None
    ) -> Array:
        """Lᵀ x for fields x that are zero but for `values` on a coarser lattice of this shape.

        The spectrum of x repeats that of the values, so a small transform is enough.
        """
        size = values.shape[1] // math.prod(lattice) * math.prod(self.plane)
        out = np.empty((len(values), size)) if out is None else out
        for field, white in zip(
            values.reshape(-1, *lattice), out.reshape(-1, *self.plane), strict=True
        ):
            self._root_transpose(field, white)
        return out

    def shift_of_lattice(self, values: Array, lattice: tuple[int, int], room: Array) -> "Shift":
        """The same, but left unformed if the noise's own transform can make it on its way."""
        if suits(*self.plane) and suits_lattice(*lattice):
            return LatticeShift(self, values, lattice)
        return self.root_transpose_of_lattice(values, lattice, room)

    def _root_transpose(self, field: Array, white: Array) -> None:
        (rows, period), amplitude = field.shape, self._amplitudes[white.dtype]
        fft = real_fft(rows, period, white.dtype)
        fft.field[:] = field
        fft.forward()
        spread(
            lambda b: _from_spectrum(fft.parts, period, amplitude, white, b.start, b.stop),
            bands(rows, white.size // rows),
        )

    def eigenvalues_on_lattice(self, lattice: tuple[int, int]) -> Array:
        """The eigenvalues of Q restricted to a coarser lattice: the means over aliases."""
        rows, columns = lattice
        aliases = self.eigenvalues.reshape(-1, rows, self.plane[1] // columns, columns)
        return aliases.mean(axis=(0, 2))


@dataclass(frozen=True)
class LatticeShift:
    """v = Lᵀ x for fields x of one variable that are zero but for `values` on a lattice."""

    error: StationaryCovariance
    values: Array
    lattice: tuple[int, int]


#: What is added to each row of some white noise.
Shift = Array | LatticeShift


def add_shifted(error: Covariance, white: Array, shift: Shift, states: Array) -> Array:
    """Add L (ξ + v) to `states`, and return ½ (|ξ + v|² − |ξ|²). `white` may be overwritten."""
    if isinstance(shift, LatticeShift):
        assert shift.error is error
        return shift.error.add_by_strips(white, states, shift.values.reshape(-1, *shift.lattice))
    growth = shift_noise(white, shift)
    error.add_root(white, states)
    return growth


def formed(shift: Shift) -> Array:
    if isinstance(shift, LatticeShift):
        return shift.error.root_transpose_of_lattice(shift.values, shift.lattice)
    return shift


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
def _to_spectrum(white: Array, amplitudes: Array, parts: Array, first: int, end: int) -> None:
    rows, columns = white.shape
    inner = 2 * ((columns - 1) // 2)
    root_half = white.dtype.type(math.sqrt(0.5))
    for j in range(first, end):
        row, mirror, out = white[j], white[-j], parts[j]
        amplitude = amplitudes[min(j, rows - j)]
        source, factor, target = row[1:], amplitude[1:], out[2:]
        for i in range(inner):
            target[i] = root_half * factor[i] * source[i]
        out[0] = 0.5 * amplitude[0] * (row[0] + mirror[0])
        out[1] = 0.5 * amplitude[0] * (row[0] - mirror[0])
        if columns % 2 == 0:
            out[columns] = 0.5 * amplitude[-1] * (row[-1] + mirror[-1])
            out[columns + 1] = 0.5 * amplitude[-1] * (row[-1] - mirror[-1])


@kernel
def _from_spectrum(
    parts: Array, period: int, amplitudes: Array, white: Array, first: int, end: int
) -> None:
    """The transpose of `_to_spectrum`, for a spectrum that repeats every `period` columns."""
    rows, columns = white.shape
    inner = 2 * ((columns - 1) // 2)
    full, root_two = np.empty(2 * (columns // 2 + 1), white.dtype), white.dtype.type(math.sqrt(2.0))
    for coarse in range(first, end):
        _repeat_row(parts[coarse], parts[-coarse], period, full)
        for j in range(coarse, rows, len(parts)):
            out, amplitude = white[j], amplitudes[min(j, rows - j)]
            source, factor, target = full[2:], amplitude[1:], out[1:]
            for i in range(inner):
                target[i] = root_two * factor[i] * source[i]
            out[0] = amplitude[0] * (full[0] + full[1])
            if columns % 2 == 0:
                out[-1] = amplitude[-1] * (full[-2] + full[-1])


@kernel
def _repeat_row(row: Array, mirror: Array, period: int, full: Array) -> None:
    """Continue half a spectrum's row, first by Hermitian symmetry and then periodically."""
    stored = period // 2 + 1
    for i in range(2 * stored):
        full[i] = row[i]
    target, source = full[2 * stored :], mirror[: 2 * (period - stored) + 2][::-1]
    for k in range(min(period, full.size // 2) - stored):
        target[2 * k], target[2 * k + 1] = source[2 * k + 1], -source[2 * k]
    for i in range(2 * period, full.size):
        full[i] = full[i - 2 * period]
