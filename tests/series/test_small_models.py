"""Defaults and advice that must suit a model of a few numbers."""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest

import hpcpf


@dataclass
class Store:
    first: float = 10.0
    gain: float = 1.0
    inflow: float = 0.0
    grid = hpcpf.Grid(())

    def initial_state(self, rng):
        return np.array([self.first])

    def step(self, states, time):
        return self.gain * states + self.inflow


def run(folder, values, settings, errors=None):
    """The results, and the warnings."""
    rows = "".join(f"{k + 1},{value}\n" for k, value in enumerate(values))
    (folder / "y.csv").write_text("time,value\n" + rows)
    tables = {
        "model": {"name": Store},
        "observations": {"file": folder / "y.csv"} | (errors or {"error_std": 1}),
        "filter": {"name": "bootstrap"},
        "ensemble": {"size": 2000, "initial_spread": 0},
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return hpcpf.run(tables, folder / "run", settings), [str(w.message) for w in caught]


def said(messages, words):
    return sum(words in message for message in messages)


def test_a_parameter_of_the_first_state_alone_is_learnt(tmp_path):
    growth = 1.1 ** np.arange(1, 11)
    settings = {"model.gain": 1.1, "parameters.first": {"mean": 10, "std": 3, "min_spread": 0}}
    done, _ = run(tmp_path, 14 * growth, settings)
    exact = (10 / 9 + 14 * growth @ growth) / (1 / 9 + growth @ growth)
    assert float(done.ensemble.parameter_first.mean()) == pytest.approx(exact, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parameter", "words"),
    [
        ({"std": 30}, "min_spread"),
        ({"std": 1, "maximum": 2, "min_spread": 0}, "against its bounds"),
    ],
)
def test_a_spread_that_a_setting_has_made_is_warned_of(tmp_path, parameter, words):
    values = 3 + np.random.default_rng(0).standard_normal(100)
    _, messages = run(
        tmp_path, values, {"model.gain": 0, "parameters.inflow": {"mean": 0} | parameter}
    )
    assert said(messages, words) == 1


def test_a_true_posterior_is_not_warned_of(tmp_path):
    values = 3 + np.random.default_rng(0).standard_normal(30)
    parameter = {"mean": 2, "std": 1, "minimum": -5, "maximum": 9}
    done, messages = run(tmp_path, values, {"model.gain": 0, "parameters.inflow": parameter})
    assert said(messages, "inflow") == 0
    assert float(done.ensemble.parameter_inflow.std()) == pytest.approx(31**-0.5, rel=0.2)


def test_the_first_ensemble_keeps_its_bounds():
    settings = {
        "model": {"name": Store, "first": 0},
        "variables.u.minimum": 0,
        "ensemble": {"size": 50, "initial_spread": 1},
        "filter.name": "bootstrap",
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with hpcpf.Assimilator({}, settings) as job:
            assert job.states.min() == 0 < job.states.max()


def test_observations_far_outside_the_bounds_are_warned_of(tmp_path):
    _, messages = run(tmp_path, [10, -1, -40, 10], {"variables.u.minimum": 0})
    assert said(messages, "line 4: 1 observations of 'u' lie further outside") == 1


def test_a_missed_flood_is_not_blamed_on_the_units(tmp_path):
    values = [10] * 30 + [20, 24, 28, 26, 23, 21, 19, 17] + [10] * 5
    settings = {"observations.error_std": 0.05, "model_error": {"kind": "white", "std": 0.01}}
    assert said(messages := run(tmp_path, values, settings)[1], "variables.u.units") == 0
    assert said(messages, "standard deviations from the forecast") == 1


def test_zeros_that_a_relative_error_would_drop_are_warned_of(tmp_path):
    _, messages = run(tmp_path, [9, 8, 0, 0], {}, {"relative_error": 0.2})
    assert said(messages, "though they are data") == 1
