"""The two filters as plain Numba loops, which keep nothing but the log-likelihood."""

import math
from typing import Any

import numba
import numpy as np
from problems import BETA, DAYS, FIRST_CASES, GAMMA, IMPORTED, MU, PEOPLE, REPORTED, RHO, SIGMA


@numba.njit
def resample(states: Any, log_weights: Any, rng: Any) -> tuple[Any, float]:
    """Systematically. Also returns the logarithm of the mean weight."""
    size, top = len(states), log_weights.max()
    edges = np.cumsum(np.exp(log_weights - top))
    copies, offset, ancestor = np.empty_like(states), rng.random(), 0
    for k in range(size):
        while edges[ancestor] < (k + offset) / size * edges[-1]:
            ancestor += 1
        for j in range(states.shape[1]):
            copies[k, j] = states[ancestor, j]
    return copies, top + math.log(edges[-1] / size)


@numba.njit
def volatility(size: int, values: Any, rng: Any) -> float:
    states = rng.normal(MU, SIGMA / math.sqrt(1 - RHO**2), (size, 1))
    log_weights, total = np.empty(size), 0.0
    for y in values:
        for k in range(size):
            x = states[k, 0] = MU + RHO * (states[k, 0] - MU) + SIGMA * rng.standard_normal()
            log_weights[k] = -0.5 * (math.log(2 * math.pi) + x + y * y * math.exp(-x))
        states, part = resample(states, log_weights, rng)
        total += part
    return total


@numba.njit
def epidemic(size: int, values: Any, rng: Any) -> float:
    states = np.empty((size, 2), np.int64)
    states[:, 0], states[:, 1] = PEOPLE - FIRST_CASES, FIRST_CASES
    log_weights, total = np.empty(size), 0.0
    for y in values:
        constant = math.lgamma(y + 1)
        for k in range(size):
            s, i, cases = states[k, 0], states[k, 1], 0
            for _ in range(DAYS):
                infected = rng.binomial(s, -math.expm1(-BETA * (i + IMPORTED) / PEOPLE))
                recovered = rng.binomial(i, -math.expm1(-GAMMA))
                s, i, cases = s - infected, i + infected - recovered, cases + recovered
            states[k, 0], states[k, 1], mean = s, i, REPORTED * cases + 0.1
            log_weights[k] = y * math.log(mean) - mean - constant
        states, part = resample(states, log_weights, rng)
        total += part
    return total


def run(model: str, size: int, values: np.ndarray) -> float:
    loop = epidemic if model == "epidemic" else volatility
    return float(loop(size, values, np.random.Generator(np.random.SFC64(1))))
