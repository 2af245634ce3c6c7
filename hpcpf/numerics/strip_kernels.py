"""The transforms of `strips`. A kernel takes some rows or strips of every field in a stack.

A strip is a run of points, as `butterflies` has them. Forward transforms leave their wavenumbers
in bit-reversed `order` and inverse ones take them so, which spares all reordering.
`turns` has exp(−2πi k m/n) for k up to n/4, and m = 1, 2 and 3.
"""

import numpy as np

from hpcpf.kernels import lanes
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.butterflies import (
    Point,
    butterfly,
    butterfly_back,
    eighth_turn,
    load_four,
    load_point,
    point_size,
    quarter_turn,
    store_four,
    store_point,
    sum_and_difference,
    turned_back,
    turned_by,
)
from hpcpf.kernels.compiled import inline, kernel
from hpcpf.kernels.lanes import Lanes, load_register, store_register
from hpcpf.numerics.padding import HALO

_index = np.uint64  # spares a kernel the test for a negative index


@kernel
def from_rows(
    fields: Array,
    margin: int,
    columns: int,
    work: Array,
    turns: Array,
    order: Indices,
    first: int,
    end: int,
) -> None:
    """Twice the rows' half spectra. Fewer `columns` than n count as spread out, between zeros.

    Pairs of neighbours are read as one complex number.
    """
    n, point, (_, height, stride) = len(order), point_size(work), fields.shape
    w, strip, apart = point // 2, lanes.scratch(work, n // 2 * point), n // columns
    for field in range(len(fields)):
        for j in range(first, end, w):
            source, at = (field * height + j + margin) * stride + margin, _row(work, field, j)
            if apart > 1:
                strip[:] = 0
            for i in range(0, columns, w):
                lanes.transpose(fields, source + i, stride, strip, i * apart * w, apart * w)
            _forward(strip, n // 2, n // 2, turns)
            a, b = load_point(strip, 0)
            store_point(strip, 0, 2.0 * (a + b), 2.0 * (a - b))
            _untangle(strip, turns, order, -1.0)
            for k in range(0, n // 2, w):
                for part in range(2):
                    place, to = order[_index(k)] * w + part * w, at + 2 * k + part * w
                    lanes.transpose_from_reversed(strip, place, n, work, to, work.shape[2])


@kernel
def to_rows(work: Array, count: int, turns: Array, order: Indices, first: int, end: int) -> None:
    """From half spectra to values, in place."""
    n, w = len(order), point_size(work) // 2
    strip = lanes.scratch(work, n * w)
    for field in range(count):
        for j in range(first, end, w):
            at = _row(work, field, j)
            _invert_rows(work, at, strip, turns, order)
            for i in range(0, n, w):
                lanes.transpose(strip, i * w, w, work, at + i, work.shape[2])


@kernel
def add_rows(
    work: Array, fields: Array, turns: Array, order: Indices, first: int, end: int
) -> None:
    """Add those values to `fields`."""
    n, w = len(order), point_size(work) // 2
    strip, square = lanes.scratch(work, n * w), lanes.scratch(work, w * w)
    for field in range(len(fields)):
        for j in range(first, end, w):
            _invert_rows(work, _row(work, field, j), strip, turns, order)
            start = (field * n + j) * n
            for i in range(0, n, w):
                lanes.transpose(strip, i * w, w, square, 0, w)
                for row in range(w):
                    lanes.prefetch(fields, start + (n + i + row) * w)
                    at = start + row * n + i
                    added = load_register(fields, at) + load_register(square, row * w)
                    store_register(fields, at, added)


@kernel
def multiply(
    work: Array,
    count: int,
    inner: Array,
    edges: Array,
    turns: Array,
    order: Indices,
    first: int,
    end: int,
) -> None:
    n, point, stride = len(order), point_size(work), work.shape[2]
    strip, edge = lanes.scratch(work, n * point), np.empty((n, 2), work.dtype)
    for field in range(count):
        for block in range(first, end):
            at = _row(work, field, 0) + block * point
            _split(work, at, stride, strip, n, n, turns)
            _forward(strip, n, n // 4, turns)
            if block == 0:
                _part_edges(strip, order, 1, edge)
            for k in range(n):
                _prefetch_point(work, at + point + k * stride)
                factor, place = _factor(inner, block, k, n), order[_index(k)] * point
                real, imaginary = load_point(strip, place)
                store_point(strip, place, factor * real, factor * imaginary)
            if block == 0:
                _join_edges(edge, edges, order, strip)
            _inverse(strip, n, n // 4, turns)
            _merge(strip, work, at, stride, n, n, turns)


@kernel
def from_white(
    white: Array,
    inner: Array,
    edges: Array,
    lattice_work: Array,
    lattice_rows: int,
    work: Array,
    growth: Array,
    turns: Array,
    order: Indices,
    first: int,
    end: int,
) -> None:
    """The rows' half spectra of the noise. A lattice's spectrum, which repeats in ky, shifts it."""
    n, point, stride = len(order), point_size(work), work.shape[2]
    strip, edge = lanes.scratch(work, n * point), np.zeros((n, 2), work.dtype)
    pull, repeats = lanes.scratch(work, lattice_rows * point), n // max(lattice_rows, 1)
    for field in range(len(white)):
        for block in range(first, end):
            at, grown = _row(work, field, 0) + block * point, lanes.zero_register(work)
            if lattice_rows:
                _split(lattice_work, at, stride, pull, lattice_rows, lattice_rows, turns)
                _forward(pull, lattice_rows, lattice_rows // 4, turns)
            for k in range(n):
                start = (field * n + k) * n + block * point - 1
                _prefetch_point(white, start + point)
                real, imaginary = _white_waves(white, start)
                size = _factor(inner, block, k, n)
                if lattice_rows:
                    a, b = load_point(pull, order[_index((k & lattice_rows - 1) * repeats)] * point)
                    a, b = size * a, size * b
                    grown = grown + (a * (real + 0.5 * a) + b * (imaginary + 0.5 * b))
                    real, imaginary = real + a, imaginary + b
                _prefetch_point(work, at + k * stride)
                store_point(strip, order[_index(k)] * point, size * real, size * imaginary)
            growth[field, block] = lanes.total(grown)
            if block == 0:
                if lattice_rows:
                    _part_edges(pull, order, repeats, edge)
                growth[field, 0] += _shift_edges(white[field], edges, lattice_rows, edge)
                _join_edges(edge, edges, order, strip)
            _inverse(strip, n, n // 4, turns)
            _merge(strip, work, at, stride, n, n, turns)


@inline
def _white_waves(white: Array, start: int) -> Point:
    """Lane 0 of a row's first strip is an edge's, and not used. Its place may precede the array."""
    first = load_register(white, start) if start >= 0 else lanes.raised(load_register(white, 0))
    return lanes.deinterleave(first, load_register(white, start + lanes.register_width(white)))


@kernel
def _part_edges(strip: Array, order: Indices, repeats: int, edge: Array) -> None:
    """Both edges' Hartley transforms, real plus imaginary parts, from a spectrum's lane 0."""
    n, w = len(order), point_size(strip) // 2
    for k in range(n):
        own = order[_index(k * repeats & n - 1)] * 2 * w
        mirror = order[_index(-k * repeats & n - 1)] * 2 * w
        p, q = strip[_index(own)], strip[_index(own + w)]
        r, s = strip[_index(mirror)], strip[_index(mirror + w)]
        edge[k, 0], edge[k, 1] = 0.5 * ((p + r) + (q - s)), 0.5 * ((q + s) + (r - p))


@kernel
def _join_edges(edge: Array, factors: Array, order: Indices, strip: Array) -> None:
    """The reverse of `_part_edges`, times the factors."""
    n, w = len(order), point_size(strip) // 2
    for k in range(n):
        mirror, folded, place = _index(-k & n - 1), _index(min(k, n - k)), order[k] * 2 * w
        low, high = 0.5 * factors[folded, 0], 0.5 * factors[folded, 1]
        a, b, c, d = edge[k, 0], edge[mirror, 0], edge[k, 1], edge[mirror, 1]
        strip[_index(place)] = low * (a + b) - high * (c - d)
        strip[_index(place + w)] = low * (a - b) + high * (c + d)


@kernel
def _shift_edges(white: Array, factors: Array, lattice_rows: int, edge: Array) -> float:
    """Turn twice a lattice's edges, if there is one, into those of ξ + v. Returns their growth."""
    n, growth = len(white), 0.0
    for k in range(n):
        for side in range(2):
            draw, shift = white[k, _index(side * (n - 1))], 0.0
            if lattice_rows:
                shift = 0.5 * factors[_index(min(k, n - k)), side] * edge[k, side]
            growth += shift * (draw + 0.5 * shift)
            edge[k, side] = draw + shift
    return growth


@kernel
def _invert_rows(work: Array, at: int, strip: Array, turns: Array, order: Indices) -> None:
    n, w, stride = len(order), point_size(work) // 2, work.shape[2]
    for k in range(0, n // 2, w):
        for part in range(2):
            place, source = order[_index(k)] * w + part * w, at + 2 * k + part * w
            lanes.transpose_to_reversed(work, source, stride, strip, place, n)
    a, b = load_point(strip, 0)
    store_point(strip, 0, a + b, a - b)
    _untangle(strip, turns, order, 1.0)
    _inverse(strip, n // 2, n // 2, turns)


@inline
def _untangle(strip: Array, turns: Array, order: Indices, sign: float) -> None:
    """Between the spectrum of a row's pairs and its own: forward for −1, and back for +1.

    With a at k and b at n/2 − k, the new a is (a + b̄) ± i exp(±2πi k/n) (a − b̄).
    """
    n, w = len(order), point_size(strip) // 2
    for k in range(1, n // 4 + 1):
        here, there = order[_index(k)] * w, order[_index(n // 2 - k)] * w
        (a, b), (c, d) = load_point(strip, here), load_point(strip, there)
        cosine, minus_sine = turns[_index(k), 0], turns[_index(k), 1]
        real, imaginary = turned_by((a - c, b + d), minus_sine, cosine if sign > 0 else -cosine)
        even, odd = a + c, b - d
        store_point(strip, here, even + real, imaginary + odd)
        store_point(strip, there, even - real, imaginary - odd)


@kernel
def _forward(strip: Array, n: int, length: int, turns: Array) -> None:
    """Transform each run of `length` of the n points in place, by decimation in frequency."""
    point = point_size(strip)
    while length > 8:
        _split(strip, 0, point, strip, n, length, turns)
        length //= 4
    if length == 4:
        for at in range(0, n * point, 4 * point):
            a, b, c, d = load_four(strip, at, point)
            store_four(strip, at, point, butterfly(a, b, c, d))
        return
    for at in range(0, n * point, 8 * point):
        a, b, c, d = load_four(strip, at, point)
        e, f, g, h = load_four(strip, at + 4 * point, point)
        (a, e), (b, f) = sum_and_difference(a, e), sum_and_difference(b, f)
        (c, g), (d, h) = sum_and_difference(c, g), sum_and_difference(d, h)
        store_four(strip, at, point, butterfly(a, b, c, d))
        f, g, h = eighth_turn(f), quarter_turn(g), quarter_turn(eighth_turn(h))
        store_four(strip, at + 4 * point, point, butterfly(e, f, g, h))


@kernel
def _inverse(strip: Array, n: int, longest: int, turns: Array) -> None:
    """The reverse of `_forward` for runs of `longest`."""
    point, length = point_size(strip), 4 if longest & 0x55555555 else 8
    if length == 4:
        for at in range(0, n * point, 4 * point):
            store_four(strip, at, point, butterfly_back(load_four(strip, at, point)))
    else:
        for at in range(0, n * point, 8 * point):
            a, b, c, d = butterfly_back(load_four(strip, at, point))
            e, f, g, h = butterfly_back(load_four(strip, at + 4 * point, point))
            # The conjugate turns are −1 times those of three, two and one eighth.
            f, g, h = quarter_turn(eighth_turn(f)), quarter_turn(g), eighth_turn(h)
            (a, e), (f, b) = sum_and_difference(a, e), sum_and_difference(b, f)
            (g, c), (h, d) = sum_and_difference(c, g), sum_and_difference(d, h)
            store_four(strip, at, point, (a, b, c, d))
            store_four(strip, at + 4 * point, point, (e, f, g, h))
    while length < longest:
        length *= 4
        _merge(strip, strip, 0, point, n, length, turns)


@inline
def _split(
    source: Array, first: int, step: int, strip: Array, n: int, length: int, turns: Array
) -> None:
    """Make four transforms of each one of `length`, from points that are `step` apart."""
    point, quarter, skip = point_size(strip), length // 4, _skip(turns, length)
    for j in range(quarter):
        r1, i1, r2, i2, r3, i3 = _turn(turns, j * skip)
        while j < n:
            a, b, c, d = load_four(source, first + j * step, quarter * step)
            a, b, c, d = butterfly(a, b, c, d)
            turned = a, turned_by(b, r2, i2), turned_by(c, r1, i1), turned_by(d, r3, i3)
            store_four(strip, j * point, quarter * point, turned)
            j += length


@inline
def _merge(
    strip: Array, target: Array, first: int, step: int, n: int, length: int, turns: Array
) -> None:
    """The reverse of `_split`."""
    point, quarter, skip = point_size(strip), length // 4, _skip(turns, length)
    for j in range(quarter):
        r1, i1, r2, i2, r3, i3 = _turn(turns, j * skip)
        while j < n:
            a, b, c, d = load_four(strip, j * point, quarter * point)
            turned = a, turned_back(b, r2, i2), turned_back(c, r1, i1), turned_back(d, r3, i3)
            store_four(target, first + j * step, quarter * step, butterfly_back(turned))
            j += length


@inline
def _skip(turns: Array, length: int) -> int:
    return int(_index(4 * (len(turns) - 1)) // _index(length))


@inline
def _row(work: Array, field: int, j: int) -> int:
    """The flat index at which a row starts."""
    return int((field * work.shape[1] + j + HALO) * work.shape[2] + HALO)


@inline
def _factor(inner: Array, block: int, k: int, n: int) -> Lanes:
    return load_register(inner, (block * inner.shape[1] + min(k, n - k)) * inner.shape[2])


@inline
def _prefetch_point(array: Array, at: int) -> None:
    for line in range(0, point_size(array), lanes.width(array)):
        lanes.prefetch(array, at + line)


@inline
def _turn(turns: Array, k: int) -> tuple[float, float, float, float, float, float]:
    j = _index(k)
    return turns[j, 0], turns[j, 1], turns[j, 2], turns[j, 3], turns[j, 4], turns[j, 5]
