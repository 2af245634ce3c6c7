"""The linear model against its exact solution, and the Kalman filter on it against a dense one."""

import numpy as np
import pandas as pd
import pytest

import hpcpf
from hpcpf.models.spde import LinearSPDE


def dense(covariance, size):
    return covariance.root(np.eye(size)).T @ covariance.root(np.eye(size))


def test_a_wave_moves_and_decays():
    model = LinearSPDE(32, 0.1)
    x = model.grid.coordinates["x"]
    states = np.cos(3 * x)[None]
    model.step(states, 0)
    np.testing.assert_allclose(states[0], np.exp(-0.2) * np.cos(3 * (x - 0.2 * np.pi)), atol=1e-14)
    assert LinearSPDE().climate.variance ** 0.5 == pytest.approx(0.88, abs=0.005)


def test_the_climate_is_stationary():
    model, step = LinearSPDE(16), np.eye(16)
    model.step(step, 0)
    climate = dense(model.climate, 16)
    np.testing.assert_allclose(
        step.T @ climate @ step + dense(model.noise, 16), climate, atol=1e-14
    )


def test_the_kalman_filter_is_exact_through_empty_cycles(tmp_path):
    model, step = LinearSPDE(16), np.eye(16)
    model.step(step, 0)
    x, seen = model.grid.coordinates["x"], {2: ([1, 9], [1.0, -0.5]), 6: ([4], [0.3])}
    rows = [(0.04 * n, x[j], y) for n, pair in seen.items() for j, y in zip(*pair, strict=True)]
    pd.DataFrame(rows, columns=["time", "x", "value"]).to_csv(tmp_path / "obs.csv")
    settings = {"model.size": 16, "filter.name": "kalman", "ensemble.size": 5, "run.cycles": 3}
    settings |= {
        "observations.file": tmp_path / "obs.csv",
        "observations.every": 2,
        "run.burn_in": 0,
    }
    fields = hpcpf.run(
        "linear-spde-grf", tmp_path / "run", settings | {"observations.error_length": 0}
    ).fields
    mean, p = np.zeros(16), dense(model.climate, 16)
    for n in range(1, 7):
        mean, p = mean @ step, step.T @ p @ step + dense(model.noise, 16)
        if n in seen:
            h = np.eye(16)[seen[n][0]]
            gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + 0.36 * np.eye(len(h)))
            mean, p = mean + gain @ (seen[n][1] - h @ mean), p - gain @ h @ p
        if n % 2 == 0:
            np.testing.assert_allclose(fields.u_mean[n // 2 - 1], mean, atol=1e-12)
            np.testing.assert_allclose(fields.u_spread[n // 2 - 1] ** 2, np.diag(p))
