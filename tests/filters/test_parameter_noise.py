"""The noise that parameters get: Liu and West's after a resampling, and the key `drift`."""

from dataclasses import dataclass

import numpy as np
import pytest

import hpcpf


@dataclass
class Still:
    """Neither option has any effect, so the observations say nothing of them."""

    first: float = 1.0
    second: float = 1.0
    dt = 1.0
    grid = hpcpf.Grid(2, periodic=True)

    def initial_state(self, rng):
        return np.zeros(2)

    def step(self, states, time):
        return states


def run_still(folder, method, parameters, cycles):
    """The observations are so rough that a resampling loses hardly any particle."""
    experiment = {
        "model": {"name": Still},
        "model_error": {"kind": "none"},
        "parameters": parameters,
        "ensemble": {"size": 800, "initial_spread": 1},
        "observations": {"every": 1, "error_std": 100},
        "filter": method,
        "run": {"cycles": cycles},
    }
    return hpcpf.run(experiment, folder)


def test_the_noise_after_a_resampling_keeps_the_mean_and_the_spread(tmp_path):
    """By chance, each cycle changes the spread by 0.3/√800, or 1%."""
    done = run_still(tmp_path, {"name": "bootstrap"}, {"first": {"mean": 3, "std": 2}}, 12)

    np.testing.assert_allclose(done.diagnostics.parameter_first_mean, 3, atol=0.1)
    np.testing.assert_allclose(done.diagnostics.parameter_first_spread, 2, rtol=0.1)
    assert done.diagnostics.parameter_first_spread.std() > 2e-3  # so there was noise
    assert len(np.unique(done.ensemble.parameter_first)) == 800


@pytest.mark.parametrize(
    "method",
    [
        {"name": "bootstrap", "resample_below": 0},
        {"name": "eakf", "inflation": 1, "radius": 1},
        {"name": "etkf", "inflation": 1},
    ],
    ids=lambda method: method["name"],
)
def test_drift_is_a_random_walk_in_units_of_the_first_spread(tmp_path, method):
    parameters = {"first": {"mean": 3, "std": 2, "drift": 0.6}, "second": {"mean": -1, "std": 5}}
    history = run_still(tmp_path, method, parameters, 6).diagnostics

    spreads = 2 * np.sqrt(1 + 0.6**2 * np.arange(1, 7))
    np.testing.assert_allclose(history.parameter_first_spread, spreads, rtol=0.06)
    np.testing.assert_allclose(history.parameter_first_mean, 3, atol=0.05)
    np.testing.assert_allclose(history.parameter_second_spread, 5, rtol=0.005)


def test_drift_acts_on_the_transformed_value(tmp_path):
    parameter = {"mean": 3, "std": 2, "drift": 0.6, "transform": "log"}
    method = {"name": "bootstrap", "resample_below": 0}
    logs = np.log(run_still(tmp_path, method, {"first": parameter}, 6).ensemble.parameter_first)

    variance = np.log(1 + (2 / 3) ** 2)  # of the logarithm of a lognormal 3 ± 2
    assert float(logs.mean()) == pytest.approx(np.log(3) - variance / 2, abs=0.01)
    assert float(logs.std()) == pytest.approx(np.sqrt(variance * (1 + 6 * 0.6**2)), rel=0.06)
