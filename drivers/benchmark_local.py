"""The cost of local analyses. Run it on an idle machine: python drivers/benchmark_local.py

costs: one analysis at 256², with 32 members and 16,384 observations. It is set against a loop of
numpy.linalg.eigh, one 32×32 matrix for each grid point, and against the 50-step forecast before it.

members: one analysis at 64² with 32 and with 320 members, and the forecast of those.

lpf: the analysis of the preset vorticity-lpf, in turn with a release's. It needs a git clone.
"""

import argparse
import json
import os
import subprocess
import tempfile
import time
from contextlib import nullcontext
from pathlib import Path

import common
import numpy as np

from hpcpf.filters.registry import FILTERS

SECTIONS = "costs", "members", "lpf"
RELEASE = "b70b07e"


def time_eigh(calls: int) -> float:
    draws = np.random.default_rng(0).standard_normal((256, 32, 80))
    matrices = draws @ draws.transpose(0, 2, 1)
    started = time.perf_counter()
    for call in range(calls):
        np.linalg.eigh(matrices[call % 256])
    return time.perf_counter() - started


def costs(quick: bool) -> None:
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


def members(quick: bool, names: list[str]) -> None:
    """Every site sees about 70 observations."""
    sizes, rows = (4, 40) if quick else (32, 320), []
    for name in names:
        settings = {"filter.name": name, "model.size": 12 if quick else 64, "run.cycles": 1}
        settings |= {} if name == "auto" else {"filter.radius": 10}
        tiny = {"model.size": 12, "observations.every": 2, "ensemble.size": 40}
        for first in () if quick else (tiny, {"observations.every": 2}):  # compiles
            common.run_here("vorticity-ewpf", settings | first)
        few, many = (
            common.run_here("vorticity-ewpf", settings | {"ensemble.size": size})["timers"]
            for size in sizes
        )
        times = few["analysis"], many["analysis"]
        rows.append([name, *times, times[1] / times[0], times[1] / many["forecast"]])
    header = [f"seconds for {size}" for size in sizes]
    common.print_table(["filter", *header, "ratio", f"over the forecast of {sizes[1]}"], rows)


def lpf_seconds(tree: Path, *settings: str) -> float:
    """The time of all analyses in a run of the preset by the package in `tree`."""
    with tempfile.TemporaryDirectory() as folder:
        words = [*common.command(1), "run", "vorticity-lpf", "-o", folder]
        words += [part for setting in settings for part in ("--set", setting)]
        variables = os.environ | {"PYTHONPATH": str(tree)}
        subprocess.run(words, cwd=tree, env=variables, check=True, capture_output=True)
        return float(json.loads(Path(folder, "summary.json").read_text())["timers"]["analysis"])


def lpf(quick: bool, cycles: int) -> None:
    """The quick mode times this tree against itself."""
    with nullcontext(common.ROOT) if quick else common.release(RELEASE) as release:
        trees, tiny = (release, common.ROOT), ("model.size=32", "observations.every=2")
        old, new = (lpf_seconds(tree, *tiny, "run.cycles=1") for tree in trees)  # compiles
        if not quick:
            old, new = (lpf_seconds(tree, f"run.cycles={cycles}") for tree in trees)
    header = ["analysis, seconds", RELEASE, "this tree", "times as fast"]
    common.print_table(header, [["vorticity-lpf", old, new, old / new]])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", default=["costs"], help=f"of {', '.join(SECTIONS)}")
    parser.add_argument(
        "--filters", nargs="+", choices=FILTERS, default=["letkf", "auto"], help="for members"
    )
    parser.add_argument("--cycles", type=int, default=23, help="for lpf")
    parser.add_argument("--quick", action="store_true", help="a tiny size, to try the script")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section {min(unknown)}. Choose from {', '.join(SECTIONS)}")
    if "costs" in arguments.sections:
        costs(arguments.quick)
    if "members" in arguments.sections:
        members(arguments.quick, arguments.filters)
    if "lpf" in arguments.sections:
        lpf(arguments.quick, arguments.cycles)


if __name__ == "__main__":
    main()
