"""The scores, against scoringrules, NumPy and slow loops."""

import numpy as np
import pytest
import scoringrules
from scipy.signal import lfilter

from hpcpf.diagnostics import verification
from hpcpf.diagnostics.predictive import Predictive
from hpcpf.diagnostics.verification import Observed, pooled


@pytest.mark.parametrize("kind", ["skewed", "counts"])
def test_weighted_scores_agree_with_other_libraries(kind):
    rng = np.random.default_rng(1)
    draws = rng.lognormal(0, 2, (30, 51)) if kind == "skewed" else rng.poisson(2, (30, 51)) * 1.0
    members, observed, weights = draws[:, 1:], draws[:, 0], rng.dirichlet(np.full(50, 0.3))
    found, each = Predictive(members, weights), np.tile(weights, (30, 1))
    theirs = scoringrules.crps_ensemble(
        observed, members, ens_w=each, estimator="nrg", backend="numpy"
    )
    np.testing.assert_allclose(found.crps(observed), theirs, rtol=1e-10)
    levels = verification.LEVELS
    quantiles = np.quantile(members, levels, axis=1, weights=weights, method="inverted_cdf")
    np.testing.assert_array_equal(found.quantiles(levels), quantiles.T)
    chances = found.chances(np.tile([2.0, np.nan], (30, 1)))
    np.testing.assert_allclose(chances[:, 0], (members > 2) @ weights)
    assert np.isnan(chances[:, 1]).all()


def test_ranks_are_flat_for_few_members_with_ties():
    rng = np.random.default_rng(2)
    draws = rng.poisson(0.7, (40_000, 8)) * 1.0
    ranks = Predictive(draws[:, 1:], np.full(7, 1 / 7)).ranks(draws[:, 0], rng.random(40_000))
    assert abs(np.histogram(ranks, 10, (0, 1))[0] / 4000 - 1).max() < 0.05


def series(values, stations=None, steps=None, threshold=0.0):
    count = len(values)
    stations = np.zeros(count, int) if stations is None else stations
    steps, thresholds = np.arange(count) if steps is None else steps, np.full((count, 1), threshold)
    return Observed(values, steps, stations, ~np.isnan(values), thresholds, np.zeros(count))


def test_baselines_and_pooling_agree_with_loops():
    rng = np.random.default_rng(3)
    steps, stations = np.sort(rng.integers(0, 60, 90)), rng.integers(0, 3, 90)
    values = rng.normal(stations, 1)
    values[::11] = np.nan
    observed, known = series(values, stations, steps, 1.0), ~np.isnan(values)
    for k in np.flatnonzero(known):
        own = known & (stations == stations[k])
        earlier = values[own & (steps <= steps[k] - 3)]
        expected = abs(values[k] - earlier[-1]) if len(earlier) else np.nan
        np.testing.assert_allclose(observed.persistence(3)[k], expected)
        others = values[own & (np.arange(90) != k)]
        crps = scoringrules.crps_ensemble(values[k], others, estimator="nrg", backend="numpy")
        assert observed.climatology[k] == pytest.approx(crps)
    forecasts = rng.random((90, 9))
    forecasts[::7] = np.nan
    scores = pooled(observed, 3, forecasts, forecasts, stations, 3)
    rows = known & (stations == 2) & ~np.isnan(forecasts[:, 0])
    errors = forecasts[rows, verification.MEAN] - values[rows]
    assert scores["rmse"][2] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert scores["bias"][2] == pytest.approx(errors.mean())
    assert scores["nse"][2] == pytest.approx(1 - np.mean(errors**2) / values[rows].var())
    brier = scoringrules.brier_score(1.0 * (values[rows] > 1), forecasts[rows, 8], backend="numpy")
    assert scores["brier"][2, 0] == pytest.approx(brier.mean())


@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_intervals_of_skill_hold_their_level_under_correlation(memory):
    """The true skill is 0.3. Intervals that took the days as independent would hold about 40%."""
    rng, held = np.random.default_rng(4), []
    observed = series(rng.normal(size=400))
    for _ in range(600):
        noise = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=(2, 500)))[:, 100:]
        both = np.zeros((2, 400, 9))
        both[..., verification.CRPS] = np.exp(noise / 2) * [[0.7], [1]]
        scores = pooled(observed, 1, *both, observed.stations, 1)
        held.append(scores["skill_low"][0, 0] < 0.3 < scores["skill_high"][0, 0])
    assert 0.91 <= np.mean(held) <= 0.985
