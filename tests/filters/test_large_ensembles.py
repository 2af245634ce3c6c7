"""The per-site algebra of the local filters, against singular values, in each of its regimes."""

import numpy as np
import pytest

from hpcpf.filters.columns import anomalies
from hpcpf.filters.kalman.etkf import square_root_analysis
from hpcpf.filters.transform.base import Evidence
from hpcpf.filters.tuning import cross_validation
from hpcpf.filters.views import TaperedView

#: particles, the observations that each site sees, and rows
REGIMES = {
    "whole roots": (20, [0, 3, 30, 25], 9),
    "whole roots, narrower than a vector": (5, [0, 3, 30], 4),
    "one row, few particles": (20, [0, 1, 7, 40], 1),
    "some rows, few particles": (32, [0, 2, 50], 5),
    "one row, few observations": (150, [0, 1, 2, 33, 60], 1),
    "many rows, few observations": (150, [0, 1, 2, 33, 60], 12),
    "both spaces": (40, [39, 40, 0, 41, 5, 70], 2),
    "one row, many of both": (140, [150, 135], 1),
    "many rows, many of both": (140, [150, 135], 10),
    "a single site": (140, [30], 3),
    "no observations": (40, [0, 0], 1),
}


def case(regime, sharpness=1.0):
    """Smooth fields, whose eigenvalues fall fast. Two observations are the same."""
    (count, seen, rows), rng = REGIMES[regime], np.random.default_rng(3)
    size = max(seen) + 5
    fields = rng.normal(size=(size + rows * len(seen), count)).cumsum(axis=0) / 10
    departures = sharpness * (fields[:size] + rng.normal(size=(size, 1)) / 10)
    departures[1] = departures[0]
    tapers = np.array([rng.random(size) ** 4 * (rng.permutation(size) < m) for m in seen])
    evidence = Evidence(None, TaperedView(np.arange(size), departures, tapers))
    return evidence, tapers, 300 + fields[size:].reshape(len(seen), rows, count)


def singular(evidence, tapers):
    return np.linalg.svd(np.sqrt(tapers[..., None]) * evidence.spread, full_matrices=False)


@pytest.mark.parametrize("sharpness", [1e-6, 1, 100, 1e4])
@pytest.mark.parametrize("regime", REGIMES)
def test_the_square_root_analysis(regime, sharpness):
    """Forming either Gram matrix costs the rounding error times its largest eigenvalue."""
    evidence, tapers, values = case(regime, sharpness)
    u, s, v = singular(evidence, tapers)
    parts, s = (values - values.mean(axis=2, keepdims=True)) @ v.mT, s[:, None]
    pull = (np.sqrt(tapers) * evidence.innovation.T)[:, None] @ u / np.sqrt(values.shape[2] - 1)
    shift = (parts * s / (1 + s**2) * pull).sum(axis=2, keepdims=True)
    right = values + (parts * ((1 + s**2) ** -0.5 - 1)) @ v + shift
    error = abs(square_root_analysis(evidence, values) - right).max()
    assert error < 2e-12 + 5e-16 * s.max() ** 2


@pytest.mark.parametrize("sharpness", [1, 100, 1e4])
@pytest.mark.parametrize("regime", ["one row, few observations", "both spaces"])
def test_a_gain_made_of_the_views_inverse_loses_no_more(regime, sharpness):
    evidence, tapers, values = case(regime, sharpness)
    (u, s, v), view, y = singular(evidence, tapers), evidence.observed, evidence.spread
    rows, departures = values - 300, np.sqrt(tapers[..., None]) * evidence.departures
    right = (rows @ v.mT * (s / (1 + s**2))[:, None]) @ u.mT @ departures
    found = view.through(view.solve(rows, y, -1.0), y, evidence.departures)
    assert abs(found - right).max() < 2e-12 + 5e-15 * s.max() ** 2


@pytest.mark.parametrize("regime", REGIMES)
def test_the_views_solutions_spectra_and_degrees_of_freedom(regime):
    evidence, tapers, values = case(regime, 3.0)
    view, y, rows = evidence.observed, evidence.spread, values - 300
    grams = (y.T * tapers[:, None]) @ y
    inverses = np.linalg.inv(np.eye(y.shape[1]) + grams)
    np.testing.assert_allclose(view.gram(y), grams, atol=1e-12)
    np.testing.assert_allclose(view.sum(y), tapers @ y, atol=1e-12)
    np.testing.assert_allclose(view.through(rows, y, y), rows @ grams, atol=1e-10)
    np.testing.assert_allclose(view.solve(rows, y, -1.0), rows @ inverses, atol=1e-11, rtol=0)
    twice = view.solve(view.solve(1e-200 * rows, y, -0.5) * 1e200, y, -0.5)
    np.testing.assert_allclose(twice, rows @ inverses, atol=1e-11, rtol=0)
    fitted = y.shape[1] - np.trace(inverses, axis1=1, axis2=2)
    np.testing.assert_allclose(view.fitted(y), fitted, atol=1e-11, rtol=0)
    sizes, vectors = view.spectrum(y)
    changes = vectors * (sizes / (1 + sizes))[:, None] @ vectors.mT
    np.testing.assert_allclose(np.eye(y.shape[1]) - changes, inverses, atol=1e-11, rtol=0)


@pytest.mark.parametrize("regime", ["one row, few observations", "both spaces", "whole roots"])
def test_a_sites_bits_do_not_depend_on_the_other_sites(regime):
    evidence, _, values = case(regime)
    whole = square_root_analysis(evidence, values)
    for first in range(len(values) - 1):
        pair = slice(first, first + 2)
        assert np.array_equal(square_root_analysis(evidence.at(pair), values[pair]), whole[pair])


@pytest.mark.parametrize("regime", REGIMES)
def test_a_prediction_that_is_no_number_spoils_the_sites_that_see_it(regime):
    evidence, tapers, values = case(regime)
    spoilt = tapers[-1].argmax()
    evidence.departures[spoilt, 1] = np.nan
    analysis = square_root_analysis(evidence, values)
    assert np.isnan(analysis[tapers[:, spoilt] > 0]).all()


@pytest.mark.parametrize("size", [30, 150])
def test_cross_validation_in_a_large_ensemble_equals_that_by_inverses(monkeypatch, size):
    rng = np.random.default_rng(0)
    rows = anomalies(rng.normal(size=(size + 1, 140)).cumsum(axis=0))
    weights = rng.random((3, size)) * (rng.random((3, size)) < [[0], [0.5], [1]])
    arguments = rows[0], rows[1:] / 10, weights, lambda tapers, _: tapers
    found = cross_validation.left_out_errors(*arguments)
    monkeypatch.setattr(cross_validation, "SMALL_MATRIX", 140)
    np.testing.assert_allclose(found, cross_validation.left_out_errors(*arguments), atol=1e-10)
