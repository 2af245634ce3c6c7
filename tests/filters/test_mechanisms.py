"""Each filter at its defaults, where what sets it apart matters, against a reference of its own."""

import numpy as np
import pytest
from scipy import stats

import hpcpf
from hpcpf.filters.registry import FILTERS
from hpcpf.models.dynamics import Dynamics
from hpcpf.numerics.covariance import WhiteCovariance
from hpcpf.numerics.random import Stream
from hpcpf.observations.likelihood import Laplace
from tests.filters.cases import analyse, distances, gaspari_cohn, smooth_prior
from tests.filters.test_proposals import NETWORKS, Damped, assimilate, small_case
from tests.support import cycle_for, ensemble_of, observe, run, torus


def after_noise(name, prior, observations, variance=1.0, steps=1, **options):
    """Steps of x ← 0.9 x + noise, then the analysis."""
    ensemble = ensemble_of(prior)
    error = WhiteCovariance(variance) if variance else None
    dynamics = Dynamics(Damped(), error, Stream(1, "model error"))
    cycle = cycle_for(ensemble, observations, dynamics, range(1, 1 + steps))
    assimilate(FILTERS[name](**options), ensemble, cycle)
    return ensemble, cycle


@pytest.mark.parametrize(
    "name", ["optimal", "auxiliary", "implicit", "wenkf", "tempering", "iewpf"]
)
def test_where_the_last_step_is_all_of_the_prior(name):
    """Q is four times R, and the posterior N(0.8, 0.2) in each variable."""
    size, count = (400, 10) if name == "iewpf" else (1, 4000)
    seen = observe(torus(size), np.arange(size), np.ones(size), 0.5)
    states = after_noise(name, np.zeros((count, size)), seen)[0].states
    assert states.mean() == pytest.approx(0.8, abs=0.04)
    excess = 1 + FILTERS[name]().beta if name == "iewpf" else 1  # of its second stage
    assert states.var() == pytest.approx(0.2 * excess, rel=0.2)


def test_the_implicit_filters_jacobian_on_a_skewed_posterior():
    u = np.linspace(-6, 6, 4001)
    exact = np.cumsum(stats.norm.pdf(u) * stats.norm.pdf(np.arctan(u), 0.9, 0.25))
    seen = observe(torus(1), [0], [0.9], 0.25, "arctan")
    ensemble, cycle = after_noise("implicit", np.zeros((8000, 1)), seen)
    assert abs((u[:, None] > ensemble.states.T).mean(axis=1) - exact / exact[-1]).max() < 0.025
    assert not cycle.warnings


@pytest.mark.parametrize(("centre", "split"), [(0.3, True), (6, False)])
def test_the_implicit_filter_tells_of_a_mode_that_it_misses(centre, split):
    seen = observe(torus(1), [0], [max(centre, 1)], 0.1, "abs")
    cycle = after_noise("implicit", np.full((20, 1), centre), seen)[1]
    assert any("two peaks" in warning for warning in cycle.warnings) == split


def test_temperings_moves_reach_what_no_particle_was_near():
    states = after_noise("tempering", np.zeros((500, 1)), observe(torus(1), [0], [5], 0.1))[
        0
    ].states
    assert states.mean() == pytest.approx(5 / 1.01, abs=0.1)
    assert len(np.unique(states)) > 250


@pytest.mark.parametrize(("name", "options"), [("tempering", {}), ("location", {"jitter": 0.0})])
def test_mild_resamplings_that_add_up_to_a_collapse_count_as_one(name, options):
    rng = np.random.default_rng(0)
    for size, collapses in ((100, True), (2, False)):
        seen = observe(torus(size), np.arange(size), rng.standard_normal(size), 0.5)
        cycle = after_noise(name, rng.standard_normal((100, size)), seen, 0.01, **options)[1]
        assert (cycle.scores["ess"] < 2) == collapses


@pytest.mark.parametrize(("start", "taus"), [(0, [0.25, 0.5, 0.75, 1]), (0.5, [0, 0, 0.5, 1])])
def test_the_nudge_starts_when_it_is_told_to(start, taus):
    prior, seen, mean = np.zeros((20_000, 1)), observe(torus(1), [0], [10], 0.1), 0.0
    for tau in taus:
        mean = 0.9 * mean + 0.2 * tau * (10 - mean)
    options = {"relaxation_start": start, "resample_below": 0}
    states = after_noise("relaxation", prior, seen, 0.01, 4, **options)[0].states
    assert states.mean() == pytest.approx(mean, abs=0.01)


@pytest.mark.parametrize("operator", ["identity", "square"])
@pytest.mark.parametrize("name", ["relaxation", "guided"])
def test_a_nudge_that_would_explode_is_lowered(name, operator):
    seen = observe(torus(5), np.arange(5), np.ones(5), 0.1, operator)
    ensemble, cycle = after_noise(name, np.ones((50, 5)), seen, steps=8, relaxation=0.2)
    assert abs(ensemble.states).max() < 5
    assert any("filter.relaxation" in w for w in cycle.warnings) == (operator == "identity")


def test_the_equivalent_weights_move_and_the_weight_of_the_tail():
    model, ensemble, cycle = small_case(NETWORKS[0])
    assimilate(FILTERS["ewpf"](resample_below=0), ensemble, cycle)
    lengths = np.linalg.norm(ensemble.states - model.after[-1], axis=1)
    assert cycle.scores["equal_weights_norm"] == pytest.approx(lengths.mean(), rel=1e-3)

    # With no particle moved but by the noise, a weight is p(y | x) p(x | f) / q(x | f).
    count, options = 200, {"uniform_width": 0.5, "gaussian_width": 2.0, "tail_probability": 0.5}
    options |= {"relaxation": 0, "resample_below": 0}
    for seed in range(count):
        ensemble = ensemble_of(np.zeros((2, 1)))
        dynamics = Dynamics(Damped(), WhiteCovariance(1.0), Stream(1, "model error"))
        cycle = cycle_for(ensemble, observe(torus(1), [0], [0], 1), dynamics, seed=seed)
        assimilate(FILTERS["ewpf"](**options), ensemble, cycle)
        x = ensemble.states[:, 0]
        weights = stats.norm.pdf(x) ** 2 / (0.75 * (abs(x) <= 0.5) + 0.25 * stats.norm.pdf(x, 0, 2))
        np.testing.assert_allclose(ensemble.weights, weights / weights.sum(), atol=1e-12)


def test_the_location_filter_survives_what_the_bootstrap_cannot_and_keeps_the_variance():
    rng, errors = np.random.default_rng(0), {}
    prior, y = rng.standard_normal((1000, 40)), 1.25**0.5 * rng.standard_normal(20)
    for name in ("location", "bootstrap"):
        after = analyse(FILTERS[name](), prior, observe(torus(40), np.arange(0, 40, 2), y, 0.5))[0]
        errors[name] = np.sqrt(np.mean((after.mean(axis=0)[::2] - 0.8 * y) ** 2))
        if name == "location":
            assert 0.5 < after.var(axis=0)[1::2].mean() < 1.2
    assert errors["location"] < 0.6 * errors["bootstrap"]


@pytest.mark.parametrize(("count", "size"), [(4000, 2), (60, 3000)])
def test_jitter_has_the_weighted_ensembles_covariance(count, size):
    prior = np.random.default_rng(0).standard_normal((count, 1)) * np.ones(size)
    seen = observe(torus(size), [0], [1], 0.5)
    weights = stats.norm.pdf(prior[:, 0], 1, 0.5)
    expected = np.cov(prior[:, 0], aweights=weights) * count ** (-2 / (size + 4))
    noises = []
    for seed in range(1 + 600 // count):
        bare, noisy = (
            analyse(FILTERS["bootstrap"](jitter=j), prior, seen, seed=seed)[0] for j in (0, 1)
        )
        noises += list((noisy - bare)[(noisy != bare)[:, 0], 0])
    assert np.mean(np.square(noises)) == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize(("name", "options"), [("auxiliary", {"probe": True}), ("guided", {})])
def test_a_resampling_ahead_of_time_takes_jitter(name, options):
    prior, seen = (
        np.random.default_rng(0).standard_normal((300, 1)),
        observe(torus(1), [0], [1], 0.2),
    )
    ensemble = after_noise(name, prior, seen, 1e-20, 4, jitter=1.0, resample_below=0, **options)[0]
    assert len(np.unique(ensemble.states.round(8))) == 300


def test_a_probe_needs_no_model_error(tmp_path):
    twin = "model.name=lorenz63", "observations.every=25", "ensemble.size=200", "run.cycles=60"
    method = "filter.name=auxiliary", "filter.probe=true", "filter.jitter=1", "run.burn_in=10"
    assert run(tmp_path, *twin, *method, preset="lorenz96-letkf")["rmse"] < 0.4


def test_the_mapping_filter_tapers_as_the_kalman_filter_does():
    grid, prior = torus(21), np.random.default_rng(0).standard_normal((200, 1)) * np.ones(21)
    after = analyse(FILTERS["mapping"](), prior, observe(grid, [0], [3], 1))[0]
    precision = gaspari_cohn(distances(grid, [[0]])[:, 0], 10) * prior.var() * 1.01**2
    expected = prior.mean() + precision / (1 + precision) * (3 - prior.mean())
    np.testing.assert_allclose(after.mean(axis=0), expected, atol=0.06)


@pytest.mark.parametrize("operator", ["identity", "square"])
def test_a_worthless_observation_leaves_a_skewed_prior_to_the_mapping_filter(operator):
    prior = np.random.default_rng(0).lognormal(0, 0.8, (200, 1))
    seen = observe(torus(1), [0], [1], 1e6, operator)
    np.testing.assert_allclose(
        analyse(FILTERS["mapping"](inflation=1), prior, seen)[0], prior, 1e-3
    )


@pytest.mark.parametrize("name", ["lpf-shen", "lpf-poterjoy"])
def test_merging_throws_no_particle_far_outside_the_prior(name):
    grid = torus(36)
    for seed in range(8):
        prior, y = smooth_prior(grid, 80, seed) - 2, abs(3 * smooth_prior(grid, 1, 9)[0, ::2] - 6)
        seen = observe(grid, np.arange(0, 36, 2), y, 0.3, "abs")
        after = analyse(FILTERS[name](jitter=0, min_ess=0), prior, seen)[0]
        assert abs(after).max() < abs(prior).max() + 1.3


class Logarithm:
    def apply(self, values):
        return np.log(values)


class StrictLogarithm:
    def apply(self, values):
        if (values <= 0).any():
            raise ValueError("not positive")
        return np.log(values)


@pytest.mark.parametrize("operator", [Logarithm, StrictLogarithm])
@pytest.mark.parametrize("name", ["adaptive", "auto", "rank-histogram"])
def test_quadrature_stays_inside_an_operators_domain(name, operator):
    grid = torus(40)
    prior, truth = 18 + smooth_prior(grid, 40), 18 + smooth_prior(grid, 1, 1)[0]
    table = {"x": np.arange(40.0), "value": np.log(truth), "error_std": 0.01}
    after = hpcpf.analyse(prior, grid, table, name, {"observations.operator": operator}).states
    assert np.sqrt(np.mean((after.mean(axis=0) - truth) ** 2)) < 0.2


@pytest.mark.parametrize("name", ["adaptive", "auto"])
def test_heavy_tails_far_from_the_forecast_do_not_overshoot(name):
    grid = torus(80)
    for seed in range(4):
        prior, truth = (
            sum(np.roll(smooth_prior(grid, n, seed + n) - 2, k, 1) for k in range(8)) / 4.5
            for n in (40, 1)
        )
        y = 5 + truth[0] + np.random.default_rng(seed).laplace(scale=0.35, size=80)
        seen = observe(grid, np.arange(80), y, 0.5, errors=Laplace)
        after = analyse(FILTERS[name](), prior, seen)[0]
        error = after.mean(axis=0) - 5 - truth[0]
        assert np.linalg.norm(error) < np.linalg.norm(y - 5 - truth[0])
        assert abs(error.mean()) < 0.1
        # After so bad a forecast `auto` inflates until little but the observations is left.
        assert name == "auto" or np.sqrt(np.mean(error**2)) < 0.5


def test_adaptive_keeps_track_with_heavy_tails(tmp_path):
    case = (
        "ensemble.size=40",
        "run.cycles=600",
        "run.burn_in=300",
        "observations.error_kind=laplace",
    )
    assert run(tmp_path, *case, "filter.name=adaptive", preset="lorenz96-letkf")["rmse"] < 0.22


@pytest.mark.parametrize("kept", [1024, 900])
def test_exponential_errors_that_are_long_beside_the_torus(kept):
    grid, rng = torus(32, 32), np.random.default_rng(0)
    fields, points = smooth_prior(grid, 21), grid.positions(np.arange(kept))
    table = {"y": points[:, 0], "x": points[:, 1], "error_std": 0.3}
    table["value"] = fields[0, :kept] + 0.3 * rng.standard_normal(kept)
    keys = {"observations.error_kind": "exponential", "observations.error_length": 10}
    after = hpcpf.analyse(fields[1:], grid, table, {"name": "letkf", "radius": 4}, keys).states
    assert np.sqrt(np.mean((after.mean(axis=0) - fields[0]) ** 2)) < 0.7
