"""How much a series that is correlated in time tells of its mean."""

import numpy as np

from hpcpf.kernels.arrays import Array


def autocovariances(series: Array) -> Array:
    """At every lag, along the last axis."""
    length = series.shape[-1]
    spectrum = np.fft.rfft(series - series.mean(axis=-1, keepdims=True), 2 * length)
    return np.asarray(np.fft.irfft(abs(spectrum) ** 2)[..., :length] / length)


def integrated_time(correlations: Array) -> float:
    """So many values are worth one independent draw.

    The sums of neighbouring correlations count while they are positive, and are made to fall
    (Geyer 1992, doi:10.1214/ss/1177011137).
    """
    pairs = correlations[: len(correlations) // 2 * 2].reshape(-1, 2).sum(axis=1)
    positive = np.minimum.accumulate(pairs).clip(0)
    return float(2 * positive.sum() - 1)


def margin_of_mean(series: Array, level: float) -> float:
    """Half the width of a confidence interval for its mean, or NaN if the series is too short."""
    from scipy.special import stdtrit

    covariances = autocovariances(series)
    if not covariances[0] > 0:
        return 0.0 if len(series) > 1 and covariances[0] == 0 else np.nan
    time = max(1.0, integrated_time(covariances / covariances[0]))
    # The estimate rests on about twice that many lags, and taking out the mean has lowered each.
    freedom = len(series) / (2 * time - 1) - 1
    if freedom < 2:
        return np.nan
    variance = covariances[0] * time / len(series) * (freedom + 1) / freedom
    return float(stdtrit(freedom, (1 + level) / 2) * np.sqrt(variance))
