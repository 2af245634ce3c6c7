import numpy as np
import pytest

from hpcpf.numerics.covariance import soar
from hpcpf.numerics.random import Stream
from tests.support import torus


def dense_soar(shape, variance, length):
    points = np.indices(shape).reshape(len(shape), -1).T
    offsets = abs(points[:, None] - points)
    r = np.linalg.norm(np.minimum(offsets, shape - offsets), axis=2) / length
    return variance * (1 + r) * np.exp(-r)


@pytest.mark.parametrize("shape", [(12, 12), (10, 14), (9, 11), (5, 18), (20,), (21,)])
def test_the_root_squares_to_the_soar_matrix(shape):
    grid = torus(*shape)
    covariance, identity = soar(grid, 2.0, 0.6), np.eye(grid.points)
    root = covariance.root(identity).T
    np.testing.assert_allclose(root @ root.T, dense_soar(shape, 2.0, 0.6), atol=1e-12)
    np.testing.assert_allclose(covariance.root_transpose(identity), root, atol=1e-13)


def test_negative_eigenvalues_are_clipped_and_the_variance_kept():
    assert np.linalg.eigvalsh(dense_soar((12, 12), 1, 5)).min() < 0
    root = soar(torus(12, 12), 2.0, 5).root(np.eye(144))
    np.testing.assert_allclose(np.diag(root.T @ root), 2.0)


def test_draws_have_the_soar_covariance():
    draws = soar(torus(64, 64), 4.0, 3).root(Stream(1, "test").normal(0, range(1000), 64 * 64))
    fields = draws.reshape(-1, 64, 64)
    for dy, dx in [(0, 0), (0, 3), (3, 0), (3, 4), (10, 0), (0, 63)]:
        r = np.hypot(dy, min(dx, 64 - dx)) / 3
        measured = np.mean(fields * np.roll(fields, (dy, dx), (1, 2)))
        assert measured == pytest.approx(4 * (1 + r) * np.exp(-r), abs=0.08)
