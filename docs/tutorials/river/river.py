from dataclasses import dataclass

import numpy as np

import hpcpf


@dataclass
class River:
    capacity: float = 133.0  # of the soil, in mm
    drying: float = 0.17  # mm a day for each degree
    quick: float = 0.34  # the share of a quick store that leaves it each day
    slow: float = 0.014
    noise: float = 0.1
    grid = hpcpf.Grid((), variables=("soil", "hills", "channel", "ground", "flow"))

    def initialise(self, states, at):
        states[:] = at.rng.lognormal(0, 0.3, states.shape) * [80, 0.5, 0.5, 40, 25]

    def simulate(self, states, at):
        soil, hills, channel, ground, flow = states.T
        p, rain = at.parameters, at.forcing["rain"]
        hills *= at.rng.lognormal(0, 3 * p["noise"], len(states))
        ground *= at.rng.lognormal(0, p["noise"] / 2, len(states))
        wet = np.minimum(soil / p["capacity"], 1)
        runoff = rain * wet**3
        soil += rain - runoff - p["drying"] * max(at.forcing["temperature"] + 5, 0) * wet
        hills += runoff / 2
        ground += runoff / 2
        channel += drain(hills, p["quick"])
        millimetres = drain(channel, p["quick"]) + drain(ground, p["slow"])
        flow[:] = millimetres * 2976 / 86.4  # m³/s, from 2,976 km²


def drain(store, share):
    out = share * store
    store -= out
    return out
