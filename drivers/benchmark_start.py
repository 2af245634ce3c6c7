"""How long the command takes to start, with kernels cached and without."""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time

import common


def seconds(*arguments: str) -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started


def cold(ranks: int) -> tuple[float, float]:
    """The seconds that the job takes, and those of all its processors."""
    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache
        before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
        taken = common.run("smoke", ranks=ranks)["seconds"]
        return taken, resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one round, and no cold cache")
    quick = parser.parse_args().quick
    jobs = {
        "python -c 'import numpy'": lambda: seconds("-c", "import numpy"),
        "hpcpf --help": lambda: seconds("-m", "hpcpf", "--help"),
        "smoke, 1 rank": lambda: common.run("smoke")["seconds"],
        "smoke, 2 ranks": lambda: common.run("smoke", ranks=2)["seconds"],
    }
    rows = [
        [name, statistics.median(job() for _ in range(1 if quick else 5)), ""]
        for name, job in jobs.items()
    ]
    if not quick:
        rows.append(["smoke, cold cache, 1 rank", *cold(1)])
        rows.append(["smoke, cold cache, 2 ranks", *cold(2)])
    common.print_table(["", "seconds", "processor seconds"], rows)


if __name__ == "__main__":
    main()
