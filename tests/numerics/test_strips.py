import numpy as np
import pytest

from hpcpf.models import vorticity
from hpcpf.numerics import covariance
from hpcpf.numerics.padding import HALO, with_halo, wrap
from hpcpf.numerics.strips import strips
from tests.support import torus

CASES = pytest.mark.parametrize(
    ("size", "kind", "error"),
    [
        (64, "f8", 1e-13),
        (128, "f8", 1e-13),
        (256, "f8", 1e-13),
        (64, "f4", 1e-5),
        (128, "f4", 1e-5),
    ],
)


@CASES
def test_a_multiplier_equals_numpys_transforms(size, kind, error):
    rng, k = np.random.default_rng(0), abs(np.fft.fftfreq(size, 1 / size)).astype(int)
    field, factors = rng.normal(size=(size, size)).astype(kind), rng.random((size, size))[k][:, k]
    own, padded = strips(size, np.dtype(kind)), with_halo(size, kind)[:1]
    wrap(field[None], padded, 0, size)
    own.multiply(padded, own.multiplier(factors / size**2))
    found = own.work[0, HALO : HALO + size, HALO : HALO + size]
    np.testing.assert_allclose(found, np.fft.ifft2(factors * np.fft.fft2(field)).real, atol=error)


@CASES
def test_the_noise_and_the_step_equal_those_by_fftw(monkeypatch, size, kind, error):
    white = np.random.default_rng(0).normal(size=(2, size**2)).astype(kind)
    noise, model, found = covariance.soar(torus(size, size), 1, 2), vorticity.Vorticity(size), []
    for _ in range(2):
        vorticity._stepper.cache_clear()
        found.append(noise.root(white))
        np.testing.assert_allclose(noise.root_norms(white), np.linalg.norm(found[-1], axis=1), 1e-5)
        model.step(found[-1], 0.0)
        for module in (covariance, vorticity):
            monkeypatch.setattr(module, "suits", lambda *shape: False)
    vorticity._stepper.cache_clear()
    np.testing.assert_allclose(*found, atol=error)


@CASES
@pytest.mark.parametrize("strides", [(1, 1), (2, 2), (4, 1), (2, 4)])
def test_a_lattices_shift_adds_q_times_its_values(size, kind, error, strides):
    """The noise is L ξ + Q x, and ½ (|ξ + v|² − |ξ|²) is xᵀ L ξ + ½ xᵀ Q x, with NumPy's Q x."""
    rng, noise = np.random.default_rng(0), covariance.soar(torus(size, size), 1, 0.7)
    white, lattice = (
        rng.normal(size=(3, size**2)).astype(kind),
        (size // strides[0], size // strides[1]),
    )
    values, x = rng.normal(size=(3, *lattice)), np.zeros((3, size, size))
    x[:, :: strides[0], :: strides[1]] = values
    q_x = np.fft.ifft2(noise.eigenvalues * np.fft.fft2(x)).real.reshape(3, -1)
    unshifted, found = noise.root(white), np.ones_like(white)
    shift = noise.shift_of_lattice(values.reshape(3, -1), lattice, np.empty_like(white))
    assert isinstance(shift, covariance.LatticeShift)
    growth = covariance.add_shifted(noise, white, shift, found)
    np.testing.assert_allclose(found, 1 + unshifted + q_x, atol=10 * error)
    np.testing.assert_allclose(
        growth, (x.reshape(3, -1) * (unshifted + q_x / 2)).sum(1), 10 * error
    )


@pytest.mark.parametrize("kind", ["f8", "f4"])
@pytest.mark.parametrize("size", [10, 64])
def test_a_particles_bits_do_not_depend_on_its_stack(size, kind):
    """More particles than a stack holds, one of which has blown up."""
    rng, noise = np.random.default_rng(0), covariance.soar(torus(size, size), 1, 2)
    model, lattice = vorticity.Vorticity(size, dt=2.0, time_order=2), (size // 2, size // 2)
    states, white = rng.normal(size=(2, 11, size**2)).astype(kind)
    states[3], values = np.nan, rng.normal(size=(11, size**2 // 4))

    def advanced(rows):
        found = states[rows].copy()
        model.step(found, 0.0)
        shift = noise.shift_of_lattice(values[rows], lattice, np.empty_like(found))
        return np.column_stack(
            [covariance.add_shifted(noise, white[rows].copy(), shift, found), found]
        )

    together = advanced(slice(None))
    np.testing.assert_array_equal(together, np.vstack([advanced([k]) for k in range(11)]))
    assert np.isfinite(np.delete(together, 3, axis=0)).all()


def test_rows_that_are_parts_of_longer_ones_are_stepped_in_place():
    noise, model = covariance.soar(torus(64, 64), 1, 2), vorticity.Vorticity(64)
    longer, white = np.random.default_rng(0).normal(size=(2, 3, 64**2 + 5))
    alone = longer[:, :-5].copy()
    for states in (alone, longer[:, :-5]):
        model.step(states, 0.0)
        noise.add_root(white[:, :-5], states)
    np.testing.assert_array_equal(longer[:, :-5], alone)
