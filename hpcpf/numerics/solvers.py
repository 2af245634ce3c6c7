"""Iterations on many rows at once. Each stops by itself, so the others change none of its bits."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from hpcpf.kernels.arrays import Array, Mask
from hpcpf.kernels.rows import dots

T = TypeVar("T")
RowMap = Callable[[Array], Array]


def conjugate_gradients(
    apply: RowMap, right: Array, tolerance: float, limit: int, precondition: RowMap | None = None
) -> tuple[Array, Mask]:
    """Solve apply(x) = right for a positive definite map. Also says which rows converged."""
    solution, residual = np.zeros_like(right), right.copy()
    direction, before = np.zeros_like(right), np.ones(len(right))
    goal = tolerance**2 * dots(right, right)
    for _ in range(limit):
        active = dots(residual, residual) > goal
        if not active.any():
            break
        scaled = precondition(residual) if precondition else residual
        now = np.where(active, dots(residual, scaled), 1.0)
        direction = scaled + (active * now / before)[:, None] * direction
        image = apply(direction)
        step = (active * now / np.where(active, dots(direction, image), 1.0))[:, None]
        solution += step * direction
        residual -= step * image
        before = now
    return solution, dots(residual, residual) <= goal


def backtrack(
    cost: Callable[[Array], tuple[Array, T]], value: Array, active: Mask, halvings: int
) -> tuple[Array, Array, T]:
    """Halve each active row's step from 1 until its cost is at most `value`, or else take none.

    `cost` gets the lengths as a column. Returns those, and the two things `cost` made of them.
    """
    length = active[:, None].astype(np.float64)
    for halving in range(halvings + 1):
        trial, made = cost(length)
        if (descends := (trial <= value) | (length[:, 0] == 0)).all():
            break
        length[~descends] *= 0.5 if halving + 1 < halvings else 0.0
    return length, trial, made


def rising_root(function: Callable[[Array], tuple[Array, Array]], count: int) -> Array:
    """Where each of `count` functions, negative at 0, crosses upwards: Newton's method from 1.

    `function` returns values, scaled to be of order 1, and slopes. Bisection is the safeguard.
    """
    x, low, high = np.ones(count), np.zeros(count), np.full(count, np.inf)
    for _ in range(100):
        value, slope = function(x)
        active = (abs(value) > 1e-12) & (high - low > 1e-14 * x)
        if not active.any():
            break
        low, high = np.where(value < 0, x, low), np.where(value < 0, high, x)
        with np.errstate(all="ignore"):
            newton = x - value / slope
        inside = (low < newton) & (newton < np.minimum(high, 4 * x))
        x = np.where(active, np.where(inside, newton, np.minimum((low + high) / 2, 2 * x)), x)
    return x
