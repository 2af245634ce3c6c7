"""Filters that assimilate in several steps, against dense equations and quadrature."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats

import hpcpf
from hpcpf.errors import InputError
from hpcpf.filters.registry import FILTERS
from hpcpf.observations.batch import Observations
from hpcpf.observations.likelihood import Likelihood
from hpcpf.observations.operators import MixedOperator, Operator
from tests.filters.cases import analyse, distances, gaspari_cohn, plain, smooth_prior
from tests.support import observe, run, torus

GRID, AT, STD = torus(12), [1, 4, 5, 9], 0.4
U = np.linspace(-6, 8, 5000)
NEW = [
    ("esmda", {}),
    ("esmda", {"perturb": True}),
    ("flow", {}),
    ("mapping", {"flow": "kernel"}),
    ("etkpf", {}),
    ("etkpf", {"stages": 3}),
    ("enkpf", {"stages": 3, "inflation": 1.0}),
    ("serial-enkpf", {}),
]


def kalman_step(states, predicted, values, variances):
    """The symmetric square root, with matrices written out."""
    count, y = len(states), (predicted - predicted.mean(axis=0)) / np.sqrt(variances)
    inverse = np.linalg.inv((count - 1) * np.eye(count) + y @ y.T)
    shift = inverse @ y @ ((values - predicted.mean(axis=0)) / np.sqrt(variances))
    spread = states - states.mean(axis=0)
    return states.mean(axis=0) + (shift + linalg.sqrtm((count - 1) * inverse).real) @ spread


@pytest.mark.parametrize(("name", "options"), NEW, ids=str)
@pytest.mark.parametrize("std", [2.0, 0.05])
def test_the_defaults_give_a_gaussian_posterior(name, options, std):
    count, start = 300, np.array([[1, 0.6], [0.6, 1]])
    white = np.linalg.qr(np.c_[np.ones(count), np.random.default_rng(1).normal(size=(count, 2))])[0]
    prior = np.sqrt(count - 1) * white[:, 1:] @ np.linalg.cholesky(start).T
    method = FILTERS[name](**options, **({"radius": 1e6} if name != "enkpf" else {}))
    found = analyse(method, prior, observe(torus(2), [0], [1.5], std))[0]
    gain = start[0] / (1 + std**2)
    spread = np.sqrt(1 - gain * start[0])
    assert (abs(found.mean(axis=0) - 1.5 * gain) < 0.15 * spread).all()
    np.testing.assert_allclose(found.std(axis=0, ddof=1), spread, rtol=0.12)


def test_many_stages_of_the_etkpf_lose_no_information():
    prior = np.random.default_rng(0).standard_normal((200, 12))
    observations = observe(GRID, AT, [1, 0.3, -0.5, 0], 0.5)
    staged, once = (
        analyse(m, prior, observations)[0] for m in (plain("etkpf", stages=8), plain("etkf"))
    )
    assert staged[:, AT].var(axis=0).mean() == pytest.approx(
        once[:, AT].var(axis=0).mean(), rel=0.2
    )


@pytest.mark.parametrize("scale", [1, 1e-4])
def test_the_kernel_flow_takes_observations_of_unlike_slopes(scale):
    """They couple its patterns. The operator is linear, so the ETKF is right."""
    prior, slopes = smooth_prior(GRID, 80), np.array([1.0, 3, 1, 0.5])
    direct = observe(GRID, AT, [2.5, 1.5, 2, 3], STD * scale)
    parts = tuple(
        Operator(partial(np.multiply, s), partial(np.full_like, fill_value=s)) for s in slopes
    )
    operator = MixedOperator.mixing(parts, np.arange(4))
    observer = replace(direct.observer, operator=operator, errors=Likelihood(STD * scale * slopes))
    method = plain("mapping", flow="kernel", radius=1e6)
    found = analyse(method, prior, Observations(observer, slopes * direct.values))[0]
    exact = analyse(plain("etkf"), prior, direct)[0]
    np.testing.assert_allclose(found.std(axis=0), exact.std(axis=0), rtol=0.1)
    assert (abs(found.mean(axis=0) - exact.mean(axis=0)) < 0.2 * exact.std(axis=0)).all()


def distance_from(density, method, prior, observations):
    """Between the analysis and a posterior's density on `U`, as the area between their CDFs."""
    found, exact = analyse(method, prior[:, None], observations)[0], np.cumsum(density)
    return abs((U[:, None] > found.T).mean(axis=1) - exact / exact[-1]).sum() * (U[1] - U[0])


@pytest.mark.parametrize(("name", "options"), NEW[:4], ids=str)
def test_a_curved_likelihood_is_followed_far_better_than_by_the_etkf(name, options):
    prior = stats.norm.ppf((np.arange(300) + 0.5) / 300, 3, 0.8)
    density = stats.norm.pdf(U, 3, 0.8) * stats.norm.pdf(np.log(abs(U)), 0.3, 0.1)
    case = prior, observe(torus(1), [0], [0.3], 0.1, "log-abs")
    ours, theirs = (
        distance_from(density, m, *case) for m in (plain(name, **options), plain("etkf"))
    )
    assert ours < 0.2 * theirs


@pytest.mark.parametrize(("name", "options"), NEW[4:], ids=str)
def test_a_prior_with_two_modes_is_weighed_far_better_than_by_the_etkf(name, options):
    mode = stats.norm.ppf((np.arange(150) + 0.5) / 150, 2, 0.4)
    density = stats.norm.pdf(abs(U), 2, 0.4) * stats.norm.pdf(U, 1, 1.2)
    case = np.append(mode, -mode), observe(torus(1), [0], [1], 1.2)
    keeping = {"moments": "resampled"} if name == "etkpf" else {}
    method = plain(name, **options, **keeping, min_ess=0.3)
    assert distance_from(density, method, *case) < 0.2 * distance_from(
        density, plain("etkf"), *case
    )


def test_esmda_is_a_series_of_kalman_steps():
    prior, values = smooth_prior(GRID, 9), np.array([3.0, 5, 4, 2])
    expected = prior.mean(axis=0) + 1.1 * (prior - prior.mean(axis=0))
    for part in (1, 3, 9):
        expected = kalman_step(expected, expected[:, AT] ** 2, values, STD**2 * 13 / part)
    method = plain("esmda", stages=3, growth=3, inflation=1.1)
    found = analyse(method, prior, observe(GRID, AT, values, STD, "square"))[0]
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("radius", [np.inf, 5])
def test_the_flow_solves_its_differential_equation(radius):
    prior, values = smooth_prior(GRID, 7) - 1.5, np.array([0.9, -0.2, 0.1, 1.1])

    def end_of_flow(tapers):
        def velocity(s, flat):
            x = flat.reshape(prior.shape)
            h = np.arctan(x[:, AT])
            covariance = np.cov(x.T, h.T)[:12, 12:] * tapers / STD**2
            return (-0.5 * (h + h.mean(axis=0) - 2 * values) @ covariance.T).ravel()

        path = integrate.solve_ivp(velocity, (0, 1), prior.ravel(), rtol=1e-9, atol=1e-9)
        return path.y[:, -1].reshape(prior.shape)

    tapers = gaspari_cohn(distances(GRID, np.c_[AT]), radius)
    expected = np.column_stack([end_of_flow(own)[:, k] for k, own in enumerate(tapers)])
    observations = observe(GRID, AT, values, STD, "arctan")
    misses = [
        abs(analyse(plain("flow", radius=radius, steps=n), prior, observations)[0] - expected).max()
        for n in (1, 12, 200)
    ]
    assert (misses[1] < misses[0] / 6, misses[2] < misses[0] / 100) == (True, True)


@pytest.mark.parametrize("share", [0.0, 0.3, 1.0])
def test_the_etkpf_has_the_moments_of_its_mixture(share):
    """Eqs. 112 to 119. The centres' covariance has the usual factor N/(N − 1)."""
    prior, values, count = smooth_prior(GRID, 30), np.array([2.5, 1.5, 2, 3]), 30
    h, p, r = np.eye(12)[AT], np.cov(prior.T), np.eye(4)
    alpha, rest = max(1 - share, 1e-12), max(share, 1e-12)
    gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + r / alpha)
    nu, q = prior + (values - prior @ h.T) @ gain.T, gain @ r @ gain.T / alpha
    inverse, left = np.linalg.inv(h @ q @ h.T + r / rest), values - nu @ h.T
    weights = np.exp(-0.5 * np.einsum("ij,jk,ik->i", left, inverse, left))
    weights /= weights.sum()
    mu = nu + left @ (q @ h.T @ inverse).T
    between = np.cov(mu.T, aweights=weights, ddof=0) * count / (count - 1)
    observations = observe(GRID, AT, values, 1.0)
    found = analyse(plain("etkpf", particle_share=share), prior, observations)[0]
    np.testing.assert_allclose(found.mean(axis=0), weights @ mu, atol=1e-8)
    np.testing.assert_allclose(np.cov(found.T), between + q - q @ h.T @ inverse @ h @ q, atol=1e-7)
    if not share:
        np.testing.assert_allclose(found, analyse(plain("etkf"), prior, observations)[0], atol=1e-5)


def test_the_serial_enkpf_carries_its_moves_by_a_tapered_regression():
    prior = smooth_prior(GRID, 20)
    moves = analyse(plain("serial-enkpf", radius=4), prior, observe(GRID, [5], [3], 1))[0] - prior
    slopes = np.cov(prior.T)[5] / prior[:, 5].var(ddof=1)
    tapers = gaspari_cohn(distances(GRID, [[5]])[:, 0], 4)
    np.testing.assert_allclose(moves, np.outer(moves[:, 5], tapers * slopes), atol=1e-12)
    copied = abs((prior + moves)[:, 5, None] - prior[:, 5]).min(axis=1)
    assert (copied.max() < 1e-12, moves.any()) == (True, True)  # all the share is the weights'


DECAY = """
from dataclasses import dataclass
import hpcpf, numpy as np

@dataclass
class Decay:
    rate: float = 0.9
    dt = 0.5
    grid = hpcpf.Grid(3)
    def initial_state(self, rng):
        return np.full(3, 10.0)
    def step(self, states, time):
        return states * np.exp(-self.rate * self.dt)
"""


@pytest.mark.parametrize("radius", ["inf", "1e6"])
def test_reruns_find_a_parameter_from_one_window(tmp_path, radius):
    """A decay is far from linear in its rate, and a single Kalman step is far too sure of that."""
    (tmp_path / "decay.py").write_text(DECAY)
    times, rates = 0.5 * np.arange(1, 7), np.linspace(0, 2, 4001)
    values = 10 * np.exp(-0.9 * times) + 0.1 * np.random.default_rng(0).normal(size=6)
    table = {"time": times, "x": 1, "value": values, "error_std": 0.1}
    pd.DataFrame(table).to_csv(tmp_path / "obs.csv", index=False)
    (tmp_path / "e.toml").write_text(
        '[model]\nname = "decay.py:Decay"\n[parameters.rate]\nmean = 0.3\nstd = 0.25\n'
        "min_spread = 0\n[ensemble]\nsize = 100\ninitial_spread = 1e-6\n"
        '[observations]\nfile = "obs.csv"\nevery = 6\nasynchronous = true\n'
        f'[filter]\nname = "esmda"\nstages = 10\ninflation = 1\nradius = {radius}\n'
    )
    fits = stats.norm.pdf(10 * np.exp(-rates[:, None] * times), values, 0.1).prod(axis=1)
    exact = stats.rv_discrete(
        values=(rates, (w := fits * stats.norm.pdf(rates, 0.3, 0.25)) / w.sum())
    )
    once, again = (
        run(tmp_path / on, f"filter.rerun={on}", preset=str(tmp_path / "e.toml"))["parameters"]
        for on in ("false", "true")
    )
    assert abs(again["rate"]["mean"] - exact.mean()) < 0.5 * exact.std()
    assert again["rate"]["spread"] == pytest.approx(exact.std(), rel=0.25)
    assert abs(once["rate"]["mean"] - exact.mean()) > 2 * exact.std()


@pytest.mark.parametrize("more", [[], ["observations.asynchronous=true"], ["filter.lag=2"]])
def test_reruns_of_a_linear_model_with_noise_give_the_etkf(tmp_path, more):
    table = {
        "time": 0.04 * np.arange(1, 13),
        "x": np.arange(12) * 0.5,
        "value": 1,
        "error_std": 0.3,
    }
    pd.DataFrame(table).iloc[
        slice(None) if "observations" in "".join(more) else slice(2, None, 3)
    ].to_csv(tmp_path / "obs.csv", index=False)
    (tmp_path / "e.toml").write_text(
        '[model]\nname = "linear-spde"\nsize = 16\n[ensemble]\ninitial = "climatology"\n'
        'size = 10\n[observations]\nfile = "obs.csv"\nevery = 3\n[filter]\nname = "etkf"\n'
    )
    found = []
    for method in (["filter.name=esmda", "filter.rerun=true"], []):
        folder, settings = tmp_path / str(len(found)), [*method, *more, "filter.inflation=1.1"]
        run(folder, *settings, preset=str(tmp_path / "e.toml"))
        found.append(hpcpf.open_run(folder).fields)
    for name in found[1].data_vars:
        np.testing.assert_allclose(found[0][name], found[1][name], atol=1e-9)


@pytest.mark.parametrize("key", ["rerun", "lag"])
def test_one_analysis_has_neither_a_model_nor_a_past(key):
    observed = {"x": [1], "value": [1.0], "error_std": 1.0}
    method = {"name": "esmda", key: True if key == "rerun" else 1}
    with pytest.raises(InputError, match=f"'hpcpf run'.*filter.{key}"):
        hpcpf.analyse(np.eye(4), hpcpf.Grid(4), observed, method)
