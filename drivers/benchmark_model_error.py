"""Time draws of model error on an ocean with land, against the FFT on a periodic plane.

A draw includes its random numbers and its scaling. Each case runs in a process of its own, which
times the FFT in turn with it.
"""

import argparse
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
from common import print_table
from scipy.ndimage import gaussian_filter, zoom

from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Layout
from hpcpf.geometry.levels import HEIGHT, Levels
from hpcpf.models.error import ModelError
from hpcpf.numerics.covariance import Covariance
from hpcpf.numerics.random import Stream

#: One cycle of the main job: 32 particles, 50 steps.
DRAWS = 1600
LAND = 0.3
#: Continents and islands, by their size in grid points and their share of the relief.
RELIEF = {64: 1.0, 16: 0.3, 4: 0.08}


def ocean(edge: int, levels: int) -> Layout:
    """A floor that is rough on many scales, so that every level has other coasts."""
    rng, relief = np.random.default_rng(1), np.zeros((edge, edge))
    for size, share in RELIEF.items():
        coarse = gaussian_filter(rng.normal(size=(2 * edge // size + 2,) * 2), 1)
        relief += share * zoom(coarse / coarse.std(), size / 2, order=1)[:edge, :edge]
    floors = np.quantile(relief, np.linspace(1 - LAND, 0.4, levels))
    field = Layout.of(Grid((edge, edge)))["u"]
    field = replace(field, wet=relief.ravel() < floors[:, None])
    if levels > 1:
        depths = np.cumsum(10 * 1.1 ** np.arange(levels))
        sizes, known = {"z": levels, **field.sizes}, Levels("z", {HEIGHT: -depths[:, None]})
        field = replace(field, sizes=sizes, axes={"z": depths}, levels=known)
    return Layout([field])


def draw(error: Covariance, room: np.ndarray, step: int) -> float:
    """Seconds for each value."""
    white, state = room
    started = time.perf_counter()
    Stream(1, "model error").normal(step, range(1), state.size, white)
    error.add_root(white, state)
    return (time.perf_counter() - started) / state.size


def set_up(layout: Layout, distance: float) -> Covariance:
    keys = ModelError(distance=distance, vertical_distance=100.0 if layout.has_levels else 0.0)
    error = keys.with_std(layout, 1.0, "std")
    error.root(np.zeros((1, layout.state_size)))
    return error


def peak_bytes() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(edge: int, levels: int, distance: float, plane_edge: int) -> list[float | str]:
    set_up(ocean(16, levels), distance)  # loads the kernels
    layout, plane = ocean(edge, levels), Layout.of(Grid((plane_edge,) * 2, periodic=True))
    size = layout.state_size
    started, before = time.perf_counter(), peak_bytes()
    error = set_up(layout, distance)
    seconds, memory = time.perf_counter() - started, peak_bytes() - before
    fft = ModelError().with_std(plane, 1.0, "std")
    ours, theirs = np.zeros((2, 1, size)), np.zeros((2, 1, plane.state_size))
    times = [(draw(error, ours, step), draw(fft, theirs, step)) for step in range(15)]
    own, floor = np.median(times, axis=0)
    name = f"{edge}² × {levels}" if levels > 1 else f"{edge}²"
    counted = (own + seconds / size / DRAWS) / floor
    costs = [1e9 * own, 1e9 * floor, own / floor, seconds, counted]
    return [name, f"{size:,}", f"{distance:g}", *costs, memory / size]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a thousandth of the values")
    cases = [(316, 1, 5), (1000, 1, 5), (1000, 1, 2), (1000, 1, 20), (200, 25, 5)]
    plane_edge = 1024
    if parser.parse_args().quick:
        cases, plane_edge = [(32, 1, 5), (16, 4, 2)], 32
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        rows = [pool.submit(measure, *case, plane_edge).result() for case in cases]
    header = ["Grid", "Values", "d, spacings", "Draw, ns a value", "FFT, ns a value", "Ratio"]
    header += ["Set-up, s", f"Ratio with it, in {DRAWS:,} draws", "Bytes a value"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
