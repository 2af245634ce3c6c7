"""An epidemic in whole people, with an accumulator, a parameter and forcing."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

import hpcpf


@dataclass
class Outbreak:
    beta: float = 0.5
    grid = hpcpf.Grid(3, variables=("S", "I", "H"), coordinates={"town": ["Ash", "Elm", "Oak"]})
    accumulators = ("H",)

    def initialise(self, states, at):
        states[:, :3], states[:, 3:6] = 5000, at.rng.poisson(30, (len(states), 3))

    def simulate(self, states, at):
        s, i, h = states[:, :3], states[:, 3:6], states[:, 6:]
        rate = np.reshape(at.parameters["beta"] * at.forcing.get("contacts", 1), (-1, 1))
        ill = at.rng.binomial(s.clip(0).astype(int), -np.expm1(-abs(rate * i) / 5000))
        well = at.rng.binomial(i.clip(0).astype(int), 0.3)
        s -= ill
        i += ill - well
        h += well

    def log_likelihood(self, states, points, at):
        return stats.poisson.logpmf(points.values, 0.5 * abs(points.sample(states, "H")) + 0.1)

    def observe(self, states, points, at):
        return at.rng.poisson(0.5 * abs(points.sample(states, "H")) + 0.1)


def experiment(folder):
    """It returns the file."""
    (folder / "reports.csv").write_text(
        "time,Ash,Elm,Oak\n2,10,8,12\n4,13,,15\n6,20,17,22\n8,27,25,30\n10,39,33,41\n"
    )
    (folder / "contacts.csv").write_text("time,contacts\n0,1\n5,0.9\n10,0.9\n")
    (file := folder / "outbreak.toml").write_text(
        f'model.name = "{__file__}:Outbreak"\nfilter.name = "bootstrap"\n'
        "ensemble = { size = 300, block = 50 }\n"
        'observations = { file = "reports.csv", variable = "cases" }\n'
        '[forcing]\nfile = "contacts.csv"\n'
        "perturb.contacts = { relative_std = 0.1, time_scale = 3 }\n"
    )
    return file
