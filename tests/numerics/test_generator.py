"""The samplers of a model's generator, against SciPy's distributions."""

import numba
import numpy as np
import pytest
from scipy import stats

from hpcpf.numerics.generator import Generator

LAWS = [
    *((1, 0.3), (5, 0.5), (47, 0.5), (48, 0.5), (49, 0.51), (100, 0.239), (100, 0.241)),
    *((10**4, 1e-7), (10**9, 3e-9), (10**9, 2.5e-8), (300, 0.9), (2000, 0.22), (2 * 10**9, 0.4)),
]


def generator(seed=0):
    return Generator(np.random.SFC64(seed))


def chance_of_fit(draws, law):
    """Pearson's test, in classes that reach far into the tails."""
    tail = np.geomspace(2e-5, 0.5, 40)
    edges = np.unique(law.ppf([*tail, *(1 - tail)]))
    edges = edges[law.sf(edges) > 1e-5]
    expected = np.diff([0, *law.cdf(edges), 1]) * len(draws)
    counts = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    return stats.chisquare(counts, expected).pvalue


def test_binomials_of_mixed_laws_have_each_its_own():
    n, p = map(np.array, zip(*LAWS, strict=True))
    draws = generator().binomial(n, p, (1_000_000, len(n)))
    for own, law in zip(draws.T, LAWS, strict=True):
        assert chance_of_fit(own, stats.binom(*law)) > 1e-3, law
    assert abs(np.corrcoef(draws[:200_000].T) - np.eye(len(n))).max() < 0.012


def test_certain_outcomes():
    n = np.arange(500)
    assert not generator().binomial(n, 0.0).any()
    assert (generator().binomial(n, 1) == n).all()
    assert not generator().binomial(0, np.linspace(0, 1, 500)).any()


def test_normals_are_normal_and_new_in_each_call():
    rng = generator()
    draws = np.array([rng.standard_normal(1001) for _ in range(1000)])
    assert chance_of_fit(draws.ravel(), stats.norm) > 1e-3
    assert len(np.unique(draws)) == draws.size
    shifted = rng.normal(np.array([1, 5]), np.array([2.0, 0.5]), (100_000, 2))
    np.testing.assert_allclose([shifted.mean(0), shifted.std(0)], [[1, 5], [2, 0.5]], atol=0.02)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("binomial", (np.full(600, -1), 0.5)),
        ("binomial", (np.full(600, 3), np.nan)),
        ("binomial", (np.full(600, 3), 1.5)),
        ("binomial", (np.full(600, 3.0), 0.5)),
        ("binomial", (np.full(600, 3), 0.5, 700)),
        ("binomial", (np.full(600, 2**40), 0.5)),
        ("binomial", (np.full((600, 1), 3, np.int32), np.full(2, 0.5, np.float32))),
        ("binomial", (3, 0.5)),
        ("binomial", ([3] * 600, 0.5)),
        ("normal", (0, -np.ones(600))),
        ("normal", (np.zeros((2, 600)), 1, 600)),
        ("normal", (0, 1, [2, 600])),
        ("normal", (0, 1, (2, 600))),
        ("standard_normal", (600, np.float32)),
        ("standard_normal", ((-30, -30),)),
    ],
)
def test_unusual_arguments_are_taken_or_refused_as_by_numpy(name, arguments):
    def outcome(rng):
        try:
            draws = getattr(rng, name)(*arguments)
        except (ValueError, TypeError) as error:
            return str(error)
        return type(draws), np.shape(draws), np.asarray(draws).dtype

    assert outcome(generator()) == outcome(np.random.default_rng(0))


def test_numba_takes_it():
    draw = numba.njit(lambda rng: rng.random())
    assert draw(generator(3)) == generator(3).random()
