"""Measles in English towns: the model of He, Ionides and King (2010), doi:10.1098/rsif.2009.0151.

Time is in days since 1950, rates are per year, and a step is a week. A town has S susceptible, E
exposed and I infectious people, and C cases since its last report. The data and the parameters
are those authors', by way of github.com/ionides/ibpf_article, under the LICENSE beside them.
"""

import math
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pandas as pd
from scipy.special import ndtr

import hpcpf

PUBLISHED = pd.read_csv(Path(__file__).with_name("parameters.csv"), index_col="town")
CENSUS = pd.read_csv(Path(__file__).with_name("demography.csv")).pivot(index="year", columns="town")
RATES = ("R0", "amplitude", "alpha", "iota", "cohort", "sigma", "gamma", "mu", "sigmaSE", "g")
TERMS = ((7, 100), (115, 199), (252, 300), (308, 356))


@dataclass
class Town:
    """One town. The defaults are London's."""

    town: str = "London"
    R0: float = 56.8
    amplitude: float = 0.554
    alpha: float = 0.976
    iota: float = 2.9
    cohort: float = 0.557
    sigma: float = 28.9
    gamma: float = 30.4
    mu: float = 0.02
    sigmaSE: float = 0.0878
    rho: float = 0.488
    psi: float = 0.116
    S_0: float = 0.0297
    E_0: float = 5.17e-5
    I_0: float = 5.14e-5
    g: float = 0.0

    dt = 7.0
    accumulators = ("C",)

    def __post_init__(self) -> None:
        self.grid = hpcpf.Grid((), variables=("S", "E", "I", "C"))
        self.set_census([self.town])

    def set_census(self, towns: list[str]) -> None:
        self.census = {name: CENSUS[name][towns].to_numpy(float).T for name in ("pop", "births")}
        self.travel = np.zeros((0, 0))

    def at_times(self, name: str, years: Any) -> np.ndarray:
        """The population or the births, with a row for each town."""
        return np.array([np.interp(years, CENSUS.index, own) for own in self.census[name]])

    def parameter(self, name: str, at: Any) -> np.ndarray:
        """It broadcasts to a row for each particle and a column for each town."""
        value = at.parameters[name]
        return np.asarray(value) if np.ndim(value) == 2 else np.reshape(value, (-1, 1))

    def initialise(self, states: np.ndarray, at: Any) -> None:
        people = self.at_times("pop", 1950 + (at.time + 7) / 365.25 - 1 / 52)
        towns = states.reshape(len(states), 4, -1)
        for k, name in enumerate(("S_0", "E_0", "I_0")):
            towns[:, k] = np.rint(people * self.parameter(name, at))

    def simulate(self, states: np.ndarray, at: Any) -> None:
        week = 1 / 52 if at.time < 0 else 7 / 365.25  # the first is a little longer
        count = math.ceil(365 * week)
        years = 1950 + (at.time + 7) / 365.25 - week + np.arange(count) * (week / count)
        towns = states.reshape(len(states), 4, -1)
        rates = np.stack(np.broadcast_arrays(*(self.parameter(name, at) for name in RATES)), -1)
        rates = np.broadcast_to(rates, (len(states), towns.shape[2], len(RATES)))
        people, births = self.at_times("pop", years), self.at_times("births", years - 4)
        spread(towns, rates, self.travel, people, births, 365 * (years % 1), week / count, at.rng)

    def law_of_reports(self, states: np.ndarray, points: Any, at: Any) -> tuple[Any, Any]:
        shape = len(states), self.grid.points
        rho, psi = (
            np.broadcast_to(self.parameter(name, at), shape)[:, points.indices]
            for name in ("rho", "psi")
        )
        mean = rho * (points.sample(states, "C") + 1e-5)
        return mean, np.sqrt(mean * (1 - rho + psi**2 * mean))

    def log_likelihood(self, states: np.ndarray, points: Any, at: Any) -> np.ndarray:
        mean, std = self.law_of_reports(states, points, at)
        below = np.where(points.values > 0, ndtr((points.values - 0.5 - mean) / std), 0.0)
        return np.asarray(np.log(ndtr((points.values + 0.5 - mean) / std) - below + 1e-18))

    def observe(self, states: np.ndarray, points: Any, at: Any) -> np.ndarray:
        return np.asarray(
            np.maximum(np.rint(at.rng.normal(*self.law_of_reports(states, points, at))), 0)
        )


@dataclass
class Towns(Town):
    """All twenty, each alone and with its own published parameters."""

    def __post_init__(self) -> None:
        names = list(PUBLISHED.index)
        self.grid = hpcpf.Grid(20, variables=("S", "E", "I", "C"), coordinates={"town": names})
        self.set_census(names)
        self.published = {f.name: PUBLISHED[f.name].to_numpy()[None] for f in fields(Town)[1:]}

    def parameter(self, name: str, at: Any) -> np.ndarray:
        return np.asarray(self.published[name])


@dataclass
class CoupledTowns(Town):
    """The five largest, between which people travel by a law of gravity, `g` times as much."""

    g: float = 200.0

    def __post_init__(self) -> None:
        places = pd.read_csv(Path(__file__).with_name("places.csv"), index_col="town")
        self.grid = hpcpf.Grid(
            5, variables=("S", "E", "I", "C"), coordinates={"town": list(places.index)}
        )
        self.set_census(list(places.index))
        east, north = np.radians(places[["long", "lat"]].to_numpy()).T
        points = np.column_stack(
            [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
        )
        apart, sizes = (
            ~np.eye(5, dtype=bool),
            (places["mean_pop"] / places["mean_pop"].mean()).to_numpy(),
        )
        distances = np.where(apart, np.arccos((points @ points.T).clip(-1, 1)), np.inf)
        self.travel = distances[apart].mean() * np.outer(sizes, sizes) / distances


@numba.njit
def leave(count: float, rate: float, mu: float, dt: float, rng: Any) -> tuple[int, int]:
    """How many leave a compartment, and how many of those are alive."""
    if count <= 0:
        return 0, 0
    gone = rng.binomial(int(count), -math.expm1(-(rate + mu) * dt))
    return gone, gone - rng.binomial(gone, mu / (rate + mu)) if gone else 0


@numba.njit
def spread(
    towns: Any, rates: Any, travel: Any, people: Any, births: Any, days: Any, dt: float, rng: Any
) -> None:
    shares = np.zeros(len(travel))
    for k, day in enumerate(days):
        in_term = max([first <= day <= last for first, last in TERMS])
        entry = abs(day - 251) < 365 * dt / 2
        for row, town in np.ndindex(rates.shape[:2]):
            r0, amplitude, alpha, iota, cohort, sigma, gamma, mu, noise, g = rates[row, town]
            visitors = 0.0
            for other in range(len(travel) if town == 0 else 0):
                shares[other] = (towns[row, 2, other] / people[other, k]) ** rates[row, other, 2]
            for other in range(len(travel)):
                visitors += g * travel[town, other] * (shares[other] - shares[town])
            s, e, i, c = towns[row, :, town]
            season = 1 + amplitude * 0.2411 / 0.7589 if in_term else 1 - amplitude
            beta = -r0 * season * math.expm1(-(gamma + mu) * dt) / dt
            force = beta * max((i + iota) ** alpha + visitors, 0.0) / people[town, k]
            force *= rng.gamma(dt / noise**2, noise**2) / dt
            from_s, infected = leave(s, force, mu, dt, rng)
            from_e, infectious = leave(e, sigma, mu, dt, rng)
            from_i, recovered = leave(i, gamma, mu, dt, rng)
            born = rng.poisson(births[town, k] * ((1 - cohort) * dt + cohort * entry))
            towns[row, 0, town], towns[row, 1, town] = s + born - from_s, e + infected - from_e
            towns[row, 2, town], towns[row, 3, town] = i + infectious - from_i, c + recovered
