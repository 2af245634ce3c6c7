"""Semi-Lagrangian advection on a doubly periodic square, in units of grid points and steps."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hpcpf.numerics.arrays import Array
from hpcpf.numerics.compiled import inline, kernel

HALO = 2


@kernel
def wrap(field: Array, padded: Array) -> None:
    """Copy `field` into the middle of `padded` and fill the periodic halo round it."""
    n = field.shape[0]
    for j in range(n + 2 * HALO):
        source, target = field[(j - HALO) % n], padded[j]
        middle = target[HALO:]
        for i in range(n):
            middle[i] = source[i]
        for i in range(HALO):
            target[i] = source[n - HALO + i]
            middle[n + i] = source[i]


@kernel
def advect(tracer: Array, stream: Array, out: Array) -> None:
    """Carry `tracer` for one step along the flow u = −∂ψ/∂y, v = ∂ψ/∂x of ψ = `stream`.

    Both inputs have halos (see `wrap`). Each row goes through several short loops, which the
    compiler can vectorise where it could not vectorise one long one.
    """
    n = out.shape[0]
    values = tracer.ravel()
    corners = np.empty(n, np.uint32)
    x, y = np.empty(n), np.empty(n)
    weights, columns = np.empty((4, n)), np.empty(4 * n)
    for j in range(n):
        _departure_points(stream, j, x, y)
        _split_into_cells(x, y, corners)
        _interpolate_in_y(values, corners, y, weights, columns)
        _interpolate_in_x(columns, x, out[j])


@kernel
def _departure_points(psi: Array, j: int, x: Array, y: Array) -> None:
    """x − u + ½ (u·∇)u: the backward trajectory to second order, from differences of ψ."""
    south, here, north = psi[j + 1], psi[j + 2], psi[j + 3]
    far_south, far_north = psi[j], psi[j + 4]
    for i in range(x.size):
        c = i + HALO
        u = (south[c] - north[c]) * (2 / 3) + (far_north[c] - far_south[c]) * (1 / 12)
        v = (here[i + 3] - here[i + 1]) * (2 / 3) + (here[i] - here[i + 4]) * (1 / 12)
        psi_xx = here[i + 3] + here[i + 1] - 2.0 * here[c]
        psi_yy = north[c] + south[c] - 2.0 * here[c]
        psi_xy = 0.25 * (north[i + 3] - north[i + 1] - south[i + 3] + south[i + 1])
        x[i] = np.int32(i) - u - 0.5 * (u * psi_xy + v * psi_yy)
        y[i] = j - v + 0.5 * (u * psi_xx + v * psi_xy)


@kernel
def _split_into_cells(x: Array, y: Array, corners: np.ndarray) -> None:
    """Leave in `x` and `y` the place within the cell, and in `corners` its stencil's start."""
    n = float(x.size)
    for i in range(x.size):
        column, row = np.floor(x[i]), np.floor(y[i])
        x[i] -= column
        y[i] -= row
        column -= n * np.floor((column + 0.5) * (1 / n))
        row -= n * np.floor((row + 0.5) * (1 / n))
        # A flow that has blown up must still read inside the array.
        inside = (column >= 0.0) & (column < n) & (row >= 0.0) & (row < n)
        corner = (row + HALO - 1) * (n + 2 * HALO) + column + HALO - 1
        corners[i] = np.int32(corner if inside else 0.0)


@inline
def _cubic_weights(t: float) -> tuple[float, float, float, float]:
    """Lagrange weights of the points −1, 0, 1 and 2 at `t`."""
    inner, outer = t * (t - 1.0) * (1 / 6), (t + 1.0) * (t - 2.0) * 0.5
    return inner * (2.0 - t), outer * (t - 1.0), -outer * t, inner * (t + 1.0)


@kernel
def _interpolate_in_y(
    values: Array, corners: np.ndarray, y: Array, weights: Array, columns: Array
) -> None:
    """Reduce each point's 4×4 stencil to its four `columns`."""
    w0, w1, w2, w3 = weights[0], weights[1], weights[2], weights[3]
    width = y.size + 2 * HALO
    for i in range(y.size):
        w0[i], w1[i], w2[i], w3[i] = _cubic_weights(y[i])
    for i in range(y.size):
        blend = _blend_rows(values, np.int64(corners[i]), width, (w0[i], w1[i], w2[i], w3[i]))
        columns[4 * i], columns[4 * i + 1], columns[4 * i + 2], columns[4 * i + 3] = blend


@kernel
def _interpolate_in_x(columns: Array, x: Array, out: Array) -> None:
    for i in range(out.size):
        w0, w1, w2, w3 = _cubic_weights(x[i])
        left = w0 * columns[4 * i] + w1 * columns[4 * i + 1]
        out[i] = left + w2 * columns[4 * i + 2] + w3 * columns[4 * i + 3]


@intrinsic
def _blend_rows(typing_context: Any, values: Any, start: Any, width: Any, weights: Any) -> Any:
    """Σₖ weights[k] · values[start + k·width :][:4], as four vector loads.

    Written as plain Python this becomes sixteen scalar loads or gathers, at twice the time.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, offset, stride, factors = arguments
        data = context.make_array(signature.args[0])(context, builder, array).data
        vector = ir.VectorType(ir.DoubleType(), 4)
        lanes = [ir.IntType(32)(lane) for lane in range(4)]
        total = ir.Constant(vector, [-0.0] * 4)
        for k in range(4):
            address = builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())
            factor = ir.Constant(vector, None)
            for lane in lanes:
                factor = builder.insert_element(factor, builder.extract_value(factors, k), lane)
            term = builder.fmul(builder.load(address, align=8), factor, flags=("contract",))
            total = builder.fadd(total, term, flags=("contract",))
            offset = builder.add(offset, stride)
        items = [builder.extract_element(total, lane) for lane in lanes]
        return context.make_tuple(builder, signature.return_type, items)

    return types.UniTuple(types.float64, 4)(values, start, width, weights), generate
