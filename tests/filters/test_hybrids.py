"""The hybrids against dense equations, and in their limits."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from hpcpf.filters.hybrid.enkpf import mixture
from hpcpf.filters.hybrid.subspace import Subspace
from hpcpf.filters.transform.base import Evidence
from hpcpf.filters.views import TaperedView
from hpcpf.numerics.weights import normalise
from tests.filters.cases import analyse, distances, gaspari_cohn, plain, smooth_prior
from tests.support import observe, torus

GRID, POINTS = torus(16), [1, 2, 6, 11, 12]
PRIOR, H, Y = smooth_prior(GRID, 10), np.eye(16)[POINTS], np.array([2.5, 2, 1, 3, 2.2])


def analysis(name, std=1.0, seed=1, prior=PRIOR, **options):
    return analyse(plain(name, **options), prior, observe(GRID, POINTS, Y, std), seed=seed)[0]


def weights(taper=1.0):
    return normalise(-0.5 * (taper * (Y - PRIOR @ H.T) ** 2).sum(axis=1))[1]


def gain(p, r):
    return p @ H.T @ np.linalg.inv(H @ p @ H.T + r * np.eye(5))


def dense_enkpf(gamma):
    """Eqs. 112–119."""
    first = gain(np.cov(PRIOR.T), 1 / gamma)
    nu, q = PRIOR + (Y - PRIOR @ H.T) @ first.T, first @ first.T / gamma
    second, spread = gain(q, 1 / (1 - gamma)), H @ q @ H.T + np.eye(5) / (1 - gamma)
    w = normalise(multivariate_normal(Y, spread).logpdf(nu @ H.T))[1]
    return w, nu + (Y - nu @ H.T) @ second.T, q - second @ H @ q


def dense_agmf(h, alpha):
    """Eqs. 103–108."""
    p = h * h * np.cov(PRIOR.T)
    w = normalise(multivariate_normal(Y, H @ p @ H.T + np.eye(5)).logpdf(PRIOR @ H.T))[1]
    alpha = 0.1 / (w @ w) if alpha is None else alpha
    return (
        alpha * w + (1 - alpha) / 10,
        PRIOR + (Y - PRIOR @ H.T) @ gain(p, 1).T,
        p - gain(p, 1) @ H @ p,
    )


def test_the_enkpfs_mixture():
    departures = (Y - PRIOR @ H.T).T.copy()
    space = Subspace.of(Evidence(None, TaperedView(np.arange(5), departures, np.ones((1, 5)))))
    w, shifts, variances = mixture(space, np.array([0.7]))
    root = space.combine(PRIOR.T[None], np.sqrt(variances) * np.eye(variances.shape[1]))[0]
    found = w[0], PRIOR + space.combine(PRIOR.T[None], shifts)[0].T, root @ root.T
    for ours, theirs in zip(found, dense_enkpf(0.3), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "options", "parts"),
    [
        ("enkpf", {"particle_share": 0.7}, dense_enkpf(0.3)),
        ("agmf", {"bandwidth": 0.6, "shrink": False}, dense_agmf(0.6, None)),
        (
            "agmf",
            {"bandwidth": 0.6, "shrink": False, "adaptive": False, "blend": 0.3},
            dense_agmf(0.6, 0.3),
        ),
        ("merging", {}, (weights(), PRIOR, np.zeros((16, 16)))),
    ],
)
def test_draws_have_the_moments_of_their_mixture(name, options, parts):
    w, centres, p = parts
    draws = np.concatenate([analysis(name, seed=seed, **options) for seed in range(300)])
    variances = w @ (centres - w @ centres) ** 2 + 0.9 * np.diag(p)  # the noise is centred
    np.testing.assert_allclose(draws.mean(axis=0), w @ centres, atol=0.03)
    np.testing.assert_allclose(draws.var(axis=0), variances, rtol=0.12)


@pytest.mark.parametrize("sinkhorn", [0, 0.1])
def test_etpf2_has_the_weighted_moments_and_stays_near_the_transport(sinkhorn):
    found, w = analysis("etpf2", sinkhorn=sinkhorn), weights()
    np.testing.assert_allclose(found.mean(axis=0), w @ PRIOR, atol=1e-9)
    np.testing.assert_allclose(
        np.cov(found.T, ddof=0), np.cov(PRIOR.T, aweights=w, ddof=0), atol=1e-8
    )
    transport = analysis("etpf", sinkhorn=sinkhorn)
    assert np.linalg.norm(found - transport) < np.linalg.norm(analysis("netf") - transport)


def test_the_local_etpf2_has_each_points_weighted_moments():
    found = analysis("etpf2", radius=5)
    for point, taper in enumerate(gaspari_cohn(distances(GRID, np.c_[POINTS]), 5)):
        w, x = weights(taper), PRIOR[:, point]
        moments = found[:, point].mean(), found[:, point].var()
        assert moments == pytest.approx((w @ x, w @ (x - w @ x) ** 2), abs=1e-8)


def test_neaf():
    found, cycle = analyse(plain("neaf", rescale=True), PRIOR, observe(GRID, POINTS, Y, 1.0))
    own = PRIOR @ H.T + cycle.normal("perturbed observations", range(5), 10).T
    mean = weights() @ PRIOR
    for k, x in enumerate(PRIOR):
        others = np.delete(PRIOR, k, axis=0)
        w = normalise(-0.5 * ((own[k] - others @ H.T) ** 2).sum(axis=1))[1]
        ratio = (weights() @ (PRIOR - mean) ** 2) / (w @ (others - w @ others) ** 2)
        np.testing.assert_allclose(
            found[k], mean + np.clip(ratio**0.5, 1 / 3, 3) * 0.9 * (x - w @ others)
        )


@pytest.mark.parametrize("first", ["particle", "kalman"])
@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_the_split_hybrid_is_its_two_filters_in_turn(first, share):
    expected, stages = PRIOR, [("letpf", share), ("letkf", 1 - share)]
    for name, power in stages if first == "particle" else stages[::-1]:
        if power:
            expected = analysis(name, power**-0.5, prior=expected, radius=6, block=2)
    found = analysis("letpf-letkf", first=first, particle_share=share, radius=6, block=2)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_the_limits_of_the_mixture_filters():
    kalman, resampled = analysis("etkf"), analysis("lpf-block", radius=1e9, smoothing=0)
    found = analysis("agmf", bandwidth=1)
    np.testing.assert_allclose(found.mean(axis=0), kalman.mean(axis=0))
    np.testing.assert_allclose(np.cov(found.T), np.cov(kalman.T), atol=1e-10)
    local = analysis("lenkpf", particle_share=0, radius=5).mean(axis=0)
    np.testing.assert_allclose(local, analysis("letkf", radius=5).mean(axis=0))
    for found in (analysis("enkpf"), analysis("agmf", bandwidth=0, adaptive=False), resampled):
        counts = np.isclose(found[:, None], PRIOR).all(axis=2).sum(axis=0)
        assert counts.sum() == 10
        assert abs(counts - 10 * weights()).max() < 1


@pytest.mark.parametrize("name", ["lenkpf", "letpf-letkf"])
def test_the_share_adapts_where_the_observations_are(name):
    cycle = analyse(plain(name, min_ess=0.6, radius=2), PRIOR, observe(GRID, [1], [4], 0.1))[1]
    ess = cycle.domain.collect(cycle.maps["local_ess"])
    assert (ess[1], ess[8]) == pytest.approx((6, 10), abs=0.05)
    assert 0.7 < cycle.scores["likelihood_power"] < 0.999


def test_the_flow_finds_both_modes():
    prior = np.random.default_rng(0).normal(0, 1, (300, 1))
    found = analyse(
        plain("mapping", bandwidth=0.3), prior, observe(torus(1), [0], [1.5], 0.3, "abs")
    )[0]
    assert (found > 0).mean() == pytest.approx(0.5, abs=0.06)
    assert (abs(found).mean(), abs(found).std()) == pytest.approx(
        (1.5 / 1.09, 0.3 / 1.09**0.5), abs=0.04
    )


def test_the_flow_reaches_a_distant_observation():
    prior, observations = (
        np.random.default_rng(0).normal(0, 1, (40, 1)),
        observe(torus(1), [0], [1e3], 0.1),
    )
    found, known = (analyse(plain(name), prior, observations)[0] for name in ("mapping", "letkf"))
    assert (found.mean(), found.std()) == pytest.approx((known.mean(), known.std()), abs=0.02)
