"""Whether Markov chains have mixed, by the ranks of their halves (Vehtari et al. 2021).

`draws` has a row for each chain. Chains that never move get NaN.
"""

import math

import numpy as np

from hpcpf.kernels.arrays import Array
from hpcpf.numerics.autocorrelation import autocovariances, integrated_time


@np.errstate(all="ignore")
def r_hat(draws: Array) -> float:
    """Near 1 if the chains agree, in their middles and in their spreads."""
    found = []
    for own in (_halves(draws), abs(_halves(draws) - np.median(draws))):
        within, pooled = _variances(_as_normal(own))
        found.append(np.sqrt(pooled / within))
    return float(np.max(found))


@np.errstate(all="ignore")
def effective_draws(draws: Array) -> float:
    halves = _as_normal(_halves(draws))
    within, pooled = _variances(halves)
    correlations = 1 - (within - autocovariances(halves).mean(axis=0)) / pooled
    correlations[0] = 1.0
    return float(
        halves.size / np.maximum(integrated_time(correlations), 1 / math.log10(halves.size))
    )


def _halves(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _as_normal(draws: Array) -> Array:
    from scipy.special import ndtri

    _, which, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = (counts.cumsum() - (counts - 1) / 2)[which.ravel()].reshape(draws.shape)
    return np.asarray(ndtri((ranks - 0.375) / (draws.size + 0.25)))


def _variances(draws: Array) -> tuple[np.floating, np.floating]:
    """That within the chains, and that of all."""
    between = draws.mean(axis=1).var(ddof=1)
    return draws.var(axis=1, ddof=1).mean(), draws.var(axis=1).mean() + between
