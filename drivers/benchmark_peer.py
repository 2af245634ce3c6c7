"""One LETKF analysis at 256² by hpcpf and by DAPPER, of the same data on one core. They must agree.

Install DAPPER in an environment of its own, and name that environment's Python:

    python -m venv /tmp/dapper && /tmp/dapper/bin/pip install dapper
    python drivers/benchmark_peer.py --python /tmp/dapper/bin/python

DAPPER's own table of distances would take 8 GB here, and its root of R 2 GB. So its analyses get
their neighbours from a k-d tree, and a sparse root. The tapers and the algebra are its own.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import common
import numpy as np

import hpcpf

MEMBERS, RADIUS, ERROR_STD = 32, 10.0, 0.5
#: The two analyses may differ by this part of the largest increment.
TOLERANCE = 1e-9
PROGRAM = """
import sys, time, types
import numpy as np
from dapper.da_methods.ensemble import local_analyses
from dapper.tools.localization import dist2coeff
from scipy.sparse import identity
from scipy.spatial import cKDTree

given = dict(np.load(sys.argv[1]))
edge, radius, points = given["prior"].shape[1], float(given["radius"]), given["points"]
states = given["prior"].reshape(-1, edge**2)
started = time.perf_counter()
tree = cKDTree(given["places"], boxsize=edge)

def tapers(batch):
    place = np.array(divmod(batch[0], edge))
    near = np.array(tree.query_ball_point(place, radius * (1 - 1e-9)))
    gaps = (tree.data[near] - place + edge / 2) % edge - edge / 2
    return near, dist2coeff(np.hypot(*gaps.T), radius / 2 / 1.82, "GC")  # 1.82 is its own scale

errors = types.SimpleNamespace(sym_sqrt_inv=identity(tree.n) / float(given["std"]))
predictions = states[:, given["places"] @ [edge, 1]]
analysis, _ = local_analyses(states, predictions, errors, given["values"], points[:, None], tapers)
np.savez(sys.argv[2], seconds=time.perf_counter() - started, analysis=analysis[:, points])
"""


def make_case(edge: int) -> dict[str, np.ndarray]:
    """Smooth fields of unit variance, one of which is observed at every other point each way."""
    rng, waves = np.random.default_rng(1), np.fft.fftfreq(edge)
    spectrum = (1 + (20 * np.hypot(waves[:, None], waves)) ** 2) ** -1.5
    fields = np.fft.ifft2(spectrum * np.fft.fft2(rng.normal(size=(MEMBERS + 1, edge, edge)))).real
    fields /= fields.std()
    places = 2 * np.argwhere(np.ones((edge // 2, edge // 2)))
    values = fields[0][tuple(places.T)] + ERROR_STD * rng.normal(size=len(places))
    return {"prior": fields[1:], "places": places, "values": values}


def by_hpcpf(case: dict[str, np.ndarray]) -> tuple[float, np.ndarray]:
    """The seconds of the whole call, with its checks, the neighbour search and the scores."""
    (y, x), prior = case["places"].T, case["prior"].copy()
    observations = {"y": y, "x": x, "value": case["values"], "error_std": ERROR_STD}
    method = {"name": "letkf", "radius": RADIUS, "inflation": 1.0}
    started = time.perf_counter()
    done = hpcpf.analyse(prior, hpcpf.Grid(prior.shape[1:], periodic=True), observations, method)
    return time.perf_counter() - started, done.states.reshape(MEMBERS, -1)


def by_dapper(
    python: str, case: dict[str, np.ndarray], points: np.ndarray
) -> tuple[float, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "given.npz"), Path(folder, "found.npz")
        arrays: dict[str, Any] = {"points": points, "radius": RADIUS, "std": ERROR_STD, **case}
        np.savez(given, **arrays)
        words = [python, "-c", PROGRAM, str(given), str(found)]
        done = subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"{python} could not run DAPPER: {done.stderr.splitlines()[-1]}")
        with np.load(found) as results:
            return float(results["seconds"]), results["analysis"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--python", help="a Python that has DAPPER; without it, hpcpf alone")
    parser.add_argument(
        "--every",
        type=int,
        default=1,
        help="DAPPER takes one in so many points; its time is scaled",
    )
    parser.add_argument("--quick", action="store_true", help="a tiny size, to try the script")
    arguments = parser.parse_args()
    case = make_case(24 if arguments.quick else 256)
    by_hpcpf(make_case(24))  # compiles
    seconds, ours = by_hpcpf(case)
    rows, difference = [["hpcpf", seconds, 1.0, ""]], 0.0
    if arguments.python:
        points = np.arange(0, ours.shape[1], arguments.every)
        spent, theirs = by_dapper(arguments.python, case, points)
        increments = theirs - case["prior"].reshape(ours.shape)[:, points]
        difference = abs(ours[:, points] - theirs).max() / abs(increments).max()
        spent *= ours.shape[1] / len(points)
        rows.append(["DAPPER", spent, spent / seconds, difference])
    common.print_table(["LETKF", "seconds", "over hpcpf's", "difference over increment"], rows)
    if not difference <= TOLERANCE:
        sys.exit("The two analyses disagree.")


if __name__ == "__main__":
    main()
