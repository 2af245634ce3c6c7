"""Fourier multipliers on a periodic square whose edge is a power of two, strip by strip.

Library transforms pass over the whole field for each axis, and again for each step between. Here
every vector lane has a transform of its own, and all that happens to a strip happens while it is in
the nearest cache. With W lanes:

1. A strip of 2W columns is read as W complex ones, and transformed along y. The real columns'
   spectra, for ky up to n/2, are parted again and transposed into `spectrum`.
2. A strip of W values of ky is transformed along x, multiplied, and transformed back.
3. The reverse of the first step.

A strip is n *points*, each of W real and then W imaginary parts. Forward transforms leave their
wavenumbers in bit-reversed order and inverse ones take them so, which spares all reordering.
"""

from functools import cache

import numpy as np

from hpcpf.kernels import lanes
from hpcpf.kernels.arrays import Array, Indices, aligned
from hpcpf.kernels.compiled import inline, kernel
from hpcpf.kernels.lanes import Lanes, load_register, store_register
from hpcpf.kernels.threads import bands, spread

_Point = tuple[Lanes, Lanes]
#: On smaller grids the time saved would not pay for compiling.
SMALLEST = 128


def suits(rows: int, columns: int) -> bool:
    return rows == columns >= SMALLEST and rows.bit_count() == 1


class Strips:
    """Its transforms leave out the division by n²."""

    def __init__(self, size: int, precision: np.dtype) -> None:
        self.size, self.precision = size, precision
        self.width = lanes.REGISTER_BITS // 8 // precision.itemsize
        bits, width = size.bit_length() - 1, self.width
        #: the place of each wavenumber, and the wavenumber at each place
        self.order = np.array([int(f"{k:0{bits}b}"[::-1], 2) for k in range(size)])
        turns = np.exp(-2j * np.pi * np.arange(size // 4)[:, None] * (1, 2, 3) / size)
        self._turns = turns.view(float).astype(precision)
        # A spare point in each strip keeps the strips from crowding the same sets of the cache.
        self._spectrum = aligned((size // 2 // width + 1, size + 1, 2 * width), precision)
        self._waves = aligned((size, size + 2 * width), precision)
        #: each strip's values of ky
        self.ky = np.arange(len(self._spectrum) * width).reshape(-1, width)
        self._of_columns = bands(size // (2 * width), 2 * width * size)
        self._of_ky = bands(len(self._spectrum), width * size)

    def table(self, values: Array) -> Array:
        """`values` by ky and something else, as the kernels read them."""
        table = aligned((len(self.ky), values.shape[1], self.width), self.precision)
        table[:] = values[self.ky].transpose(0, 2, 1)
        return table

    def multiplier(self, factors: Array) -> Array:
        """For `multiply`, from `factors` by ky and kx, which are real and even in both."""
        return self.table(0.5 * factors[:, self.order])

    def multiply(self, source: Array, multiplier: Array, target: Array, origin: int) -> None:
        """Both arrays may have margins: the field starts at their flat index `origin`."""
        spectrum, turns, order = self._spectrum, self._turns, self.order
        spread(
            lambda b: _from_columns(source, origin, spectrum, turns, order, b.start, b.stop),
            self._of_columns,
        )
        spread(lambda b: _multiply(spectrum, multiplier, turns, b.start, b.stop), self._of_ky)
        self._to_columns(target, origin)

    def add_waves(self, white: Array, amplitudes: Array, field: Array) -> None:
        """Add the field whose spectrum is `white` times a `table` of `amplitudes` by kx.

        `white` is laid out as `numerics.covariance` describes.
        """
        spectrum, turns, order = self._spectrum, self._turns, self.order
        spread(
            lambda b: _from_white(white, amplitudes, spectrum, turns, order, b.start, b.stop),
            self._of_ky,
        )
        self._to_columns(self._waves, 0)
        spread(lambda b: _add(self._waves[b], field[b]), bands(self.size, self.size))

    def _to_columns(self, target: Array, origin: int) -> None:
        tables = self._spectrum, self._turns, self.order
        spread(lambda b: _to_columns(*tables, target, origin, b.start, b.stop), self._of_columns)


#: The process's own of each size and precision. Sharing its work array keeps that in cache.
strips = cache(Strips)


@kernel
def _from_columns(
    field: Array, origin: int, spectrum: Array, turns: Array, order: Indices, first: int, end: int
) -> None:
    n, point, length = len(order), _point(field), spectrum[0].size
    w, work, parts = point // 2, np.empty(n * point, field.dtype), np.empty(point**2, field.dtype)
    for strip in range(first, end):
        _split(field, origin + strip * point, field.shape[1], work, 0, n, n, turns)
        _forward(work, 0, n, n // 4, turns)
        for block in range(len(spectrum)):
            for lane in range(w):
                k = block * w + lane
                a, b = _get(work, order[k] * point)
                c, d = _get(work, order[(n - k) & (n - 1)] * point)
                _put(parts, 2 * lane * point, a + c, b - d)
                _put(parts, (2 * lane + 1) * point, b + d, c - a)
            for part in range(4):
                at = block * length + (strip * point + part // 2 * w) * point + part % 2 * w
                lanes.transpose(parts, part * w, 2 * point, spectrum, at, point)


@kernel
def _multiply(spectrum: Array, multiplier: Array, turns: Array, first: int, end: int) -> None:
    n, point, length = multiplier.shape[1], _point(spectrum), spectrum[0].size
    for block in range(first, end):
        start = block * length
        _forward(spectrum, start, n, n, turns)
        for k in range(n):
            factor = load_register(multiplier, (block * n + k) * (point // 2))
            real, imaginary = _get(spectrum, start + k * point)
            _put(spectrum, start + k * point, factor * real, factor * imaginary)
        _inverse(spectrum, start, n, turns)


@kernel
def _from_white(
    white: Array,
    amplitudes: Array,
    spectrum: Array,
    turns: Array,
    order: Indices,
    first: int,
    end: int,
) -> None:
    """The waves with negative kx are the conjugates of those in the row of −ky."""
    n, point, length = len(order), _point(white), spectrum[0].size
    w = point // 2
    own, mirror = np.empty(n * w, white.dtype), np.empty(n * w, white.dtype)
    for block in range(first, end):
        for i in range(0, n, w):
            lanes.transpose(white, block * w * n + i, n, own, i * w, w)
        for i in range(0, n if block else 0, w):
            lanes.transpose(white, (n - block * w) * n + i, -n, mirror, i * w, w)
        for lane in range(0 if block else w):
            for i in range(n):
                mirror[i * w + lane] = white[-lane, i]
        start, row = block * length, block * amplitudes[0].size
        for k, i in ((0, 0), (n // 2, n - 1)):
            a, b, size = (
                load_register(own, i * w),
                load_register(mirror, i * w),
                load_register(amplitudes, row + k * w),
            )
            _put(spectrum, start + order[k] * point, size * (a + b), size * (a - b))
        for k in range(1, n // 2):
            size = load_register(amplitudes, row + k * w)
            real, imaginary = _get(own, (2 * k - 1) * w)
            _put(spectrum, start + order[k] * point, size * real, size * imaginary)
            real, imaginary = _get(mirror, (2 * k - 1) * w)
            _put(spectrum, start + order[n - k] * point, size * real, 0.0 - size * imaginary)
        _inverse(spectrum, start, n, turns)


@kernel
def _to_columns(
    spectrum: Array,
    turns: Array,
    order: Indices,
    field: Array,
    origin: int,
    first: int,
    end: int,
) -> None:
    n, point, length = len(order), _point(field), spectrum[0].size
    w, work, parts = point // 2, np.empty(n * point, field.dtype), np.empty(point**2, field.dtype)
    for strip in range(first, end):
        for block in range(len(spectrum)):
            for part in range(4):
                at = block * length + (strip * point + part // 2 * w) * point + part % 2 * w
                lanes.transpose(spectrum, at, point, parts, part * w, 2 * point)
            for lane in range(w if block * w < n // 2 else 1):
                k = block * w + lane
                (a, b), (c, d) = _get(parts, 2 * lane * point), _get(parts, (2 * lane + 1) * point)
                _put(work, order[(n - k) & (n - 1)] * point, a + d, c - b)
                _put(work, order[k] * point, a - d, c + b)
        _inverse(work, 0, n, turns)
        for j in range(n):
            at = origin + strip * point + j * field.shape[1]
            real, imaginary = _get(work, j * point)
            _put(field, at, real, imaginary)


@kernel
def _add(padded: Array, field: Array) -> None:
    for j in range(len(field)):
        for i in range(field.shape[1]):
            field[j, i] += padded[j, i]


@kernel
def _forward(strip: Array, start: int, n: int, length: int, turns: Array) -> None:
    """Transform each run of `length` points in place, by decimation in frequency."""
    point = _point(strip)
    while length > 4:
        _split(strip, start, point, strip, start, n, length, turns)
        length //= 4
    for at in range(start, start + n * point * (length == 4), 4 * point):
        a, b, c, d = _four(strip, at, point)
        a, b, c, d = _butterfly(a, b, c, d)
        _put_four(strip, at, point, a, b, c, d)
    _pairs(strip, start, n * (length == 2))


@kernel
def _inverse(strip: Array, start: int, n: int, turns: Array) -> None:
    point, length = _point(strip), 4 if n & 0x55555555 else 2
    _pairs(strip, start, n * (length == 2))
    for at in range(start, start + n * point * (length == 4), 4 * point):
        a, b, c, d = _four(strip, at, point)
        a, c, d, b = _butterfly(a, c, b, d)
        _put_four(strip, at, point, a, b, c, d)
    while length < n:
        length *= 4
        quarter, skip = length // 4 * point, n // length
        for j in range(length // 4):
            r1, i1, r2, i2, r3, i3 = _turn(turns, j * skip)
            for at in range(start + j * point, start + n * point, 4 * quarter):
                a, b, c, d = _four(strip, at, quarter)
                b, c, d = _back(b, r2, i2), _back(c, r1, i1), _back(d, r3, i3)
                a, c, d, b = _butterfly(a, c, b, d)
                _put_four(strip, at, quarter, a, b, c, d)


@inline
def _split(
    source: Array,
    first: int,
    step: int,
    strip: Array,
    start: int,
    n: int,
    length: int,
    turns: Array,
) -> None:
    """Make four transforms of each one of `length`, from points that are `step` apart."""
    point, quarter, skip = _point(strip), length // 4, n // length
    for j in range(quarter):
        r1, i1, r2, i2, r3, i3 = _turn(turns, j * skip)
        for k in range(j, n, length):
            a, b, c, d = _four(source, first + k * step, quarter * step)
            a, b, c, d = _butterfly(a, b, c, d)
            b, c, d = _times(b, r2, i2), _times(c, r1, i1), _times(d, r3, i3)
            _put_four(strip, start + k * point, quarter * point, a, b, c, d)


@inline
def _pairs(strip: Array, start: int, count: int) -> None:
    point = _point(strip)
    for at in range(start, start + count * point, 2 * point):
        (a, b), (c, d) = _get(strip, at), _get(strip, at + point)
        _put(strip, at, a + c, b + d)
        _put(strip, at + point, a - c, b - d)


@inline
def _butterfly(a: _Point, b: _Point, c: _Point, d: _Point) -> tuple[_Point, _Point, _Point, _Point]:
    """The transform of four points, at the wavenumbers 0, 2, 1 and 3."""
    er, ei, fr, fi = a[0] + c[0], a[1] + c[1], a[0] - c[0], a[1] - c[1]
    gr, gi, hr, hi = b[0] + d[0], b[1] + d[1], b[0] - d[0], b[1] - d[1]
    return (er + gr, ei + gi), (er - gr, ei - gi), (fr + hi, fi - hr), (fr - hi, fi + hr)


@inline
def _turn(turns: Array, k: int) -> tuple[float, float, float, float, float, float]:
    j = np.uint64(k)
    return turns[j, 0], turns[j, 1], turns[j, 2], turns[j, 3], turns[j, 4], turns[j, 5]


@inline
def _times(z: _Point, real: float, imaginary: float) -> _Point:
    return z[0] * real - z[1] * imaginary, z[1] * real + z[0] * imaginary


@inline
def _back(z: _Point, real: float, imaginary: float) -> _Point:
    return z[0] * real + z[1] * imaginary, z[1] * real - z[0] * imaginary


@inline
def _point(array: Array) -> int:
    """How many numbers a point has."""
    return int(2 * lanes.register_width(array))


@inline
def _get(array: Array, at: int) -> _Point:
    return load_register(array, at), load_register(array, at + lanes.register_width(array))


@inline
def _put(array: Array, at: int, real: Lanes, imaginary: Lanes) -> None:
    store_register(array, at, real)
    store_register(array, at + lanes.register_width(array), imaginary)


@inline
def _four(array: Array, at: int, step: int) -> tuple[_Point, _Point, _Point, _Point]:
    return (
        _get(array, at),
        _get(array, at + step),
        _get(array, at + 2 * step),
        _get(array, at + 3 * step),
    )


@inline
def _put_four(array: Array, at: int, step: int, a: _Point, b: _Point, c: _Point, d: _Point) -> None:
    _put(array, at, a[0], a[1])
    _put(array, at + step, b[0], b[1])
    _put(array, at + 2 * step, c[0], c[1])
    _put(array, at + 3 * step, d[0], d[1])
