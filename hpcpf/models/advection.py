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
    offsets, every_lane = lanes.scratch(out, 2 * stride), (1 << width) - 1
    for field in range(len(out)):
        for j in range(first, end):
            start, target = (field * height + j) * stride, (field * n + j) * n
            for i in range(0, n, width):
                lanes.prefetch(tracer, start + i + 6 * stride)
                lanes.prefetch(out, target + i + n)
                dx, dy = _departure(stream, start + HALO * stride + i + HALO, stride)
                lanes.store_register(offsets, 2 * i, dx)
                lanes.store_register(offsets, 2 * i + width, dy)
            for i in range(0, n, width):
                lanes.prefetch(stream, start + i + 6 * stride)
                dx, dy = load(offsets, 2 * i), load(offsets, 2 * i + width)
                if lanes.below(dx * dx, 1.0) & lanes.below(dy * dy, 1.0) == every_lane:
                    values = _in_window(tracer, start + i, dx, dy)
                else:
                    values, done, k = dx, 0, width // 2
                    while done != every_lane:  # more than once only in strong shear
                        more, served = _from_afar(tracer, field, j, i, dx, dy, k)
                        values, done = lanes.choose(done, values, more), done | served | 1 << k
                        k = 0
                        while done >> k & 1:
                            k += 1
                lanes.store(out, target + i, values, n - i)


@inline
def _departure(psi: Array, at: int, stride: int) -> tuple[Lanes, Lanes]:
    """−u + ½ (u·∇)u: the backward trajectory to second order, from differences of ψ."""
    up, down = at + stride, at - stride
    here, north, south = load(psi, at), load(psi, up), load(psi, down)
    east, west = load(psi, at + 1), load(psi, at - 1)
    u = (south - north) * (2 / 3) + (load(psi, up + stride) - load(psi, down - stride)) * (1 / 12)
    v = (east - west) * (2 / 3) + (load(psi, at - 2) - load(psi, at + 2)) * (1 / 12)
    psi_xx, psi_yy = east + west - 2.0 * here, north + south - 2.0 * here
    diagonals = load(psi, up + 1) - load(psi, up - 1) - load(psi, down + 1) + load(psi, down - 1)
    psi_xy = 0.25 * diagonals
    return -0.5 * (u * psi_xy + v * psi_yy) - u, 0.5 * (u * psi_xx + v * psi_xy) - v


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
    return (wy[0] * first + wy[1] * second) + (wy[2] * third + wy[3] * fourth + wy[4] * fifth)


@inline
def _lagrange(s: Lanes) -> Weights:
    """The weights of the points −2 to 2 in the cubic through the four nearest to s, for |s| < 1.

    It is the parabola through the middle three, plus s (s² − 1)/6 times a third difference. That
    factor's sign is opposite to that of s, so it tells on which side the difference lies.
    """
    middle, half = 1.0 - s * s, 0.5 * s
    cubic = middle * (s * (1 / 6))
    ahead = lanes.positive_part(cubic)
    behind = ahead - cubic
    after = half * s + half
    return (
        0.0 - behind,
        (after - s) + 3.0 * behind + ahead,
        middle - 3.0 * (ahead + behind),
        after + 3.0 * ahead + behind,
        0.0 - ahead,
    )


@inline
def _along_row(tracer: Array, at: int, w: Weights) -> Lanes:
    left = w[0] * load(tracer, at) + w[1] * load(tracer, at + 1) + w[2] * load(tracer, at + 2)
    return left + w[3] * load(tracer, at + 3) + w[4] * load(tracer, at + 4)
