"""Snyder's τ², by which global weights need some exp(τ²/2) particles.

    τ² = Σ λ² (1 + 3 λ²/2),    Robinson et al. (2018), Eq. 4,

where the λ² are the eigenvalues of the forecast's covariance C of R^(−½) h(x).
"""

import math
from collections.abc import Callable

import numpy as np

from hpcpf.kernels.arrays import Array


def tau_squared(trace: float, trace_of_square: float) -> float:
    return float(trace + 1.5 * trace_of_square)


def estimate_tau_squared(departures: Array, solve: Callable[[Array], Array] = np.array) -> float:
    """From four rows or more, and R⁻¹ for them. The sample's tr C² is corrected for its bias."""
    n, centred = len(departures) - 1, departures - departures.mean(axis=0)
    gram = centred @ solve(centred).T / n
    square = n * n / ((n - 1) * (n + 2)) * ((gram**2).sum() - gram.trace() ** 2 / n)
    return tau_squared(gram.trace(), max(square, 0.0))


def digits_needed(tau_squared: float) -> float:
    """log₁₀ of the ensemble size."""
    return tau_squared / (2 * math.log(10))
