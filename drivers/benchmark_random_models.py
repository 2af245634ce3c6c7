"""The bootstrap filter on two small random models, against `particles`, pypomp and a Numba loop.

All resample systematically in every cycle, and are timed in turn, in CPU seconds. Set-up and
compilation are left out: hpcpf's time is that of a whole run less that of a run of two cycles.
The models are in random_models/. Install each peer in an environment of its own:

    python -m venv /tmp/particles && /tmp/particles/bin/pip install particles
    python -m venv /tmp/pypomp && /tmp/pypomp/bin/pip install pypomp
    python drivers/benchmark_random_models.py --particles /tmp/particles/bin/python \\
        --pypomp /tmp/pypomp/bin/python
"""

import argparse
import os
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import common
import numpy as np

FOLDER = Path(__file__).with_name("random_models")
sys.path.insert(0, str(FOLDER))

import problems  # noqa: E402
import with_hpcpf  # noqa: E402
import with_numba  # noqa: E402

#: the model, the particles and the cycles
CASES = [
    ("volatility", 1000, 5000),
    ("volatility", 100_000, 300),
    ("epidemic", 1000, 52),
    ("epidemic", 100_000, 52),
]
#: CPU seconds, and the log-likelihood
Timed = tuple[float, float]


def here(run: Callable[[np.ndarray], float], values: np.ndarray) -> Timed:
    run(values[:2])  # compiles
    started = time.process_time()
    run(values[:2])
    between = time.process_time()
    found = run(values)
    seconds = time.process_time() - between - (between - started)
    return seconds * len(values) / (len(values) - 2), found


def peer(python: str, name: str, *case: object) -> Timed:
    command = [python, str(FOLDER / f"with_{name}.py"), *map(str, case)]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{python} could not run {name}: {done.stderr.splitlines()[-1]}")
    seconds, found = map(float, done.stdout.split()[-2:])
    return seconds, found


def prepare(description: str | None, rounds: int) -> argparse.Namespace:
    """Read the command line, and keep this process and the peers to one core."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--particles", help="a Python that has particles")
    parser.add_argument("--pypomp", help="a Python that has pypomp")
    parser.add_argument("--rounds", type=int, default=rounds, help="the median of so many is shown")
    parser.add_argument("--quick", action="store_true", help="a small size, to try the script")
    warnings.simplefilter("ignore")
    if hasattr(os, "sched_setaffinity"):  # JAX would spend CPU time on threads that wait
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    return parser.parse_args()


def main() -> None:
    arguments, rows = prepare(__doc__, rounds=5), []
    quick = [("volatility", 1000, 500), ("epidemic", 1000, 30)]
    for model, size, cycles in quick if arguments.quick else CASES:
        values, own = problems.observations(model, cycles), partial(with_hpcpf.run, model, size)
        sides: dict[str, Callable[[], Timed]] = {
            "hpcpf": partial(here, own, values),
            "hpcpf, with a parameter": partial(here, partial(own, estimate=True), values),
            "Numba loop": partial(here, partial(with_numba.run, model, size), values),
        }
        for name in ("particles", "pypomp"):
            if python := getattr(arguments, name):
                sides[name] = partial(peer, python, name, model, size, cycles)
        rounds = [
            {name: side() for name, side in sides.items()}
            for _ in range(1 if arguments.quick else arguments.rounds)
        ]
        steps = size * cycles * problems.STEPS_PER_CYCLE[model]
        for name in sides:
            seconds = statistics.median(each[name][0] for each in rounds)
            ratio = statistics.median(each[name][0] / each["hpcpf"][0] for each in rounds)
            found = f"{rounds[0][name][1]:.2f}"
            rows.append([model, size, name, steps / seconds / 1e6, ratio, found])
    header = "Model", "Particles", "System", "Million steps a second", "Time over hpcpf's"
    common.print_table([*header, "Log-likelihood"], rows)


if __name__ == "__main__":
    main()
