import numpy as np
import pytest

from hpcpf.numerics.fft import real_fft


@pytest.mark.parametrize("shape", [(1, 20), (7, 9), (6, 6), (5, 16), (12, 18), (400, 360)])
@pytest.mark.parametrize(("precision", "tolerance"), [("f8", 1e-14), ("f4", 5e-6)])
def test_both_directions_match_numpy(shape, precision, tolerance):
    fft, field = real_fft(*shape, precision), np.random.default_rng(0).normal(size=shape)
    fft.field[:] = field
    fft.forward()
    assert abs(fft.spectrum - np.fft.rfft2(field)).max() < tolerance * np.sqrt(field.size)
    fft.inverse()
    assert abs(fft.field / field.size - field).max() < tolerance
