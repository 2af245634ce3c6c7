"""The fixed-lag smoother of a variable that has a transform."""

import numpy as np
import pytest

import hpcpf

LAG = 2


class Carousel:
    """Moves each value on by one point."""

    dt = 1.0
    grid = hpcpf.Grid(5, periodic=True)

    def initial_state(self, rng):
        return np.linspace(0.3, 0.7, 5)

    def step(self, states, time):
        return np.roll(states, 1, axis=1)


@pytest.mark.parametrize("name", ["etkf", "eakf"])
@pytest.mark.parametrize("transform", ["log", "logit", "quantile"])
def test_without_model_error_the_smoothed_past_leads_to_the_analysis(tmp_path, transform, name):
    method = {"name": name, "inflation": 1, "lag": LAG}
    if name == "eakf":
        method["radius"] = np.inf
    experiment = {
        "model": {"name": Carousel},
        "model_error": {"kind": "none"},
        "variables": {"u": {"transform": transform}},
        "ensemble": {"size": 12, "initial_spread": 0.08},
        "observations": {"every": 1, "error_std": 0.1},
        "filter": method,
        "run": {"cycles": 5},
    }
    fields = hpcpf.run(experiment, tmp_path).fields

    assert abs(fields.u_smoothed_mean - fields.u_mean).max() > 0.01
    for moment in ("mean", "spread"):
        smoothed = fields[f"u_smoothed_{moment}"].values[:-LAG]
        later = fields[f"u_{moment}"].values[LAG:]
        np.testing.assert_allclose(np.roll(smoothed, LAG, axis=1), later, atol=1e-10)
