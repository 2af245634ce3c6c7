"""Correlated errors of reports that share a place, and of networks with gaps."""

import numpy as np
import pytest
import xarray as xr
from scipy import linalg

import hpcpf
from hpcpf.geometry.space import Space
from hpcpf.numerics.correlations import choice

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")
KINDS = pytest.mark.parametrize("kind", ["exponential", "grf"])
PRIOR = np.random.default_rng(0).standard_normal((20, 8))
LINE = hpcpf.Grid(8)


def kalman_mean(prior, predicted, values, r):
    size = prior.shape[1]
    both = np.cov(np.hstack([prior, predicted]).T)
    gain = both[:size, size:] @ np.linalg.inv(both[size:, size:] + r)
    return prior.mean(axis=0) + gain @ (values - predicted.mean(axis=0))


def interpolated(prior, x):
    return np.array([np.interp(x, np.arange(prior.shape[1]), member) for member in prior])


def exponential(x, length):
    return np.exp(-abs(np.subtract.outer(x, x)) / length)


def analysed(columns, kind="exponential", length=3.0, prior=PRIOR, grid=LINE, **keys):
    keys |= {"error_kind": kind, "error_length": length}
    method = {"name": "etkf", "inflation": 1.0}
    return hpcpf.analyse(prior, grid, columns, method, {"observations": keys})


@pytest.mark.parametrize(
    ("kind", "gap", "std"),
    [
        ("exponential", 0, 1),
        ("exponential", 1e-9, 1),
        ("exponential", 1e-3, 1),
        ("exponential", 0, 2),
        ("grf", 0, 2),
        ("grf", 1e-9, 2),
    ],
)
def test_two_reports_from_one_place_are_independent(kind, gap, std):
    x, values = np.array([2.5, 2.5 + gap]), np.array([0.6, -0.4])
    found = analysed({"x": x, "value": values, "error_std": [1, std]}, kind)
    right = kalman_mean(PRIOR, interpolated(PRIOR, x), values, np.diag([1, std**2]))
    np.testing.assert_allclose(found.states.mean(axis=0), right, atol=1e-8)
    assert "share their place" in "".join(found.summary["warnings"])


def test_close_reports_that_suit_their_correlation_keep_it():
    x, values = np.array([2.5, 2.51, 5]), np.array([0.6, 0.62, -1])
    found = analysed({"x": x, "value": values}, error_std=1)
    right = kalman_mean(PRIOR, interpolated(PRIOR, x), values, exponential(x, 3))
    np.testing.assert_allclose(found.states.mean(axis=0), right, atol=1e-8)
    assert not found.summary["warnings"]


def test_a_difference_that_gets_a_great_weight_is_pointed_out():
    found = analysed({"x": [2.4, 2.6], "value": [0.6, -0.4]}, length=100, error_std=1)
    assert "nearly free of error" in "".join(found.summary["warnings"])


def test_the_random_field_takes_stations_that_nearly_coincide():
    x, values = np.array([2.5, 2.5 + 1e-11]), np.array([0.6, -0.4])
    found = analysed({"x": x, "value": values}, "grf", error_std=1)
    right = kalman_mean(PRIOR, interpolated(PRIOR, x), values, np.eye(2))
    np.testing.assert_allclose(found.states.mean(axis=0), right, atol=1e-5)


def test_the_times_of_one_analysis_are_independent_if_a_place_has_several():
    x, values = np.array([1.0, 2, 4, 2, 3]), np.array([0.6, -0.4, 1, 0.3, 0])
    found = analysed({"x": x, "value": values, "time": [0, 0, 0, 1, 1]}, error_std=1)
    r = linalg.block_diag(exponential(x[:3], 3), exponential(x[3:], 3))
    right = kalman_mean(PRIOR, interpolated(PRIOR, x), values, r)
    np.testing.assert_allclose(found.states.mean(axis=0), right, atol=1e-8)


@KINDS
def test_two_depths_between_the_same_levels_are_independent(kind):
    coordinates = {"x": np.arange(4.0), "depth": ("depth", [0.0, 100], {"units": "m"})}
    prior = xr.Dataset({"t": (("realization", "depth", "x"), PRIOR.reshape(20, 2, 4))}, coordinates)
    values = np.array([0.6, -0.4])
    columns = {"x": [1, 1], "depth": [20, 70], "value": values}
    found = analysed(columns, kind, prior=prior, grid=["t"], error_std=1)
    predicted = PRIOR[:, [1, 5]] @ np.array([[0.8, 0.3], [0.2, 0.7]])
    right = kalman_mean(PRIOR, predicted, values, np.eye(2))
    np.testing.assert_allclose(found.states.t.values.mean(axis=0).ravel(), right, atol=1e-8)


@KINDS
def test_supplied_predictions_of_different_things_are_independent(kind):
    predicted, values = PRIOR[:, :3] ** 2, np.array([0.6, 1.4, 1])
    columns = {"x": [1, 2, 3], "variable": ["a", "b", "u"], "value": values}
    columns |= {f"predicted_{k}": row for k, row in enumerate(predicted, 1)}
    found = analysed(columns, kind, error_std=1)
    right = kalman_mean(PRIOR, predicted, values, np.eye(3))
    np.testing.assert_allclose(found.states.mean(axis=0), right, atol=1e-8)


class Still:
    grid = LINE

    def initial_state(self, rng):
        return np.zeros(8)

    def step(self, states, time):
        return states


def test_steps_of_a_window_are_independent_even_if_the_last_window_looked_alike(tmp_path):
    x, values = np.array([1.0, 2, 1, 2, 1, 2]), np.array([0.6, -0.4, 1, 0.3, 0, -1])
    rows = "".join(map("{},{},{}\n".format, [2, 2, 3, 4, 6, 6], x, values))
    (tmp_path / "obs.csv").write_text(f"time,x,value\n{rows}")
    keys = {"file": tmp_path / "obs.csv", "error_std": 1, "every": 2, "asynchronous": True}
    tables = {
        "model": {"name": Still},
        "ensemble": {"size": 20, "initial": "noise", "initial_spread": 1.0},
        "observations": keys | {"error_kind": "exponential", "error_length": 3},
        "filter": {"name": "etkf", "inflation": 1.0},
    }
    prior = hpcpf.run(tables, tmp_path / "free", {"filter.name": "none"}).ensemble.u.values
    found = hpcpf.run(tables, tmp_path / "run").ensemble.u.values
    r = linalg.block_diag(exponential(x[:2], 3), np.eye(2), exponential(x[:2], 3))
    right = kalman_mean(prior, interpolated(prior, x), values, r)
    np.testing.assert_allclose(found.mean(axis=0), right, atol=1e-8)


@pytest.mark.parametrize("shape", [(90,), (10, 12)])
def test_a_lattice_with_gaps_has_the_dense_matrix(shape, monkeypatch):
    monkeypatch.setattr(choice, "LARGEST_DENSE", 10)
    rng, periods = np.random.default_rng(0), 0.3 * np.array(shape)
    places = 0.1 + 0.3 * np.indices(shape).reshape(len(shape), -1).T
    places = places[rng.random(len(places)) < 0.7]
    gaps = abs(places[:, None] - places)
    length = 2.0 if len(shape) == 1 else 0.07
    matrix = np.exp(-np.linalg.norm(np.minimum(gaps, periods - gaps), axis=2) / length)
    made = choice.exponential(Space(periods), places, length)
    vector = rng.standard_normal(len(places))
    for exponent in (-1, -0.5, 0.5, 1):
        right = linalg.fractional_matrix_power(matrix, exponent) @ vector
        np.testing.assert_allclose(made.power(vector, exponent), right, atol=1e-7)


LARGE = (
    *("model.size=5000", "ensemble.size=4", "filter.name=etkf", "run.cycles=2", "run.burn_in=0"),
    *("observations.stride=1", "observations.error_length=2"),
)


@pytest.mark.parametrize("key", ["gross_error", "withhold"])
def test_a_large_twin_survives_rejections(tmp_path, key):
    value = {"gross_error": 2.5, "withhold": 0.05}[key]
    settings = [*LARGE, "observations.error_kind=exponential", f"observations.{key}={value}"]
    summary = hpcpf.run("lorenz96-letkf", tmp_path, settings).summary
    assert 4096 * 2 < summary["observations"]["used"] < 10_000
