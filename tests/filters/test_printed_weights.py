"""Morzfeld's section 4.3, against its equations written out in loops."""

import numpy as np
import pytest
from scipy import linalg

import hpcpf
from hpcpf.errors import RunError
from hpcpf.filters.variational import printed_weights
from hpcpf.filters.variational.window import minimise
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.space import Space
from tests.filters.cases import plain, smooth_prior
from tests.filters.test_proposals import Damped, assimilate
from tests.filters.test_variational import RING, TAPER, chaotic, cycle_with
from tests.support import choosing, observe, run


@pytest.mark.parametrize(("widening", "length"), [(0, 0.8), (0.2, 1.5)])
def test_the_analysis_has_the_moments_of_section_4_3(widening, length):
    model, prior, _, end = chaotic()
    points = np.array([1, 2, 5, 8, 12, 14])
    y = end(prior[0])[0, points] + 0.3
    ensemble, cycle = cycle_with(model, prior, observe(RING, points, y, 0.5))
    radius = 2 * length * np.sqrt(20 / 3)
    method = plain("varps", radius=6, weights="as-printed", weight_radius=radius, widening=widening)
    mu, b, covariance = prior.mean(axis=0), TAPER * np.cov(prior.T), method.covariance(prior, cycle)
    found = minimise(cycle, cycle.steps, covariance.times, mu[None], 40)
    mode = found.start[0]
    starts = mode + method.draw(ensemble, cycle, covariance, found.trajectory)
    g = (end(mode + 1e-6 * np.eye(16)) - end(mode - 1e-6 * np.eye(16)))[:, points].T / 2e-6
    hessian = (linalg.inv(b) + g.T @ g / 0.25) / (1 + widening)

    weights = np.empty((12, 16))
    for k, x in enumerate(starts):
        costs = []
        for point, value in zip(points, y, strict=True):
            gaps = np.array([min(abs(i - point), 16 - abs(i - point)) for i in range(16)])
            rho = np.exp(-((gaps / (2 * length)) ** 2))
            costs.append(
                (value - end(x)[0, point]) ** 2 / 0.25 / 2
                + linalg.norm(rho * linalg.solve(linalg.sqrtm(b), mu - x)) ** 2 / 2
                - linalg.norm(rho * (linalg.sqrtm(hessian) @ (mode - x))) ** 2 / 2
            )
        weights[k] = np.exp(-np.interp(range(16), points, costs, period=16))
    weights /= weights.sum(axis=0)
    mean = (weights * end(starts)).sum(axis=0)
    u = np.sqrt(weights) * (end(starts) - mean)

    assimilate(method, ensemble, cycle)
    assert abs(mean - end(starts).mean(axis=0)).max() > 0.05
    np.testing.assert_allclose(ensemble.states.mean(axis=0), mean, atol=1e-5)
    np.testing.assert_allclose(
        ensemble.states.var(axis=0, ddof=1), 12 / 11 * np.diag(u.T @ u), rtol=1e-4
    )


def test_independent_variables_of_a_linear_problem_get_equal_weights():
    grid = Grid(10)
    observations = observe(grid, range(10), np.linspace(0, 3, 10), 0.5)
    ensemble, cycle = cycle_with(Damped(), smooth_prior(grid, 30), observations)
    method = plain("varps", radius=0.5, weight_radius=0.5, weights="as-printed")
    assimilate(method, ensemble, cycle)
    assert cycle.maps["local_ess"] == pytest.approx(30, rel=1e-5)


def test_interpolation_on_a_plane():
    """The first place is hidden behind the second, and the last two coincide."""
    places = np.array([[-5.0, -5], [0, 0], [0, 2], [2, 0], [2, 2], [2, 2]])
    shares = printed_weights.interpolation(Space(np.zeros(2)), places, np.array([[1.0, 1], [0, 2]]))
    expected = [[0, 1 / 4, 1 / 4, 1 / 4, 1 / 8, 1 / 8], [0, 0, 1, 0, 0, 0]]
    np.testing.assert_allclose(shares, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("settings", "error", "words"),
    [
        (["model.size=4097"], hpcpf.InputError, "at most 4,096 variables, not 4,097"),
        (
            ["observations.network=scattered", "observations.count=4097"],
            hpcpf.InputError,
            "at most 4,096 observations",
        ),
        (
            ["observations.error_kind=grf", "observations.error_length=2"],
            hpcpf.InputError,
            "independent observation errors",
        ),
        (["filter.radius=inf"], RunError, "can be inverted"),
    ],
)
def test_what_dense_roots_cannot_do_is_refused(tmp_path, settings, error, words):
    with pytest.raises(error, match=words):
        run(tmp_path, *choosing("varps"), "filter.weights=as-printed", *settings)
