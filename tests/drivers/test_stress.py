"""The stress table's models against properties of their equations, and its twins."""

import importlib
import math
import tomllib

import numpy as np
import pytest

from hpcpf.models.lorenz import Lorenz96
from tests.support import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture
def driver(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "drivers")
    return importlib.import_module


@pytest.fixture
def models(driver):
    return driver("stress_models")


def noise(size):
    return 3 * np.random.default_rng(0).standard_normal((1, size))


def stepped(model, states, steps=1):
    states = states.copy()
    for _ in range(steps):
        model.step(states, 0.0)
    return states


@pytest.mark.parametrize("width", [1, 3, 4])
def test_lorenz_2005_is_the_double_sum(models, width):
    x, half = noise(30)[0], width // 2
    weights = {i: 0.5 if 2 * abs(i) == width else 1.0 for i in range(-half, half + 1)}
    bracket = sum(
        a * b * np.roll(x, width - j + i) * np.roll(x, -width - j)
        - a * b * np.roll(x, 2 * width + i) * np.roll(x, width + j)
        for i, a in weights.items()
        for j, b in weights.items()
    )
    slope = models.Lorenz2005(30, width, 15.0).slope(x[None])[0]
    np.testing.assert_allclose(slope, bracket / width**2 - x + 15, atol=1e-11)


def test_lorenz_96_is_a_special_case_of_each(models):
    x = noise(12)
    expected = stepped(Lorenz96(12), x)
    for model in models.Lorenz2005(12, 1, 8.0, 0.05), models.Closed(12, 8.0, 0.0):
        np.testing.assert_allclose(stepped(model, x), expected)
    both = np.hstack([x, np.zeros((1, 24))])
    alone = models.TwoScale(12, 2, 8.0, h=0.0, dt=0.05)
    np.testing.assert_allclose(stepped(alone, both)[:, :12], expected)
    layers = stepped(models.Layers(12, 2, coupling=0.0), np.hstack([x, x]))
    np.testing.assert_allclose(layers, np.hstack([expected, stepped(Lorenz96(12, 4.0), x)]))


def test_two_scales_exchange_energy_without_loss(models):
    state = noise(396)
    x, y = state[0, :36], state[0, 36:]
    budget = 10 * x.sum() - x @ x - 10 * y @ y
    assert models.TwoScale().slope(state)[0] @ state[0] == pytest.approx(budget)


def test_the_closure_is_the_least_squares_drag(models):
    model, slow, pull = models.TwoScale(), [], []
    state = model.initial_state(np.random.default_rng(0))[None]
    for _ in range(400):
        state = stepped(model, state, 10)
        slow.append(state[0, :36])
        pull.append(state[0, 36:].reshape(36, 10).sum(axis=1))
    assert np.vdot(slow, pull) / np.vdot(slow, slow) == pytest.approx(models.Closed.drag, abs=0.01)


def test_a_vertical_mode_decays_as_diffusion_has_it(models):
    mode = np.repeat(np.cos(np.pi * (np.arange(6) + 0.5) / 6), 8)[None]
    rate = 1 + 0.7 * (2 - 2 * np.cos(np.pi / 6))
    np.testing.assert_allclose(models.Layers(8, 6, 0.7, 0.0, 0.0).slope(mode), -rate * mode)


def test_shallow_water_has_poincare_waves_and_keeps_its_mass(models):
    model, k = models.ShallowWater(diffusion=0.0, decay=0.0, substeps=50), 2 * np.pi / 32
    wave, f = 1e-6 * np.cos(k * np.arange(64)), model.coriolis
    state = np.concatenate([np.zeros(128), wave])[None]
    for time in (5, 13, 20):  # the geostrophic part stays, and the rest swings
        swing = (f**2 + k**2 * np.cos(np.hypot(f, k) * time)) / (f**2 + k**2)
        np.testing.assert_allclose(stepped(model, state, time)[0, 128:], swing * wave, atol=2e-8)
    rough = model.initial_state(np.random.default_rng(0))[None]
    assert stepped(model, rough, 10)[0, 128:].sum() == pytest.approx(0, abs=1e-12)


def test_calm_convection_has_gravity_waves_and_its_rain_falls_out(models):
    model, k = models.Convection(gust_chance=0.0), 2 * np.pi / 32_000
    wave = 1e-3 * np.cos(k * 500 * np.arange(64))
    state = np.concatenate([np.zeros(64), 90 + wave, np.full(64, 1e-5)])[None]
    _, h, rain = stepped(model, state, 2).reshape(3, 64)
    swing = np.cos(k * 30 * 600) * np.exp(-7500 * k**2 * 600)
    np.testing.assert_allclose(h - 90, swing * wave, atol=2e-5)
    np.testing.assert_allclose(rain, 1e-5 * np.exp(-2.5e-4 * 600), rtol=1e-3)


def test_showers_are_scattered_and_keep_the_mass(models):
    model = models.Convection()
    states = [model.initial_state(np.random.default_rng(0))[None]]
    for _ in range(1000):
        states.append(stepped(model, states[-1]))
    _, h, rain = np.reshape(states, (-1, 3, 64)).transpose(1, 0, 2)
    np.testing.assert_allclose(h.mean(axis=1), 90, rtol=1e-12)
    wet = rain > 0.2 * rain.max()
    assert rain.min() >= 0
    assert 0.02 < wet.mean() < 0.25
    assert wet.mean(axis=0).max() < 0.6  # no cloud stands still


def test_an_earlier_case_scores_as_a_whole_run_does(driver):
    runs = driver("stress_run")
    case = runs.CASES["l96 cold start"] | {"run.cycles": 40}
    whole = driver("common").run_here(runs.PRESET, runs.settings(case, "auto", {}, 21))
    found = runs.run_case(case, "auto", {}, 21)
    for key in ("crps", "rmse", "spread", "radius", "lost_cycles"):
        assert found[key] == whole[key]


def drawn(driver, *instruments, cycles=2000):
    """The batches of a truth that is zero."""
    runs = driver("stress_run")
    keys = runs.settings(driver("stress_cases").RING, "none", {}, 21)
    experiment = driver("common").load_preset(runs.PRESET, keys)
    twin = runs.FlawedTwin(experiment, instruments, np.zeros((cycles + 1, 40)))
    return [twin.batch(cycle).observations for cycle in range(1, cycles + 1)]


def test_errors_have_the_flaws_that_are_asked_for(driver):
    make = driver("stress_twin").Instrument
    batches = drawn(
        driver,
        make(2.0, 4, bias=0.5, station_biases=((3, -2.0),)),
        make(2.0, name="wild", tails="outliers"),
        make(2.0, name="heavy", tails="student"),
    )
    plain, wild, heavy = np.split(np.array([batch.values for batch in batches]), 3, axis=1)
    assert batches[0].observer.errors.std[::40].tolist() == [0.5, 2, 2]
    assert batches[0].observer.network.stencils.sets[::40].tolist() == [0, 1, 2]
    np.testing.assert_allclose(plain.mean(axis=0), np.where(np.arange(40) == 3, -3, 1), atol=0.2)
    assert plain.std(axis=0).mean() == pytest.approx(2, rel=0.02)
    assert (abs(wild) > 10).mean() == pytest.approx(0.05 * math.erfc(0.5**1.5), rel=0.1)
    # 3.182 is the two-sided 5% point of Student's t with 3 degrees, whose variance is 3.
    assert (abs(heavy) > 2 * 3.182 / 3**0.5).mean() == pytest.approx(0.05, rel=0.1)


def test_a_swath_moves_round_the_ring(driver):
    batches = drawn(driver, driver("stress_twin").Instrument(1.0, swath=(3, 19)), cycles=2)
    points = [batch.observer.network.elements[:, 0].tolist() for batch in batches]
    assert points == [[19, 20, 21], [0, 38, 39]]


def test_telling_the_truth_changes_only_what_is_stated(driver):
    runs = driver("stress_run")
    case = runs.CASES["two-scale errors x2"] | {"run.cycles": 1, "run.burn_in": 0}
    misled, told = (runs.run_case(case, "letkf", {}, 21, flag) for flag in (False, True))
    assert misled["innovation_rms"] == told["innovation_rms"]
    assert misled["spread"] < 0.7 * told["spread"]
    assert told["forecast_rmse"] < 0.5  # the ensemble starts round the true model's state


def test_no_variable_s_units_decide_the_score(driver):
    """A calibrated Gaussian climate has a CRPS of 1/√π of its standard deviation."""
    runs = driver("stress_run")
    free = runs.run_case("convection radar", "none", {}, 21)
    assert free["crps"] == pytest.approx(np.pi**-0.5, rel=0.25)
    assert (free["rmse"], free["spread"]) == pytest.approx((1, 1), rel=0.15)


def test_every_baseline_is_tuned(driver):
    stress = driver("stress")
    tuned = tomllib.loads((ROOT / "drivers/stress.toml").read_text(encoding="utf-8"))
    wanted = {key for name, case in stress.CASES.items() for key in stress.baselines(name, case)}
    assert set(tuned) == wanted


def test_a_seed_is_lost_beyond_twice_the_baseline_s_mean(driver):
    stress = driver("stress")
    ours = [{"crps": crps, "diverged": False} for crps in (3.9, 4.1)]
    cells = stress.row({}, ours, [[{"crps": 1.0}, {"crps": 3.0}], [{"crps": 0.5}]])
    row = dict(zip(stress.HEADER[1:], cells, strict=True))
    keys = "Ratio", "Worst seed", "To one told the truth", "Lost seeds"
    assert [row[key] for key in keys] == ["2.00", "3.90", "8.00", 1]
