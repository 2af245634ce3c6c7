"""Correlated errors of scattered observations: accuracy against dense algebra, and cost.

The places are random or on a satellite's tracks, all over the Earth. Costs are the CPU time and the
added peak memory of a fresh process. Run it as: python drivers/benchmark_scattered.py
"""

import argparse
import multiprocessing
import resource
import time
from typing import Any

import common
import numpy as np

from hpcpf.geometry.space import Sphere
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.correlations.choice import NEIGHBOURS, exponential, random_field

EARTH, MEMBERS, NETWORKS = Sphere(), 8, ("random", "tracks")


def network(name: str, count: int) -> Array:
    rng = np.random.default_rng(0)
    if name == "random":
        return Sphere.at(np.degrees(np.arcsin(rng.uniform(-1, 1, count))), 360 * rng.random(count))
    orbits, tilt = round(count**0.5 / 8), np.radians(82)
    angles = 2 * np.pi * orbits * (np.arange(count) + 0.1 * rng.random(count)) / count
    longitudes = np.arctan2(np.cos(tilt) * np.sin(angles), np.cos(angles)) - angles / orbits
    return Sphere.at(np.degrees(np.arcsin(np.sin(tilt) * np.sin(angles))), np.degrees(longitudes))


def spacing(count: int) -> float:
    return float(Sphere.RADIUS * np.sqrt(4 * np.pi / count))


def accuracy(name: str, count: int, spacings: float) -> list[Any]:
    """The prior has 40 members, with the errors' variance and waves of about 6,000 km."""
    rng, places, length = np.random.default_rng(1), network(name, count), spacings * spacing(count)
    matrix = np.exp(-EARTH.distances(places, places) / length)
    values, vectors = np.linalg.eigh(matrix)
    sparse, sites = exponential(EARTH, places, length, NEIGHBOURS), network("random", 200)
    phases = np.vstack([places, sites]) @ rng.normal(0, 6e-4, (3, 200)) + rng.uniform(0, 7, 200)
    fields = rng.normal(0, 0.1, (60, 200)) @ np.cos(phases).T
    members, truths = fields[:40] / 40**0.5, fields[40:]
    observed = truths[:, :count] + rng.standard_normal((20, count)) * values**0.5 @ vectors.T
    rows = np.vstack([members[:, :count], observed])
    both = rows @ (vectors / values**0.5) @ vectors.T, sparse.powers(rows, -0.5)
    logs = [-0.5 * ((white[40] - 40**0.5 * white[:40]) ** 2).sum(axis=1) for white in both]
    row = [name, spacings, float(abs(sparse.powers(np.eye(count), 1) - matrix).max())]
    row.append(float(np.std(logs[1] - logs[0]) / np.std(logs[0])))

    def increments(white: Array, tapers: Array) -> Array:
        found = []
        for taper, site in zip(tapers, members[:, count:].T, strict=True):
            seen = white[:40] * taper
            weights = np.linalg.solve(np.eye(40) + seen @ white[:40].T, site)
            found.append(white[40:] @ (weights @ seen))
        return np.transpose(found)

    for width in (np.inf, 1000):
        tapers = np.exp(-0.5 * (EARTH.distances(sites, places) / width) ** 2)
        exact, near = (increments(white, tapers) for white in both)
        row.append(float(np.linalg.norm(near - exact) / np.linalg.norm(exact)))
    errors = [np.linalg.norm(each - truths[:, count:]) for each in (near, exact)]
    return [*row, float(errors[0] / errors[1])]


def cost(kind: str, name: str, count: int) -> tuple[float, float, float]:
    """Microseconds to set up and to whiten a member, and bytes, for each observation."""
    for size in (500, count):  # the first loads the kernels
        places, length = network(name, size), 5 * spacing(size)
        rows = np.random.default_rng(1).standard_normal((MEMBERS, size))
        memory, started = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
        if kind == "grf":
            made = random_field(EARTH, places, length, 1.5)
        else:
            made = exponential(EARTH, places, length, NEIGHBOURS)
        made.powers(rows, -0.5)
        first = time.process_time()
        made.powers(rows, -0.5)
        again = time.process_time() - first
    added = 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - memory)
    return 1e6 * (first - started - again) / count, 1e6 * again / MEMBERS / count, added / count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to try the script")
    quick = parser.parse_args().quick
    counts, names = ((600,), NETWORKS[1:]) if quick else ((10**5, 10**6), NETWORKS)
    rows = []
    with multiprocessing.Pool(1, maxtasksperchild=1) as pool:
        for kind in ("exponential", "grf"):
            for name in names:
                costs = [pool.apply(cost, (kind, name, count)) for count in counts]
                for count, own in zip(counts, costs, strict=True):
                    ratio = (own[0] + 40 * own[1]) / (costs[0][0] + 40 * costs[0][1])
                    rows.append([kind, name, count, *own, ratio])
    header = "set-up, µs", "a member, µs", "bytes", "time for 40 members, over the first's"
    print("For each observation:")
    common.print_table(["kind", "network", "observations", *header], rows)
    rows = [accuracy(name, 200 if quick else 2500, k) for name in names for k in (1, 5, 25)]
    header = "correlation", "log-weights", "ETKF", "LETKF"
    print("\nErrors of the sparse exponential:")
    common.print_table(["network", "length in spacings", *header, "LETKF's RMSE, ratio"], rows)


if __name__ == "__main__":
    main()
