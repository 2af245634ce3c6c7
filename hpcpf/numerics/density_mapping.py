"""Mapping a sample, quantile by quantile, onto the kernel density of a weighted one.

The kernel is Student's t with two degrees of freedom, whose distribution function
½ + t/(2√(2 + t²)) is cheap, and whose heavy tails keep the map smooth between distant particles.
"""

import math

import numpy as np

from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import inline, kernel, reduction
from hpcpf.kernels.elementary import moments


@kernel
def map_onto(samples: Array, targets: Array, weights: Array, bandwidth: float) -> Array:
    """Map each row of `samples` onto the same row of `targets` with its `weights`.

    Each density's kernels are as wide as `bandwidth` times its own standard deviation.
    """
    out, count = samples.copy(), samples.shape[1]
    equal = np.full(count, 1.0 / count)
    for row in range(len(samples)):
        x, z, w = samples[row], targets[row], weights[row]
        mean, variance = moments(x, equal)
        new_mean, new_variance = moments(z, w)
        if variance <= (1e-14 * mean) ** 2:
            continue
        if new_variance <= 1e-24 * variance:
            out[row] = new_mean
            continue
        width, new_width = bandwidth * math.sqrt(variance), bandwidth * math.sqrt(new_variance)
        for i in range(count):
            level = _distribution(x[i], x, equal, 1.0 / width)[0]
            guess = new_mean + (x[i] - mean) * new_width / width
            out[row, i] = _quantile(level, guess, z, w, new_width)
    return out


@reduction
def _distribution(at: float, centres: Array, weights: Array, scale: float) -> tuple[float, float]:
    """Twice the distribution function less one, and its derivative."""
    level = slope = 0.0
    for i in range(centres.size):
        t = (at - centres[i]) * scale
        r = 1.0 / math.sqrt(2.0 + t * t)
        level += weights[i] * t * r
        slope += weights[i] * r * r * r
    return level, 2.0 * scale * slope


@inline
def _quantile(level: float, x: float, centres: Array, weights: Array, width: float) -> float:
    """Newton's method from `x`, with limited steps and bisection."""
    low, high, limit = -np.inf, np.inf, width
    for _ in range(200):
        value, slope = _distribution(x, centres, weights, 1.0 / width)
        step = (level - value) / slope
        if abs(step) < 1e-6 * width + 1e-15 * abs(x):  # or too small to change x
            return x + step
        low, high = (x, high) if step > 0 else (low, x)
        x += max(-limit, min(limit, step))
        limit *= 2.0
        if not low < x < high:
            x = 0.5 * (low + high)
    return x
