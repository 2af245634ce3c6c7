"""The sparse forms of correlated errors against dense algebra, on awkward networks."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import hpcpf
from hpcpf.geometry.maximin import coarse_to_fine
from hpcpf.geometry.space import Space, Sphere
from hpcpf.numerics.correlations import choice, elliptic
from hpcpf.numerics.correlations.base import Repeated
from hpcpf.numerics.correlations.choice import exponential, random_field

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")
PLANE, TORUS, EARTH = Space(np.zeros(2)), Space(np.ones(2)), Sphere()
RANDOM = np.random.default_rng(0).random((300, 2))
NOISE = np.random.default_rng(1).standard_normal((1500, 2))
TRACKS = np.indices((6, 200)).reshape(2, -1).T / [6, 200]
CAP = Sphere.at(np.append(90 - 30 * RANDOM[1:, 0] ** 0.5, 90), 360 * RANDOM[:, 1] - 180)


def clusters(centres, size, width):
    return np.repeat(centres, size, axis=0) + width * NOISE[: size * len(centres)]


def test_each_place_is_the_farthest_and_has_the_nearest_parents():
    places = np.vstack([RANDOM, RANDOM[:40], TRACKS[::7]])
    order, parents = coarse_to_fine(places, 5)
    gaps = cdist(places, places)
    assert sorted(order) == list(range(len(places)))
    for turn, place in enumerate(order[1:], 1):
        earlier = order[:turn]
        assert gaps[place, earlier].min() == pytest.approx(gaps[earlier].min(axis=0).max())
        assert set(parents[turn, :turn]) <= set(earlier)
        nearest = np.sort(gaps[place, earlier])[:5]
        assert np.allclose(gaps[place, parents[turn, :turn]], nearest)


@pytest.mark.parametrize(
    ("space", "places", "length"),
    [
        (PLANE, RANDOM, 1e-6),
        (PLANE, RANDOM, 0.2),
        (PLANE, RANDOM, 100),
        (PLANE, TRACKS[::4], 0.3),
        (PLANE, clusters(RANDOM[:8], 40, 1e-4), 0.2),
        (TORUS, RANDOM, 0.05),
        (TORUS, RANDOM, 2),
        (Space(np.ones(1)), RANDOM[:, :1], 0.3),
        (EARTH, CAP, 1000),
    ],
)
def test_vecchias_correlation_and_root_are_near_the_exact_ones(space, places, length):
    sparse, exact = exponential(space, places, length, 30), exponential(space, places, length)
    one = np.eye(len(places))
    matrix = exact.powers(one, 1)
    np.testing.assert_allclose(sparse.powers(one, 1), matrix, atol=0.02)
    np.testing.assert_allclose(sparse.powers(exact.powers(one, 0.5), -0.5).var(), one.var(), 0.01)
    root = exact.powers(one, -0.5)
    assert np.linalg.norm(sparse.powers(one, -0.5) - root) < 0.2 * np.linalg.norm(root)


def test_vecchias_powers_agree_and_rows_keep_their_bits():
    inner = exponential(PLANE, RANDOM[:50], 0.3, 4)
    made, one = Repeated(inner, np.arange(60) % 50), np.eye(60)
    white, root = made.powers(one, -0.5).T, made.powers(one, 0.5).T
    np.testing.assert_allclose(white @ root, one, atol=1e-12)
    np.testing.assert_allclose(made.powers(one, -0.5, transposed=True), white, atol=1e-12)
    np.testing.assert_allclose(made.powers(one, 0.5, transposed=True), root, atol=1e-12)
    np.testing.assert_allclose(made.powers(one, 1), root @ root.T, atol=1e-12)
    np.testing.assert_allclose(made.powers(one, -1), white.T @ white, atol=1e-11)
    np.testing.assert_array_equal(made.powers(one[11:12], -0.5)[0], white[:, 11])


@pytest.mark.parametrize(("length", "order"), [(1e-9, 0.3), (0.1, 1), (0.3, 2.7), (30, 1.5)])
def test_any_power_of_the_random_field(length, order, monkeypatch):
    monkeypatch.setattr(elliptic, "LARGEST_SUM", 0)
    made, rows = random_field(EARTH, CAP, 3000 * length, order), NOISE.reshape(10, 300)
    values, vectors = np.linalg.eigh(np.eye(300) + made.stiffness.toarray())
    for exponent in (-1, -0.5, 0.5, 1):
        right = rows @ (vectors * values ** (order * exponent)) @ vectors.T
        found = made.powers(rows, exponent)
        np.testing.assert_allclose(found, right, atol=1e-8 * abs(right).max())
        np.testing.assert_array_equal(made.powers(rows[3:4], exponent)[0], found[3])
    np.testing.assert_allclose(made.powers(np.ones((1, 300)), -0.5), 1, atol=1e-8)


def smoothing_lengths(made, waves, wavenumber):
    """Those at which (1 − ℓ²Δ)⁻¹ would damp each wave as much."""
    waves = waves - waves.mean(axis=1, keepdims=True)
    kept = (waves * made.powers(waves, -1)).sum(axis=1) / (waves**2).sum(axis=1)
    return np.sqrt(1 / kept - 1) / wavenumber


@pytest.mark.parametrize(
    "places",
    [RANDOM, TRACKS, clusters(RANDOM[:70], 20, 0.002), clusters(RANDOM[:70], 20, 0)],
    ids=["random", "tracks", "clusters", "repeats"],
)
def test_the_random_field_smooths_over_its_length_in_each_direction(places):
    made = random_field(TORUS, places % 1, 0.2, 1)
    found = smoothing_lengths(made, np.sin(2 * np.pi * places.T), 2 * np.pi)
    np.testing.assert_allclose(found, 0.2, rtol=0.2)


def test_the_random_field_smooths_across_tracks_from_pole_to_pole():
    latitudes = np.tile(np.degrees(np.arcsin(np.linspace(-1, 1, 200))), 16)
    places = Sphere.at(latitudes, np.repeat(np.linspace(-180, 180, 17)[1:], 200))
    made = random_field(EARTH, places, 3000, 1)
    found = smoothing_lengths(made, places.T.copy(), 2**0.5 / Sphere.RADIUS)
    np.testing.assert_allclose(found, 3000, rtol=0.2)


def analysed(places, name, rows=slice(None), **keys):
    rng, x = np.random.default_rng(2), np.linspace(0, 1, 12)
    waves = np.cos(np.pi * np.outer(np.arange(4), x))
    fields = (waves.T @ rng.standard_normal((13, 4, 4)) @ waves).reshape(13, -1) / 2
    values = np.cos(3 * places[:, 0]) + np.sin(4 * places[:, 1]) + 0.1 * NOISE[: len(places), 0]
    columns = {"x": 11 * places[rows, 0], "y": 11 * places[rows, 1], "value": values[rows]}
    keys = {"error_std": 1, "error_kind": "exponential", "error_length": 1.5} | keys
    method = {"name": name, "inflation": 1.0} | ({"radius": 6} if name == "letkf" else {})
    found = hpcpf.analyse(fields, hpcpf.Grid((12, 12)), columns, method, {"observations": keys})
    return found.states.reshape(13, -1) - fields


@pytest.mark.parametrize(("name", "tolerance"), [("etkf", 0.005), ("letkf", 0.05)])
def test_an_analysis_beyond_the_dense_limit_is_near_the_exact_one(name, tolerance, monkeypatch):
    places = np.vstack([RANDOM, RANDOM[:5]])
    exact = analysed(places, name)
    monkeypatch.setattr(choice, "LARGEST_DENSE", 10)
    assert 0 < np.linalg.norm(analysed(places, name) - exact) < tolerance * np.linalg.norm(exact)


@pytest.mark.parametrize(
    "keys", [{"error_neighbours": 8}, {"error_kind": "grf", "error_order": 1.5}]
)
def test_the_order_of_the_rows_changes_no_bit(keys):
    rows = np.random.default_rng(0).permutation(600)
    shuffled = analysed(TRACKS[::2], "letkf", rows, **keys)
    np.testing.assert_array_equal(shuffled, analysed(TRACKS[::2], "letkf", **keys))
