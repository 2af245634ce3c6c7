import numpy as np
import pytest
from scipy import stats

from hpcpf.filters.registry import FILTERS
from hpcpf.numerics.marginals import posterior_moments
from hpcpf.observations.likelihood import Laplace, Likelihood
from hpcpf.observations.operators import OPERATORS
from tests.filters.cases import analyse, plain, smooth_prior
from tests.support import observe, results, run, torus


def moments(values, log_weights):
    weights = np.exp(log_weights - log_weights.max())
    mean = np.average(values, weights=weights, axis=0)
    return mean, np.average((values - mean) ** 2, weights=weights, axis=0)


@pytest.mark.parametrize("std", [0.03, 0.3, 30])
def test_marginal_moments_match_a_fine_grid(std):
    rng, z = np.random.default_rng(0), np.linspace(-20, 20, 1_000_001)
    centres = rng.normal(0, 1.5, (40, 1))
    truths = np.append(rng.normal(size=38), [0.02 - centres[38, 0], 9])[:, None]

    def log_likelihood(rows, z):
        return -0.5 * (np.log(abs((centres[rows] + z) / (centres + truths)[rows])) / std) ** 2

    for row, (mean, variance) in enumerate(posterior_moments(log_likelihood, 40)):
        exact = moments(z, log_likelihood(row, z) - z * z / 2)
        assert abs(mean - exact[0]) < 0.1 * np.sqrt(exact[1])
        assert variance == pytest.approx(exact[1], rel=0.25)


def test_a_linear_gaussian_problem_gets_the_letkf():
    grid = torus(12, 12)
    prior = smooth_prior(grid, 8)
    seen = observe(grid, grid.positions(np.arange(0, 144, 5)), np.full(29, 2.5), 0.4)
    expected = analyse(FILTERS["letkf"](radius=5), prior, seen)[0]
    assert (analyse(FILTERS["adaptive"](radius=5), prior, seen)[0] == expected).all()
    # Far from zero |u| is linear too, which the filter has to find out.
    seen = observe(grid, seen.observer.network.stencils.positions, seen.values + 100, 0.4, "abs")
    found = analyse(FILTERS["adaptive"](radius=5), prior + 100, seen)[0]
    np.testing.assert_allclose(found - 100, expected, atol=0.03)


@pytest.mark.parametrize(
    ("operator", "values", "std", "errors"),
    [
        ("log-abs", [-1.5, 0.2], 0.3, Likelihood),
        ("abs", [1.6, 1.3], 0.4, Likelihood),
        ("identity", [3.5, 0.2], 0.5, Laplace),
    ],
)
def test_it_finds_two_moments_of_a_posterior_that_the_letkf_misses(operator, values, std, errors):
    law = stats.multivariate_normal([0.2, 0.3, 0], [[1, 0.7, 0.5], [0.7, 1, 0.6], [0.5, 0.6, 1]])
    many, prior = law.rvs(1_000_000, 1), law.rvs(12_000, 2)
    scaled = (values - OPERATORS[operator].function(many[:, :2])) / std
    mean, variance = moments(many, errors.whitened_log_density(scaled).sum(axis=1))
    seen, misses = observe(torus(3), [0, 1], values, std, operator, errors), {}
    for name in ("adaptive", "letkf"):
        analysis = analyse(plain(name, radius=np.inf), prior, seen)[0]
        gaps = [analysis.mean(axis=0) - mean, analysis.std(axis=0) - np.sqrt(variance)]
        misses[name] = abs(gaps / np.sqrt(variance)).max()
    assert misses["adaptive"] < 0.07 < 0.25 < misses["letkf"]


@pytest.mark.mpi
def test_all_its_steps_have_the_same_bits_on_any_ranks(groups, folder):
    settings = "filter.name=adaptive", "filter.block=2", "observations.operator=log-abs"
    for comm in groups(1, 2, 5):
        run(folder / str(comm.size), *settings, "run.cycles=2", comm=comm)
    assert results(folder / "1") == results(folder / "2") == results(folder / "5")


def test_a_posterior_far_outside_the_prior():
    targets = np.array([[100.0], [-3000.0], [1.0]])
    found = posterior_moments(lambda rows, z: -0.5 * (targets[rows] - z) ** 2, 3)
    np.testing.assert_allclose(found[:, 0], targets[:, 0] / 2, atol=0.02)
    np.testing.assert_allclose(found[:, 1], 0.5, rtol=0.05)
