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
    (Geyer 1992).
    """
    pairs = correlations[: len(correlations) // 2 * 2].reshape(-1, 2).sum(axis=1)
    positive = np.minimum.accumulate(pairs).clip(0)
    return float(2 * positive.sum() - 1)


def margin_of_mean(series: Array, level: float) -> float:
    """Half the width of a confidence interval for its mean, or NaN if it has under 4 values.

    The variance comes from its slowest cosines, whose number gives Student's t its degrees of
    freedom (Lazarus et al. 2018). They are as many as that paper
    advises, but at most one for three independent values.
    """
    from scipy.fft import dct
    from scipy.special import stdtrit

    if (length := len(series)) < 4:
        return np.nan
    covariances = autocovariances(series)
    time = max(1.0, integrated_time(covariances / covariances[0])) if covariances[0] > 0 else 1.0
    count = max(1, int(min(length / (3 * time), 0.4 * length ** (2 / 3))))
    variance = np.mean(dct(series, norm="ortho")[1 : count + 1] ** 2) / length
    return float(stdtrit(count, (1 + level) / 2) * np.sqrt(variance))
