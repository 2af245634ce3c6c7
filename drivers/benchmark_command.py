"""Our own time in a cycle of a model that is a program, against reading and writing its files.

Ours is all of a cycle but the program and the filter's analysis. The floor reads each member's
variables with netCDF4, and writes them to a new file. The two are timed in turn, on one rank.
"""

import argparse
import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from common import print_table
from netCDF4 import Dataset

from hpcpf.cycling.run import Run
from hpcpf.parallel.communicator import Communicator
from hpcpf.settings.experiment import load
from hpcpf.storage.folder import RunFolder

VARIABLES, CYCLES, OBSERVATIONS = ("temp", "salt"), 6, 200
PROGRAM = """
import sys, netCDF4
with netCDF4.Dataset(sys.argv[1], "a") as file:
    file["temp"][0] = file["temp"][0] + 0.01
"""


def write(path: Path, values: dict[str, Any], compressed: bool) -> None:
    with Dataset(path, "w") as file:
        for name, length in zip(("depth", "y", "x"), values["temp"].shape, strict=True):
            file.createDimension(name, length)
            file.createVariable(name, "f8", name)[:] = np.arange(length)
        for name, array in values.items():
            along = ("depth", "y", "x")
            file.createVariable(name, "f4", along, zlib=compressed, fill_value=1e20)[:] = array


def floor(folder: Path, compressed: bool) -> float:
    started = time.perf_counter()
    for path in folder.glob("member_*.nc"):
        with Dataset(path) as file:
            values = {name: file[name][:] for name in VARIABLES}
        write(folder / f"copy_{path.name}", values, compressed)
    seconds = time.perf_counter() - started
    for path in folder.glob("copy_*"):
        path.unlink()
    return seconds


def prepare(folder: Path, members: int, shape: tuple[int, ...], compressed: bool) -> None:
    """A sixth of the grid is land."""
    rng, land = np.random.default_rng(1), np.zeros(shape, bool)
    land[:, : shape[1] // 2, : shape[2] // 3] = True
    for member in range(members):
        values = {n: np.ma.array(rng.standard_normal(shape, "f4"), mask=land) for n in VARIABLES}
        write(folder / f"member_{member}.nc", values, compressed)
    rows = [
        f"{cycle},temp,0,{rng.integers(shape[1] // 2, shape[1])},{rng.integers(shape[2])},0,1\n"
        for cycle in range(1, CYCLES + 1)
        for _ in range(OBSERVATIONS)
    ]
    (folder / "obs.csv").write_text("".join(["time,variable,depth,y,x,value,error_std\n", *rows]))


def measure(folder: Path, compressed: bool) -> list[float]:
    """The medians over the cycles but the first: the floor, ours, and the scores' part of ours."""
    tables = {
        "model": {"name": "command", "command": [sys.executable, "-c", PROGRAM, "{file}"]},
        "prior": {"files": "member_*.nc", "variables": VARIABLES},
        "observations": {"file": "obs.csv"},
        "filter": {"name": "letkf", "radius": 2},
    }
    experiment, rows = load(tables, str(folder / "experiment.toml")), []
    with Run(experiment, Communicator(), RunFolder(folder / "run")) as job:
        seconds = job.timers.seconds

        def report(cycle: object) -> None:
            ours = sum(seconds[p] for p in seconds if p not in ("setup", "program", "analysis"))
            rows.append([ours, seconds["scores"], floor(folder, compressed)])

        job.complete(report)
    table = np.array(rows)
    return [*map(statistics.median, (table[1:, 2], *np.diff(table[:, :2], axis=0).T))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the smallest case alone")
    cases = [(20, (2, 8, 8), False), (20, (10, 100, 100), False), (20, (20, 340, 350), False)]
    cases.append((20, (10, 100, 100), True))
    rows = []
    for members, shape, compressed in (
        [(3, (2, 8, 8), False)] if parser.parse_args().quick else cases
    ):
        with tempfile.TemporaryDirectory(prefix=".hpcpf-", dir=".") as name:
            prepare(Path(name), members, shape, compressed)
            least, ours, scores = measure(Path(name), compressed)
        label = f"{members} of {2 * np.prod(shape):,} values"
        if compressed:
            label += ", compressed"
        rows.append([label, least, ours, scores, ours / least, (ours - scores) / least])
    print_table(
        ["Members", "Floor, s", "Ours, s", "Of that, scores", "Ratio", "Without scores"], rows
    )


if __name__ == "__main__":
    main()
