import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hpcpf.models.lorenz import Lorenz63, Lorenz96


def slope_96(time, u):
    return (np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - u + 8


def slope_63(time, u):
    return [10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]


@pytest.mark.parametrize(
    ("model", "options", "slope"),
    [*((Lorenz96, {"size": n}, slope_96) for n in (4, 40, 601)), (Lorenz63, {}, slope_63)],
)
def test_fourth_order_convergence_to_an_accurate_solution(model, options, slope):
    rng, errors = np.random.default_rng(0), []
    start = np.array([model(**options).initial_state(rng) for _ in range(13)])
    exact = [
        solve_ivp(slope, (0, 0.1), u, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1] for u in start
    ]
    for steps in (10, 20):
        states = start.copy()
        for _ in range(steps):
            model(dt=0.1 / steps, **options).step(states, 0.0)
        errors.append(np.linalg.norm(states - exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.3)


def test_initial_states_have_the_lorenz96_climate():
    state = Lorenz96(size=20_000).initial_state(np.random.default_rng(0))
    assert (state.mean(), state.std()) == pytest.approx((2.34, 3.64), abs=0.06)
