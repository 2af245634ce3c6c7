"""Stacks of doubly periodic squares, each with a halo that repeats its other side."""

import numpy as np
from numpy.typing import DTypeLike

from hpcpf.kernels import lanes
from hpcpf.kernels.arrays import Array, aligned
from hpcpf.kernels.compiled import inline, kernel

HALO = 2
#: Small fields are worked on together, up to so many values. More would crowd the cache.
_STACKED_VALUES = 2**15


def stack_height(size: int) -> int:
    """How many fields with this edge are worked on together."""
    return max(1, _STACKED_VALUES // size**2)


def with_halo(size: int, precision: DTypeLike) -> Array:
    """Room for a stack of fields and their halos, which to the east are a vector wider.

    Each of a field's rows starts a cache line, and they are an odd number of lines apart.
    """
    line = 64 // np.dtype(precision).itemsize
    stride = line * (-(-(size + 2 * HALO + lanes.WIDEST) // line) | 1)
    return aligned((stack_height(size), size + 2 * HALO, stride), precision, HALO)


@kernel
def wrap(fields: Array, padded: Array, first: int, end: int) -> None:
    """Copy some rows of each of the `fields` to wherever they stand in `padded`."""
    n, (_, height, stride) = fields.shape[1], padded.shape
    for field in range(len(fields)):
        for j in range(first, end):
            row = j + HALO - n if j + HALO >= n else j + HALO
            while row < height:
                source, at = (field * n + j) * n, (field * height + row) * stride + HALO
                _copy(fields, source, padded, at, n)
                _fill_sides(fields, source, padded, at, n)
                row += n


@kernel
def fill_halo(padded: Array, count: int) -> None:
    """Of the first `count` fields."""
    _, height, stride = padded.shape
    n = height - 2 * HALO
    for start in range(0, count * height * stride, height * stride):
        for at in range(start + HALO * stride + HALO, start + (n + HALO) * stride, stride):
            _fill_sides(padded, at, padded, at, n)
        _copy(padded, start + n * stride, padded, start, HALO * stride)
        _copy(padded, start + HALO * stride, padded, start + (n + HALO) * stride, HALO * stride)


@inline
def _fill_sides(source: Array, start: int, padded: Array, at: int, n: int) -> None:
    """Both ends of the row whose values stand at `start` in `source`, and at `at` in `padded`."""
    east = lanes.register_width(padded) + HALO
    if n >= east:
        _copy(source, start, padded, at + n, east)
    else:
        for i in range(east):
            padded.flat[at + n + i] = source.flat[start + i % n]
    for i in range(1, HALO + 1):
        padded.flat[at - i] = source.flat[start + n - i]


@inline
def _copy(source: Array, start: int, target: Array, at: int, count: int) -> None:
    """Between flat indices."""
    width = lanes.register_width(source)
    if count < width:
        for i in range(count):
            target.flat[at + i] = source.flat[start + i]
        return
    last = count - width
    for i in range(0, last, width):
        lanes.store_register(target, at + i, lanes.load_register(source, start + i))
    lanes.store_register(target, at + last, lanes.load_register(source, start + last))
