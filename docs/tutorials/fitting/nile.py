from dataclasses import dataclass

import hpcpf


@dataclass
class Walk:
    q: float = 40.0  # the size of a year's change
    grid = hpcpf.Grid((), variables=("level",))

    def initialise(self, states, at):
        states[:, 0] = at.rng.normal(1100, 150, len(states))

    def simulate(self, states, at):
        states[:, 0] += at.parameters["q"] * at.rng.standard_normal(len(states))


@dataclass
class Step(Walk):
    drop: float = 0.0
    year: float = 1900.0

    def simulate(self, states, at):
        year = at.parameters["year"]
        states[:, 0] -= at.parameters["drop"] * (at.time < year) * (year <= at.time + 1)
