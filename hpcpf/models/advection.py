"""Semi-Lagrangian advection on a doubly periodic square, in units of grid points and steps.

Neighbours in a row come from nearly the same offset. So a vector of them mostly shares one window
of 5×5 consecutive loads, and nothing is gathered point by point.
"""

import numpy as np

from hpcpf.kernels import lanes
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import inline, kernel
from hpcpf.kernels.lanes import Lanes
from hpcpf.kernels.lanes import load_register as load
from hpcpf.numerics.padding import HALO

Weights = tuple[Lanes, Lanes, Lanes, Lanes, Lanes]


@kernel
def advect(tracer: Array, stream: Array, out: Array, first: int, end: int) -> None:
    """Carry each `tracer` for one step along the flow u = −∂ψ/∂y, v = ∂ψ/∂x of its ψ = `stream`.

    Both are stacks with halos. The result goes to some rows of each field in `out`. A row's
    departure points are all found first, so that what depends on them need not wait.
    """
    n, width, (_, height, stride) = out.shape[1], lanes.register_width(out), stream.shape
    offsets, whole = lanes.scratch(out, 2 * stride), n // width * width
    for field in range(len(out)):
        for j in range(first, end):
            start, target = (field * height + j) * stride, (field * n + j) * n
            squares = lanes.zero_register(out)
            for i in range(0, n, width):
                dx, dy = _departure(stream, start + HALO * stride + i + HALO, stride)
                lanes.store_register(offsets, 2 * i, dx)
                lanes.store_register(offsets, 2 * i + width, dy)
                squares = lanes.larger(squares, lanes.larger(dx * dx, dy * dy))
            # In most rows, every point comes from within one spacing of itself.
            near = whole if lanes.below(squares, 1.0) == (1 << width) - 1 else 0
            for i in range(0, near, width):
                dx, dy = load(offsets, 2 * i), load(offsets, 2 * i + width)
                lanes.store_register(out, target + i, _in_window(tracer, start + i, dx, dy))
            for i in range(near, n, width):
                dx, dy = load(offsets, 2 * i), load(offsets, 2 * i + width)
                lanes.store(out, target + i, _anywhere(tracer, field, j, i, dx, dy), n - i)


@inline
def _anywhere(tracer: Array, field: int, j: int, i: int, dx: Lanes, dy: Lanes) -> Lanes:
    """The values at any offsets. They need more than one window only in strong shear."""
    width, (_, height, stride) = lanes.register_width(tracer), tracer.shape
    every_lane = (1 << width) - 1
    if lanes.below(dx * dx, 1.0) & lanes.below(dy * dy, 1.0) == every_lane:
        return _in_window(tracer, (field * height + j) * stride + i, dx, dy)
    values, done, k = dx, 0, width // 2
    while done != every_lane:
        more, served = _from_afar(tracer, field, j, i, dx, dy, k)
        values, done, k = lanes.choose(done, values, more), done | served | 1 << k, 0
        while done >> k & 1:
            k += 1
    return values


@inline
def _departure(psi: Array, at: int, stride: int) -> tuple[Lanes, Lanes]:
    """−u + ½ (u·∇)u: the backward trajectory to second order, from differences of ψ."""
    up, down = at + stride, at - stride
    here, north, south = load(psi, at), load(psi, up), load(psi, down)
    east, west = load(psi, at + 1), load(psi, at - 1)
    # These are 12 u and 12 v, and the second derivatives of ψ over 24.
    u = 8.0 * (south - north) + (load(psi, up + stride) - load(psi, down - stride))
    v = 8.0 * (east - west) + (load(psi, at - 2) - load(psi, at + 2))
    middle = here * (1 / 12)
    xx, yy = (east + west) * (1 / 24) - middle, (north + south) * (1 / 24) - middle
    rising = load(psi, up + 1) + load(psi, down - 1)
    diagonals = rising - (load(psi, up - 1) + load(psi, down + 1))
    along_x, along_y = diagonals * (-1 / 96) - 1 / 12, diagonals * (1 / 96) - 1 / 12
    return u * along_x - v * yy, v * along_y + u * xx


@inline
def _from_afar(
    tracer: Array, field: int, j: int, i: int, dx: Lanes, dy: Lanes, k: int
) -> tuple[Lanes, int]:
    """The values from the window round lane k's departure point, and the lanes that it serves."""
    _, height, stride = tracer.shape
    column, x = _nearest(dx, k, i, height - 2 * HALO)
    row, y = _nearest(dy, k, j, height - 2 * HALO)
    values = _in_window(tracer, (field * height + row) * stride + column, x, y)
    return values, lanes.below(x * x, 1.0) & lanes.below(y * y, 1.0)


@inline
def _nearest(offsets: Lanes, k: int, index: int, n: int) -> tuple[int, Lanes]:
    """Along one axis: the start of lane k's window, and all offsets from its middle."""
    nearest = np.rint(lanes.lane(offsets, k))
    # A flow that has blown up must still read inside the array.
    start = index + (int(nearest) if abs(nearest) < 1e9 else 0)
    return start if 0 <= start < n else start % n, offsets - nearest


@inline
def _in_window(tracer: Array, at: int, x: Lanes, y: Lanes) -> Lanes:
    """The window starts at the flat index `at`. `x` and `y` count from its middle."""
    stride, wx = tracer.shape[2], _lagrange(x)
    first, second = _along_row(tracer, at, wx), _along_row(tracer, at + stride, wx)
    third = _along_row(tracer, at + 2 * stride, wx)
    fourth, fifth = _along_row(tracer, at + 3 * stride, wx), _along_row(tracer, at + 4 * stride, wx)
    wy = _lagrange(y)
    return wy[1] * second - wy[0] * first + wy[2] * third + wy[3] * fourth - wy[4] * fifth


@inline
def _lagrange(s: Lanes) -> Weights:
    """The weights of the points −2 to 2 in the cubic through the four nearest to s, for |s| < 1.

    It is the parabola through the middle three, plus s (s² − 1)/6 times a third difference. That
    factor's sign is opposite to that of s, so it tells on which side the difference lies. The outer
    two weights are given without their minus signs.
    """
    middle, half = 1.0 - s * s, 0.5 * s
    cubic = middle * (s * (1 / 6))
    ahead = lanes.larger(cubic, 0.0)
    behind = ahead - cubic
    outer, odd = ahead + behind, half + cubic
    even = half * s + (outer + outer)
    return behind, even - odd, middle - 3.0 * outer, even + odd, ahead


@inline
def _along_row(tracer: Array, at: int, w: Weights) -> Lanes:
    left = w[1] * load(tracer, at + 1) - w[0] * load(tracer, at) + w[2] * load(tracer, at + 2)
    return left + w[3] * load(tracer, at + 3) - w[4] * load(tracer, at + 4)
