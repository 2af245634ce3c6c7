"""Semi-Lagrangian advection on a doubly periodic square, in units of grid points and steps.

Neighbours in a row come from nearly the same offset. So a vector of them mostly shares one 4×4
stencil of consecutive loads, or else a window of 5×5, and nothing is gathered point by point.
"""

import numpy as np
from numpy.typing import DTypeLike

from hpcpf.kernels import lanes
from hpcpf.kernels.arrays import Array, aligned
from hpcpf.kernels.compiled import inline, kernel
from hpcpf.kernels.lanes import Lanes
from hpcpf.kernels.lanes import load_register as load

HALO = 2
Weights = tuple[Lanes, Lanes, Lanes, Lanes, Lanes]


def with_halo(size: int, precision: DTypeLike) -> Array:
    """Room for a field and its periodic halo, which to the east is at least a vector wider.

    Each of the field's rows starts a cache line, and they are an odd number of lines apart.
    """
    line = 64 // np.dtype(precision).itemsize
    stride = line * (-(-(size + 2 * HALO + lanes.WIDEST) // line) | 1)
    return aligned((size + 2 * HALO, stride), precision, HALO)


@kernel
def fill_halo(padded: Array, n: int) -> None:
    for j in range(HALO, n + HALO):
        for i in range(n + HALO, padded.shape[1]):
            padded[j, np.uint64(i)] = padded[j, np.uint64(i - n)]
        for i in range(HALO):
            padded[j, i] = padded[j, n + i]
    for j in range(HALO):
        for i in range(padded.shape[1]):
            padded[j, i], padded[n + HALO + j, i] = padded[n + j, i], padded[HALO + j, i]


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
    n, stride, width = len(out), stream.shape[1], lanes.register_width(out)
    offsets = np.empty(2 * stride, out.dtype)
    for j in range(first, end):
        for i in range(0, n, width):
            dx, dy = _departure(stream, (j + HALO) * stride + i + HALO, stride)
            lanes.store(offsets, 2 * i, dx, width)
            lanes.store(offsets, 2 * i + width, dy, width)
        for i in range(0, n, width):
            dx, dy = load(offsets, 2 * i), load(offsets, 2 * i + width)
            west, south = lanes.floor(dx), lanes.floor(dy)
            x, y = lanes.lane(west, 0), lanes.lane(south, 0)
            apart = (west - x) * (west - x) + (south - y) * (south - y)
            if lanes.below(apart, 0.5) == (1 << width) - 1 and abs(x) + abs(y) < 1e9:
                column, row = np.uint64(i + int(x) + 1), np.uint64(j + int(y) + 1)
                if column <= np.uint64(n) and row <= np.uint64(n):
                    at = np.int64(row) * stride + np.int64(column)
                    lanes.store(out, j * n + i, _bicubic(tracer, at, dx - west, dy - south), n - i)
                    continue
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
def _bicubic(tracer: Array, at: int, x: Lanes, y: Lanes) -> Lanes:
    """The stencil starts at the flat index `at`. `x` and `y` count from its second point."""
    (a, b, c, d), stride = _lagrange(x), tracer.shape[1]
    first, second = _four(tracer, at, a, b, c, d), _four(tracer, at + stride, a, b, c, d)
    third = _four(tracer, at + 2 * stride, a, b, c, d)
    fourth = _four(tracer, at + 3 * stride, a, b, c, d)
    a, b, c, d = _lagrange(y)
    return (a * first + b * second) + (c * third + d * fourth)


@inline
def _lagrange(t: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The cubic's weights for the points −1, 0, 1 and 2."""
    sixth = (t * t - t) * (1 / 6)
    a, d = sixth * (2.0 - t), sixth * t + sixth
    return a, (1.0 - t) - 2.0 * a + d, t - 2.0 * d + a, d


@inline
def _four(tracer: Array, at: int, a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> Lanes:
    left = a * load(tracer, at) + b * load(tracer, at + 1)
    return left + c * load(tracer, at + 2) + d * load(tracer, at + 3)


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
    a, b, c, d = _lagrange(t)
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
