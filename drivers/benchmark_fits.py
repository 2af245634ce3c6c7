"""An iteration of PMMH against that of `particles`, and one of IF2 against pypomp's.

All fit the three parameters of stochastic volatility to 200 observations, with one chain or search,
and resample in every cycle. They are timed in turn on one core, in CPU seconds. hpcpf's time is
that of a longer fit less that of a shorter. Install the peers as for benchmark_random_models.py.
"""

import statistics
import sys
import time
from functools import partial

import common
from benchmark_random_models import FOLDER, peer, prepare

sys.path.insert(0, str(FOLDER))

import problems
import with_hpcpf

CYCLES = 200
#: the method, its peer, the particles and the iterations
CASES = [
    ("pmmh", "particles", 100, 100),
    ("pmmh", "particles", 1000, 100),
    ("pmmh", "particles", 10_000, 20),
    ("if2", "pypomp", 1000, 50),
    ("if2", "pypomp", 10_000, 10),
]


def seconds_here(method: str, size: int, iterations: int) -> float:
    fit = partial(with_hpcpf.fit, method, size, problems.observations("volatility", CYCLES))
    fit(4)  # compiles
    started = time.process_time()
    fit(4)
    between = time.process_time()
    fit(4 + iterations)
    return (time.process_time() - between - (between - started)) / iterations


def main() -> None:
    arguments, rows = prepare(__doc__, rounds=3), []
    for method, name, size, iterations in CASES[::3] if arguments.quick else CASES:
        ours, theirs, python = [], [], getattr(arguments, name)
        for _ in range(1 if arguments.quick else arguments.rounds):
            ours.append(seconds_here(method, size, iterations))
            timed = (
                peer(python, name, "fit", size, CYCLES, iterations)[0] if python else float("nan")
            )
            theirs.append(timed / iterations)
        ratio = statistics.median(a / b for a, b in zip(ours, theirs, strict=True))
        rows.append(
            [
                method,
                size,
                1e3 * statistics.median(ours),
                name,
                1e3 * statistics.median(theirs),
                ratio,
            ]
        )
    common.print_table(
        ["Method", "Particles", "hpcpf, ms", "Peer", "Its ms", "Ours over its"], rows
    )


if __name__ == "__main__":
    main()
