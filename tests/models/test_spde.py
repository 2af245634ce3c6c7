"""The linear model against its exact solution, and the Kalman filter on it against a dense one."""

import numpy as np
import pandas as pd
import pytest

import hpcpf
from hpcpf.models.spde import LinearSPDE
from tests.support import run


def dense(covariance, size):
    return covariance.root(np.eye(size)).T @ covariance.root(np.eye(size))


def test_a_wave_moves_and_decays():
    model = LinearSPDE(32, 0.1)
    x = model.grid.coordinates["x"]
    states = np.cos(3 * x)[None]
    model.step(states, 0)
    np.testing.assert_allclose(states[0], np.exp(-0.2) * np.cos(3 * (x - 0.2 * np.pi)), atol=1e-14)
    assert LinearSPDE().climate.variance ** 0.5 == pytest.approx(0.88, abs=0.005)


def test_the_forcing_can_be_scaled_and_spare_the_mean():
    model, waves = LinearSPDE(16, forcing_variance=1.5, force_mean=False), np.fft.fft(np.eye(16))
    variances = np.diag(waves @ dense(model.climate, 16) @ waves.conj()).real / 16**2
    k = np.arange(1, 9)
    np.testing.assert_allclose(variances[1:9], 1.5 / (4 * (1 + k) * (1 + k**2 / 9)))
    assert variances[0] == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize(
    ("preset", "length", "digits"),
    [
        ("linear-spde-robinson", 0, 26),
        ("linear-spde-robinson", 1, 3.9),
        ("linear-spde-grf", 1e3, 6.6),
    ],
)
def test_the_ensemble_sizes_that_robinson_needs(tmp_path, preset, length, digits):
    """The paper's two figures, and the least that its equations allow: that of the mean alone."""
    settings = "filter.name=kalman", "model.size=128", "observations.stride=2", "ensemble.size=2"
    run(tmp_path, *settings, "run.cycles=30", f"observations.error_length={length}", preset=preset)
    last = float(hpcpf.open_run(tmp_path).diagnostics.tau_squared[-1])
    assert last / (2 * np.log(10)) == pytest.approx(digits, abs=0.7)


@pytest.mark.parametrize("options", [{}, {"forcing_variance": 1.5, "force_mean": False}])
def test_the_climate_is_stationary(options):
    model, step = LinearSPDE(16, **options), np.eye(16)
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
