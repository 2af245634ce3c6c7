import numpy as np
from scipy.fftpack import diff
from scipy.integrate import solve_ivp

from hpcpf.models.kuramoto_sivashinsky import KuramotoSivashinsky


def test_steps_match_a_fine_integration():
    model = KuramotoSivashinsky(dt=0.05)
    start = model.initial_state(np.random.default_rng(0))
    assert 1.1 < start.std() < 1.5

    def slope(t, u):
        return -sum(diff(f, k, 32 * np.pi) for f, k in ((u * u / 2, 1), (u, 2), (u, 4)))

    states = start[None].copy()
    for _ in range(40):
        model.step(states, 0.0)
    exact = solve_ivp(slope, (0, 2), start, rtol=1e-9, atol=1e-9).y[:, -1]
    np.testing.assert_allclose(states[0], exact, atol=1e-4)


def test_a_row_has_the_same_bits_in_any_batch():
    model, states = KuramotoSivashinsky(), np.random.default_rng(0).standard_normal((11, 128))
    alone = states.copy()
    model.step(states, 0.0)
    for row in alone:
        model.step(row[None], 0.0)
    assert (alone == states).all()
