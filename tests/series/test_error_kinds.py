"""Each kind of observation error, against SciPy's density and a posterior by quadrature."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hpcpf

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")
PRIOR, ERROR = stats.gamma(6, scale=1), 1.5


def lognormal(m, variance):
    square = np.log1p(variance / m**2)
    return stats.lognorm(np.sqrt(square), scale=m * np.exp(-square / 2))


#: the keys, and the law of an observation with the mean m
KINDS = {
    "gaussian": ({"error_std": ERROR}, lambda m: stats.norm(m, ERROR)),
    "laplace": ({"error_std": ERROR}, lambda m: stats.laplace(m, ERROR / math.sqrt(2))),
    "student": (
        {"error_std": ERROR, "degrees_of_freedom": 4},
        lambda m: stats.t(4, m, ERROR / math.sqrt(2)),
    ),
    "lognormal": (
        {"error_std": 0.5, "relative_error": 0.3},
        lambda m: lognormal(m, 0.25 + (0.3 * m) ** 2),
    ),
    "gamma": ({"relative_error": 0.5}, lambda m: stats.gamma(4, scale=m / 4)),
    "poisson": ({}, stats.poisson),
    "negative-binomial": ({"dispersion": 5}, lambda m: stats.nbinom(5, 5 / (5 + m))),
}
#: the value, and the detection limit
SEEN = [(9, None), (2, 3)]


class Places:
    grid = hpcpf.Grid(2)

    def initialise(self, states, at):
        states[:] = at.rng.gamma(6, 1, states.shape)

    def simulate(self, states, at):
        pass


class Normal(Places):
    def initialise(self, states, at):
        states[:] = at.rng.normal(7, 1.5, states.shape)


def likelihood(kind, m, value, limit):
    law = KINDS[kind][1](m)
    if limit is not None and value <= limit:
        return law.cdf(limit)
    return law.pmf(value) if hasattr(law, "pmf") else law.pdf(value)


def analysed(folder, observations, rows, options, size, model=Places):
    """The states before and after, their weights and the evidence."""
    pd.DataFrame(rows, columns=["time", "x", "value"]).to_csv(folder / "y.csv", index=False)
    tables = {
        "model": {"name": model},
        "observations": {"file": folder / "y.csv", **observations},
        "filter": options,
        "ensemble": {"size": size},
    }
    with hpcpf.Assimilator(tables) as job:
        before = job.states.copy()
        job.step()
        return before, job.states.copy(), np.exp(job.log_weights), job.log_evidence


def keys(kind, limit=None):
    return {"error_kind": kind, **KINDS[kind][0]} | ({"detection_limit": limit} if limit else {})


def quadrature(kind, value, limit, prior=PRIOR):
    m = np.linspace(0.005, 40, 8000)
    mass = prior.pdf(m) * likelihood(kind, m, value, limit)
    mean = np.average(m, weights=mass)
    return mean, math.sqrt(np.average((m - mean) ** 2, weights=mass))


@pytest.mark.parametrize("kind", KINDS)
def test_the_laws_have_the_stated_mean(kind):
    assert KINDS[kind][1](np.array(4.0)).mean() == pytest.approx(4)


@pytest.mark.parametrize("limit", [None, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_weights_and_evidence_are_scipys(tmp_path, kind, limit):
    rows = [(1, 0, 9), (1, 1, 3), (1, 1, 1 if kind in ("lognormal", "gamma") and not limit else 0)]
    options = {"name": "bootstrap", "resample_below": 0}
    before, _, weights, found = analysed(tmp_path, keys(kind, limit), rows, options, 50)
    expected = math.prod(likelihood(kind, before[:, x], y, limit) for _, x, y in rows)
    np.testing.assert_allclose(weights, expected / expected.sum(), rtol=1e-9)
    assert found == pytest.approx(math.log(expected.mean()))


@pytest.mark.parametrize(("value", "limit"), SEEN)
@pytest.mark.parametrize(
    ("options", "size", "tolerance"),
    [
        ({"name": "bootstrap"}, 20000, 0.04),
        ({"name": "lpf-block", "radius": 0.4}, 2000, 0.12),
        ({"name": "lnetf", "radius": 0.4, "inflation": 1}, 400, 0.25),
        ({"name": "rank-histogram", "radius": 0.4, "inflation": 1}, 1000, 0.15),
    ],
    ids=lambda each: each["name"] if isinstance(each, dict) else "",
)
@pytest.mark.parametrize("kind", KINDS)
def test_the_posterior_is_that_of_quadrature(
    tmp_path, kind, options, size, tolerance, value, limit
):
    _, after, weights, _ = analysed(tmp_path, keys(kind, limit), [(1, 0, value)], options, size)
    mean, spread = quadrature(kind, value, limit)
    found = np.average(after[:, 0], weights=weights)
    assert abs(found - mean) < tolerance * spread
    variance = np.average((after[:, 0] - found) ** 2, weights=weights)
    assert math.sqrt(variance) == pytest.approx(spread, rel=tolerance)


@pytest.mark.parametrize(("value", "limit"), SEEN)
@pytest.mark.parametrize("kind", KINDS)
def test_auto_has_the_posterior_of_a_gaussian_forecast(tmp_path, kind, value, limit):
    rows, options = [(1, 0, value)], {"name": "auto"}
    before, after, _, _ = analysed(tmp_path, keys(kind, limit), rows, options, 200, Normal)
    prior = stats.norm(before[:, 0].mean(), before[:, 0].std())
    mean, spread = quadrature(kind, value, limit, prior)
    assert abs(after[:, 0].mean() - mean) < 0.25 * spread
    assert after[:, 0].std() == pytest.approx(spread, rel=0.25)


@pytest.mark.parametrize("kind", sorted(set(KINDS) - {"gaussian", "laplace"}))
def test_a_kalman_filter_takes_the_variance_and_says_so(tmp_path, kind):
    options = {"name": "etkf", "inflation": 1}
    with pytest.warns(UserWarning, match="only the mean and variance"):
        before, after, _, _ = analysed(tmp_path, keys(kind), [(1, 0, 9)], options, 300)
    prior, noise = before[:, 0].var(ddof=1), KINDS[kind][1](before[:, 0]).var().mean()
    expected = before[:, 0].mean() + prior / (prior + noise) * (9 - before[:, 0].mean())
    assert after[:, 0].mean() == pytest.approx(expected, rel=1e-3)


def test_each_set_has_its_own_kind(tmp_path):
    sets = []
    for kind, row in (("poisson", "1,0,0"), ("gamma", "1,1,2.5")):
        (tmp_path / f"{kind}.csv").write_text(f"time,x,value\n{row}\n")
        sets.append({"file": tmp_path / f"{kind}.csv", **keys(kind)})
    tables = {"model": {"name": Places}, "observations": {"sets": sets}, "ensemble": {"size": 30}}
    with hpcpf.Assimilator(tables, {"filter.name": "bootstrap"}) as job:
        x, y = job.states.T.copy()
        job.step()
        expected = likelihood("poisson", x, 0, None) * likelihood("gamma", y, 2.5, None)
        assert job.log_evidence == pytest.approx(math.log(expected.mean()))


class Five(Places):
    grid = hpcpf.Grid(400)

    def initialise(self, states, at):
        states[:] = 5


@pytest.mark.parametrize("kind", KINDS)
def test_a_twin_draws_from_the_law(kind):
    """The evidence of a known truth is then the law's entropy."""
    observations = keys(kind) | {"every": 1, "stride": 1}
    tables = {"model": {"name": Five}, "observations": observations, "run": {"cycles": 25}}
    with hpcpf.Assimilator(tables, {"filter.name": "bootstrap", "ensemble.size": 2}) as job:
        list(job)
        assert -job.log_evidence / 10_000 == pytest.approx(KINDS[kind][1](5.0).entropy(), abs=0.03)


@pytest.mark.parametrize(
    ("kind", "value", "words"),
    [
        ("poisson", -3, "line 3.*never negative"),
        ("negative-binomial", 2.5, "line 3.*whole numbers"),
        ("lognormal", 0, "line 3.*detection_limit"),
    ],
)
def test_an_impossible_value_is_refused(tmp_path, kind, value, words):
    with pytest.raises(hpcpf.InputError, match=words):
        analysed(tmp_path, keys(kind), [(1, 0, 4), (1, 1, value)], {"name": "bootstrap"}, 5)
