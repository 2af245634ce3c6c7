"""The two models as a user writes them for hpcpf, in NumPy."""

import math
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import problems
from problems import FIRST_CASES, IMPORTED, PEOPLE, REPORTED

import hpcpf


@dataclass
class Volatility:
    mu: float = problems.MU
    rho: float = problems.RHO
    sigma: float = problems.SIGMA
    grid = hpcpf.Grid((), variables=("x",))

    def initialise(self, states: np.ndarray, at: Any) -> None:
        spread = at.parameters["sigma"] / np.sqrt(1 - at.parameters["rho"] ** 2)
        states[:, 0] = at.rng.normal(at.parameters["mu"], spread, len(states))

    def simulate(self, states: np.ndarray, at: Any) -> None:
        x, p = states[:, 0], at.parameters
        x[:] = p["mu"] + p["rho"] * (x - p["mu"]) + p["sigma"] * at.rng.standard_normal(len(x))

    def log_likelihood(self, states: np.ndarray, points: Any, at: Any) -> np.ndarray:
        return np.asarray(-0.5 * (math.log(math.tau) + states + points.values**2 * np.exp(-states)))


@dataclass
class Epidemic:
    beta: float = problems.BETA
    gamma: float = problems.GAMMA
    grid = hpcpf.Grid((), variables=("S", "I", "C"))
    accumulators = ("C",)

    def initialise(self, states: np.ndarray, at: Any) -> None:
        states[:] = PEOPLE - FIRST_CASES, FIRST_CASES, 0

    def simulate(self, states: np.ndarray, at: Any) -> None:
        s, i, cases = states.T
        chance = -np.expm1(-at.parameters["beta"] * (i + IMPORTED) / PEOPLE)
        infected = at.rng.binomial(s.astype(int), chance)
        recovered = at.rng.binomial(i.astype(int), -math.expm1(-self.gamma))
        s -= infected
        i += infected - recovered
        cases += recovered

    def log_likelihood(self, states: np.ndarray, points: Any, at: Any) -> np.ndarray:
        mean, (count,) = REPORTED * states[:, 2:] + 0.1, points.values
        return np.asarray(count * np.log(mean) - mean - math.lgamma(count + 1))


ESTIMATED = {
    "volatility": {"parameters.mu": {"mean": problems.MU, "std": 0.3}},
    "epidemic": {"parameters.beta": {"mean": problems.BETA, "std": 0.005}},
}


def experiment(model: str, size: int, values: np.ndarray, folder: str) -> dict[str, Any]:
    times = problems.STEPS_PER_CYCLE[model] * np.arange(1, len(values) + 1)
    pd.DataFrame({"time": times, "y": values}).to_csv(Path(folder, "y.csv"), index=False)
    return {
        "model.name": Epidemic if model == "epidemic" else Volatility,
        "filter.name": "bootstrap",
        "ensemble.size": size,
        "observations.file": Path(folder, "y.csv"),
        "output": {"scores": "none", "fields_every": 0},
    }


def run(model: str, size: int, values: np.ndarray, estimate: bool = False) -> float:
    """The log-likelihood, from a whole run with its files."""
    with tempfile.TemporaryDirectory() as folder:
        settings = experiment(model, size, values, folder) | (ESTIMATED[model] if estimate else {})
        return float(hpcpf.run({}, Path(folder, "run"), settings).summary["log_evidence"])


def fit(method: str, size: int, values: np.ndarray, iterations: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        settings = experiment("volatility", size, values, folder)
        settings["fit"] = {"method": method, "iterations": iterations, "chains": 1, "warm_up": 0}
        for name, (low, high) in problems.BOUNDS.items():
            prior = {"distribution": "uniform", "minimum": low, "maximum": high}
            settings[f"parameters.{name}"] = prior | {"start": getattr(Volatility, name)}
        hpcpf.fit({}, Path(folder, "fit"), settings)
