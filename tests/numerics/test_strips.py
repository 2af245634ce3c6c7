import numpy as np
import pytest

from hpcpf.models import vorticity
from hpcpf.numerics import covariance
from hpcpf.numerics.strips import strips
from tests.support import torus

CASES = pytest.mark.parametrize(
    ("size", "kind", "error"), [(128, "f8", 1e-13), (256, "f8", 1e-13), (128, "f4", 1e-5)]
)


@CASES
def test_a_multiplier_equals_numpys_transforms(size, kind, error):
    rng, k = np.random.default_rng(0), abs(np.fft.fftfreq(size, 1 / size)).astype(int)
    field, factors = rng.normal(size=(size, size)).astype(kind), rng.random((size, size))[k][:, k]
    own, found = strips(size, np.dtype(kind)), np.empty_like(field)
    own.multiply(field, own.multiplier(factors / size**2), found, 0)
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
