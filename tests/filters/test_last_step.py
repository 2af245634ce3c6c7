"""The proposals for the last step, against dense matrices."""

import numpy as np
import pytest
from scipy import optimize
from scipy.stats import multivariate_normal

from hpcpf.filters.proposal.iewpf import scale_factors
from hpcpf.filters.registry import FILTERS
from hpcpf.numerics.weights import normalise
from tests.filters.test_proposals import NETWORKS, Q, assimilate, small_case
from tests.support import run


def last_step(name, points, **options):
    """f(x), the analysis before any resampling, H and y."""
    model, ensemble, cycle = small_case(points)
    assimilate(FILTERS[name](resample_below=0, **options), ensemble, cycle)
    return model.after[-1], ensemble, np.eye(64)[points], cycle.observations.values


@pytest.mark.parametrize("points", NETWORKS)
@pytest.mark.parametrize("name", ["optimal", "implicit"])
def test_optimal_weights(name, points):
    f, ensemble, h, y = last_step(name, points)
    evidence = multivariate_normal(y, h @ Q @ h.T + 0.04 * np.eye(len(y))).logpdf(f @ h.T)
    np.testing.assert_allclose(ensemble.log_weights, normalise(evidence)[0], atol=1e-6)


@pytest.mark.parametrize("points", NETWORKS)
@pytest.mark.parametrize("size", [4, 64])
def test_wenkf_weights(points, size):
    f, ensemble, h, y = last_step("wenkf", points, gain_size=size)
    x, p, r = ensemble.states, np.cov(f[:size].T), 0.04 * np.eye(len(y))
    gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + r)
    kept = np.eye(64) - gain @ h
    proposal = multivariate_normal(cov=kept @ Q @ kept.T + gain @ r @ gain.T)
    log_weights = multivariate_normal(y, r).logpdf(x @ h.T) + multivariate_normal(cov=Q).logpdf(
        x - f
    )
    log_weights -= proposal.logpdf(x - f - (y - f @ h.T) @ gain.T)
    np.testing.assert_allclose(ensemble.log_weights, normalise(log_weights)[0], atol=1e-7)


@pytest.mark.parametrize("beta", [0, 0.4])
@pytest.mark.parametrize("branch", ["small", "large"])
def test_iewpf_reaches_one_weight(branch, beta):
    """The weight is p(y | x) p(x | f)/q(ξ, η) times the map's Jacobian, which is α^(n/2)."""
    model, ensemble, cycle = small_case(points := NETWORKS[1])
    method = FILTERS["iewpf"](branch=branch, beta=beta)
    assimilate(method, ensemble, cycle)
    f, x, h, y = model.after[-1], ensemble.states, np.eye(64)[points], cycle.observations.values
    precision = np.linalg.inv(Q) + h.T @ h / 0.04
    mode = f + (y - f @ h.T) @ h @ np.linalg.inv(precision) / 0.04
    first, second = map(cycle.dynamics.error.root, method.draw(cycle, range(10))[:2])

    def inner(a, b):
        return ((a @ precision) * b).sum(axis=1)

    np.testing.assert_allclose(inner(first, second), 0, atol=1e-8)
    root = inner(x - mode, first) / inner(first, first)
    np.testing.assert_allclose(x, mode + root[:, None] * first + beta**0.5 * second, atol=1e-9)
    log_weights = multivariate_normal(y, 0.04).logpdf(x @ h.T) + multivariate_normal(cov=Q).logpdf(
        x - f
    )
    log_weights += 0.5 * (inner(first, first) + inner(second, second)) + 64 * np.log(root)
    assert np.ptp(log_weights) < 1e-6
    assert ensemble.equally_weighted
    assert ((root**2 > 64 / inner(first, first)) == (branch == "large")).all()


@pytest.mark.parametrize("gap", [0, 1e-7, 1e-3, 3, 1e4, 1e7])
def test_both_roots_against_bisection(gap):
    def excess(log_alpha):
        return np.expm1(log_alpha) * 1000 - 1000 * log_alpha - gap

    roots = [optimize.brentq(excess, 0, end, xtol=1e-15) for end in (-1e6, 50)]
    found = scale_factors(np.full(2, 1000.0), np.full(2, gap), 1000, np.array([False, True]))
    np.testing.assert_allclose(found, np.exp(roots), rtol=1e-6, atol=1e-300)


def test_the_fully_adapted_filter_leaves_no_copies():
    _, ensemble, cycle = small_case(NETWORKS[0], offset=0.5)
    assimilate(FILTERS["auxiliary"](), ensemble, cycle)
    assert cycle.scores["ess"] < 5
    assert (ensemble.equally_weighted, len(np.unique(ensemble.states[:, 0]))) == (True, 10)


@pytest.mark.parametrize(
    "settings",
    [
        ["filter.name=optimal"],
        ["filter.name=guided"],
        ["filter.name=auxiliary", "filter.probe=true"],
    ],
)
def test_the_forecast_that_is_scored_and_screened_is_the_models(tmp_path, settings):
    model = ["model.name=diagonal", "model.size=1", "model_error.kind=white", "model_error.std=1"]
    twin = ["observations.every=2", "ensemble.size=4000", "run.cycles=1", "run.burn_in=0"]
    summary = run(
        tmp_path, *settings, *model, *twin, "ensemble.initial_spread=0.5", preset="lorenz96-letkf"
    )
    assert summary["forecast_variance"] == pytest.approx(2.25, rel=0.1)
