import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hpcpf.models.advection import advect, wrap
from hpcpf.models.vorticity import Vorticity


def coordinates(size):
    return np.meshgrid(*[2 * np.pi * np.arange(size) / size] * 2)


def advance(field, dt, steps):
    states = field.reshape(1, -1).copy()
    model = Vorticity(len(field), dt)
    for _ in range(steps):
        model.step(states, 0.0)
    return states.reshape(field.shape)


def rms(error):
    return np.sqrt(np.mean(error**2))


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def carried(tracer, stream):
    padded = np.empty((2, len(tracer) + 4, len(tracer) + 4))
    wrap(tracer, padded[0])
    wrap(stream, padded[1])
    out = np.empty_like(tracer)
    advect(*padded, out)
    return out


@pytest.mark.parametrize("size", [6, 30, 64])
def test_a_shear_flow_is_steady(size):
    for angle in coordinates(size):
        field = np.sin(angle) + 0.3 * np.cos(2 * angle)
        np.testing.assert_allclose(advance(field, 0.1, 20), field, atol=1e-12)


def test_a_steady_vortex_array_is_kept_to_second_order_in_time():
    x, y = coordinates(256)
    field = np.sin(2 * x + y) + np.cos(x - 2 * y) + 0.7 * np.sin(x + 2 * y)
    errors = [rms(advance(field, 2 / steps, steps) - field) for steps in (8, 16, 32)]
    assert errors[-1] < 1e-3
    np.testing.assert_allclose(orders(errors), 2, atol=0.2)


def test_a_tracer_in_a_shear_flow_converges_at_fourth_order_in_space():
    errors = []
    for size in (20, 40, 80, 160):
        x, y = coordinates(size)
        shift = 1.3 * np.sin(y)  # in radians, so several cells
        exact = np.sin(x - shift + 2 * y)
        stream = 1.3 * np.cos(y) * (size / (2 * np.pi)) ** 2
        errors.append(rms(carried(np.sin(x + 2 * y), stream) - exact))
    assert errors[-1] < 1e-7
    np.testing.assert_allclose(orders(errors), 4, atol=0.3)


def test_turbulence_converges_to_a_spectral_solution():
    size = 96
    start = Vorticity(size).initial_state(np.random.default_rng(0)).reshape(size, size)
    kx, ky = np.meshgrid(*[2j * np.pi * np.fft.fftfreq(size, 1 / size)] * 2)
    laplacian = np.where((kx == 0) & (ky == 0), 1, kx**2 + ky**2)

    def tendency(time, flat):
        q = np.fft.fft2(flat.reshape(size, size))
        u, v, qx, qy = np.fft.ifft2([-ky * q / laplacian, kx * q / laplacian, kx * q, ky * q]).real
        return -(u * qx + v * qy).ravel()

    exact = solve_ivp(tendency, (0, 0.8), start.ravel(), rtol=1e-7).y[:, -1].reshape(size, size)
    errors = [rms(advance(start, 0.8 / steps, steps) - exact) for steps in (2, 4, 8, 20)]
    assert errors[-1] < 0.03 * rms(exact - start)
    assert (orders(errors[:3]) > 0.9).all()


def test_the_initial_field_has_wavenumbers_two_to_six():
    field = Vorticity(50).initial_state(np.random.default_rng(4)).reshape(50, 50)
    k = np.hypot(*np.meshgrid(*[np.fft.fftfreq(50, 1 / 50)] * 2))
    power = abs(np.fft.fft2(field) / field.size) ** 2
    assert power[(k >= 2) & (k <= 6)].sum() == pytest.approx(1)
    assert np.bincount(np.rint(k).astype(int).ravel(), power.ravel()).argmax() == 4


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300])
def test_a_broken_particle_harms_no_other(value):
    model = Vorticity(16)
    states = np.tile(model.initial_state(np.random.default_rng(0)), (3, 1))
    states[1, 5] = value
    with np.errstate(all="ignore"):
        model.step(states, 0.0)
    assert np.isfinite(states[0]).all()
    assert (states[0] == states[2]).all()
