"""The cost of one local analysis at 256², with 32 members and 16,384 observations.

It is set against a loop of numpy.linalg.eigh, one 32×32 matrix for each grid point, and against the
50-step forecast before it. Run it on an idle machine: python drivers/benchmark_local.py
"""

import argparse
import time

import common
import numpy as np

from hpcpf.filters.registry import FILTERS


def time_eigh(calls: int) -> float:
    draws = np.random.default_rng(0).standard_normal((256, 32, 80))
    matrices = draws @ draws.transpose(0, 2, 1)
    started = time.perf_counter()
    for call in range(calls):
        np.linalg.eigh(matrices[call % 256])
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny size, to try the script")
    quick = parser.parse_args().quick
    size, cycles = (12, 1) if quick else (256, 3)

    def phases(name: str, every: int, ranks: int = 1, edge: int = size, **options: float) -> dict:
        """Seconds in a cycle, with the neighbour search shared among the cycles."""
        settings: dict[str, object] = {f"filter.{key}": value for key, value in options.items()}
        settings |= {"filter.name": name, "observations.every": every, "output.fields_every": 0}
        if not quick:  # compiles
            common.run_here("vorticity-ewpf", settings | {"model.size": 32, "run.cycles": 1})
        settings |= {"model.size": edge, "run.cycles": cycles}
        timers = common.run("vorticity-ewpf", settings, ranks)["timers"]
        return {phase: seconds / cycles for phase, seconds in timers.items()}

    def letkf(ranks: int = 1, edge: int = size, block: int = 1) -> float:
        spent = phases("letkf", 1, ranks, edge, radius=10, block=block)
        return float(spent["analysis"] + spent["communication"] + spent["waiting"])

    eigh = time_eigh(size**2)
    one, blocked, two, large = letkf(), letkf(block=4), letkf(ranks=2), letkf(edge=2 * size)
    eigh = (eigh + time_eigh(size**2)) / 2
    rows = [
        ["the eigh loop", eigh, ""],
        ["LETKF, block 1", one, f"{one / eigh:.3f} of the eigh loop"],
        ["LETKF, block 4", blocked, f"{blocked / eigh:.3f} of the eigh loop"],
        ["LETKF, block 1, 2 ranks", two, f"{one / two:.2f} times as fast as one"],
        ["LETKF, block 1, 4 times the grid", large, f"{large / one:.2f} times the time"],
    ]
    local = [name for name, cls in FILTERS.items() if {"radius", "min_ess"} <= set(dir(cls))]
    for name in local[: 1 if quick else None]:
        spent = phases(name, 50)
        share = spent["analysis"] / spent["forecast"]
        rows.append([f"{name} at its defaults", spent["analysis"], f"{share:.2f} of the forecast"])
    common.print_table(["analysis", "seconds", "ratio"], rows)


if __name__ == "__main__":
    main()
