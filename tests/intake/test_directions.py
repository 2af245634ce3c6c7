"""Observed directions whose predictions are supplied."""

import numpy as np
import pytest

from tests.intake.comparing import PLANE, analysed, everywhere, members, prior


def feedback_of(values, predictions, settings=None):
    """Each of `predictions` has those of the four members for one of the `values`."""
    columns = {f"predicted_{k}": own for k, own in enumerate(np.transpose(predictions), 1)}
    dataset = prior(u=members(everywhere(1), PLANE))
    rows = {"variable": "wind_from_direction", "value": values, "error_std": 10.0}
    return analysed(dataset, ["u"], settings, **rows, **columns).feedback


@pytest.mark.parametrize("turn", [360, 2 * np.pi])
def test_directions_on_both_sides_of_north_average_to_north(turn):
    degree, around_north = turn / 360, [350, 358, 2, 10]
    values, predictions = degree * np.array([356, 2]), degree * np.array([around_north] * 2)
    feedback = feedback_of(values, predictions, {"observations.average": 50})
    used = np.asarray(feedback["status"]) == "used"
    assert np.asarray(feedback["value"])[used] % turn == pytest.approx([359 * degree])
    assert np.asarray(feedback["forecast_departure"])[used] == pytest.approx([-degree])


def test_predictions_of_a_few_degrees_are_not_taken_for_radians():
    feedback = feedback_of([350.0], [[1, 2, 4, 5]])
    assert np.asarray(feedback["forecast_departure"]) == pytest.approx([-13])
