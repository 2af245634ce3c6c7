"""Where an observation lies among levels that some of the points round it lack."""

import numpy as np
import pytest

from hpcpf.geometry.levels import HEIGHT, Levels

#: A row for each level and a column for each point. The last point's sea floor is shallow.
DEPTHS = np.array([[10, 10, 10], [40, 60, 50], [90, 120, np.nan]])


@pytest.mark.parametrize(
    ("depth", "level"),
    [(10, 0), (29.5, 0.5), (49, 1), (75.5, 1.5), (102, 2), (128, 2), (129, np.nan)],
)
def test_a_level_is_the_mean_over_the_corners_that_have_it(depth, level):
    """The levels lie at 10, 49 and (0.3 × 90 + 0.2 × 120) / 0.5 = 102 m.

    The last stands for half a spacing beyond it, down to 128.5 m.
    """
    corners, weights = np.array([[0, 1, 2]]), np.array([[0.3, 0.2, 0.5]])
    found = Levels("k", {HEIGHT: -DEPTHS}).locate(HEIGHT, np.array([-depth]), corners, weights)
    np.testing.assert_allclose(found, [level], atol=1e-12)
