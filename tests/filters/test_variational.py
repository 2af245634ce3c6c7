"""The variational methods against dense minimisations, the Kalman filter and Eq. 18."""

import numpy as np
import pytest
from scipy import optimize

import hpcpf
from hpcpf.filters.registry import FILTERS
from hpcpf.filters.variational.window import minimise
from hpcpf.geometry.grid import Grid
from hpcpf.models.diagonal import Diagonal
from hpcpf.models.dynamics import Dynamics
from hpcpf.models.lorenz import Lorenz96
from hpcpf.numerics.covariance import WhiteCovariance
from hpcpf.numerics.random import Stream
from hpcpf.numerics.weights import normalise
from tests.filters.cases import analyse, distances, gaspari_cohn, plain, smooth_prior
from tests.filters.test_proposals import Damped, assimilate
from tests.support import cycle_for, ensemble_of, observe, run, torus

RING, POINTS = torus(16), np.arange(0, 16, 2)
TAPER = gaspari_cohn(distances(RING, RING.positions(np.arange(16))), 6)
H = np.eye(16)[POINTS]


def cycle_with(model, prior, observations, steps=3, error=None):
    ensemble, dynamics = ensemble_of(prior), Dynamics(model, error, Stream(1, "model error"))
    return ensemble, cycle_for(ensemble, observations, dynamics, range(1, steps + 1))


def chaotic(operator="identity"):
    model = Lorenz96(16)
    prior = model.initial_state(np.random.default_rng(0)) + 0.7 * (smooth_prior(RING, 12) - 2)

    def end(x):
        states = np.atleast_2d(x).copy()
        for _ in range(3):
            model.step(states, 0)
        return states

    observations = observe(RING, POINTS, np.zeros(8), 0.5, operator)
    observations.values[:] = observations.observer.predict(end(prior[0]))[0] + 0.3
    return model, prior, observations, end


def dense_mode(background, b, observations, end, noise=0):
    root = np.linalg.cholesky(b)

    def residuals(z):
        return np.concatenate(
            [z, observations.innovations(end(background + root @ z))[0] / 0.5 + noise]
        )

    fit = optimize.least_squares(residuals, np.zeros(16), "3-point", xtol=1e-13)
    return background + root @ fit.x, np.linalg.inv(root).T @ fit.jac.T @ fit.jac @ np.linalg.inv(
        root
    )


@pytest.mark.parametrize("operator", ["identity", "square"])
def test_e4dvar_ends_on_the_trajectory_of_least_cost(operator):
    model, prior, observations, end = chaotic(operator)
    ensemble, cycle = cycle_with(model, prior, observations)
    assimilate(FILTERS["e4dvar"](radius=6, inflation=1.1, as_printed=True), ensemble, cycle)
    mode, _ = dense_mode(prior.mean(axis=0), 1.21 * TAPER * np.cov(prior.T), observations, end)
    np.testing.assert_allclose(ensemble.states.mean(axis=0), end(mode)[0], atol=0.02)
    assert (cycle.scores["unconverged"], cycle.warnings) == (0, [])


def test_eda_minimises_for_each_member():
    model, prior, observations, end = chaotic()
    ensemble, cycle = cycle_with(model, prior, observations)
    assimilate(plain("eda", radius=6), ensemble, cycle)
    for k, noise in enumerate(cycle.normal("perturbed observations", range(3), 8)):
        mode, _ = dense_mode(prior[k], TAPER * np.cov(prior.T), observations, end, noise)
        np.testing.assert_allclose(ensemble.states[k], end(mode)[0], atol=0.03)


def test_varps_has_the_weights_of_equation_13():
    model, prior, observations, end = chaotic()
    ensemble, cycle = cycle_with(model, prior, observations)
    method, mean, b = (
        plain("varps", radius=6, widening=0.2, weights="global"),
        prior.mean(axis=0),
        TAPER * np.cov(prior.T),
    )
    covariance = method.covariance(prior, cycle)
    np.testing.assert_allclose(covariance.matrix.toarray(), b, atol=1e-12)
    found = minimise(cycle, cycle.steps, covariance.times, mean[None], 40)
    offsets = method.draw(ensemble, cycle, covariance, found.trajectory)
    x, hessian = found.start + offsets, dense_mode(mean, b, observations, end)[1]
    cost = ((x - mean) @ np.linalg.inv(b) * (x - mean)).sum(axis=1) + (
        observations.innovations(end(x)) ** 2
    ).sum(axis=1) / 0.25
    weights = normalise(-0.5 * (cost - (offsets @ hessian * offsets).sum(axis=1) / 1.2))[1]
    assimilate(method, ensemble, cycle)
    assert cycle.scores["ess"] == pytest.approx(1 / (weights @ weights), rel=0.02)
    assert cycle.scores["ess"] < 11
    np.testing.assert_allclose(ensemble.states.mean(axis=0), weights @ end(x), atol=0.01)


def test_a_minimisation_that_stops_short_is_reported():
    ensemble, cycle = cycle_with(*chaotic("square")[:3])
    assimilate(FILTERS["varps"](radius=6, iterations=1), ensemble, cycle)
    assert (cycle.scores["unconverged"], "did not converge" in cycle.warnings[0]) == (1, True)


def test_the_step_is_safeguarded():
    """From here a full Gauss–Newton step on log |x| overshoots by far."""
    _, cycle = cycle_with(
        Damped(), np.ones((2, 1)), observe(torus(1), [0], [-3], 0.1, "log-abs"), 0
    )
    mode = minimise(cycle, range(0), lambda rows: rows, np.ones((1, 1)), 40)
    assert (mode.converged[0], abs(mode.start[0, 0])) == (True, pytest.approx(np.exp(-3), rel=0.01))


@pytest.mark.parametrize("weights", ["global", "localized"])
def test_a_linear_problem_gives_equal_weights_and_the_kalman_filter(weights):
    prior, y = smooth_prior(RING, 3000), np.linspace(0, 3, 8)
    ensemble, cycle = cycle_with(Damped(), prior, observe(RING, POINTS, y, 0.5))
    assimilate(plain("varps", radius=6, weights=weights), ensemble, cycle)
    mean, p = 0.9**3 * prior.mean(axis=0), 0.9**6 * TAPER * np.cov(prior.T)
    gain = p @ H.T @ np.linalg.inv(H @ p @ H.T + 0.25 * np.eye(8))
    assert cycle.maps["local_ess"] == pytest.approx(3000, abs=1e-8)
    np.testing.assert_allclose(
        ensemble.states.mean(axis=0), mean + gain @ (y - H @ mean), atol=1e-3
    )
    np.testing.assert_allclose(np.cov(ensemble.states.T), p - gain @ H @ p, atol=0.03)


@pytest.mark.parametrize("size", [10, 60, 120])
def test_the_collapse_follows_equation_18_unless_weights_are_local(size):
    found, model = {}, Diagonal(size)
    for weights in ("global", "localized"):
        prior = np.random.default_rng(0).standard_normal((3000, size))
        ensemble, cycle = cycle_with(
            model, prior, observe(model.grid, range(size), np.ones(size), 1), 1
        )
        assimilate(
            plain("varps", radius=0.5, weight_radius=0.5, weights=weights, widening=0.15),
            ensemble,
            cycle,
        )
        found[weights] = np.log(3000 / cycle.scores["ess"])
    each = np.log(1.15 / np.sqrt(1.3))
    assert found == pytest.approx({"global": size * each, "localized": each}, rel=0.15)


@pytest.mark.parametrize("noise", [None, WhiteCovariance(0.2)])
@pytest.mark.parametrize(
    ("iterations", "radius", "window"), [(1, 5, 0), (3, np.inf, 0), (4, np.inf, 2)]
)
def test_ienks_is_the_letkf_in_one_step_or_for_a_linear_model(noise, iterations, radius, window):
    found, observations = [], observe(RING, POINTS, np.linspace(0, 3, 8), 0.5)
    for name, more in (("letkf", {}), ("ienks", {"iterations": iterations, "window": window})):
        ensemble, cycle = cycle_with(Damped(), smooth_prior(RING, 7), observations, error=noise)
        assimilate(FILTERS[name](radius=radius, inflation=1.1, **more), ensemble, cycle)
        found.append(ensemble.states)
    np.testing.assert_allclose(*found, atol=1e-9)


@pytest.mark.parametrize("radius", [0.5, 5])
def test_ienks_takes_the_same_steps_by_eigenvectors_as_by_whole_roots(monkeypatch, radius):
    (model, few, observations, _), found = chaotic("square"), []
    prior = few[0] + 0.1 * np.random.default_rng(1).standard_normal((70, 16))
    for least in (70, 71):
        monkeypatch.setattr("hpcpf.filters.variational.ienks._MANY_PARTICLES", least)
        ensemble, cycle = cycle_with(model, prior.copy(), observations)
        assimilate(plain("ienks", radius=radius), ensemble, cycle)
        found.append(ensemble.states)
    assert 0 < abs(found[0] - found[1]).max() < 1e-11


def test_ienks_converges_to_the_mode_in_the_ensembles_span():
    model, _, observations, end = chaotic()
    prior = chaotic()[1][0] + 0.1 * np.random.default_rng(1).standard_normal((40, 16)) + 0.5
    observations.observer.errors.std[:] = 0.02
    ensemble, cycle = cycle_with(model, prior, observations)
    assimilate(plain("ienks", radius=np.inf, iterations=8), ensemble, cycle)
    mode = end(dense_mode(prior.mean(axis=0), 625 * np.cov(prior.T), observations, end)[0])[0]
    once = analyse(plain("etkf"), end(prior), observations)[0].mean(axis=0)
    assert abs(ensemble.states.mean(axis=0) - mode).max() < 0.2 * abs(once - mode).max()


@pytest.mark.slow
def test_smoothing_beats_the_letkf_on_lorenz96(tmp_path):
    size = "model.size=60", "run.cycles=150"
    errors = {
        name: run(tmp_path / name, f"filter.name={name}", *size, preset="lorenz96-varps")["mse"]
        for name in ("varps", "ienks", "letkf")
    }
    assert max(errors["varps"], errors["ienks"]) < 0.9 * errors["letkf"]


@pytest.mark.parametrize("grid", [torus(16), Grid((34, 33), None, [True, False], ["a", "b"])])
def test_pfvar_is_the_dense_3d_var_with_the_lapfs_spread(grid):
    prior, rng = smooth_prior(grid, 9), np.random.default_rng(0)
    observations = observe(
        grid, (np.array(grid.shape) - 1) * rng.random((12, len(grid.shape))), rng.random(12), 0.5
    )
    gaps, width = distances(grid, grid.positions(np.arange(grid.points))), len(grid.variables)
    flow = np.tile(gaspari_cohn(gaps, 6), (width, width)) * np.cov(prior.T)
    b = 0.7 * flow + 0.3 * 4 * np.kron(np.eye(width), gaspari_cohn(gaps, 3))
    h, mean = observations.observer.sample(np.eye(grid.state_size)).T, prior.mean(axis=0)
    expected = mean + b @ h.T @ np.linalg.solve(
        h @ b @ h.T + 0.25 * np.eye(12), observations.values - h @ mean
    )
    found = analyse(
        plain("pfvar", radius=6, static_std=2, static_fraction=0.5), prior, observations
    )[0]
    np.testing.assert_allclose(found.mean(axis=0), expected, atol=2e-3)
    lapf = analyse(plain("lapf", radius=6), prior, observations)[0]
    np.testing.assert_allclose(found - found.mean(axis=0), lapf - lapf.mean(axis=0), atol=1e-12)


def test_too_wide_a_band_is_refused():
    grid = Grid((400, 400), coordinates={"y": np.arange(400), "x": np.arange(400)})
    with pytest.raises(hpcpf.InputError, match="limit is 50,000,000"):
        FILTERS["pfvar"](radius=50).workspace(grid, 10, 1)


def test_orthogonal_draws_have_the_posterior_covariance_with_few_particles():
    prior, misses = smooth_prior(RING, 30), {}
    p = TAPER * np.cov(prior.T)
    p -= p @ H.T @ np.linalg.solve(H @ p @ H.T + 0.25 * np.eye(8), H @ p)
    for draws in ("orthogonal", "independent"):
        ensemble, cycle = cycle_with(Damped(), prior, observe(RING, POINTS, np.ones(8), 0.5), 0)
        assimilate(plain("varps", radius=6, draws=draws), ensemble, cycle)
        misses[draws] = abs(np.cov(ensemble.states.T) - p).max()
    assert misses["orthogonal"] < 1e-3 < 0.05 < misses["independent"]


def test_an_adjoint_that_gives_nan_is_reported():
    class Broken(Damped):
        def adjoint(self, states, vectors, time):
            return vectors * np.nan

    ensemble, cycle = cycle_with(Broken(), smooth_prior(RING, 4), observe(RING, [0], [5], 1))
    assimilate(plain("eda", radius=6), ensemble, cycle)
    assert cycle.scores["unconverged"] == 4
