"""What coupling costs, against the model's own time, a memcpy and files; and the queue's schedule.

The model is coupled/idle.c, which sleeps. It needs a C compiler. Run this on an idle machine.
"""

import argparse
import os
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import common
import numpy as np
import xarray as xr

from hpcpf.programs.coupler import write_sources

SOURCE = Path(__file__).with_name("coupled") / "idle.c"
KINDS = ("coupled", "command")


def experiment(
    home: Path, kind: str, size: int, members: int, seconds: float, spread: float
) -> str:
    """A free run with no scores, so that the time between forecasts is the handing over."""
    folder = home / f"{size}-{members}"
    if not folder.exists():
        folder.mkdir()
        for k, values in enumerate(np.random.default_rng(0).normal(size=(members, size))):
            xr.Dataset({"u": ("x", values)}).to_netcdf(folder / f"{k}.nc", format="NETCDF3_64BIT")
        (folder / "y.csv").write_text("time,x,value\n1,0,0\n")
    words = [str(home / "idle"), str(size), str(seconds), str(spread)]
    words += ["{seed}", "{file}"] if kind == "command" else []
    (folder / "e.toml").write_text(
        f'model = {{ name = "{kind}", command = {words} }}\nfilter.name = "none"\n'
        'prior = { files = "*.nc", variables = ["u"] }\n'
        'observations = { file = "y.csv", error_std = 1, every = 1 }\n'
        'output = { scores = "none", fields_every = 0, checkpoint_seconds = 0 }\n'
    )
    return str(folder / "e.toml")


def forecasts(file: str, members: int, cycles: int, ranks: int = 1) -> np.ndarray:
    """The start and the length of each, by cycle. A first cycle is left out."""
    log = Path(file).with_name("times")
    log.write_text("")
    os.environ["IDLE_TIMES"] = str(log)
    common.run(file, {"run.cycles": cycles + 1}, ranks)
    times = np.loadtxt(log)
    return times[times[:, 0].argsort()][-members * cycles :].reshape(cycles, members, 2)


def between(times: np.ndarray) -> float:
    """The mean seconds from the end of one forecast to the start of the next."""
    starts, lengths = times.reshape(-1, 2).T
    return float((np.diff(starts) - lengths[:-1]).mean())


def memcpy(size: int, members: int) -> float:
    """The seconds in which one member is copied, from one ensemble to another."""
    rows, other, seconds = np.ones((members, size)), np.ones((members, size)), []
    for _ in range(10):
        started = time.perf_counter()
        for source, target in zip(rows, other, strict=True):
            target[:] = source
        seconds.append((time.perf_counter() - started) / members)
    return statistics.median(seconds)


def overhead(home: Path, quick: bool) -> None:
    size, members, seconds, rows = (10**4, 3, 0.01, []) if quick else (10**6, 16, 0.2, [])
    for kind in KINDS:
        slow = between(forecasts(experiment(home, kind, size, members, seconds, 1), members, 3))
        times = forecasts(experiment(home, kind, size, members, 0, 1), members, 2 if quick else 20)
        handing, copy = statistics.median(map(between, times)), memcpy(size, members)
        rows.append([kind, 100 * slow / seconds, 1e3 * handing, 1e3 * copy, handing / copy])
    header = ["Model", "Added to its time, %", "Over and back, ms", "A memcpy, ms", "Ratio"]
    common.print_table(header, rows)


def schedule(home: Path, quick: bool) -> None:
    """No schedule is shorter than the longest member, or than the ranks' mean work."""
    members, ranks, seconds, cycles = (6, 2, 0.02, 2) if quick else (64, 8, 0.2, 20)
    os.environ["MPIR_CVAR_ENABLE_HEAVY_YIELD"], rows = "1", []  # there are more ranks than cores
    for kind in KINDS:
        file = experiment(home, kind, 40, members, seconds, 2)
        times = forecasts(file, members, cycles + 1, ranks)
        starts, lengths = times[..., 0].min(axis=1), times[:-1, :, 1]
        best = np.maximum(lengths.max(axis=1), lengths.sum(axis=1) / ranks)
        dealt = np.random.default_rng(0).permuted(lengths, axis=1).reshape(cycles, ranks, -1)
        fixed = dealt.sum(axis=2).max(axis=1)
        rows.append([kind, float((np.diff(starts) / best).mean()), float((fixed / best).mean())])
    common.print_table(["Model", "A cycle over the best", "Fixed shares, simulated"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="overhead, schedule, or by default both")
    parser.add_argument("--quick", action="store_true", help="a small case, to try the script")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix=".hpcpf-", dir=".") as name:
        write_sources(home := Path(name).absolute())
        subprocess.run(
            ["cc", "-O2", "-I.", "-o", "idle", SOURCE, "hpcpf.c", "-lm"], cwd=home, check=True
        )
        for part in (overhead, schedule):
            if part.__name__ in arguments.parts or not arguments.parts:
                part(home, arguments.quick)


if __name__ == "__main__":
    main()
