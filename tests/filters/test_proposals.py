"""The proposal filters against dense matrices, and against the Kalman filter."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from hpcpf.errors import RunError
from hpcpf.filters.base import Filter, propagate
from hpcpf.filters.cycle import Window
from hpcpf.filters.proposal.bootstrap import Bootstrap
from hpcpf.filters.proposal.ewpf import EquivalentWeights
from hpcpf.filters.proposal.relaxation import Relaxation
from hpcpf.filters.traits import Trait
from hpcpf.models.dynamics import Dynamics
from hpcpf.models.parameters import Parameters
from hpcpf.models.vorticity import Vorticity
from hpcpf.numerics.covariance import soar
from hpcpf.numerics.random import Stream
from hpcpf.numerics.weights import normalise
from tests.numerics.test_covariance import dense_soar
from tests.support import cycle_for, ensemble_of, observe, torus


class Recorded:
    """A model that keeps the states before and after each step."""

    def __init__(self, model):
        self.model, self.dt, self.before, self.after = model, model.dt, [], []

    def step(self, states, time):
        self.before.append(states.copy())
        self.model.step(states, time)
        self.after.append(states.copy())


@dataclass
class Damped:
    dt: float = 1.0
    limit: float = np.inf

    def step(self, states, time):
        states *= 0.9
        states[states[:, 0] > self.limit - time] = np.nan

    def tangent(self, states, vectors, time):
        return 0.9 * vectors

    adjoint = tangent


def assimilate(method, ensemble, cycle):
    """A filter's own part of a cycle, with none of the engine's stages."""
    if Trait.RERUNS in method.traits:
        steady = replace(cycle.dynamics, error=None)

        def run(ensemble):
            propagate(ensemble, cycle, steady, method.window_steps(cycle))

        early = range(cycle.steps.start, method.window_steps(cycle).start)
        propagate(ensemble, cycle, cycle.dynamics, early)
        cycle.window = Window(
            ensemble.states.copy(), run, cycle.dynamics.error is None, Parameters({})
        )
        ensemble.companions.append(cycle.window.start)
        propagate(ensemble, cycle, cycle.dynamics, method.window_steps(cycle))
        method.analyse(ensemble, cycle)
        ensemble.to_rows()
        return
    log_ratio = method.forecast(ensemble, cycle)
    if log_ratio is not None:
        ensemble.reweight(log_ratio)
    method.analyse(ensemble, cycle)


def small_case(points, offset=0.0):
    rng, model = np.random.default_rng(0), Recorded(Vorticity(8, 0.1))
    grid, centre = model.model.grid, model.model.initial_state(rng)
    values = centre[points] + offset + 0.2 * rng.standard_normal(len(points))
    ensemble = ensemble_of(centre + 0.1 * rng.standard_normal((10, 64)))
    observations = observe(grid, grid.positions(points), values, 0.2)
    dynamics = Dynamics(model, soar(grid, 0.01, 0.5), Stream(1, "model error"))
    return model, ensemble, cycle_for(ensemble, observations, dynamics, range(1, 5))


NETWORKS = [np.arange(64).reshape(8, 8)[::2, ::2].ravel(), np.array([1, 9, 14, 30, 31, 47, 60])]
Q = dense_soar((8, 8), 0.01, 0.5)


def dense_relaxation(model, ends, h, y, strength):
    """log p/q of the recorded steps, each of which ended in one of `ends`."""
    density, total = multivariate_normal(cov=Q).logpdf, 0.0
    for n, (x, f, end) in enumerate(zip(model.before, model.after, ends, strict=False), start=1):
        nudge = strength * n / 4 * 0.1 * (y - x @ h.T) @ h @ Q / 0.04
        total += density(end - f) - density(end - f - nudge)
    return total


@pytest.mark.parametrize("points", NETWORKS)
def test_relaxation_weights_from_dense_matrices(points):
    model, ensemble, cycle = small_case(points)
    assimilate(Relaxation(relaxation=3.0, resample_below=0), ensemble, cycle)
    h, y, x = np.eye(64)[points], cycle.observations.values, ensemble.states
    expected = dense_relaxation(model, [*model.before[1:], x], h, y, 3.0)
    expected -= 0.5 * ((y - x @ h.T) ** 2).sum(axis=1) / 0.04
    np.testing.assert_allclose(ensemble.log_weights, normalise(expected)[0], atol=1e-9)


@pytest.mark.parametrize("points", NETWORKS)
@pytest.mark.parametrize("root", ["plus", "minus"])
def test_equivalent_weights_from_dense_matrices(points, root):
    model, ensemble, cycle = small_case(points)
    method = EquivalentWeights(relaxation=3.0, resample_below=0, root=root, tail_probability=0)
    assimilate(method, ensemble, cycle)
    h, y, x, f = np.eye(64)[points], cycle.observations.values, ensemble.states, model.after[-1]
    so_far = dense_relaxation(model, model.before[1:], h, y, 3.0)
    expected = so_far + multivariate_normal(cov=Q).logpdf(x - f)
    expected -= 0.5 * ((y - x @ h.T) ** 2).sum(axis=1) / 0.04
    np.testing.assert_allclose(ensemble.log_weights, normalise(expected)[0], atol=1e-8)

    s, d = h @ Q @ h.T + 0.04 * np.eye(len(y)), y - f @ h.T
    order = np.argsort(0.5 * (d * np.linalg.solve(s, d.T).T).sum(axis=1) - so_far)
    assert np.ptp(expected[order[:8]]) < 1e-3
    assert expected[order[8:]].max() < expected[order[:8]].min()
    gain = np.linalg.solve(s, d.T).T @ h @ Q
    alpha = ((x - f) * gain).sum(axis=1) / (gain * gain).sum(axis=1)
    np.testing.assert_allclose(x, f + alpha[:, None] * gain, atol=1e-5)
    assert alpha[order[7]] == pytest.approx(1, abs=1e-4)
    assert (np.sign(alpha[order[:7]] - 1) == (1 if root == "plus" else -1)).all()


def test_the_density_of_the_last_noise_is_the_mixture():
    method = EquivalentWeights(uniform_width=0.5, gaussian_width=0.7, tail_probability=0.4)
    noise = np.array([[0.1, -0.4, 0.2], [0.1, 0.9, 0.0], [0.0, 0.0, 0.0]])
    cube = (abs(noise).max(axis=1) < 0.5) / 1.0**3
    expected = np.log(0.8 * cube + 0.2 * multivariate_normal(cov=0.49 * np.eye(3)).pdf(noise))
    assert np.ptp(method.log_noise_density(noise, 2) - expected) < 1e-12


@pytest.mark.parametrize("method", [Bootstrap(), Relaxation(), EquivalentWeights()])
def test_observations_a_thousand_deviations_away_yield_no_nan(method):
    _, ensemble, cycle = small_case(NETWORKS[0], offset=200.0)
    assimilate(method, ensemble, cycle)
    assert np.isfinite(ensemble.states).all()
    assert np.isfinite(list(cycle.scores.values())).all()
    assert ensemble.weights.sum() == pytest.approx(1)


def linear_case(count, limit=np.inf):
    grid = torus(4)
    ensemble = ensemble_of(np.random.default_rng(0).standard_normal((count, 4)))
    dynamics = Dynamics(Damped(limit=limit), soar(grid, 0.2, 0.5), Stream(1, "model error"))
    return ensemble, cycle_for(
        ensemble, observe(grid, [0, 2], [1, -0.5], 0.8), dynamics, range(1, 4)
    )


@pytest.mark.parametrize(
    "method", [Bootstrap(), Bootstrap(resampling="residual"), Relaxation(relaxation=0.7)]
)
def test_many_particles_reach_the_kalman_posterior(method):
    ensemble, cycle = linear_case(100_000)
    assimilate(method, ensemble, cycle)
    p, h = 0.9**6 * np.eye(4) + (1 + 0.81 + 0.81**2) * dense_soar((4,), 0.2, 0.5), np.eye(4)[::2]
    gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + 0.64 * np.eye(2))
    np.testing.assert_allclose(ensemble.states.mean(axis=0), gain @ [1, -0.5], atol=0.02)
    np.testing.assert_allclose(np.cov(ensemble.states.T), p - gain @ h @ p, atol=0.025)


def test_the_threshold_decides_whether_to_resample():
    for threshold, resampled in [(0.1, False), (0.9, True)]:
        ensemble, cycle = linear_case(1000)
        assimilate(Bootstrap(resample_below=threshold), ensemble, cycle)
        assert 100 < cycle.scores["ess"] < 900
        assert ensemble.equally_weighted == resampled


def test_jitter_moves_duplicates_by_scotts_bandwidth():
    outcomes = []
    for jitter in (0.0, 0.7):
        ensemble, cycle = linear_case(20_000)
        assimilate(Bootstrap(jitter=jitter), ensemble, cycle)
        outcomes.append(ensemble.states)
    _, which, copies = np.unique(outcomes[0], axis=0, return_inverse=True, return_counts=True)
    noise, duplicated = outcomes[1] - outcomes[0], copies[which.ravel()] > 1
    assert not noise[~duplicated].any()
    scaled = noise[duplicated] / (0.7 * 20_000 ** (-1 / 8))
    np.testing.assert_allclose(np.cov(scaled.T), np.cov(outcomes[0].T), atol=0.05)


@pytest.mark.parametrize("method", [Filter(), Bootstrap(resample_below=0), EquivalentWeights()])
def test_a_nan_particle_is_reported_and_gets_no_weight(method):
    ensemble, cycle = linear_case(6, limit=50)
    ensemble.states[4, 0] = 100
    method.forecast(ensemble, cycle)
    assert ensemble.weights[4] == 0
    method.analyse(ensemble, cycle)
    assert np.isfinite(ensemble.states).all()
    assert cycle.scores["failed_particles"] == 1
    assert "particle 4 at step 1" in cycle.warnings[0]


def test_the_run_fails_when_all_particles_are_nan():
    ensemble, cycle = linear_case(6, limit=-50)
    with pytest.raises(RunError, match=r"every particle .* by step 1 "):
        Bootstrap().forecast(ensemble, cycle)
