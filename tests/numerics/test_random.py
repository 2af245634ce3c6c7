import numpy as np
import pytest
from scipy import stats

from hpcpf.numerics import random
from hpcpf.numerics.random import Stream


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # the known answers published with Random123
        (0, (0, 0, 0), (0x6627E8D5E169C58D, 0xBC57AC4C9B00DBD8)),
        (2**64 - 1, (2**32 - 1, 2**32 - 1, 2**64 - 1), (0x408F276D41C83B0E, 0xA20BC7C66D5451FD)),
        (
            0x299F31D0A4093822,
            (0x243F6A88, 0x85A308D3, 0x0370734413198A2E),
            (0xD16CFE0994FDCCEB, 0x5001E42024126EA1),
        ),
    ],
)
def test_philox_known_answers(key, counter, expected):
    uniforms = tuple(((bits >> 12) + 0.5) / 2**52 for bits in expected)
    assert random._philox(np.uint64(key), *map(np.uint64, counter)) == uniforms


@pytest.mark.parametrize("size", [40, 2000, 140_000])
def test_normals_are_the_box_muller_transform_of_the_uniforms(size):
    stream = Stream(3, "test")
    u, v = np.split(stream.uniform(5, range(70 if size < 1e4 else 2), size), 2, axis=1)
    radius, angle = np.sqrt(-2 * np.log(u)), 2 * np.pi * (v - 0.5)
    expected = np.hstack([radius * np.cos(angle), radius * np.sin(angle)])
    np.testing.assert_allclose(stream.normal(5, range(len(u)), size), expected, atol=1e-13)


@pytest.mark.parametrize("size", [1, 3, 1000])
def test_normals_have_the_right_distribution(size):
    draws = Stream(1, "test").normal(1, range(400_000 // size), size).ravel()
    assert stats.kstest(draws, "norm").pvalue > 1e-3
    assert np.mean(draws**4) == pytest.approx(3, abs=0.06)


def test_seeds_purposes_times_particles_and_positions_are_independent():
    def draw(seed=1, purpose="a", time=1, row=0):
        return Stream(seed, purpose).normal(time, range(row, row + 1), 40_000)[0]

    series = [draw(), draw(seed=2), draw(purpose="b"), draw(time=2), draw(row=1)]
    series += [np.roll(draw(), 1), np.roll(draw(), 20_001)]
    for values in (np.array(series), np.array(series) ** 2):
        assert abs(np.corrcoef(values) - np.eye(len(series))).max() < 4.5 / 200


def test_a_row_does_not_depend_on_its_batch():
    stream = Stream(1, "test")
    assert (stream.normal(7, range(9), 37)[4:6] == stream.normal(7, range(4, 6), 37)).all()


def test_no_lag_is_correlated_and_the_tails_are_normal():
    draws = Stream(2, "test").normal(1, range(1), 2**22)[0]
    for values in (draws, (draws**2 - 1) / np.sqrt(2)):
        lags = np.fft.irfft(abs(np.fft.rfft(values)) ** 2)[1:] / len(values)
        assert abs(lags).max() < 6 / 2**11
    for limit in (2, 3, 4):
        chance = 2 * stats.norm.sf(limit)
        assert stats.binomtest(int((abs(draws) > limit).sum()), len(draws), chance).pvalue > 1e-3


@pytest.mark.parametrize("size", [37, 1001, 300_001])
def test_single_precision_gives_the_same_draws(size):
    stream, single = Stream(1, "test"), np.empty((3, size), np.float32)
    stream.normal(7, range(3), size, single)
    np.testing.assert_allclose(single, stream.normal(7, range(3), size), rtol=0, atol=3e-6)
