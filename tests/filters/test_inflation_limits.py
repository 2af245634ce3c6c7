"""An estimated inflation in what is bounded, and in what no observation reads."""

import numpy as np
import pytest

import hpcpf
from hpcpf.errors import InputError
from hpcpf.geometry.grid import Grid
from tests.filters.test_tuning import fields, table_of

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")
GRID = Grid(60, periodic=True, variables=("u", "other"))
METHOD = {"name": "letkf", "radius": 6, "inflation": "auto"}
RAIN = {"variables.other.minimum": 0}


def of(variable, truth, std, rng):
    return table_of(truth, np.arange(60), std, rng) | {"variable": [variable] * 60}


def test_an_unobserved_variable_stays_in_its_range_however_long_the_surprise_lasts():
    """No model damps it, and with few members each analysis moves it by chance."""
    rng, estimates = np.random.default_rng(21), None
    other = 5 + fields(rng, 10, 60, 2)
    for _ in range(30):
        truth, *prior = fields(rng, 11, 60, 2)
        table = of("u", 5 * truth, 1, rng)
        done = hpcpf.analyse(np.hstack([prior, other]), GRID, table, METHOD, estimates=estimates)
        other, estimates = done.states[:, 60:], done.estimates
    assert estimates["inflation"][0] > 1.5
    assert np.sqrt(np.mean((other - 5) ** 2)) < 3
    with pytest.raises(InputError, match="do not fit"):
        hpcpf.analyse(done.states, GRID, table, METHOD, estimates={"ranges": [1, 1, 1]})
    del estimates["ranges"]  # as the releases wrote them
    hpcpf.analyse(done.states, GRID, table, METHOD, estimates=estimates)


def test_a_lost_filter_recovers_an_unobserved_variable_in_one_analysis():
    rng = np.random.default_rng(21)
    truth, wrong, *noise = fields(rng, 32, 60, 3)
    prior = wrong + 0.01 * np.array(noise)
    done = hpcpf.analyse(np.hstack([prior, 2 * prior]), GRID, of("u", truth, 0.1, rng), METHOD)
    errors = done.states.mean(axis=0) - np.append(truth, 2 * truth)
    assert errors[:60].std() < 0.2 * (wrong - truth).std()
    assert errors[60:].std() < 0.7 * (2 * wrong - 2 * truth).std()


def test_inflation_takes_the_driest_member_to_zero_and_no_further():
    """The tracer is orthogonal to the observed variable, so only inflation can change it."""
    rng = np.random.default_rng(21)
    prior = np.outer([1, -1, 1, -1] * 5, np.ones(60))
    tracer = np.outer([0.8, 0.8, 1.2, 1.2] * 5, np.where(np.arange(60) < 30, 1, 50.0))
    table = of("u", 1000 * rng.standard_normal(60), 1, rng)
    free, bounded = (
        hpcpf.analyse(np.hstack([prior, tracer]), GRID, table, METHOD, settings)
        for settings in ({}, RAIN)
    )
    # In the dry half, a quarter of the state, the bound allows a factor of 5, and the range more.
    variances = tracer.var(axis=0, ddof=1)
    allowed = np.sqrt((tracer.mean(axis=0).var() + variances.mean()) / 2 / variances[0])
    difference = free.summary["inflation"] - bounded.summary["inflation"]
    assert difference == pytest.approx((allowed - 5) / 4)
    assert bounded.summary["clipped_values"] == 0


def test_rain_that_cannot_be_inflated_does_not_inflate_the_rest():
    rng = np.random.default_rng(21)
    rain = np.maximum(fields(rng, 20, 60, 2) - 0.5, 0)
    states, table = np.hstack([fields(rng, 20, 60, 2), rain]), of("other", np.full(60, 5), 0.3, rng)
    assert hpcpf.analyse(states, GRID, table, METHOD).summary["inflation"] > 2
    done = hpcpf.analyse(states, GRID, table, METHOD, RAIN)
    assert done.estimates["inflation"][0] == pytest.approx(2 * np.log(1.02))  # as it started
    plain = hpcpf.analyse(states, GRID, table, METHOD | {"inflation": 1}, RAIN)
    np.testing.assert_allclose(done.states[:, 60:], plain.states[:, 60:], atol=1e-9)
    assert done.summary["inflation"] < 1.02
