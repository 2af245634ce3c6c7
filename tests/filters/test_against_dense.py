"""Each column filter against its equations, written slowly with dense matrices."""

import numpy as np
import pytest
from scipy import linalg, optimize, stats

from hpcpf.filters.local import serial
from hpcpf.geometry.grid import Grid
from hpcpf.numerics.random import Stream
from hpcpf.numerics.resampling import ancestors_of
from hpcpf.numerics.weights import effective_size, normalise
from hpcpf.observations.likelihood import Laplace
from tests.filters.cases import analyse, distances, gaspari_cohn, plain, smooth_prior
from tests.support import observe, torus

RADIUS, STD = 4.5, 0.9
GRIDS = [torus(30), Grid((11, 18), ("y", "x"), (False, True), ("u", "v"))]
grids = pytest.mark.parametrize("grid", GRIDS, ids=["ring", "channel"])


class Case:
    def __init__(self, grid, count=9, operator="abs", size=17, **errors):
        rng, self.grid = np.random.default_rng(1), grid
        self.positions = (np.add(grid.shape, grid.periodic) - 1) * rng.random(
            (size, len(grid.shape))
        )
        self.y = 2 + rng.standard_normal(size)
        self.observations = observe(grid, self.positions, self.y, STD, operator, **errors)
        self.h = self.observations.observer.predict
        self.x = smooth_prior(grid, count)
        self.rho = np.tile(
            gaspari_cohn(distances(grid, self.positions), RADIUS), (len(grid.variables), 1)
        )

    def analyse(self, name, **options):
        analysis, self.cycle = analyse(plain(name, **options), self.x, self.observations)
        return analysis

    def weights(self):
        return normalise(-0.5 * self.rho @ (((self.y - self.h(self.x)) / STD) ** 2).T)[1]

    def serial_order(self):
        groups = serial.Serial(radius=RADIUS).groups(self.cycle)
        order = np.concatenate([group.colour.observations for group in groups])
        assert sorted(order) == list(range(len(self.y)))
        return order


def etkf_matrix(predicted, y, rho):
    count, spread = len(predicted), predicted - predicted.mean(axis=0)
    inverse = linalg.inv((count - 1) * np.eye(count) + spread * rho / STD**2 @ spread.T)
    shift = inverse @ (spread * rho / STD**2) @ (y - predicted.mean(axis=0))
    return shift[:, None] + linalg.sqrtm((count - 1) * inverse).real


@grids
@pytest.mark.parametrize("count", [2, 3, 9])
def test_letkf(grid, count):
    case = Case(grid, count)
    mean = case.x.mean(axis=0)
    x = mean + 1.1 * (case.x - mean)
    expected = [
        m + (column - m) @ etkf_matrix(case.h(x), case.y, rho)
        for m, column, rho in zip(mean, x.T, case.rho, strict=True)
    ]
    analysis = case.analyse("letkf", radius=RADIUS, inflation=1.1)
    np.testing.assert_allclose(analysis.T, expected, atol=1e-11)


@pytest.mark.parametrize("periodic", [True, False])
def test_transforms_are_interpolated_between_blocks(periodic):
    case = Case(Grid((30,), ("x",), (periodic,), ("u",)), size=40)
    nodes = [*range(0, 30, 4), 30 if periodic else 29]
    matrices = np.array([etkf_matrix(case.h(case.x), case.y, case.rho[n % 30]) for n in nodes])
    mean, analysis = case.x.mean(axis=0), case.analyse("letkf", radius=RADIUS, block=4)
    for j in range(30):
        matrix = np.tensordot([np.interp(j, nodes, hat) for hat in np.eye(9)], matrices, 1)
        np.testing.assert_allclose(analysis[:, j], mean[j] + (case.x[:, j] - mean[j]) @ matrix)


@pytest.mark.parametrize(("count", "size"), [(9, 17), (20, 5), (140, 17), (130, 300)])
@pytest.mark.parametrize("name", ["etkf", "letkf", "eakf", "enkf"])
def test_kalman_filters_have_the_kalman_moments(name, count, size):
    case = Case(torus(30), count, "identity", size)
    options = {"etkf": {"rotate": True}, "enkf": {}}.get(name, {"radius": np.inf})
    analysis = case.analyse(name, **options)
    h, p, mean = case.h(np.eye(30)).T, np.cov(case.x.T), case.x.mean(axis=0)
    gain = p @ h.T @ linalg.inv(h @ p @ h.T + STD**2 * np.eye(size))
    np.testing.assert_allclose(analysis.mean(axis=0), mean + gain @ (case.y - h @ mean))
    if name == "enkf":
        noise = Stream(1, "perturbed observations").normal(1, range(size), count).T
        departures = case.y + STD * (noise - noise.mean(axis=0)) - case.h(case.x)
        np.testing.assert_allclose(analysis, case.x + departures @ gain.T, atol=1e-10)
    else:
        np.testing.assert_allclose(np.cov(analysis.T), p - gain @ h @ p, atol=1e-10)


def test_the_local_enkf_has_the_letkfs_mean_and_variance():
    case = Case(torus(30), 3000, "identity")
    stochastic, exact = (case.analyse(name, radius=RADIUS) for name in ("enkf", "letkf"))
    np.testing.assert_allclose(stochastic.mean(axis=0), exact.mean(axis=0))
    np.testing.assert_allclose(stochastic.var(axis=0), exact.var(axis=0), rtol=0.1)


@grids
def test_eakf(grid):
    case = Case(grid)
    analysis, x = case.analyse("eakf", radius=RADIUS), case.x.copy()
    for j in case.serial_order():
        z = case.h(x)[:, j]
        variance = 1 / (1 / z.var(ddof=1) + 1 / STD**2)
        mean = variance * (z.mean() / z.var(ddof=1) + case.y[j] / STD**2)
        change = mean + np.sqrt(variance / z.var(ddof=1)) * (z - z.mean()) - z
        slope = (z - z.mean()) @ x / (len(x) * z.var())
        x += np.outer(change, case.rho[:, j] * slope)
    np.testing.assert_allclose(analysis, x, atol=1e-11)


def comb(weights, offset):
    teeth = (np.arange(len(weights)) + offset) / len(weights)
    hits = np.searchsorted(np.cumsum(weights) / weights.sum(), teeth)
    return ancestors_of(np.bincount(hits, minlength=len(weights)))


@grids
@pytest.mark.parametrize("as_printed", [False, True])
@pytest.mark.parametrize("name", ["lpf-poterjoy", "lpf-shen"])
def test_sampling_and_merging(grid, name, as_printed):
    case, alpha, shen = Case(grid), 0.98, name == "lpf-shen"
    analysis = case.analyse(name, radius=RADIUS, alpha=alpha, as_printed=as_printed)
    x, vector, count = case.x.copy(), np.ones_like(case.x), len(case.x)
    original = np.exp(-0.5 * ((case.y - case.h(case.x)) / STD) ** 2)
    for j in case.serial_order():
        scalar = (np.exp(-0.5 * ((case.y[j] - case.h(x)[:, j]) / STD) ** 2) - 1) * alpha + 1
        chosen = comb(scalar, Stream(1, "merging").uniform(1, range(j, j + 1), 1)[0, 0])
        for k in np.flatnonzero(case.rho[:, j]):
            taper = case.rho[k, j] * (1 if shen else alpha)
            vector[:, k] *= original[:, j] ** taper if shen else (original[:, j] - 1) * taper + 1
            w = vector[:, k]
            if shen:
                w = (w / (1 if as_printed else w.max()) - 1) * alpha + 1
            c = count * (1 - taper) / (taper * (w if shen and as_printed else scalar).sum())
            mean = np.average(case.x[:, k], weights=w)
            variance = np.cov(case.x[:, k], aweights=w, ddof=0)
            variance *= 1 if as_printed else min(2, 1 / (1 - (w @ w) / w.sum() ** 2))
            merged = x[chosen, k] - mean + c * (x[:, k] - mean)
            merged -= 0 if as_printed else merged.mean()
            x[:, k] = mean + merged * np.sqrt(variance * (count - 1) / (merged**2).sum())
    if not as_printed:
        margin = case.x.std(axis=0)
        x = np.clip(x, case.x.min(axis=0) - margin, case.x.max(axis=0) + margin)
    np.testing.assert_allclose(analysis, x, atol=1e-8)


@grids
def test_lnetf(grid):
    case = Case(grid)
    analysis = case.analyse("lnetf", radius=RADIUS)
    for new, old, w in zip(analysis.T, case.x.T, case.weights(), strict=True):
        values, vectors = linalg.eigh(np.diag(w) - np.outer(w, w))
        root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        np.testing.assert_allclose(new, old @ w + 3 * (old - old @ w) @ root, atol=1e-6)
    assert case.cycle.scores["ess"] == pytest.approx(effective_size(case.weights()).mean())
    ess = case.cycle.domain.collect(case.cycle.maps["local_ess"])
    np.testing.assert_allclose(ess, effective_size(case.weights()))


def test_the_netf_has_the_weighted_moments_with_laplace_errors():
    case = Case(torus(30), size=4, errors=Laplace)
    analysis = case.analyse("netf", rotate=True)
    w = stats.laplace.pdf(case.y, case.h(case.x), STD / np.sqrt(2)).prod(axis=1)
    np.testing.assert_allclose(analysis.mean(axis=0), np.average(case.x, 0, w))
    expected = np.cov(case.x.T, aweights=w, ddof=0)
    np.testing.assert_allclose(np.cov(analysis.T, ddof=0), expected, atol=1e-11)
    assert not np.allclose(analysis, case.analyse("netf"))


def transported(points, weights):
    count = len(points)
    cost = ((points[:, None] - points) ** 2).sum(axis=2)
    sums = np.vstack([np.kron(np.eye(count), np.ones(count)), np.tile(np.eye(count), count)])
    plan = optimize.linprog(cost.ravel(), A_eq=sums, b_eq=[*count * weights, *np.ones(count)]).x
    return plan.reshape(count, count).T @ points


def test_etpf_against_a_linear_programme():
    case = Case(torus(30), size=3)
    case.rho[:] = 1
    expected = transported(case.x, case.weights()[0])
    np.testing.assert_allclose(case.analyse("etpf"), expected, atol=1e-7)
    sharp, blurred = (case.analyse("etpf", sinkhorn=size) for size in (0.002, 0.3))
    assert abs(sharp - expected).max() < 0.05 < abs(blurred - expected).max()
    np.testing.assert_allclose(blurred.mean(axis=0), expected.mean(axis=0), atol=1e-7)


@grids
def test_letpf_against_a_linear_programme(grid):
    case = Case(grid)
    analysis = case.analyse("letpf", radius=RADIUS)
    for point in range(0, grid.points, 7):
        expected = transported(case.x[:, point :: grid.points], case.weights()[point])
        np.testing.assert_allclose(analysis[:, point :: grid.points], expected, atol=1e-6)


def test_anamorphosis_keeps_each_particles_quantile():
    case = Case(torus(30))
    analysis = case.analyse("lpf-anamorphosis", radius=RADIUS, bandwidth=0.7)
    for new, old, w in zip(analysis.T, case.x.T, case.weights(), strict=True):
        before = stats.t.cdf(old[:, None], 2, old, 0.7 * old.std()).mean(axis=1)
        after = stats.t.cdf(new[:, None], 2, old, 0.7 * np.cov(old, aweights=w, ddof=0) ** 0.5) @ w
        np.testing.assert_allclose(after, before, atol=1e-9)


def test_block_resampling_and_its_smoothing():
    case = Case(torus(30), size=40)
    centres = np.array([*np.arange(1.5, 28, 4), 28.5])[:, None]
    gaps = abs(centres - case.positions.T)
    case.rho = gaspari_cohn(np.minimum(gaps, 30 - gaps), RADIUS)
    offset = Stream(1, "local resampling").generator(1).random()
    copies = np.array([case.x[comb(w, offset)] for w in case.weights()])
    near = gaspari_cohn(distances(case.grid, centres), 5)
    shares = 0.3 * np.eye(8)[np.arange(30) // 4] + 0.7 * near / near.sum(axis=1, keepdims=True)
    analysis = case.analyse("lpf-block", radius=RADIUS, block=4, smoothing=0.7, smoothing_radius=5)
    np.testing.assert_allclose(analysis, np.einsum("js,sij->ij", shares, copies))


def test_penny_averages_with_the_neighbours_ancestors():
    case = Case(torus(30), size=40)
    offset, ancestors = Stream(1, "local resampling").generator(1).random(), []
    for w in case.weights():
        order = np.argsort(-w)
        ancestors.append(order[comb(w[order], offset)][np.argsort(order)])
    analysis = case.analyse("lpf-penny", radius=RADIUS)
    for j in range(30):
        near = np.mean([case.x[ancestors[k % 30], j] for k in (j - 1, j, j + 1)], axis=0)
        np.testing.assert_allclose(analysis[:, j], (case.x[ancestors[j], j] + near) / 2)


def test_the_lapfs_noise_follows_the_innovations():
    case = Case(torus(30), 400, "identity", size=60)
    still = case.analyse("lapf", radius=RADIUS, least_noise=0, most_noise=0)
    noisy = case.analyse("lapf", radius=RADIUS, least_noise=0.1, most_noise=0.9, adaptation=0.5)
    z = case.h(case.x) / STD
    excess = case.rho @ ((case.y / STD - z.mean(axis=0)) ** 2 - 1)
    rho = 0.5 + 0.5 * excess / (case.rho @ z.var(axis=0, ddof=1))
    np.testing.assert_allclose(case.cycle.carried["rho"], rho)
    assert rho.min() < 1 < rho.max()
    ratio = (noisy - still).std(axis=0) / case.x.std(axis=0)
    np.testing.assert_allclose(ratio, np.interp(rho, [1, 2], [0.1, 0.9]), rtol=0.15)
