"""Raising a likelihood to the largest power that keeps a given effective sample size."""

import math

import numpy as np

from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import inline, kernel
from hpcpf.kernels.elementary import dot, exp, largest, total


@kernel
def temper(log_likelihoods: Array, fraction: float) -> tuple[Array, Array]:
    """For each row, the weights and the power ≤ 1 at which the ESS is at least `fraction` · N."""
    rows, count = log_likelihoods.shape
    weights, powers = np.empty((rows, count)), np.ones(rows)
    shifted, work = np.empty(count), np.empty(count)
    target = math.log(fraction * count) + 1e-10 if fraction * count > 1 else -np.inf
    for row in range(rows):
        w, best = weights[row], largest(log_likelihoods[row])
        for i in range(count):
            shifted[i] = log_likelihoods[row, i] - best
        if _log_size(shifted, 1.0, w, work)[0] < target:
            powers[row] = 0.0 if target >= math.log(count) else _search(shifted, target, w, work)
            _log_size(shifted, powers[row], w, work)
        scale = 1.0 / total(w)
        for i in range(count):
            w[i] *= scale
    return weights, powers


@kernel
def _log_size(shifted: Array, power: float, w: Array, work: Array) -> tuple[float, float]:
    """log ESS and its derivative with respect to the logarithm of the power."""
    for i in range(w.size):
        w[i] = exp(power * shifted[i])
        work[i] = w[i] * max(power * shifted[i], -300.0)
    first, second = total(w), dot(w, w)
    return math.log(first * first / second), 2.0 * (total(work) / first - dot(work, w) / second)


@inline
def _search(shifted: Array, target: float, w: Array, work: Array) -> float:
    """Newton's method in the logarithm of the power, bisecting when it leaves its bracket."""
    low, high = -700.0, 0.0
    guess = min(-0.1, max(-690.0, math.log(-2.0 * w.size / total(shifted))))
    for _ in range(200):
        size, slope = _log_size(shifted, math.exp(guess), w, work)
        if abs(size - target) < 1e-12:
            return math.exp(guess)
        low, high = (guess, high) if size > target else (low, guess)
        guess -= (size - target) / slope
        if not max(low, high - 20.0) < guess < high:
            guess = max(0.5 * (low + high), high - 10.0)
    return math.exp(low)
