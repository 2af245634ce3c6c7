"""The variational methods with land, levels, staggering and meshes, against dense algebra."""

import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpcpf
from hpcpf.ensemble.transposition import Domain
from hpcpf.filters.registry import FILTERS
from hpcpf.filters.variational import smoother
from hpcpf.filters.variational.background import Band, Modulation
from hpcpf.filters.variational.tapering import StateTaper
from hpcpf.geometry.layout import Layout
from hpcpf.numerics.banded import band_width
from hpcpf.parallel.communicator import Communicator
from tests.filters import basins
from tests.filters.basins import LAND, RADIUS, SHAPES, STEPS, VERTICAL_RADIUS, Basin
from tests.support import contents

basin = functools.cache(Basin)


def assimilated(shape, name, count, shift=0.0, **options):
    """The analysis of the wet elements, in their units. All else must be as the model left it."""
    model = basin(shape)
    with hpcpf.Assimilator({}, basins.settings(shape, name, count, **options)) as job:
        job.states = model.members(count)
        assert job.cycle(STEPS, model.table(shift))["unconverged"] == 0
        states = job.states.copy()
    assert (states[:, model.land] == LAND).all()
    np.testing.assert_array_equal(states[:, -2:], [(STEPS, k) for k in range(count)])
    return states[:, model.wet] / model.units


def kalman(model, mean, covariance):
    """The posterior's mean and covariance, and the gain."""
    at = model.observed
    gain = covariance[:, at] @ np.linalg.inv(covariance[np.ix_(at, at)] + np.eye(len(at)) / 4)
    values = model.table().value.to_numpy() / model.units[at]
    return mean + gain @ (values - mean[at]), covariance - gain @ covariance[at], gain


def smoothed(model, count, inflation=1.02):
    """That of 4D-Var, at the window's end."""
    members, wet, units = model.members(count), model.wet, model.units
    steps = np.linalg.matrix_power(model.matrix, STEPS)
    m = steps[np.ix_(wet, wet)] * units / units[:, None]
    b = inflation**2 * model.taper() * np.cov((members[:, wet] / units).T)
    return kalman(model, (steps @ members.mean(axis=0))[wet] / units, m @ b @ m.T)


def taper_of(grid, radius=RADIUS, vertical_radius=VERTICAL_RADIUS, kind="gaspari-cohn"):
    layout = Layout.of(grid)
    return StateTaper(layout, layout.analysed, kind, radius, vertical_radius)


@pytest.mark.parametrize("plan", [Band, Modulation])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_localized_covariance_and_its_root(shape, plan):
    model = basin(shape)
    members, taper = model.members(3), taper_of(model.grid)
    assert taper.is_flat == (shape != "terrain")
    covariance = plan(taper, Domain(Communicator(), 3, model.grid)).covariance(members, 1.1)
    units, expected = np.ones(members.shape[1]), np.zeros((members.shape[1],) * 2)
    units[model.wet] = model.units
    scaled = members[:, model.wet] / model.units
    expected[np.ix_(model.wet, model.wet)] = 1.21 * model.taper() * np.cov(scaled.T)
    np.testing.assert_allclose(covariance.times(np.diag(1 / units)) / units, expected, atol=1e-6)
    root = covariance.root(np.eye(covariance.white_size)) / units
    np.testing.assert_allclose(root.T @ root, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("shape", "weights"), [("coast", "localized"), ("terrain", "equal"), ("mesh", "equal")]
)
def test_varps_has_the_exact_posterior(shape, weights):
    """So many orthogonal draws have no sampling error."""
    states = assimilated(shape, "varps", 90, weights=weights, weight_radius=150)
    mean, covariance, _ = smoothed(basin(shape), 90)
    np.testing.assert_allclose(states.mean(axis=0), mean, atol=1e-3)
    np.testing.assert_allclose(np.cov(states.T), covariance, atol=1e-3)


@pytest.mark.parametrize("weights", ["localized", "as-printed"])
def test_weights_keep_to_their_levels(weights):
    """Where nothing ties the levels together, observations of the others change no weight."""
    model, found = basin("coast"), []
    keys = {"weights": weights, "weight_radius": 200, "vertical_radius": 1, "widening": 0.3}
    for error in (0.5, 0.1):
        table = model.table()
        table.loc[table.depth == 60, "error_std"] *= error
        with hpcpf.Assimilator({}, basins.settings("coast", "varps", 8, **keys)) as job:
            job.states = model.members(8)
            assert job.cycle(1, table)["ess"] < 7.9
            found.append(job.states[:, model.wet] / model.units)
    change = abs(found[1] - found[0]).max(axis=0)
    assert change[model.depth == 5].max() < 0.01 < 0.1 < change[model.depth == 60].max()


@pytest.mark.parametrize(
    ("shape", "name", "options", "formed"),
    [
        ("coast", "e4dvar", {}, True),
        ("mesh", "e4dvar", {"as_printed": True}, True),
        ("terrain", "e4dvar", {}, False),
        ("coast", "varps", {"weight_radius": 150}, False),
    ],
)
def test_the_mean_is_exact(monkeypatch, shape, name, options, formed):
    if not formed:
        monkeypatch.setattr(smoother, "_FORMED_ENTRIES", 0)
    states = assimilated(shape, name, 6, **options)
    np.testing.assert_allclose(states.mean(axis=0), smoothed(basin(shape), 6)[0], atol=1e-3)


def test_eda_moves_each_member_by_the_exact_gain():
    low, high = (assimilated("mesh", "eda", 5, shift) for shift in (0, 1))
    gain = smoothed(basin("mesh"), 5)[2]
    np.testing.assert_allclose(high - low, [gain.sum(axis=1)] * 5, atol=2e-3)


@pytest.mark.parametrize("shape", SHAPES)
def test_pfvar_is_the_dense_3d_var(shape):
    model = basin(shape)
    forecast = model.members(6) @ np.linalg.matrix_power(model.matrix, STEPS).T
    forecast = forecast[:, model.wet] / model.units
    layers = model.grid.split(model.wet)[0]
    same = layers == layers[:, None]
    static = same * (same @ forecast.var(axis=0, ddof=1) / same.sum(axis=1))
    b = 0.7 * model.taper() * np.cov(forecast.T) + 0.3 * static * model.taper(RADIUS / 2, np.inf)
    states = assimilated(shape, "pfvar", 6, static_fraction=0.5)
    mean = kalman(model, forecast.mean(axis=0), b)[0]
    np.testing.assert_allclose(states.mean(axis=0), mean, atol=1e-3)


def channel():
    return hpcpf.Grid((6, 8), periodic=True, variables=("u", "steps"), auxiliary=["steps"])


def globe():
    return hpcpf.Grid((7, 8), coordinates={"lat": np.r_[-90:91:30], "lon": np.r_[:360:45]})


def unmeasured():
    """A surface field, beside levels that have only their numbers."""
    state = xr.Dataset({"t": (("lev", "x"), np.ones((5, 4))), "s": ("x", np.ones(4))})
    return hpcpf.describe(state.assign_coords(x=np.arange(4.0)), ["t", "s"])


@pytest.mark.parametrize(
    ("grid", "radius", "vertical_radius", "least"),
    [
        *((channel, radius, np.inf, least) for radius, least in [(5, 0), (9, 0.3), (20, 0.95)]),
        (channel, 1e9, np.inf, 0.999),
        (globe, 20_000, np.inf, 0),
        (globe, 40_000, np.inf, 0.4),
        (unmeasured, 3, 2, 0),
        (unmeasured, np.inf, 1e3, 0.999),
    ],
)
def test_the_taper_is_a_correlation(grid, radius, vertical_radius, least):
    taper = taper_of(grid(), radius, vertical_radius)
    matrix = taper.matrix().toarray()
    np.testing.assert_allclose(taper.times(np.eye(len(matrix))), matrix.T, atol=1e-14)
    np.testing.assert_allclose(np.diag(matrix), 1)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-12
    assert matrix.min() >= least


def test_a_taper_that_is_no_correlation_is_refused_or_doubted():
    with pytest.raises(hpcpf.InputError, match=r'filter\.taper = "boxcar" is no correlation'):
        hpcpf.Assimilator({}, basins.settings("coast", "eda", 4, taper="boxcar"))
    table = {"x": [3], "value": [1.0], "error_std": [1.0]}
    prior = np.random.default_rng(0).standard_normal((5, 12))
    with pytest.warns(UserWarning, match="no correlation"):
        hpcpf.analyse(prior, hpcpf.Grid(12, periodic=True), table, "pfvar")


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("eda", {"radius": 5}, ""),
        ("varps", {"radius": 3}, ""),
        ("eda", {"radius": 50}, r"Lower filter\.radius, or use 'ienks'"),
        ("varps", {"radius": 9}, "or use 'e4dvar' or 'eda'"),
        ("varps", {"radius": 1.5, "widening": 0.1}, r"or leave out filter\.widening"),
    ],
)
def test_what_is_too_large_is_refused_before_the_run(name, options, words):
    axes = {"y": np.arange(200), "x": np.arange(200)}
    grid = hpcpf.Grid((200, 200), variables=list("abcdefgh"), coordinates=axes, auxiliary=["h"])
    method = FILTERS[name](**options)
    if not words:
        assert method.workspace(grid, 10, 1) < 3e8
        return
    with pytest.raises(hpcpf.InputError, match=words):
        method.workspace(grid, 10, 1)


@pytest.mark.parametrize("grid", [channel, globe, lambda: basin("mesh").grid])
def test_a_sweep_has_the_band_that_it_promises(grid):
    taper = taper_of(grid(), {channel: 1.5, globe: 4000}.get(grid, 150))
    order, width = taper.sweep()
    assert band_width(taper.matrix(), order) <= width < len(order)


def test_the_default_weight_radius_is_too_short_for_the_sphere():
    with pytest.warns(UserWarning, match=r"filter\.weight_radius is 4, "):
        assimilated("coast", "varps", 4)


def test_a_sets_own_radius_is_refused():
    with pytest.raises(hpcpf.InputError, match="one covariance for all"):
        hpcpf.Assimilator({}, basins.settings("coast", "eda", 4) | {"observations.radius": 100})


@pytest.mark.parametrize(
    ("forgotten", "words"), [(None, []), ("small", ["Taylor"]), ("auxiliary", ["Taylor"])]
)
def test_the_checker_tries_derivatives_on_any_layout(forgotten, words):
    class Faulty(Basin):
        def _derivative(self, matrix, vectors):
            matrix = matrix.copy()
            if forgotten:
                element = self.wet[-2] if forgotten == "small" else -3
                matrix[element] = matrix[:, element] = 0
            return super()._derivative(matrix, vectors)

    found = hpcpf.check_model(Faulty)
    assert [word for word in ("Taylor", "dot-product") if word in str(found)] == words
    assert len(found) == len(words)


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore:hpcpf")
@pytest.mark.parametrize(
    ("shape", "name", "options", "formed"),
    [
        ("coast", "varps", {"weight_radius": 200, "widening": 0.1}, True),
        ("terrain", "varps", {}, False),
        ("mesh", "e4dvar", {}, True),
        ("coast", "eda", {}, False),
        ("coast", "pfvar", {}, True),
    ],
)
def test_the_same_bits_on_any_ranks(groups, folder, monkeypatch, shape, name, options, formed):
    """With observations from a file, and resumed."""
    if not formed:
        monkeypatch.setattr(smoother, "_FORMED_ENTRIES", 0)
    keys = basins.settings(shape, name, 5, **options)
    keys |= {"ensemble.initial_spread": basins.UNITS, "observations.file": folder / "seen.csv"}
    if name == "pfvar":
        keys |= {"model_error.kind": "soar", "model_error.std": {"a": 1e5}}
        keys |= {"model_error.distance": 200, "model_error.vertical_distance": 30}
    for _ in groups(1):
        tables = [basin(shape).table()[k:].assign(time=STEPS * k) for k in (1, 2)]
        pd.concat(tables).to_csv(folder / "seen.csv", index=False)
    for ranks, cycles, output in [(1, 2, "whole"), (2, 1, "parts"), (3, 2, "parts")]:
        for comm in groups(ranks):
            more = {"run.cycles": cycles, "observations.every": STEPS}
            hpcpf.run({}, folder / output, keys | more, comm=comm.mpi, resume=True)
    for _ in groups(1):
        assert contents(folder / "parts") == contents(folder / "whole")
