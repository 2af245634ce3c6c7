"""The regulated taper and the allowance for sampling error of `auto`, against dense equations."""

import numpy as np
import pytest

import hpcpf
from hpcpf.filters.registry import FILTERS
from hpcpf.filters.tuning.cross_validation import left_out_errors
from tests.states import expected_increment, gaspari_cohn

SIZE, RADIUS = 16, 9
METHOD = {"name": "auto", "radius": RADIUS, "inflation": 1, "block": 1, "rotate": False}


def prior_of(count):
    rng = np.random.default_rng(0)
    return 3 * rng.standard_normal((count, 1)) + 2 * rng.standard_normal((count, SIZE))


def regulated(taper, forecast_variance, error_variance):
    """The taper of R⁻¹ that gives one observation the gain which a taper of P would."""
    return taper * error_variance / (error_variance + (1 - taper) * forecast_variance)


def dense_analysis(prior, places, values, std):
    """Each point's mean, its Kalman spread, and the degrees of freedom that it fits."""
    covariance, mean = np.cov(prior.T), prior.mean(axis=0)
    observed = covariance[np.ix_(places, places)]
    rows = []
    for point in range(SIZE):
        tapers = regulated(gaspari_cohn(places - point, RADIUS), np.diag(observed), std**2)
        precision = np.diag(tapers / std**2)
        inverse = np.linalg.solve(precision @ observed + np.eye(len(places)), precision)
        gain = covariance[point, places] @ inverse
        variance = covariance[point, point] - gain @ covariance[places, point]
        shift = gain @ (values - mean[places])
        rows.append((mean[point] + shift, np.sqrt(variance), np.trace(observed @ inverse)))
    return np.transpose(rows)


@pytest.mark.parametrize("std", [0.1, 1, 10])
def test_the_increment_fades_with_the_taper_however_precise_the_observation(std):
    prior = prior_of(10)
    h = prior[:, 3]
    row = {"x": [3], "value": [h.mean() + 2], "error_std": std}
    after = hpcpf.analyse(prior, hpcpf.Grid(SIZE), row, METHOD).states

    untapered = expected_increment(prior, h, 2, std, np.zeros(SIZE), RADIUS)
    expected = untapered * gaspari_cohn(np.arange(SIZE) - 3, RADIUS)
    np.testing.assert_allclose((after - prior).mean(axis=0), expected, atol=1e-9)


@pytest.mark.parametrize("count", [5, 12, 150])
def test_the_spread_gets_back_most_of_what_is_lost_by_chance(count):
    prior, places, std = prior_of(count), np.array([0, 1, 2, 3, 5, 6]), 0.5
    values = np.linspace(-1, 1, len(places))
    rows = {"x": places, "value": values, "error_std": std}
    after = hpcpf.analyse(prior, hpcpf.Grid(SIZE), rows, METHOD).states

    mean, kalman_spread, fitted = dense_analysis(prior, places, values, std)
    lost = fitted / (count - 1)
    saturation = 0.5  # stands in for the estimate if the radius is given
    power = np.minimum(0.33 + 0.15 * (lost + saturation), 0.47)
    spread = np.minimum(kalman_spread / (1 - lost) ** power, prior.std(axis=0, ddof=1))
    np.testing.assert_allclose(after.mean(axis=0), mean, atol=1e-9)
    np.testing.assert_allclose(after.std(axis=0, ddof=1), spread, rtol=1e-9)


def test_cross_validation_regulates_the_taper_as_the_analysis_does():
    prior, std, tapers = prior_of(10), 0.5, np.linspace(0.9, 0.1, 5)[None]
    x, h = prior[:, 0] - prior[:, 0].mean(), prior[:, 1:6]
    y = (h - h.mean(axis=0)).T / (std * np.sqrt(len(prior) - 1))
    weights = regulated(tapers, h.var(axis=0, ddof=1), std**2)
    expected = left_out_errors(x, y, weights, lambda tapers, _: tapers)
    assert left_out_errors(x, y, tapers, FILTERS["auto"]().regulated) == pytest.approx(expected)


def test_rows_that_share_a_site_get_what_each_would_alone():
    prior, grid = prior_of(8), hpcpf.Grid(SIZE, variables=("a", "b", "c"))
    rows = {"x": [0, 1, 5], "value": [1, 0, 2], "error_std": 0.5}
    alone = hpcpf.analyse(prior, hpcpf.Grid(SIZE), rows, METHOD).states
    shared = hpcpf.analyse(np.tile(prior, 3), grid, rows | {"variable": ["a"] * 3}, METHOD).states
    np.testing.assert_allclose(shared, np.tile(alone, 3), atol=1e-9)
