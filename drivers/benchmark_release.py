"""The main job, and analyses of the LETKF and of `auto`, timed in turn with a release from git.

Run it on an idle machine, in a clone: python drivers/benchmark_release.py
"""

import argparse
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import common
import numpy as np
from common import RELEASE, ROOT

LETKF = ["filter.name=letkf", "filter.radius=10", "observations.every=1", "output.fields_every=0"]
AUTO = ["filter.name=auto", "observations.every=5", "output.fields_every=0"]
RING = ["model.name=lorenz96", "model_error.kind=none", "ensemble.size=20", "observations.every=1"]
RING += ["observations.stride=1", "observations.error_std=1", "ensemble.initial_spread=1"]
#: A name, the ranks, the settings, and the timer that counts; none for the whole job.
CASES = [
    ("main job, 2 ranks", 2, [], ""),
    ("the same in float32", 2, ["model.precision=float32"], ""),
    ("LETKF analysis, 1 rank", 1, [*LETKF, "run.cycles=6"], "analysis"),
    ("`auto`'s analysis at 128², 1 rank", 1, [*AUTO, "model.size=128", "run.cycles=8"], "analysis"),
    ("`auto`'s analysis of Lorenz-96, 1 rank", 1, [*AUTO, *RING, "run.cycles=600"], "analysis"),
]


def seconds(tree: Path, ranks: int, settings: list[str], timer: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        arguments = [*common.command(ranks), "run", "vorticity-ewpf", "-o", folder]
        arguments += [part for setting in settings for part in ("--set", setting)]
        environment = os.environ | {"PYTHONPATH": str(tree)}
        started = time.perf_counter()
        subprocess.run(arguments, cwd=tree, env=environment, check=True, capture_output=True)
        whole = time.perf_counter() - started
        return json.loads(Path(folder, "summary.json").read_text())["timers"].get(timer, whole)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny size, to try the script")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each side")
    parser.add_argument("--against", default=RELEASE, help="a commit; by default the first release")
    parser.add_argument("--only", default="", help="time the cases whose names have this text")
    arguments = parser.parse_args()
    cases = [case for case in CASES if arguments.only in case[0]]
    small, rows = [f"model.size={32 if arguments.quick else 128}", "run.cycles=1"], []
    with common.release(arguments.against) as old_tree:
        trees = old_tree, ROOT
        for name, ranks, settings, timer in cases[: 1 if arguments.quick else None]:
            times = [[seconds(tree, ranks, settings + small, timer) for tree in trees]]  # compiles
            if not arguments.quick:
                turns = range(arguments.repeats)
                times = [[seconds(tree, ranks, settings, timer) for tree in trees] for _ in turns]
            old, new = map(float, np.median(times, axis=0))
            rows.append([name, old, new, old / new])
    common.print_table(["median seconds", arguments.against, "this tree", "times as fast"], rows)


if __name__ == "__main__":
    main()
