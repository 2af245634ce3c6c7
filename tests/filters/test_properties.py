"""What must hold for whole families of filters, taken from the registry."""

from contextlib import nullcontext

import numpy as np
import pytest

from hpcpf.errors import SolverError
from hpcpf.filters.columns import ColumnFilter
from hpcpf.filters.local.serial import Serial
from hpcpf.filters.needs import Need
from hpcpf.filters.registry import FILTERS
from tests.filters.cases import analyse, distances, options_of, plain, smooth_prior
from tests.support import observe, run, torus

COLUMN = [
    name
    for name, cls in FILTERS.items()
    if issubclass(cls, ColumnFilter) and Need.MODEL not in cls.needs
]
LOCAL = [name for name in COLUMN if "radius" in options_of(name)]
WEIGHTING = [name for name in COLUMN if "min_ess" in options_of(name) and name != "adaptive"]
BLOCKS = [(name, b) for name in LOCAL for b in (1, 3) if b == 1 or "block" in options_of(name)]
GRID = torus(18, 24)


def network(size=60, std=0.7, shift=(0, 0)):
    rng = np.random.default_rng(2)
    positions = np.round(GRID.shape * rng.random((size, 2)) * 8) / 8
    return observe(GRID, positions + shift, 2 + rng.standard_normal(size), std)


def local(name, block, **options):
    return FILTERS[name](**options, **({"block": block} if block > 1 else {}))


@pytest.mark.parametrize(("name", "block"), BLOCKS)
def test_a_shift_round_the_torus_shifts_the_analysis(name, block):
    def shifted(states):
        return np.roll(states.reshape(-1, *GRID.shape), (3, -9), (1, 2)).reshape(states.shape)

    prior, method = smooth_prior(GRID, 8), local(name, block, radius=5)
    analysis = analyse(method, prior, network())[0]
    assert abs(analysis - prior).mean() > 0.1
    moved = analyse(method, shifted(prior), network(shift=(3, -9)))[0]
    np.testing.assert_allclose(moved, shifted(analysis), atol=1e-6)


@pytest.mark.parametrize(("name", "block"), [case for case in BLOCKS if case[0] != "pfvar"])
def test_points_that_see_no_observation_keep_their_prior(name, block):
    prior, observations = smooth_prior(GRID, 8), observe(GRID, [[1, 22.5]], [4], 0.3)
    analysis = analyse(local(name, block, radius=4, inflation=1.2), prior, observations)[0]
    inflated = prior.mean(axis=0) + 1.2 * (prior - prior.mean(axis=0))
    distance = distances(GRID, [[1, 22.5]])[:, 0]
    np.testing.assert_allclose(analysis[:, distance >= 4], inflated[:, distance >= 4], atol=1e-13)
    assert (abs(analysis - inflated)[:, distance < 2].max(axis=0) > 1e-3).all()


@pytest.mark.parametrize("name", [name for name in LOCAL if name != "pfvar"])
def test_increments_fade_out_with_the_taper(name):
    prior, grid = smooth_prior(torus(60), 12), torus(60)
    change = analyse(plain(name, radius=20), prior, observe(grid, [10], [3], 0.5))[0] - prior
    assert change[:, 29].std() < 0.03 < change[:, 10].std()


@pytest.mark.parametrize("block", [1, 4])
@pytest.mark.parametrize("name", ["etkf", "netf", "etpf", "enkf"])
def test_an_unbounded_radius_gives_the_global_transform(name, block):
    prior, observations = smooth_prior(GRID, 8), network(std=3)
    shared = {"inflation": 1.1, **({"min_ess": 0.5} if name in WEIGHTING else {})}
    expected = analyse(FILTERS[name](**shared), prior, observations)[0]
    unbounded = {"radius": 1e9} if name == "enkf" else {"radius": np.inf}
    method = local(name if name == "enkf" else f"l{name}", block, **unbounded, **shared)
    np.testing.assert_allclose(analyse(method, prior, observations)[0], expected, atol=1e-8)


@pytest.mark.parametrize("name", WEIGHTING)
def test_tempering_keeps_the_least_ess(name):
    prior, observations, lowest = smooth_prior(GRID, 20), network(400, std=0.2), {}
    for fraction in (0, 0.4, 1):
        narrow = {"bandwidth": 0.01} if name == "agmf" else {}
        cycle = analyse(plain(name, min_ess=fraction, **narrow), prior, observations)[1]
        lowest[fraction] = np.min(cycle.maps.get("local_ess", cycle.scores["ess"]))
    assert lowest[0] < 2
    assert 8 <= lowest[0.4] < 8.1
    assert lowest[1] == pytest.approx(20)


@pytest.mark.parametrize("name", COLUMN)
def test_extreme_cases_yield_no_nan(name):
    grid = torus(12)
    prior = smooth_prior(grid, 6)
    for states, value, std in [(prior, 1e3, 1), (prior, 2, 1e-9), (0 * prior, 1, 1)]:
        observations = observe(grid, [0, 1, 5], [value] * 3, std)
        for method in (FILTERS[name](), plain(name)):
            limited = ("enkf", "mapping", "agmf", "enkpf", "lenkpf", "etkpf", "neaf")
            refused = std < 1e-6 and name in limited
            with pytest.raises(SolverError, match="million") if refused else nullcontext():
                assert np.isfinite(analyse(method, states, observations)[0]).all()


def test_relaxation_to_prior_spread():
    prior = smooth_prior(GRID, 8)
    bare, relaxed = (analyse(plain("letkf", rtps=r), prior, network())[0] for r in (0, 0.6))
    np.testing.assert_allclose(relaxed.mean(axis=0), bare.mean(axis=0))
    np.testing.assert_allclose(
        relaxed.std(axis=0), 0.4 * bare.std(axis=0) + 0.6 * prior.std(axis=0)
    )


def test_jitter_has_its_stated_size_and_no_mean():
    prior = smooth_prior(GRID, 300)
    (bare, cycle), (noisy, _) = (
        analyse(plain("lnetf", jitter=j), prior, network()) for j in (0, 2)
    )
    ess = cycle.domain.collect(cycle.maps["local_ess"])
    np.testing.assert_allclose(noisy.mean(axis=0), bare.mean(axis=0))
    ratio = (noisy - bare).std(axis=0) / (2 * prior.std(axis=0) * np.sqrt((1 - ess / 300) / 300))
    assert ratio.mean() == pytest.approx(1, abs=0.07)


def test_a_dense_network_needs_few_colours():
    grid = torus(64, 64)
    observations = observe(grid, grid.positions(np.arange(64**2)), np.zeros(64**2), 1)
    cycle = analyse(plain("eakf", radius=3), smooth_prior(grid, 2), observations)[1]
    assert len(list(Serial(radius=3).groups(cycle))) < 30


@pytest.mark.parametrize("name", [*LOCAL, "etkf", "enkpf", "varps", "ienks", "e4dvar"])
@pytest.mark.slow
def test_defaults_track_lorenz96_with_forty_particles(tmp_path, name):
    settings = f"filter.name={name}", "ensemble.size=40", "run.cycles=250", "run.burn_in=100"
    settings += ("filter.radius=10",) * (name in ("merging", "neaf", "etpf2", "agmf"))
    settings += ("filter.min_ess=0.3",) * (name in ("merging", "neaf", "etpf2"))
    assert run(tmp_path, *settings, preset="lorenz96-letkf")["rmse"] < 0.5
