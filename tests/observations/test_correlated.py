"""Correlated errors against dense matrices, and through each kind of filter."""

import numpy as np
import pytest
from scipy import linalg

from hpcpf.diagnostics.collapse import estimate_tau_squared
from hpcpf.filters.registry import FILTERS
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Layout
from hpcpf.models.dynamics import Dynamics
from hpcpf.numerics.correlations.choice import random_field
from hpcpf.numerics.correlations.elliptic import Elliptic
from hpcpf.numerics.correlations.laplacian import graph_laplacian
from hpcpf.numerics.correlations.lattice import Circulant
from hpcpf.numerics.covariance import WhiteCovariance
from hpcpf.numerics.random import Stream
from hpcpf.numerics.weights import normalise
from hpcpf.observations.batch import Observations
from hpcpf.observations.design import ObservationDesign
from hpcpf.observations.operators import OPERATORS
from tests.filters.cases import analyse, distances, gaspari_cohn, plain, smooth_prior
from tests.support import cycle_for, ensemble_of, launch, sets, torus


def observer_on(grid, **options):
    return ObservationDesign(error_std=0.6, **options).twin_observer(
        Layout.of(grid), OPERATORS["identity"], 1
    )


def second_difference(count, spacing, periodic):
    steps = (np.eye(count) - np.roll(np.eye(count), 1, axis=1))[: count if periodic else -1]
    return steps.T @ steps / spacing**2


def dense_grf(grid, length, order):
    parts = [
        second_difference(n // 2, 2, wraps)
        for n, wraps in zip(grid.shape, grid.periodic, strict=True)
    ]
    laplacian = parts[0]
    for part in parts[1:]:
        laplacian = np.kron(laplacian, np.eye(len(part))) + np.kron(np.eye(len(laplacian)), part)
    return 0.36 * linalg.fractional_matrix_power(
        np.eye(len(laplacian)) + length**2 * laplacian, order
    )


@pytest.mark.parametrize(
    ("grid", "order"),
    [
        (torus(20), 1),
        (torus(8, 12), 1.5),
        (Grid(20), 2),
        (Grid((8, 12)), 1),
        (Grid((8, 12)), 0.7),
        (Grid((8, 12), None, [True, False]), 3),
    ],
)
def test_the_random_field_is_its_difference_operator(grid, order):
    errors = observer_on(grid, error_kind="grf", error_length=5, error_order=order).errors
    r = dense_grf(grid, 5, order)
    one = np.eye(len(r))
    np.testing.assert_allclose(errors.times(one), r, atol=1e-9)
    np.testing.assert_allclose(errors.solve(r), one, atol=1e-9)
    np.testing.assert_allclose(errors.whiten(one), np.linalg.inv(linalg.sqrtm(r)), atol=1e-9)
    np.testing.assert_allclose(errors.colour(errors.whiten(one)), one, atol=1e-7)


def test_a_root_that_is_not_symmetric_has_its_adjoint():
    keys = {"error_kind": "exponential", "error_length": 3, "error_neighbours": 3}
    errors, one = observer_on(Grid((8, 12)), **keys).errors, np.eye(24)
    white = errors.whiten(one)
    assert abs(white - white.T).max() > 0.01
    np.testing.assert_allclose(errors.whiten_transpose(one), white.T, atol=1e-12)
    np.testing.assert_allclose(errors.whiten_transpose(white), errors.solve(one), atol=1e-12)


def test_lattices_take_the_fft_and_other_networks_a_sparse_solve():
    grid, rng = torus(40, 40), np.random.default_rng(0)
    lattice = rng.permutation(observer_on(grid, offset=0.5).network.places)
    fast, vector = random_field(grid.space, lattice, 3, 1), rng.standard_normal((1, 400))
    assert isinstance(fast, Circulant)
    sparse = Elliptic(9 * graph_laplacian(grid.space, lattice, 3), 1)
    np.testing.assert_allclose(fast.powers(vector, -0.5), sparse.powers(vector, -0.5), atol=1e-9)
    places = np.vstack([40 * rng.random((3000, 2)), [[1, 1], [1, 1]]])
    wave = np.sin(2 * np.pi * places[:, 0] / 40)
    rough = wave @ random_field(grid.space, places, 10, 1).powers(wave[None], 1)[0] / (wave @ wave)
    assert rough == pytest.approx(1 + (2 * np.pi * 10 / 40) ** 2, rel=0.08)


@pytest.mark.parametrize("network", [{}, {"network": "scattered", "count": 9}])
def test_true_errors_are_correlated_whatever_is_assumed(network):
    design = ObservationDesign(
        error_std=0.6, true_error_length=3, error_kind="grf", error_length=9, **network
    )
    observer, rng = (
        design.twin_observer(Layout.of(torus(20)), OPERATORS["identity"], 1),
        np.random.default_rng(0),
    )
    errors, gaps = (
        design.true_errors(observer),
        abs(observer.network.places - observer.network.places.T),
    )
    sample = np.cov(np.array([errors.draw(0.0, rng) for _ in range(4000)]).T)
    np.testing.assert_allclose(sample, 0.36 * np.exp(-np.minimum(gaps, 20 - gaps) / 3), atol=0.03)


@pytest.mark.parametrize("grid", [torus(20), Grid((8, 12))])
def test_filters_use_the_whole_covariance(grid):
    observer, prior, r = (
        observer_on(grid, error_kind="grf", error_length=3),
        smooth_prior(grid, 9),
        dense_grf(grid, 3, 1),
    )
    observations = Observations(observer, 2 + np.random.default_rng(1).standard_normal(len(r)))
    d = observations.innovations(prior)
    for name, q in (("bootstrap", 0), ("optimal", 0.2), ("implicit", 0.2)):
        ensemble = ensemble_of(prior)
        cycle = cycle_for(ensemble, observations, Dynamics(None, WhiteCovariance(q), Stream(1, "")))
        FILTERS[name](resample_below=0).analyse(ensemble, cycle)
        misfits = (d @ np.linalg.inv(r + q * np.eye(len(r))) * d).sum(axis=1)
        np.testing.assert_allclose(ensemble.log_weights, normalise(-misfits / 2)[0], atol=1e-6)
    p, h = np.cov(prior.T), observer.sample(np.eye(grid.points)).T
    mean = prior.mean(axis=0) + p @ h.T @ np.linalg.solve(h @ p @ h.T + r, d.mean(axis=0))
    np.testing.assert_allclose(analyse(plain("etkf"), prior, observations)[0].mean(axis=0), mean)
    smoothed, tapers = (
        d @ np.linalg.inv(linalg.sqrtm(r)),
        gaspari_cohn(distances(grid, observer.network.places), 6),
    )
    local = (normalise(-0.5 * tapers @ smoothed.T**2)[1] * prior.T).sum(axis=1)
    np.testing.assert_allclose(
        analyse(plain("lnetf", radius=6), prior, observations)[0].mean(axis=0), local
    )


def test_tau_squared_is_estimated_from_few_rows():
    rng, variances = np.random.default_rng(0), np.linspace(0.1, 2, 500)
    estimates = [estimate_tau_squared(rng.normal(3, variances**0.5, (16, 500))) for _ in range(50)]
    assert np.mean(estimates) == pytest.approx((variances * (1 + 1.5 * variances)).sum(), rel=0.03)


@pytest.mark.slow
def test_check_warns_of_collapse():
    bootstrap = "check", "smoke", "--set", "filter.name=bootstrap"
    assert "likely to collapse" in launch(*bootstrap).stderr
    noisy = (
        "model_error.kind=white",
        "model_error.std=5",
        "observations.every=1",
        "ensemble.initial_spread=0",
    )
    assert launch(*bootstrap, *sets("filter.name=optimal", *noisy)).stderr == ""
    mild = launch(*bootstrap, "--set", "observations.error_std=2")
    assert ("Snyder" in mild.stdout, mild.stderr) == (True, "")
