"""The Nile's yearly flow at Aswan, 1871–1970 (Cobb 1978; public domain), as a random walk."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

import hpcpf

_TEXT = """
    1120 1160 963 1210 1160 1160 813 1230 1370 1140 995 935 1110 994 1020 960 1180 799 958 1140
    1100 1210 1150 1250 1260 1220 1030 1100 774 840 874 694 940 833 701 916 692 1020 1050 969
    831 726 456 824 702 1120 1100 832 764 821 768 845 864 862 698 845 744 796 1040 759 781 865
    845 944 984 897 822 1010 771 676 649 846 812 742 801 1040 860 874 848 890 744 749 838 1050
    918 986 797 923 975 815 1020 906 901 1170 912 746 919 718 714 740
"""
FLOW = np.array(_TEXT.split(), float)
Q, R = math.sqrt(1469.1), math.sqrt(15099)


@dataclass
class Level:
    q: float = Q
    grid = hpcpf.Grid((), variables=("level",))

    def initialise(self, states, at):
        states[:] = at.rng.normal(FLOW[0], R, states.shape)

    def simulate(self, states, at):
        states[:, 0] += at.parameters["q"] * at.rng.standard_normal(len(states))

    def log_transition(self, before, after, at):
        return -0.5 * ((after - before)[:, 0] / self.q) ** 2


@dataclass
class OwnLikelihood(Level):
    def log_likelihood(self, states, points, at):
        return -0.5 * (((points.values - states) / R) ** 2 + math.log(math.tau * R**2))

    def observe(self, states, points, at):
        return at.rng.normal(points.sample(states), R)


class Still:
    """The walk is left to [model_error]."""

    grid, linear = Level.grid, True

    def initial_state(self, rng):
        return FLOW[:1].copy()

    def step(self, states, time):
        return states


def experiment(folder, model=Level, years=99):
    table = pd.DataFrame({"time": np.arange(1872, 1872 + years), "level": FLOW[1 : years + 1]})
    table.to_csv(file := folder / f"nile-{years}.csv", index=False)
    tables = {
        "model": {"name": model},
        "observations": {"file": file} | ({} if model is OwnLikelihood else {"error_std": R}),
        "filter": {"name": "bootstrap"},
        "ensemble": {"size": 4000},
        "run": {"start_time": 1871},
    }
    if model is Still:
        tables["model_error"] = {"kind": "white", "std": Q}
        tables["ensemble"] |= {"initial_spread": R}
    return tables


def kalman(years=99):
    """The log-likelihood, and the smoothed means and spreads from 1871 on, by dense algebra."""
    from scipy.stats import multivariate_normal

    steps, misses = np.arange(years + 1), FLOW[1 : years + 1] - FLOW[0]
    prior = R**2 + Q**2 * np.minimum.outer(steps, steps)
    observed = prior[1:, 1:] + R**2 * np.eye(years)
    gain = prior[:, 1:] @ np.linalg.inv(observed)
    spreads = np.sqrt(np.diag(prior - gain @ prior[1:]))
    return multivariate_normal(cov=observed).logpdf(misses), FLOW[0] + gain @ misses, spreads
