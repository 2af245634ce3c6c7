"""The whole vorticity-ewpf job against one stochastic model step in plain NumPy and SciPy.

Run it on an idle machine: python drivers/benchmark_main_job.py
"""

import argparse
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

import common
import numpy as np
from scipy.ndimage import map_coordinates

from hpcpf.kernels.arrays import Array
from hpcpf.models.vorticity import Vorticity


class PlainStep:
    """The same equations as a researcher would first write them, with constants made once."""

    def __init__(self, size: int, dt: float = 0.04, std: float = 0.025, length: float = 5) -> None:
        ky = 2j * np.pi * np.fft.fftfreq(size, 1 / size)[:, None]
        kx = 2j * np.pi * np.fft.rfftfreq(size, 1 / size)
        laplacian = kx**2 + ky**2
        laplacian[0, 0] = 1
        self.to_velocity = np.array([kx / laplacian, -ky / laplacian]) * size * dt
        self.points = np.indices((size, size)).astype(float)
        r = np.hypot(*np.minimum(self.points, size - self.points)) / length
        spectrum = np.fft.rfft2(std**2 * dt * (1 + r) * np.exp(-r)).real
        self.amplitude = np.sqrt(np.maximum(spectrum, 0))
        self.rng = np.random.default_rng(0)

    def __call__(self, q: Array) -> Array:
        velocity = np.fft.irfft2(self.to_velocity * np.fft.rfft2(q))
        q = map_coordinates(q, self.points - velocity, order=3, mode="grid-wrap")
        return q + np.fft.irfft2(self.amplitude * np.fft.rfft2(self.rng.standard_normal(q.shape)))


def time_plain_step(size: int, repeats: int) -> list[float]:
    step, times = PlainStep(size), []
    q = Vorticity(size).initial_state(np.random.default_rng(0)).reshape(size, size)
    for _ in range(repeats):
        started = time.perf_counter()
        q = step(q)
        times.append(time.perf_counter() - started)
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny size, to try the script")
    parser.add_argument("--rounds", type=int, default=3, help="medians are taken over these")
    arguments = parser.parse_args()
    quick = arguments.quick
    size, cycles, repeats = (16, 1, 3) if quick else (256, 23, 100)
    settings: dict[str, object] = {"model.size": size, "run.cycles": cycles}
    cases = [(precision, ranks) for precision in ("float64", "float32") for ranks in (1, 2)]
    if not quick:
        for precision, ranks in cases[1::2]:  # compiles
            tiny = {"model.size": 64, "run.cycles": 1, "model.precision": precision}
            common.run("vorticity-ewpf", tiny, ranks)
    plain, pairs = time_plain_step(size, repeats), []
    times: dict[tuple[str, int], list[float]] = {case: [] for case in cases}
    for _ in range(1 if quick else arguments.rounds):
        for (precision, ranks), taken in times.items():
            chosen = settings | {"model.precision": precision}
            taken.append(common.run("vorticity-ewpf", chosen, ranks)["seconds"])
            plain += time_plain_step(size, repeats)
        with ThreadPoolExecutor(2) as pool:
            jobs = pool.map(lambda _: common.run("vorticity-ewpf", settings)["seconds"], range(2))
            pairs.append(max(jobs))
    seconds = {case: statistics.median(taken) for case, taken in times.items()}
    baseline, steps = statistics.median(plain), 32 * 50 * cycles
    rows: list[list[object]] = [["plain NumPy and SciPy step", "", 1e3 * baseline, 1.0]]
    for (precision, ranks), total in seconds.items():
        cost = total * ranks / steps
        name = f"{precision}, {ranks} rank{'s' if ranks > 1 else ''}"
        rows.append([f"whole job, {name}", total, 1e3 * cost, baseline / cost])
    common.print_table(["", "seconds", "ms per particle-step per core", "times as fast"], rows)
    for precision, _ in cases[::2]:
        gain = seconds[precision, 1] / seconds[precision, 2]
        print(f"In {precision}, two ranks are {gain:.2f} times as fast as one.")
    bound = 2 * seconds["float64", 1] / statistics.median(pairs)
    print(f"Two unrelated jobs side by side do {bound:.2f} times the work of one on this machine.")


if __name__ == "__main__":
    main()
