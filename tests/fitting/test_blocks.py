"""The iterated block filter, against exact likelihoods."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import hpcpf
from tests.fitting import cases
from tests.series import nile

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")


@dataclass
class Rivers:
    """Three like the Nile, which share their steps' size but not their errors."""

    q: float = 40.0
    r: float = 120.0
    grid = hpcpf.Grid(3, variables=("level",), coordinates={"river": ["Ash", "Elm", "Oak"]})

    def initialise(self, states, at):
        states[:] = at.rng.normal(1000, nile.R, states.shape)

    def simulate(self, states, at):
        assert np.shape(at.parameters["q"]) in ((), (len(states),))
        states += np.reshape(at.parameters["q"], (-1, 1)) * at.rng.standard_normal(states.shape)

    def log_likelihood(self, states, points, at):
        r = np.broadcast_to(at.parameters["r"], states.shape)[:, points.indices]
        return -0.5 * ((points.values - points.sample(states)) / r) ** 2 - np.log(
            r * np.sqrt(2 * np.pi)
        )


class RiversByPlace(Rivers):
    def simulate(self, states, at):
        q = at.parameters["q"]
        q = q if np.ndim(q) == 2 else np.reshape(q, (-1, 1))
        states += q * at.rng.standard_normal(states.shape)


def rivers(folder, years=60):
    rng = np.random.default_rng(5)
    values = (
        1000
        + rng.normal(0, 40, (years, 3)).cumsum(axis=0)
        + rng.normal(0, [60, 110, 200], (years, 3))
    )
    table = pd.DataFrame(values, pd.RangeIndex(1, years + 1, name="time"), ["Ash", "Elm", "Oak"])
    table.to_csv(folder / "rivers.csv")
    return np.vstack([np.full(3, 1000), values]), {
        "model": {"name": Rivers},
        "filter": {"name": "lpf-block", "radius": 0.5},
        "observations": {"file": folder / "rivers.csv"},
        "fit": {"method": "if2"},
        "parameters": {
            "q": cases.Q | {"start": 120},
            "r": cases.R | {"per_place": True, "minimum": 20, "maximum": 300},
        },
    }


BY_PLACE = {"model.name": RiversByPlace, "fit.shared_by_place": True}


@pytest.mark.parametrize("more", [{}, BY_PLACE])
def test_the_iterated_block_filter_finds_shared_and_local_parameters(tmp_path, more):
    values, tables = rivers(tmp_path)
    settings = {"fit.chains": 1, "fit.iterations": 30, "ensemble.size": 1000}
    fit = hpcpf.fit(tables, tmp_path / "fit", settings | more)

    def misfit(x):
        return -cases.log_likelihood(x[0], x[1:], 60, values).sum()

    best = fit.summary["parameters"]
    assert fit.summary["swarm_of"] == "blocks"
    assert (
        misfit(np.array([best["q"]["best"], *best["r"]["best"]]))
        < optimize.minimize(misfit, [40, 60, 110, 200]).fun + 0.3
    )
    assert list(fit.posterior["place"]) == ["Ash", "Elm", "Oak"]


def test_a_shared_parameter_climbs_faster_by_place(tmp_path):
    """From 120 towards about 40. A place's copy has a third of the hold on the copies' mean."""
    tables, climbed = rivers(tmp_path)[1], []
    settings = {"fit.chains": 4, "fit.iterations": 1, "fit.cooling": 1, "fit.replicates": 2}
    settings |= {"parameters.q.walk": 0.6, "ensemble.size": 1000}
    settings |= {"parameters.r.walk": 0.01, "parameters.r.start": [60, 110, 200]}
    for k, more in enumerate(({}, BY_PLACE)):
        fit = hpcpf.fit(tables, tmp_path / str(k), settings | more)
        climbed.append(120 - float(fit.posterior["q"].mean()))
    assert 2 < climbed[1] / climbed[0] < 4


@dataclass
class Uneven:
    """The first place says a hundred times as much of the level as each of the others."""

    level: float = 0.0
    gains = np.array([5, 0.5, 0.5, 0.5, 0.5, 0.5])
    grid = hpcpf.Grid(6, variables=("u",), coordinates={"place": list("ABCDEF")})

    def initialise(self, states, at):
        pass

    def simulate(self, states, at):
        level = at.parameters["level"]
        states[:] = self.gains * (level if np.ndim(level) == 2 else np.reshape(level, (-1, 1)))


def test_places_that_say_little_do_not_pull_a_shared_parameter_away(tmp_path):
    levels = np.array([1, 3, 3, 3, 3, 3])
    values = np.random.default_rng(0).normal(Uneven.gains * levels, 1, (20, 6))
    table = pd.DataFrame(values, pd.RangeIndex(1, 21, name="time"), list("ABCDEF"))
    table.to_csv(file := tmp_path / "y.csv")
    tables = {
        "model": {"name": Uneven},
        "filter": {"name": "lpf-block", "radius": 0.5},
        "observations": {"file": file, "error_std": 1},
        "fit": {"method": "if2", "chains": 1, "shared_by_place": True},
        "parameters": {"level": {"distribution": "uniform", "minimum": -3, "maximum": 5}},
    }
    found = hpcpf.fit(tables, tmp_path / "fit", {"ensemble.size": 500}).summary
    information = 20 * (Uneven.gains**2).sum()
    exact = (values * Uneven.gains).sum() / information
    assert found["parameters"]["level"]["best"] == pytest.approx(exact, abs=information**-0.5)
