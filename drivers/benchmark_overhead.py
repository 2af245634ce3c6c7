"""The bootstrap filter on a three-variable NumPy model, against a plain NumPy loop.

Both take one model step in each cycle, add noise, weigh by three observations and resample
systematically. hpcpf's time includes its set-up, and a twin's truth or the reading of a file. The
two sides take turns in one process, after a first run that loads the compiled kernels.

Run it on an idle machine: python drivers/benchmark_overhead.py
"""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import common
import numpy as np

import hpcpf
from hpcpf.kernels.arrays import Array

DT, NOISE, ERROR = 0.01, 2.0, 1.0


class Lorenz63:
    """Euler's method, which is the cheapest step, and so shows the overhead most."""

    grid = hpcpf.Grid(3)
    dt = DT

    def initial_state(self, rng: np.random.Generator) -> Array:
        return np.array([1.5, -1.5, 25.0])

    def step(self, states: Array, time: float) -> Array:
        x, y, z = states.T
        return states + DT * np.column_stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


def plain_loop(particles: int, observed: Array) -> Array:
    model, rng = Lorenz63(), np.random.default_rng(1)
    states = model.initial_state(rng) + rng.standard_normal((particles, 3))
    for values in observed:
        states = model.step(states, 0.0) + NOISE * DT**0.5 * rng.standard_normal(states.shape)
        log_weights = -0.5 * (((values - states) / ERROR) ** 2).sum(axis=1)
        weights = np.exp(log_weights - log_weights.max())
        edges = np.cumsum(weights / weights.sum())
        teeth = (rng.random() + np.arange(particles)) / particles
        states = states[np.minimum(np.searchsorted(edges, teeth), particles - 1)]
    return states


def experiment(particles: int, cycles: int, file: Path | None) -> dict[str, Any]:
    source = {"file": file} if file else {"every": 1, "stride": 1}
    return {
        "model": {"name": Lorenz63},
        "model_error": {"kind": "white", "std": NOISE},
        "observations": {"error_std": ERROR, **source},
        "ensemble": {"size": particles, "initial_spread": 1.0},
        "filter": {"name": "bootstrap"},
        "run": {"cycles": cycles},
        "output": {"scores": "none", "fields_every": 0},
    }


def by_assimilator(tables: dict[str, Any]) -> None:
    with hpcpf.Assimilator(tables) as job:
        for _ in job:
            pass


def write_observations(cycles: int, file: Path) -> Array:
    model, rng = Lorenz63(), np.random.default_rng(0)
    truth, observed = model.initial_state(rng)[None], np.empty((cycles, 3))
    for values in observed:
        truth = model.step(truth, 0.0) + NOISE * DT**0.5 * rng.standard_normal(3)
        values[:] = truth[0] + ERROR * rng.standard_normal(3)
    rows = [f"{(k + 1) * DT},{x},{value}\n" for (k, x), value in np.ndenumerate(observed)]
    file.write_text("time,x,value\n" + "".join(rows))
    return observed


def seconds(action: Callable[[], object]) -> float:
    start = time.process_time()
    action()
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few cycles, to try the script")
    quick, rows = parser.parse_args().quick, []
    for particles, cycles in [(1000, 20)] if quick else [(1000, 2000), (100_000, 100)]:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            observed = write_observations(cycles, folder / "observations.csv")
            plain = partial(plain_loop, particles, observed)
            for source, file in (("twin", None), ("file", folder / "observations.csv")):
                tables = experiment(particles, cycles, file)
                sides: list[Callable[[], object]] = [
                    plain,
                    partial(by_assimilator, tables),
                    partial(hpcpf.run, tables, folder / "run", overwrite=True),
                ]
                table = np.array(
                    [[seconds(side) for side in sides] for _ in range(2 if quick else 8)]
                )[1:]
                ratios = map(statistics.median, (table[:, 1:] / table[:, :1]).T)
                rows.append([particles, cycles, source, 1e6 * table[:, 0].min() / cycles, *ratios])
    header = "Particles", "Cycles", "Observations", "NumPy loop, µs a cycle", "Assimilator", "run"
    common.print_table(header, rows)


if __name__ == "__main__":
    main()
