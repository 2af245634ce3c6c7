"""The localization of the rank histogram filter."""

import numpy as np
import pytest
from scipy import stats

import hpcpf
from tests.states import gaspari_cohn


@pytest.mark.parametrize(
    "bounds", [{}, {"minimum": 0}, {"minimum": 0, "maximum": 10}], ids=["free", "below", "both"]
)
def test_increments_fade_with_the_taper(bounds):
    """The members lie at their own probits, so a regression in those is the plain one."""
    count, radius = 30, 8
    probits = stats.norm.ppf(np.arange(1, count + 1) / (count + 1))
    members = 5 + np.random.default_rng(0).permutation(probits)
    prior = np.tile(members[:, None], 12)
    row = {"x": [0], "value": [5.8], "error_std": 0.5}
    method = {"name": "rank-histogram", "radius": radius, "inflation": 1, "rotate": False}
    after = hpcpf.analyse(prior, hpcpf.Grid(12), row, method, {"variables.u": bounds}).states

    increments = after - prior
    assert increments[:, 0].mean() == pytest.approx(0.8 / (1 + 0.5**2), abs=0.02)
    expected = np.outer(increments[:, 0], gaspari_cohn(np.arange(12), radius))
    np.testing.assert_allclose(increments, expected, atol=1e-10)
