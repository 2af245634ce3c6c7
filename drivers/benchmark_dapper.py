"""Whole Lorenz-96 runs, launch included, side by side with DAPPER on one core.

Install DAPPER in an environment of its own, and name that environment's Python:

    python -m venv /tmp/dapper && /tmp/dapper/bin/pip install dapper
    python drivers/benchmark_dapper.py --python /tmp/dapper/bin/python
"""

import argparse
import statistics
import subprocess
import sys
import time

import common
from lorenz96_scores import PUBLISHED

DAPPER_METHODS = {
    "letkf": "LETKF(N=7, rot=True, infl=1.04, loc_rad=4)",
    "bootstrap": "PartFilt(N=3000, NER=0.5, reg=0.7)",
}
PROGRAM = """
import time
import dapper, dapper.da_methods as methods
from dapper.mods.Lorenz96.sakov2008 import HMM
dapper.set_seed(3000)
started = time.perf_counter()
HMM.tseq.Ko = 999
truth, observations = HMM.simulate()
experiment = methods.{method}
experiment.assimilate(HMM, truth, observations, liveplots=False)
experiment.stats.average_in_time()
print(time.perf_counter() - started, experiment.avrgs.err.rms.a.val)
"""


def run_dapper(python: str, method: str) -> tuple[float, float, float]:
    """Seconds with and without imports, and the RMSE."""
    started = time.perf_counter()
    command = [python, "-c", PROGRAM.format(method=method)]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{python} could not run DAPPER: {done.stderr.splitlines()[-1]}")
    inner, rmse = map(float, done.stdout.split()[-2:])
    return time.perf_counter() - started, inner, rmse


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", help="a Python that has DAPPER; without it, hpcpf alone")
    parser.add_argument("--quick", action="store_true", help="a few cycles, to try the script")
    arguments = parser.parse_args()
    short = {"run.cycles": 2, "run.burn_in": 0}
    rows = []
    for name, method in DAPPER_METHODS.items():
        settings = PUBLISHED[name][1] | (short if arguments.quick else {})
        common.run_here("lorenz96-letkf", settings | short)  # compiles
        runs = [common.run("lorenz96-letkf", settings) for _ in range(1 if arguments.quick else 3)]
        seconds = statistics.median(run["seconds"] for run in runs)
        inner = statistics.median(run["wall_seconds"] - run["timers"]["setup"] for run in runs)
        rows.append([name, "hpcpf", seconds, inner, runs[0]["rmse"], ""])
        if arguments.python:
            theirs = run_dapper(arguments.python, method)
            ratios = f"{theirs[0] / seconds:.1f}, {theirs[1] / inner:.1f}"
            rows.append([name, "DAPPER", *theirs, ratios])
    common.print_table(["filter", "system", "seconds", "after start-up", "RMSE", "ratios"], rows)


if __name__ == "__main__":
    main()
