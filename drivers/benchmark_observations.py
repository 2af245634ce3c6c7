"""Each rank's peak memory with many observations in several files, on one rank and on four.

Four members on a grid of 512 × 512 points keep the analysis cheap. The idle peak is that of the
same job with a thousand observations. It fails unless all outputs have the same bits.
"""

import argparse
import hashlib
import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import common
import numpy as np
from netCDF4 import Dataset

FILES, MEMBERS, FEW, DEPTH = 8, 4, 1000, 100.0
VARIABLES = "temp", "salt", "u", "v"
#: A rank's own peak, which unlike `ru_maxrss` owes nothing to the process that started it.
WATCH = """
import atexit, os, pathlib, runpy
def note():
    peak = pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    pathlib.Path(f"peak.{os.getpid()}").write_text(peak)
atexit.register(note)
runpy.run_module("hpcpf", run_name="__main__")
"""
ANALYSE = """
[prior]
files = "member_*.nc"
variables = {variables}
"""
RUN = """
[model]
name = "vorticity"
size = {edge}
dt = 0.04
[ensemble]
size = {members}
[run]
burn_in = 0
"""
BOTH = """
[observations]
file = "obs_*.nc"
[filter]
name = "{filter}"
radius = 2
"""
#: These tell of the job, and not of its results.
OF_THE_JOB = "ranks", "timers", "wall_seconds", "seconds"


def write_members(folder: Path, axes: dict[str, np.ndarray], variables: tuple[str, ...]) -> None:
    rng = np.random.default_rng(1)
    for member in range(MEMBERS):
        with Dataset(folder / f"member_{member}.nc", "w") as file:
            for name, values in axes.items():
                file.createDimension(name, len(values))
                file.createVariable(name, "f8", name)[:] = values
            if "depth" in axes:
                file["depth"].units = "m"
            for name in variables:
                variable = file.createVariable(name, "f4", tuple(axes))
                variable[:] = rng.normal(0, 1, variable.shape)


def write_observations(
    folder: Path, count: int, axes: dict[str, np.ndarray], variables: tuple[str, ...]
) -> None:
    """Each file covers the whole grid, and has one variable."""
    rng = np.random.default_rng(2)
    for k in range(FILES):
        with Dataset(folder / f"obs_{k}.nc", "w") as file:
            file.createDimension("obs", length := count // FILES)
            columns = {name: rng.uniform(own[0], own[-1], length) for name, own in axes.items()}
            columns[variables[k % len(variables)]] = rng.normal(0, 3, length)
            for name, values in (columns | {"error_std": np.full(length, 3.0)}).items():
                file.createVariable(name, "f8", "obs")[:] = values


def prepare(folder: Path, count: int, arguments: argparse.Namespace) -> None:
    edge, variables = arguments.edge, VARIABLES[: arguments.variables]
    axes = {"depth": np.linspace(0, DEPTH, arguments.levels)} if arguments.levels > 1 else {}
    axes |= {"y": np.arange(float(edge)), "x": np.arange(float(edge))}
    if arguments.command == "run":
        axes, variables = (
            {"time": np.array([0.03, 0.09]), "y": axes["y"], "x": axes["x"]},
            ("vorticity",),
        )
    else:
        write_members(folder, axes, variables)
    write_observations(folder, count, axes, variables)
    text = (RUN if arguments.command == "run" else ANALYSE) + BOTH
    keys = {"variables": json.dumps(variables), "members": MEMBERS, "filter": arguments.filter}
    (folder / "job.toml").write_text(text.format(edge=edge, **keys))


def measure(folder: Path, command: str, ranks: int) -> tuple[float, list[float]]:
    """The seconds, and each rank's peak in MB."""
    words = [*common.command(ranks)[:-2], "-c", WATCH, command, "job.toml", "-o", f"out_{ranks}"]
    started = time.perf_counter()
    done = subprocess.run(
        [*words, "--overwrite"],
        cwd=folder,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    seconds = time.perf_counter() - started
    if done.returncode:
        sys.exit(f"{shlex.join(words)}\n{done.stderr}")
    peaks = []
    for path in sorted(folder.glob("peak.*"), key=lambda path: int(path.suffix[1:])):
        peaks.append(int(path.read_text()) * 1024 / 1e6)
        path.unlink()
    return seconds, peaks


def results(folder: Path) -> dict[str, object]:
    summary = json.loads((folder / "summary.json").read_text())
    found = {name: value for name, value in summary.items() if name not in OF_THE_JOB}
    with (folder / "feedback.csv").open("rb") as table:
        found["feedback.csv"] = hashlib.file_digest(table, "sha256").digest()
    for path in folder.glob("*.nc"):
        with Dataset(path) as file:
            found[path.name] = {name: v[:].tobytes() for name, v in file.variables.items()}
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", nargs="?", default="analyse", choices=["analyse", "run"])
    parser.add_argument("--count", type=int, default=10**7, help="observations in all")
    parser.add_argument("--filter", default="letkf")
    parser.add_argument("--edge", type=int, default=512, help="the grid's points along each axis")
    parser.add_argument("--levels", type=int, default=1, help="for analyse")
    parser.add_argument("--variables", type=int, default=1, help="for analyse: up to 4")
    parser.add_argument("--ranks", type=int, default=4)
    parser.add_argument("--quick", action="store_true", help="a tiny size, to try the script")
    arguments = parser.parse_args()
    if arguments.quick:
        arguments.count, arguments.edge, arguments.ranks = FEW, 16, 2
    with tempfile.TemporaryDirectory(prefix=".hpcpf-", dir=os.curdir) as name:
        folder, idle = Path(name).absolute(), 0.0
        if not arguments.quick:
            prepare(folder, FEW, arguments)
            idle = min(measure(folder, arguments.command, 1)[1][0] for _ in ("compiles", "runs"))
        prepare(folder, arguments.count, arguments)
        measured = {r: measure(folder, arguments.command, r) for r in (1, arguments.ranks)}
        one, several = (results(folder / f"out_{ranks}") for ranks in measured)
    single, rows = measured[1][1][0], []
    for ranks, (seconds, peaks) in measured.items():
        each, most = ", ".join(f"{peak:.0f}" for peak in peaks), max(peaks)
        rows.append([ranks, seconds, each, most / single, (most - idle) / (single - idle)])
    print(f"{arguments.count:,} observations in {FILES} files. The idle peak is {idle:.0f} MB.")
    common.print_table(["ranks", "seconds", "peaks, MB", "of one rank's", "less idle"], rows)
    if differing := [name for name in one | several if one.get(name) != several.get(name)]:
        sys.exit(f"The ranks change {', '.join(differing)}.")
    print("The bits are the same.")


if __name__ == "__main__":
    main()
