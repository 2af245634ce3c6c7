"""Particle weights, kept as logarithms. The last axis runs over particles."""

import numpy as np

from hpcpf.kernels.arrays import Array


def normalise(log_weights: Array) -> tuple[Array, Array]:
    """Return log weights whose exponentials sum to one, and those exponentials."""
    shifted = log_weights - log_weights.max(axis=-1, keepdims=True)
    weights = np.exp(shifted)
    total = weights.sum(axis=-1, keepdims=True)
    return shifted - np.log(total), weights / total


def effective_size(weights: Array) -> Array:
    """The effective sample size 1/Σw² of normalised weights."""
    return 1.0 / (weights * weights).sum(axis=-1)


def unbiasing_factor(weights: Array) -> float:
    """1/(1 − Σw²), which is N/(N − 1) for equal weights; zero when one particle has them all."""
    rest = 1.0 - float((weights * weights).sum())
    return 1.0 / rest if rest > 1e-12 else 0.0


def kept_alive(log_guesses: Array) -> Array:
    """Guesses of how well particles will fit. One that seems impossible gets the others' least.

    With none it would be lost, though it may fit in the end.
    """
    possible = np.isfinite(log_guesses)
    return np.where(possible, log_guesses, log_guesses[possible].min() if possible.any() else 0.0)
