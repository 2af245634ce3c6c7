"""The rank histogram filter and the ensemble score filter."""

import numpy as np
import pytest
from scipy import stats

import hpcpf
from hpcpf.filters.registry import FILTERS
from tests.filters.cases import analyse, plain
from tests.support import observe, run, torus


def bounded(prior, value, std, name="rank-histogram"):
    table = {"x": [0.0], "value": [value], "error_std": std}
    method = {"name": name, "inflation": 1, "radius": np.inf}
    return hpcpf.analyse(prior, torus(prior.shape[1]), table, method, {"variables.u.minimum": 0})


def test_a_skewed_posterior_near_a_bound():
    count, u = 400, np.linspace(0, 12, 12_001)
    prior = np.random.default_rng(0).permutation(
        stats.gamma.ppf((np.arange(count) + 0.5) / count, 1)
    )
    found = bounded(np.column_stack([prior, prior**2]), -0.3, 0.4)
    exact = np.cumsum(stats.gamma.pdf(u, 1) * stats.norm.pdf(u, -0.3, 0.4))
    assert abs((u[:, None] > found.states[:, 0]).mean(axis=1) - exact / exact[-1]).max() < 0.02
    assert np.diff(found.states[np.argsort(prior), 0]).min() > -1e-12
    np.testing.assert_allclose(found.states[:, 1], found.states[:, 0] ** 2, atol=1e-3)
    assert found.summary["clipped_values"] == 0
    assert bounded(prior[:, None], -0.3, 0.4, "eakf").summary["clipped_values"] > 20


def test_a_worthless_observation_moves_nothing_even_with_members_on_the_bound():
    prior = np.maximum(np.random.default_rng(0).standard_normal((30, 3)), 0)
    np.testing.assert_allclose(bounded(prior, 1, 1e6).states, prior, atol=1e-6)


def test_an_observation_beyond_all_members_draws_them_out():
    prior = np.random.default_rng(0).standard_normal((40, 1))
    after = analyse(plain("rank-histogram"), prior, observe(torus(1), [0], [6], 0.5))[0]
    centre = prior.max() - prior.std() * stats.norm.ppf(40 / 41)  # of the normal tail
    gain = prior.var() / (prior.var() + 0.25)
    assert after.mean() == pytest.approx(centre + gain * (6 - centre), abs=0.05)


@pytest.mark.parametrize("least", [0.025, 0.8])
def test_the_score_filter_has_the_moments_of_its_linear_equation(least):
    """Only with much variance left does the end remember how the likelihood was damped."""
    from scipy.integrate import solve_ivp

    def moments(t, both):
        alpha, variance = 1 - t / 2, least + (1 - least) * t
        b = -0.5 / alpha
        g2 = 1 - least - 2 * b * variance
        rate = b + g2 * (1 / variance + (1 - t) / 0.25)
        pull = g2 * (alpha * np.array([1, -1]) / variance + (1 - t) * np.array([2, 0]) / 0.25)
        return [*(rate * both[:2] - pull), 2 * rate * both[2] - g2]

    *means, variance = solve_ivp(moments, (1, 0), [0.5, -0.5, 1], rtol=1e-8).y[:, -1]
    prior = np.tile([1.0, -1, 7, -7], (4000, 1))
    seen = observe(torus(4), [0, 1], [2, 0], 0.5)
    after = analyse(FILTERS["score"](unit=1, steps=1000, eps_beta=least), prior, seen)[0]
    np.testing.assert_allclose(after.mean(axis=0)[:2], means, atol=0.015)
    np.testing.assert_allclose(after.var(axis=0)[:2], variance, rtol=0.1)
    assert (after[:, 2:] == prior[:, 2:]).all()


def test_the_score_filter_does_not_depend_on_units_or_fail_on_precise_observations():
    prior, y = np.random.default_rng(0).standard_normal((6, 30)), np.linspace(-1, 1, 30)
    one, other = (
        analyse(
            FILTERS["score"](), a + b * prior, observe(torus(30), range(30), a + b * y, b / 1e4)
        )[0]
        for a, b in ((0, 1), (300, 1e-3))
    )
    np.testing.assert_allclose((other - 300) * 1e3, one, atol=1e-6)
    assert abs(one - y).max() < 0.05


@pytest.mark.slow
def test_the_score_filters_published_error(tmp_path):
    rmse = run(tmp_path, "filter.name=score", preset="lorenz96-arctan")["rmse"]
    assert rmse == pytest.approx(0.193, rel=0.3)


@pytest.mark.parametrize("value", [0.3, 5])
def test_a_very_precise_observation_is_met(value):
    prior = np.random.default_rng(0).standard_normal((20, 1))
    after = analyse(plain("rank-histogram"), prior, observe(torus(1), [0], [value], 1e-5))[0]
    assert after.mean() == pytest.approx(value, abs=2e-6)
    assert after.std() == pytest.approx(1e-5, rel=0.25)
