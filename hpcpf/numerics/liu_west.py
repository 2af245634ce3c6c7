"""The moments of a table with a row for each particle, and the kernel of Liu and West (2001)."""

import math

import numpy as np

from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import kernel, reduction
from hpcpf.kernels.elementary import dot


@reduction
def _product(a: Array, b: Array, weights: Array, mean_a: float, mean_b: float) -> float:
    total = 0.0
    for i in range(len(weights)):
        total += weights[i] * (a[i] - mean_a) * (b[i] - mean_b)
    return total


@kernel
def _columns(table: Array) -> Array:
    return table.reshape(1, -1) if table.shape[1] == 1 else np.ascontiguousarray(table.T)


@kernel
def _unbiasing(weights: Array) -> float:
    rest = 1.0 - dot(weights, weights)
    return 1.0 / rest if rest > 1e-12 else 0.0


@kernel
def moments(table: Array, weights: Array) -> tuple[Array, Array]:
    """Each column's mean and unbiased standard deviation."""
    columns, factor = _columns(table), _unbiasing(weights)
    means, spreads = np.empty(len(columns)), np.empty(len(columns))
    for k in range(len(columns)):
        means[k] = mean = dot(columns[k], weights)
        spreads[k] = math.sqrt(factor * _product(columns[k], columns[k], weights, mean, mean))
    return means, spreads


@kernel
def shrink_and_part(table: Array, weights: Array, white: Array, bandwidth: float) -> None:
    """In place, keeping the mean and the covariance. `white` has a row of noise for each column."""
    columns, factor = _columns(table), _unbiasing(weights)
    count, kept = len(columns), math.sqrt(1 - bandwidth**2)
    means, root = np.empty(count), np.zeros((count, count))
    for k in range(count):
        means[k] = dot(columns[k], weights)
        for j in range(k + 1):  # Cholesky's factor, of a matrix that may be singular
            whole = factor * _product(columns[k], columns[j], weights, means[k], means[j])
            rest = whole - dot(root[k, :j], root[j, :j])
            if j == k:
                root[k, k] = math.sqrt(rest) if rest > 1e-12 * whole else 0.0
            elif root[j, j] > 0.0:
                root[k, j] = rest / root[j, j]
    for k in range(count):
        column = columns[k]
        for j in range(k + 1):
            noise, size = white[j], bandwidth * root[k, j]
            shift, scale = -size * dot(noise, weights), 1.0
            if j == 0:
                shift, scale = shift + (1 - kept) * means[k], kept
            for i in range(len(column)):
                column[i] = scale * column[i] + size * noise[i] + shift
    if count > 1:
        table[:] = columns.T


@kernel
def reflect(table: Array, low: Array, high: Array) -> Array:
    """Into the open interval between each column's bounds. Returns how many were outside."""
    outside = np.zeros(table.shape[1])
    for k in range(table.shape[1]):
        a, b = low[k], high[k]
        least, most = np.nextafter(a, b), np.nextafter(b, a)
        for i in range(len(table) if a > -np.inf or b < np.inf else 0):
            value = table[i, k]
            if not least <= value <= most:
                value = a + (a - value) if value < a else value
                value = b - (value - b) if value > b else value
                table[i, k] = min(max(value, least), most)
                outside[k] += 1
    return outside
