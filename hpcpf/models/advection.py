"""Semi-Lagrangian advection on a doubly periodic square, in units of grid points and steps.

Neighbours in a row come from nearly the same offset. So a vector of them shares one window of 5×5
consecutive loads, in which each has its own 4×4 stencil, and nothing is gathered point by point.
"""

import numpy as np
from numpy.typing import DTypeLike

from hpcpf.kernels import lanes
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import inline, kernel
from hpcpf.kernels.lanes import Lanes, load

HALO = 2
Weights = tuple[Lanes, Lanes, Lanes, Lanes, Lanes]


def with_halo(size: int, precision: DTypeLike) -> Array:
    """Room for a field and its periodic halo, which to the east is a vector wider."""
    return np.zeros((size + 2 * HALO, size + 2 * HALO + lanes.WIDEST), precision)


@kernel
def wrap(field: Array, padded: Array, first: int, end: int) -> None:
    """Copy some rows of `field` to wherever they stand in `padded`."""
    n = len(field)
    for j in range(first, end):
        for row in range((j + HALO) % n, len(padded), n):
            source, middle = field[j], padded[row, HALO:]
            for i in range(n):
                middle[i] = source[i]
            for i in range(n, middle.size):
                middle[i] = middle[i - n]
            for i in range(HALO):
                padded[row, i] = source[n - HALO + i]


@kernel
def advect(tracer: Array, stream: Array, out: Array, first: int, end: int) -> None:
    """Carry `tracer` for one step along the flow u = −∂ψ/∂y, v = ∂ψ/∂x of ψ = `stream`.

    Both have halos. The result goes to some rows of `out`. A row's departure points are all found
    first, so that the loads which depend on them need not wait.
    """
    n, stride, width = len(out), stream.shape[1], lanes.width(out)
    offsets = np.empty(2 * stride, out.dtype)
    for j in range(first, end):
        for i in range(0, n, width):
            dx, dy = _departure(stream, (j + HALO) * stride + i + HALO, stride)
            lanes.store(offsets, 2 * i, dx, width)
            lanes.store(offsets, 2 * i + width, dy, width)
        for i in range(0, n, width):
            dx, dy = load(offsets, 2 * i), load(offsets, 2 * i + width)
            values, done = _interpolate(tracer, n, j, i, dx, dy, width // 2)
            for k in range(width if done != (1 << width) - 1 else 0):  # strong shear
                if not done >> k & 1:
                    more, served = _interpolate(tracer, n, j, i, dx, dy, k)
                    values, done = lanes.choose(done, values, more), done | served
            lanes.store(out, j * n + i, values, n - i)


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
def _interpolate(
    tracer: Array, n: int, j: int, i: int, dx: Lanes, dy: Lanes, k: int
) -> tuple[Lanes, int]:
    """The values from the window round lane k's departure point, and the lanes that it serves."""
    column, wx, served_x = _weights(dx, k, i, n)
    row, wy, served_y = _weights(dy, k, j, n)
    stride = tracer.shape[1]
    at = row * stride + column
    value = wy[0] * _along_row(tracer, at, wx) + wy[1] * _along_row(tracer, at + stride, wx)
    value = value + wy[2] * _along_row(tracer, at + 2 * stride, wx)
    value = value + wy[3] * _along_row(tracer, at + 3 * stride, wx)
    return value + wy[4] * _along_row(tracer, at + 4 * stride, wx), served_x & served_y


@inline
def _weights(offsets: Lanes, k: int, index: int, n: int) -> tuple[int, Weights, int]:
    """Along one axis: the window's start, its cubic Lagrange weights, and the lanes within it."""
    nearest = np.rint(lanes.lane(offsets, k))
    # A flow that has blown up must still read inside the array.
    start = index + (int(nearest) if abs(nearest) < 1e9 else 0)
    start = start if 0 <= start < n else start % n
    s = offsets - nearest
    behind = lanes.below(s, 0.0)
    t = lanes.choose(behind, s + 1.0, s)
    inner, outer = t * (t - 1.0) * (1 / 6), (t + 1.0) * (t - 2.0) * 0.5
    a, b, c, d = inner * (2.0 - t), outer * (t - 1.0), outer * t * -1.0, inner * (t + 1.0)
    weights = (
        lanes.choose(behind, a, 0.0),
        lanes.choose(behind, b, a),
        lanes.choose(behind, c, b),
        lanes.choose(behind, d, c),
        lanes.choose(behind, 0.0, d),
    )
    return start, weights, lanes.below(s * s, 1.0)


@inline
def _along_row(tracer: Array, at: int, w: Weights) -> Lanes:
    left = w[0] * load(tracer, at) + w[1] * load(tracer, at + 1) + w[2] * load(tracer, at + 2)
    return left + w[3] * load(tracer, at + 3) + w[4] * load(tracer, at + 4)
