import numpy as np
import pytest

from hpcpf.geometry.space import Space
from hpcpf.geometry.tapers import taper
from hpcpf.kernels import elementary
from hpcpf.kernels.rows import times
from hpcpf.numerics.density_mapping import map_onto
from hpcpf.numerics.rational import RULES
from hpcpf.numerics.roots import inverse_roots, inverse_traces, times_power
from hpcpf.numerics.transport import coupling
from hpcpf.numerics.weight_roots import times_weight_root


def test_the_kernels_exponential_and_logarithm():
    x = np.random.default_rng(0).uniform(-299, 299, 2000)
    np.testing.assert_allclose(list(map(elementary.exp, x)), np.exp(x), rtol=1e-15)
    np.testing.assert_allclose(list(map(elementary.log, np.exp(x))), x, rtol=1e-15, atol=2e-16)


@pytest.mark.parametrize("power", [-0.5, -1.0])
def test_matrix_powers_over_the_whole_range_of_eigenvalues(power):
    values = np.concatenate([[0], np.logspace(-3, 15.9, 60)])
    result = times_power(np.diag(values)[None], np.ones((1, 1, 61)), power)
    np.testing.assert_allclose(result[0, 0], (1 + values) ** power, rtol=1e-12)


def test_each_rule_for_the_inverse_root_holds_over_its_range():
    ranges, bounds, shifts, coefficients = RULES[-0.5]
    for reach, first, last in zip(ranges, bounds, bounds[1:], strict=False):
        values = np.geomspace(1, reach, 500)
        roots = (coefficients[first:last] / (values[:, None] + shifts[first:last])).sum(axis=1)
        np.testing.assert_allclose(roots, values**-0.5, rtol=1e-13)


@pytest.mark.parametrize("count", [2, 7, 32, 45])
def test_roots_of_the_weights_covariance_square_to_it_however_uneven_they_are(count):
    rng = np.random.default_rng(0)
    weights = np.exp(-np.linspace(0, 60, 40)[:, None] * rng.random((40, count)))
    weights[-1, 1:] = 0.0
    weights /= weights.sum(axis=1, keepdims=True)
    roots = times_weight_root(weights, np.tile(np.eye(count), (40, 1, 1)))
    covariances = weights[:, None] * (np.eye(count) - weights[..., None])
    np.testing.assert_allclose(roots @ roots, covariances, atol=1e-13, rtol=0)
    np.testing.assert_allclose(roots, roots.mT, atol=1e-14, rtol=0)
    assert np.linalg.eigvalsh(roots).min() > -1e-14


@pytest.mark.parametrize("size", [0, 1e-9, 1, 100, 1e4])
def test_whole_inverse_roots(size):
    a = np.random.default_rng(0).standard_normal((3, 12, 20))
    grams = size * a.transpose(0, 2, 1) @ a
    roots = inverse_roots(grams.copy())
    np.testing.assert_allclose(roots @ (np.eye(20) + grams) @ roots, [np.eye(20)] * 3, atol=1e-9)
    np.testing.assert_allclose(roots, roots.transpose(0, 2, 1), atol=1e-10)


@pytest.mark.parametrize("size", [0, 1, 1e4, 1e10])
@pytest.mark.parametrize("shape", [(1, 3, 2), (11, 12, 20), (8, 40, 33), (2, 135, 130)])
def test_traces_of_inverses(size, shape):
    a = np.random.default_rng(0).standard_normal(shape)
    squares = size * np.linalg.svd(a, compute_uv=False) ** 2
    right = shape[2] - (squares / (1 + squares)).sum(axis=1)
    traces = inverse_traces(size * a.mT @ a)
    np.testing.assert_allclose(traces, right, atol=1e-12 + 1e-13 * size)


def test_tapers():
    distances = np.array([0, 2, 4, 8, 8.01])
    np.testing.assert_allclose(
        taper("gaspari-cohn", distances.copy(), 8), [1, 0.684896, 5 / 24, 0, 0], 1e-6
    )
    assert list(taper("boxcar", distances.copy(), 8)) == [1, 1, 1, 1, 0]
    gaussian = np.exp(-0.5 * (distances / (4 * np.sqrt(0.3))) ** 2) * (distances <= 8)
    np.testing.assert_allclose(taper("gaussian", distances.copy(), 8), gaussian)


def test_the_tree_finds_what_all_pairs_would():
    rng, space = np.random.default_rng(0), Space(np.array([0.0, 10.0]))
    places, centres = 10 * rng.random((300, 2)), 10 * rng.random((20, 2))
    gaps = abs(centres[:, None] - places)
    distances = np.hypot(gaps[..., 0], np.minimum(gaps[..., 1], 10 - gaps[..., 1]))
    np.testing.assert_allclose(space.distances(centres, places), distances)
    for found, row in zip(space.near(places, centres, np.full(20, 2.5)), distances, strict=True):
        assert np.array_equal(found, np.flatnonzero(row <= 2.5))
    for reach in (0.0, 2.5, np.inf):
        for found, far, count, row in zip(
            *space.within(centres, places, reach), distances, strict=True
        ):
            assert np.array_equal(found[:count], np.flatnonzero(row <= reach))
            np.testing.assert_allclose(far[:count], row[row <= reach])


def test_mapping_onto_weights_that_have_all_but_collapsed():
    samples = np.random.default_rng(0).normal(2, 1, (200, 20))
    weights = np.tile([1.0] + [1e-22] * 19, (200, 1))
    assert abs(map_onto(samples, samples, weights, 1.0) - samples[:, :1]).max() < 1e-6


@pytest.mark.parametrize("regularisation", [0.05, 0.001])
def test_sinkhorn_gives_a_coupling_even_if_it_stops_short(regularisation):
    rng = np.random.default_rng(0)
    points, weights = rng.standard_normal((20, 3)), rng.dirichlet(np.full(20, 0.2))
    plan = coupling(weights, points @ points.T, regularisation)
    assert plan.min() >= 0
    np.testing.assert_allclose([plan.sum(0), plan.sum(1)], [np.ones(20), 20 * weights], atol=1e-13)


def test_products_of_every_width_equal_numpys():
    rng = np.random.default_rng(0)
    for columns in range(2, 75):
        a, b = rng.normal(size=(7, 5)), rng.normal(size=(5, columns))
        np.testing.assert_allclose(times(a, b), a @ b, atol=1e-14)
