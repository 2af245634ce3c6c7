import numpy as np
import pytest

from hpcpf.numerics.resampling import SCHEMES, ancestors_of
from hpcpf.numerics.weights import effective_size, normalise

schemes = pytest.mark.parametrize("name", SCHEMES)


class Extreme:
    """A generator that always draws the same number."""

    def __init__(self, value):
        self.value = value

    def random(self, size=None):
        return np.full(size or (), self.value)


@schemes
def test_counts_of_random_weights(name):
    rng = np.random.default_rng(0)
    for _ in range(300):
        size = rng.integers(1, 60)
        weights = rng.random(size) ** rng.choice([1, 30]) * (rng.random(size) < 0.7)
        weights[rng.integers(size)] += 1e-3
        weights /= weights.sum()
        counts = SCHEMES[name](weights, rng)
        assert counts.sum() == size
        assert not counts[weights == 0].any()
        excess = counts - size * weights
        assert abs(excess).max() < {"systematic": 1, "stratified": 2}.get(name, size) + 1e-9
        assert name != "residual" or excess.min() > -1
        ancestors = ancestors_of(counts)
        assert (np.bincount(ancestors, minlength=size) == counts).all()
        assert (ancestors[ancestors] == ancestors).all()


@schemes
def test_counts_are_unbiased(name):
    rng, weights = np.random.default_rng(1), np.array([0.05, 0.31, 0.0, 0.14, 0.5])
    counts = [SCHEMES[name](weights, rng) for _ in range(5000)]
    np.testing.assert_allclose(np.mean(counts, axis=0), 5 * weights, atol=0.06)


@schemes
@pytest.mark.parametrize("draw", [0.0, np.nextafter(1, 0)])
def test_weights_whose_sum_rounds_below_one(name, draw):
    weights = np.array([0.0, *[0.1] * 10, 0.0])
    assert np.cumsum(weights)[-1] < 1
    counts = SCHEMES[name](weights, Extreme(draw))
    assert (counts.sum(), counts[0], counts[-1]) == (12, 0, 0)


@schemes
@pytest.mark.parametrize("draw", [0.0, 0.5, np.nextafter(1, 0)])
def test_one_hot_weights(name, draw):
    for weights in np.eye(7):
        assert (SCHEMES[name](weights, Extreme(draw)) == 7 * weights).all()


def test_weights_far_below_the_smallest_float():
    log_weights, weights = normalise(np.array([-1e9, -1e9 + np.log(3), -np.inf]))
    np.testing.assert_allclose(weights, [0.25, 0.75, 0], rtol=1e-6)
    np.testing.assert_allclose(np.exp(log_weights), weights)
    assert effective_size(weights) == pytest.approx(1.6)
