"""A program of your own that cycles a filter, and decides where to observe next.

A single buoy may be placed anywhere on the ring of Lorenz-96. Before each analysis the program
looks at the forecast, and sends the buoy to where the particles disagree most. For comparison, a
second filter gets a buoy at a random place. At the end, each makes a free forecast.

mpirun -n 2 python drivers/own_loop/buoy.py
"""

import numpy as np
from mpi4py import MPI

import hpcpf

SIZE, PARTICLES, CYCLES, ERROR = 10, 24, 400, 0.2
WORLD = MPI.COMM_WORLD

EXPERIMENT = {
    "model": {"name": "lorenz96", "size": SIZE},
    "ensemble": {"size": PARTICLES, "initial_spread": 1},
    "filter": {"name": "etkf", "inflation": 1.03},
}


def all_states(job: hpcpf.Assimilator) -> np.ndarray:
    """A large model would add up each rank's moments instead."""
    return np.vstack(WORLD.allgather(job.states))


def track(targeted: bool) -> tuple[float, float]:
    """The mean error of the analyses, and that of a last forecast of ten steps."""
    rng, errors = np.random.default_rng(0), []
    # A free run of one particle on each rank plays the real world.
    world = {"ensemble.size": 1, "filter.name": "none"}
    tables = {key: EXPERIMENT[key] for key in ("model", "ensemble")}
    with (
        hpcpf.Assimilator(tables, world, comm=MPI.COMM_SELF) as nature,
        hpcpf.Assimilator(EXPERIMENT, comm=WORLD) as job,
    ):
        for _ in range(CYCLES):
            nature.forecast(1)
            job.forecast(1)
            place = all_states(job).var(axis=0).argmax() if targeted else rng.integers(SIZE)
            value = nature.states[0, place] + ERROR * rng.standard_normal()
            job.assimilate({"x": [place], "value": [value], "error_std": ERROR})
            errors.append(error(job, nature))
        with job.copy() as outlook:
            outlook.forecast(10)
            nature.forecast(10)
            return float(np.mean(errors[CYCLES // 4 :])), error(outlook, nature)


def error(job: hpcpf.Assimilator, nature: hpcpf.Assimilator) -> float:
    return float(np.sqrt(np.mean((all_states(job).mean(axis=0) - nature.states[0]) ** 2)))


if __name__ == "__main__":
    for name, targeted in (("targeted", True), ("random", False)):
        analyses, forecast = track(targeted)
        if WORLD.rank == 0:
            print(
                f"{name:8} buoy: RMSE {analyses:.3f} in the analyses, {forecast:.3f} ten steps on"
            )
