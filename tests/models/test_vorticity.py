import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hpcpf.models.advection import advect
from hpcpf.models.vorticity import Vorticity
from hpcpf.numerics.padding import with_halo, wrap


def coordinates(size):
    return np.meshgrid(*[2 * np.pi * np.arange(size) / size] * 2)


def advance(field, dt, steps, **options):
    states = field.reshape(1, -1).copy()
    model = Vorticity(len(field), dt, **options)
    for _ in range(steps):
        model.step(states, 0.0)
    return states.reshape(field.shape)


def rms(error):
    return np.sqrt(np.mean(error**2))


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def carried(tracer, stream):
    size, out = len(tracer), np.empty_like(tracer)
    padded = [with_halo(size, tracer.dtype) for _ in range(2)]
    wrap(tracer[None], padded[0], 0, size)
    wrap(stream[None], padded[1], 0, size)
    advect(*padded, out[None], 0, size)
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


def spectral_solution(size):
    """A first field, and what it has become at time 0.8."""
    start = Vorticity(size).initial_state(np.random.default_rng(0)).reshape(size, size)
    kx, ky = np.meshgrid(*[2j * np.pi * np.fft.fftfreq(size, 1 / size)] * 2)
    laplacian = np.where((kx == 0) & (ky == 0), 1, kx**2 + ky**2)

    def tendency(time, flat):
        q = np.fft.fft2(flat.reshape(size, size))
        u, v, qx, qy = np.fft.ifft2([-ky * q / laplacian, kx * q / laplacian, kx * q, ky * q]).real
        return -(u * qx + v * qy).ravel()

    end = solve_ivp(tendency, (0, 0.8), start.ravel(), rtol=1e-7).y[:, -1]
    return start, end.reshape(size, size)


def test_turbulence_converges_to_a_spectral_solution():
    start, exact = spectral_solution(96)
    errors = [rms(advance(start, 0.8 / steps, steps) - exact) for steps in (2, 4, 8, 20)]
    assert errors[-1] < 0.03 * rms(exact - start)
    assert (orders(errors[:3]) > 0.9).all()


@pytest.mark.parametrize("size", [128, 144], ids=["our transforms", "FFTW"])
def test_the_midpoint_step_converges_at_second_order(size):
    start, exact = spectral_solution(size)
    errors = [rms(advance(start, 0.8 / n, n, time_order=2) - exact) for n in (2, 4, 8)]
    np.testing.assert_allclose(orders(errors), 2, atol=0.3)


def test_the_midpoint_step_creates_no_energy():
    start = Vorticity(128).initial_state(np.random.default_rng(0)).reshape(128, 128)
    k = np.hypot(*np.meshgrid(*[np.fft.fftfreq(128)] * 2)).ravel()[1:]
    before, first, second = (
        (abs(np.fft.fft2(field).ravel()[1:] / k) ** 2).sum()
        for field in (start, *(advance(start, 0.04, 300, time_order=order) for order in (1, 2)))
    )
    assert 0.97 < second / before < 1 < 1.01 < first / before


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


def stencil_by_stencil(tracer, psi):
    def at(field, dy, dx):
        return np.roll(field, (-dy, -dx), (0, 1))

    u = (8 * (at(psi, -1, 0) - at(psi, 1, 0)) + at(psi, 2, 0) - at(psi, -2, 0)) / 12
    v = (8 * (at(psi, 0, 1) - at(psi, 0, -1)) + at(psi, 0, -2) - at(psi, 0, 2)) / 12
    xx, yy = at(psi, 0, 1) + at(psi, 0, -1) - 2 * psi, at(psi, 1, 0) + at(psi, -1, 0) - 2 * psi
    xy = (at(psi, 1, 1) - at(psi, 1, -1) - at(psi, -1, 1) + at(psi, -1, -1)) / 4
    offsets = [(u * xx + v * xy) / 2 - v, -(u * xy + v * yy) / 2 - u]
    cells, places = np.divmod(np.indices(psi.shape) + offsets, 1)
    nodes, out = range(-1, 3), 0
    weights = {a: np.prod([(places - b) / (a - b) for b in nodes if b != a], 0) for a in nodes}
    for a in nodes:
        for b in nodes:
            index = (cells.astype(int) + np.reshape([a, b], (2, 1, 1))) % len(psi)
            out = out + weights[a][0] * weights[b][1] * tracer[tuple(index)]
    return out


@pytest.mark.parametrize("size", [6, 18, 40])
@pytest.mark.parametrize("roughness", [0.05, 1, 6])
@pytest.mark.parametrize(("precision", "tolerance"), [("f8", 1e-11), ("f4", 1e-3)])
def test_shared_windows_give_each_point_its_own_stencil(size, roughness, precision, tolerance):
    tracer, psi = np.random.default_rng(size).normal(size=(2, size, size))
    result = carried(tracer.astype(precision), (roughness * psi).astype(precision))
    np.testing.assert_allclose(result, stencil_by_stencil(tracer, roughness * psi), atol=tolerance)
