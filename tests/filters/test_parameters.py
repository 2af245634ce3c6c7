"""Parameters that are estimated with the state."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hpcpf.errors import InputError
from hpcpf.filters.local.parameters import update_by_regions
from hpcpf.models.parameters import Parameter, Parameters
from tests.support import contents, cycle_for, ensemble_of, observe, run, torus

FORCING = ("parameters.forcing.mean=6", "parameters.forcing.std=2", "ensemble.initial_spread=1")
LINEAR = """
from dataclasses import dataclass
import hpcpf, numpy as np

@dataclass
class Source:
    source: float = 1.0
    gain: float = 0.25
    size: int = 4
    dt = 1.0
    grid = property(lambda self: hpcpf.Grid(self.size, periodic=True))
    def initial_state(self, rng):
        return np.zeros(self.size)
    def step(self, states, time):
        return states + self.gain * self.source
"""


def lorenz(folder, *settings, **more):
    return run(folder, *FORCING, "run.burn_in=0", *settings, preset="lorenz96-letkf", **more)


def linear(home, *settings):
    """A constant source, known as 0 ± 1, fills a state that is known as 0 ± 1."""
    (home / "source.py").write_text(LINEAR)
    (home / "e.toml").write_text(
        '[model]\nname = "source.py:Source"\n[parameters.source]\nmean = 0\nstd = 1\n'
        '[model_error]\nkind = "white"\nstd = 1e-9\n[ensemble]\ninitial_spread = 1\n'
        "[observations]\nevery = 1\nerror_std = 1\n[output]\nobservations = true\n"
    )
    return run(home / "run", *settings, preset=str(home / "e.toml"))["parameters"]["source"]


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize(
    "method",
    [
        ("filter.name=etkf", "filter.inflation=1.02", "ensemble.size=30"),
        ("ensemble.size=12", "filter.radius=12"),
    ],
    ids=["global", "local"],
)
def test_lorenz96_finds_its_forcing(tmp_path, method, seed):
    found = lorenz(tmp_path, *method, "run.cycles=500", f"seed={seed}")["parameters"]["forcing"]
    assert abs(found["mean"] - 8) < min(0.1, 3 * found["spread"])
    history = xr.load_dataset(tmp_path / "diagnostics.nc")
    assert history.parameter_forcing_mean[-1] == found["mean"]
    assert (history.parameter_forcing_truth == 8).all()


@pytest.mark.parametrize("cycles", [1, 4])
@pytest.mark.parametrize(
    "method",
    [
        ["filter.name=etkf", "filter.inflation=1"],
        ["filter.name=letkf", "filter.inflation=1", "filter.radius=1"],
        ["filter.name=eakf", "filter.inflation=1", "filter.radius=1"],
        ["filter.name=bootstrap", "ensemble.size=3000"],
    ],
)
def test_the_exact_posterior_of_a_linear_model(tmp_path, method, cycles):
    """A local filter's state ignores what the source learns elsewhere, which tells in time."""
    local = "filter.radius=1" in method
    found = linear(tmp_path, "ensemble.size=400", f"run.cycles={cycles}", *method)
    table = pd.read_csv(tmp_path / "run/observations.csv")
    design = np.column_stack([0.25 * table.time, np.eye(4)[table.x.astype(int)]])
    covariance = np.linalg.inv(np.eye(5) + design.T @ design)
    mean, spread = (covariance @ design.T @ table.value)[0], covariance[0, 0] ** 0.5
    assert abs(found["mean"] - mean) < (0.35 if local and cycles > 1 else 0.2) * spread
    assert found["spread"] == pytest.approx(spread, rel=0.15)


@pytest.mark.parametrize("method", ["letkf", "etkf"])
def test_a_parameter_that_does_nothing_stays_unknown(tmp_path, method):
    size = 16 if method == "letkf" else 200
    settings = "model.gain=0", "model.size=40", f"ensemble.size={size}", "run.cycles=30"
    found = linear(tmp_path, f"filter.name={method}", *settings)
    assert (abs(found["mean"]) < 1, 0.7 < found["spread"] < 1.01) == (True, True)


def test_one_region_gives_the_kalman_update_of_two_parameters():
    rng, count = np.random.default_rng(0), 3000
    prior = rng.normal(size=(count, 2))
    states = prior @ rng.normal(size=(2, 6)) + 0.5 * rng.normal(size=(count, 6))
    values, ensemble = states[0], ensemble_of(states)
    cycle = cycle_for(ensemble, observe(torus(6), np.arange(6), values, 1.0))
    found = update_by_regions(prior, cycle.observations.departures(states), np.inf, ensemble, cycle)
    joint = np.cov(np.hstack([prior, states]).T)
    gain = joint[:2, 2:] @ np.linalg.inv(joint[2:, 2:] + np.eye(6))
    mean = prior.mean(axis=0) + gain @ (values - states.mean(axis=0))
    np.testing.assert_allclose(found.mean(axis=0), mean, atol=2e-3)
    np.testing.assert_allclose(np.cov(found.T), joint[:2, :2] - gain @ joint[2:, :2], atol=2e-3)


@pytest.mark.parametrize(("transform", "high"), [("none", np.inf), ("log", np.inf), ("logit", 1.0)])
def test_first_values_have_the_moments_asked_for(transform, high):
    parameter = Parameter(0.3, 0.08, minimum=0.0, maximum=high, transform=transform)
    values = Parameters({"p": parameter}).draw(1, 2000)
    assert (values.mean(), values.std()) == pytest.approx((0.3, 0.08), rel=5e-3)


def test_a_logarithm_is_reflected_in_its_maximum():
    values = Parameters({"p": Parameter(6, 2, 0.0, 7.0, "log")}).draw(1, 200)
    assert 2 < values.min() < values.max() < 7


@pytest.mark.parametrize("transform", ["none", "logit"])
def test_bounds_hold_against_the_observations(tmp_path, transform):
    keys = "minimum=-0.9", "maximum=0.5", "std=0.3", f"transform={transform}"
    linear(tmp_path, "filter.name=etkf", "run.cycles=30", *(f"parameters.source.{k}" for k in keys))
    values = xr.load_dataset(tmp_path / "run/ensemble.nc").parameter_source
    assert 0.3 < values.min() < values.max() < 0.5


def test_the_spread_is_kept_alive(tmp_path):
    settings = "filter.name=etkf", "run.cycles=60", "parameters.source.min_spread=0.3"
    assert linear(tmp_path, *settings)["spread"] == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["parameters.forcng={mean=1,std=1}"], "'forcing'"),
        (["parameters.size={mean=40,std=1}"], "type float"),
        (["parameters.dt={mean=0.05,std=0.001}"], "time step"),
        (["parameters.forcing.maximum=5"], "between the bounds"),
        (["filter.name=varps"], "one model for all particles"),
    ],
)
def test_refusals(tmp_path, settings, words):
    with pytest.raises(InputError, match=words):
        lorenz(tmp_path, *settings)


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["letkf", "etkf", "bootstrap"])
def test_the_same_bits_on_any_ranks_and_after_a_resume(groups, folder, method):
    settings = f"filter.name={method}", "ensemble.size=9"
    for comm in groups(1):
        lorenz(folder / "whole", *settings, "run.cycles=6", comm=comm)
    for cycles, ranks in ((2, 2), (4, 5), (6, 3)):
        for comm in groups(ranks):
            lorenz(folder / "run", *settings, f"run.cycles={cycles}", comm=comm, resume=True)
    for _ in groups(1):
        assert contents(folder / "run") == contents(folder / "whole")
