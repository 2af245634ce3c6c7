"""Simulation-based calibration of pmmh and smc2 (Talts et al. 2018), on a small epidemic.

Each trial draws the parameters from their prior, simulates reports, and fits them. If a method is
right, the true values' ranks among its draws are uniform. One that ignored the reports would pass
that too, so the table also shows how far the posterior is narrower than the prior.
"""

import argparse
import tempfile
import warnings
from dataclasses import dataclass
from typing import Any

import common
import numpy as np
from scipy import special, stats

import hpcpf

PRIORS = {"beta": stats.uniform(0.8, 1.2), "rho": stats.uniform(0.2, 0.7)}
METHODS = {"pmmh": {"fit.chains": 2, "fit.iterations": 500}, "smc2": {"fit.samples": 200}}
PEOPLE, WEEKS = 1000, 12


@dataclass
class Outbreak:
    beta: float = 1.0
    rho: float = 0.5
    grid = hpcpf.Grid((), variables=("S", "I", "H"))

    def initialise(self, states: np.ndarray, at: Any) -> None:
        states[:] = PEOPLE - 10, 10, 0

    def simulate(self, states: np.ndarray, at: Any) -> None:
        s, i, h = states.T
        ill = at.rng.binomial(s.astype(int), -np.expm1(-self.beta * i / PEOPLE))
        h[:] = at.rng.binomial(i.astype(int), 0.6)
        s -= ill
        i += ill - h

    def log_likelihood(self, states: np.ndarray, points: Any, at: Any) -> np.ndarray:
        mean = self.rho * states[:, 2:] + 0.5
        return np.asarray(points.values * np.log(mean) - mean - special.gammaln(points.values + 1))

    def observe(self, states: np.ndarray, points: Any, at: Any) -> np.ndarray:
        return np.asarray(at.rng.poisson(self.rho * states[:, 2:] + 0.5))


def trial(method: str, seed: int) -> list[list[float]]:
    """For each parameter: the truth's rank, and the posterior's spread over the prior's."""
    rng = np.random.default_rng(seed)
    truth = {name: float(prior.rvs(random_state=rng)) for name, prior in PRIORS.items()}
    tables = {
        "seed": seed,
        "model": {"name": Outbreak, **truth},  # which the twin's truth has
        "filter": {"name": "bootstrap"},
        "observations": {"every": 1, "variables": ["H"]},
        "run": {"cycles": WEEKS},
        "fit": {"method": method},
        "parameters": {
            name: {"distribution": "uniform", "minimum": prior.ppf(0), "maximum": prior.ppf(1)}
            for name, prior in PRIORS.items()
        },
    }
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        draws = hpcpf.fit(tables, folder, METHODS[method]).posterior
    return [
        [float((draws[n] < truth[n]).mean()), float(draws[n].std() / PRIORS[n].std())]
        for n in PRIORS
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--quick", action="store_true", help="two trials, to try the script")
    arguments, rows = parser.parse_args(), []
    for method in METHODS:
        found = np.array(
            [trial(method, seed) for seed in range(2 if arguments.quick else arguments.trials)]
        )
        for name, (ranks, widths) in zip(PRIORS, found.transpose(1, 2, 0), strict=True):
            fifths = " ".join(map(str, np.histogram(ranks, 5, (0, 1))[0]))
            held = np.mean(abs(ranks - 0.5) < 0.45)
            rows.append(
                [method, name, fifths, stats.kstest(ranks, "uniform").pvalue, held, widths.mean()]
            )
    header = (
        "ranks, by fifths",
        "p of Kolmogorov's test",
        "in the 90% interval",
        "spread over the prior's",
    )
    common.print_table(["method", "parameter", *header], rows)


if __name__ == "__main__":
    main()
