"""The transform `quantile`, where an analysis goes beyond all members."""

import numpy as np
import pytest
from scipy import linalg, stats

import hpcpf


@pytest.mark.parametrize("unit", [0.01, 40])
@pytest.mark.parametrize("side", [-1, 1])
def test_the_tails_have_the_members_standard_deviation_as_their_slope(side, unit):
    count = 15
    members = unit * np.sort(np.random.default_rng(0).gamma(4, size=count))
    value, std = members.mean() + 3 * side * members.std(), 0.5 * members.std()
    after = hpcpf.analyse(
        members[:, None],
        hpcpf.Grid(1),
        {"x": [0], "value": [value], "error_std": std},
        {"name": "etkf", "inflation": 1},
        {"variables.u.transform": "quantile"},
    ).states[:, 0]

    scores = stats.norm.ppf((np.arange(count) + 0.5) / count)
    y = (members - members.mean()) / std
    inverse = np.linalg.inv((count - 1) * np.eye(count) + np.outer(y, y))
    shift = scores @ inverse @ y * (value - members.mean()) / std
    analysed = shift + scores @ linalg.sqrtm((count - 1) * inverse)
    beyond = analysed - np.clip(analysed, scores[0], scores[-1])
    assert (side * beyond).max() > 0.5
    expected = np.interp(analysed, scores, members) + members.std() * beyond
    np.testing.assert_allclose(after, expected, atol=1e-9 * unit)
