import numpy as np
import pytest
from scipy import stats

from hpcpf.geometry.layout import Layout
from hpcpf.numerics.covariance import soar
from hpcpf.observations.design import ObservationDesign
from hpcpf.observations.innovation import InnovationCovariance
from hpcpf.observations.likelihood import Laplace, Likelihood
from hpcpf.observations.network import Network
from hpcpf.observations.operators import OPERATORS
from tests.numerics.test_covariance import dense_soar
from tests.support import torus


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"stride": 1}, 65_536),
        ({"stride": 2}, 16_384),
        ({"stride": 4}, 4096),
        ({"stride": 8}, 1024),
        ({"stride": 3, "unobserved": "quadrant"}, 86**2 - 43**2),
        ({"stride": 2, "unobserved": "quadrant"}, 12_288),
        ({"stride": 2, "unobserved": "half"}, 8192),
        ({"network": "random", "count": 500, "unobserved": "half"}, 500),
        ({"network": "scattered", "count": 500, "unobserved": "half"}, 500),
        ({"stride": 3, "offset": 1.5, "unobserved": "quadrant"}, 85**2 - 43 * 42),
    ],
)
def test_network_sizes(options, count):
    design, grid = ObservationDesign(**options), Layout.of(torus(256, 256))
    positions = design.draw_network(grid, np.random.default_rng(0)).stencils.positions
    assert len(np.unique(positions, axis=0)) == design.size(grid) == count
    assert (positions[:, 1].max() < 128) == (design.unobserved == "half")


def test_interpolation_between_grid_points_and_across_the_seam():
    grid = torus(6, 8)
    y, x = np.indices(grid.shape)
    network = Network.at(grid, np.array([[1.25, 2.5], [2, 7.5], [-1, 3]]))
    state = (10.0 * y + x + x * y).reshape(1, -1)
    np.testing.assert_allclose(network.sample(state)[0], [12.5 + 2.5 + 3.125, 30.5, 68])
    np.testing.assert_allclose(network.spread(np.eye(3)), network.sample(np.eye(48)).T)


@pytest.mark.parametrize(
    "options",
    [
        *({"stride": stride} for stride in (1, 2, 3, 4, 5, 12)),
        {"unobserved": "quadrant"},
        {"unobserved": "half"},
        {"network": "random", "count": 20},
    ],
)
def test_the_innovation_covariance_against_dense_matrices(options):
    grid, rng = torus(12, 12), np.random.default_rng(0)
    design = ObservationDesign(**options)
    network = design.draw_network(Layout.of(grid), rng)
    observer = design.observer(network, OPERATORS["identity"], np.full(network.size, 0.3))
    h, q = observer.network.sample(np.eye(144)).T, dense_soar((12, 12), 2.0, 0.6)
    covariance = InnovationCovariance(soar(grid, 2.0, 0.6), observer)
    d = rng.standard_normal((3, len(h)))
    expected = np.linalg.solve(h @ q @ h.T + 0.09 * np.eye(len(h)), d.T).T
    np.testing.assert_allclose(covariance.solve(d), expected, atol=1e-8)
    np.testing.assert_allclose(covariance.error.root(covariance.to_white(d)), d @ h @ q, atol=1e-11)


@pytest.mark.parametrize("name", ["abs", "log-abs", "square"])
def test_the_operators_derivatives(name):
    operator, x = OPERATORS[name], np.array([-2.0, -0.3, 0.7])
    slope = (operator.function(x + 1e-6) - operator.function(x - 1e-6)) / 2e-6
    np.testing.assert_allclose(operator.derivative(x), slope, rtol=1e-7)
    assert np.isfinite(operator.function(np.zeros(1)))


@pytest.mark.parametrize(
    ("kind", "law"), [("gaussian", stats.norm(0, 2)), ("laplace", stats.laplace(0, 2**0.5))]
)
def test_errors_are_drawn_from_their_distribution(kind, law):
    draws = {"gaussian": Likelihood, "laplace": Laplace}[kind](np.full(20_000, 2.0)).draw(
        0.0, np.random.default_rng(0)
    )
    assert stats.kstest(draws, law.cdf).pvalue > 0.01
