"""Real two-dimensional FFTs that give the same bits in every process."""

import importlib.machinery
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from hpcpf.kernels import lanes
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.threads import bands, spread


class RealFFT:
    """An unnormalised FFTW transform between the work arrays `field` and `spectrum`.

    Plans are estimated rather than measured, and made with no wisdom in sight, because measured
    plans differ from one process to the next. Each axis has its own, out of place, and a transposed
    array between them has rows whose length is no power of two, which would crowd the cache.
    """

    def __init__(self, rows: int, columns: int, precision: np.dtype) -> None:
        self._complex = np.result_type(precision, np.complex64)
        self.field = _pyfftw().zeros_aligned((rows, columns), precision, n=64)
        whole = self._padded(rows, columns // 2 + 1)
        self.spectrum = whole[:, : columns // 2 + 1]
        #: `spectrum` as real and imaginary parts side by side; each row ends in some padding
        self.parts = whole.view(precision)
        self._bands = bands(rows, columns)
        with _no_wisdom():
            self._prepare()

    def forward(self) -> None:
        """Transform `field` into `spectrum`."""
        for plans in self._forward:
            spread(_execute, plans)

    def inverse(self) -> None:
        """Transform `spectrum` into `field`, leaving out the division by the size."""
        for plans in self._inverse:
            spread(_execute, plans)

    def _prepare(self) -> None:
        self._plan(self.field, self.spectrum)

    def _plan(self, field: np.ndarray, spectrum: np.ndarray) -> None:
        rows, columns = spectrum.shape
        between, across = self._padded(columns, rows)[:, :rows].T, bands(columns, 2 * rows)
        self._forward = (
            [_plan(field[band], between[band], 1, "FORWARD") for band in self._bands],
            [_plan(between[:, band], spectrum[:, band], 0, "FORWARD") for band in across],
        )
        self._inverse = (
            [_plan(spectrum[:, band], between[:, band], 0, "BACKWARD") for band in across],
            [_plan(between[band], field[band], 1, "BACKWARD") for band in self._bands],
        )

    def _padded(self, rows: int, columns: int) -> np.ndarray:
        """Complex rows of an odd number of cache lines, with at least one to spare."""
        line = 64 // self._complex.itemsize
        length = line * ((-(-columns // line) + 1) | 1)
        return np.asarray(_pyfftw().zeros_aligned((rows, length), self._complex, n=64))


class PairedFFT(RealFFT):
    """Reads each pair of neighbours as one complex number, at half the time of FFTW's real plans.

    With h pairs in a row and w = exp(−iπk/h), the spectrum X and that of the pairs, Z, obey

        X[j, k] = ½ (1 − i w) Z[j, k] + ½ (1 + i w) conj Z[−j, h − k].
    """

    def forward(self) -> None:
        super().forward()
        half = self.field.shape[1] // 2
        self._pairs[:, 2 * half : 2 * half + 2] = self._pairs[:, :2]
        self._convert(self._pairs, self._to_spectrum, self.parts)

    def inverse(self) -> None:
        self._convert(self.parts, self._to_pairs, self._pairs)
        super().inverse()

    def _prepare(self) -> None:
        rows, half = len(self.field), self.field.shape[1] // 2
        pairs = self._padded(rows, half + 1)
        self._pairs = pairs.view(self.field.dtype)
        self._plan(self.field.view(self._complex), pairs[:, :half])
        turn = 1j * np.exp(-1j * np.pi * np.arange(pairs.shape[1]) / half)
        self._to_spectrum = self._factors((1 - turn) / 2, (1 + turn) / 2)
        self._to_pairs = self._factors(1 - turn.conj(), 1 + turn.conj())

    def _factors(self, own: np.ndarray, mirrored: np.ndarray) -> np.ndarray:
        """own · a + mirrored · conj b, as factors on a, a swapped, b swapped and b."""
        parts = [own.real * (1 + 1j), own.imag * (-1 + 1j)]
        parts += [mirrored.imag * (1 + 1j), mirrored.real * (1 - 1j)]
        return np.array(parts, self._complex).view(self.field.dtype)

    def _convert(self, source: Array, factors: Array, target: Array) -> None:
        length = self.field.shape[1]
        spread(lambda b: _combine(source, factors, target, length, b.start, b.stop), self._bands)


@kernel
def _combine(source: Array, factors: Array, target: Array, n: int, first: int, end: int) -> None:
    """Rows of n + 2 parts. Reversing a row's parts both mirrors it and swaps each pair."""
    rows, stride = source.shape
    width = lanes.width(source)
    for j in range(first, end):
        here, mirror = j * stride, (rows - j if j else 0) * stride
        for i in range(0, n, width):
            i = min(i, n - width)
            a = lanes.load(source, here + i)
            b = lanes.reverse(lanes.load(source, mirror + n + 2 - width - i))
            own = lanes.load(factors, i) * a + lanes.load(factors, stride + i) * lanes.swap_pairs(a)
            value = own + lanes.load(factors, 2 * stride + i) * b
            value = value + lanes.load(factors, 3 * stride + i) * lanes.swap_pairs(b)
            lanes.store(target, here + i, value, width)
        for part in range(2):  # wavenumber h
            i, other = n + part, 1 - part
            own = factors[0, i] * source[j, i] + factors[1, i] * source[j, n + other]
            target[j, i] = (
                own + factors[2, i] * source[-j, other] + factors[3, i] * source[-j, part]
            )


class TruncatedFFT:
    """Unnormalised transforms between a stack of square `fields` and their `spectra`.

    The spectra have only the first `kept` wavenumbers in x, which spares transforms in y.
    """

    def __init__(self, count: int, size: int, kept: int) -> None:
        fftw = _pyfftw()
        self.fields = fftw.zeros_aligned((count, size, size), np.float64, n=64)
        self.spectra = fftw.zeros_aligned((count, size, kept), np.complex128, n=64)
        between = fftw.zeros_aligned((count, size, size // 2 + 1), np.complex128, n=64)
        self._dropped = between[..., kept:]
        with _no_wisdom():
            self._forward = (
                _plan(self.fields, between, 2, "FORWARD"),
                _plan(between[..., :kept], self.spectra, 1, "FORWARD"),
            )
            self._inverse = (
                _plan(self.spectra, between[..., :kept], 1, "BACKWARD"),
                _plan(between, self.fields, 2, "BACKWARD"),
            )

    def forward(self) -> None:
        for plan in self._forward:
            plan.execute()

    def inverse(self) -> None:
        self._dropped[:] = 0
        for plan in self._inverse:
            plan.execute()


@contextmanager
def _no_wisdom() -> Iterator[None]:
    wisdom = _pyfftw().export_wisdom()
    _pyfftw().forget_wisdom()
    try:
        yield
    finally:
        _pyfftw().import_wisdom(wisdom)


def _plan(source: np.ndarray, target: np.ndarray, axis: int, way: str) -> Any:
    return _pyfftw().FFTW(source, target, (axis,), f"FFTW_{way}", ("FFTW_ESTIMATE",), 1)


def _execute(plan: Any) -> None:
    plan.execute()


@cache
def _pyfftw() -> Any:
    """pyFFTW's compiled module alone.

    The package round it imports much of SciPy, and keeps the frames that first import it, with the
    ensemble in them.
    """
    name = "pyfftw.pyfftw"
    if name not in sys.modules and (package := importlib.util.find_spec("pyfftw")):
        spec = importlib.machinery.PathFinder.find_spec(name, package.submodule_search_locations)
        if spec and spec.loader:
            spec.loader.exec_module(
                sys.modules.setdefault(name, importlib.util.module_from_spec(spec))
            )
    return sys.modules.get(name) or importlib.import_module("pyfftw")


def real_fft(rows: int, columns: int, precision: DTypeLike = np.float64) -> RealFFT:
    """The process's transform of this shape. Sharing its work arrays keeps them in cache."""
    return _shared(rows, columns, np.dtype(precision))


@cache
def _shared(rows: int, columns: int, precision: np.dtype) -> RealFFT:
    paired = rows > 1 and columns % 2 == 0 and columns >= lanes.WIDEST
    return (PairedFFT if paired else RealFFT)(rows, columns, precision)
