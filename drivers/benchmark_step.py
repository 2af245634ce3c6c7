"""One particle-step of vorticity-ewpf against its floor, on larger grids, and with threads.

The floor is the step's transforms at FFTW's best, and one pass over the arrays that it must touch.
It is a yardstick and no lower bound, since the step uses our own transforms.
Run it on an idle machine: python drivers/benchmark_step.py
"""

import argparse
import os
import re
import timeit
from collections.abc import Callable
from functools import partial
from typing import Any

import common
import numba
import numpy as np
import pyfftw

from hpcpf.models import advection
from hpcpf.models.vorticity import Vorticity
from hpcpf.numerics import fft, random
from hpcpf.numerics.covariance import soar
from hpcpf.numerics.random import Stream

PRECISIONS = ("float64", "float32")
#: the state, its copy that is interpolated, the stream function, the noise and its shift
ARRAYS = 5


def least(job: Callable[[], object]) -> float:
    count = max(1, int(0.02 / timeit.timeit(job, number=1)))
    return min(timeit.repeat(job, number=count, repeat=9)) / count


def best_transform(size: int, precision: str, planning: float) -> float:
    """The faster of a real transform and a complex one of half the width, patiently planned."""
    kind, times = np.result_type(precision, np.complex64), []
    field = pyfftw.zeros_aligned((size, size), precision)
    for source, columns in ((field, size // 2 + 1), (field.view(kind), size // 2)):
        target = pyfftw.zeros_aligned((size, columns), kind)
        plan = pyfftw.FFTW(
            source, target, (0, 1), flags=["FFTW_PATIENT"], planning_timelimit=planning
        )
        source[:] = 1
        times.append(least(plan.execute))
    return min(times)


def whole_step(size: int, precision: str, steps: int, threads: int = 1) -> float:
    """From a run of two particles, which has its own process."""
    settings = {"model.size": size, "model.precision": precision, "ensemble.size": 2}
    settings |= {"observations.every": steps, "run.cycles": 2, "output.fields_every": 0}
    os.environ["OMP_NUM_THREADS"] = str(threads)
    runs = [common.run("vorticity-ewpf", settings) for _ in range(1 if steps < 10 else 2)]
    return float(min(run["timers"]["forecast"] for run in runs) / (2 * 2 * steps))


def parts(size: int, precision: str) -> dict[str, float]:
    model, stream = Vorticity(size), Stream(1, "benchmark")
    state = model.initial_state(np.random.default_rng(0))[None].astype(precision)
    white, error = np.zeros_like(state), soar(model.grid, 1e-9, 5)
    coarse, half = state[:, : size**2 // 4].copy(), (size // 2, size // 2)
    jobs: dict[str, Callable[[], object]] = {
        "model: two transforms, advection": partial(model.step, state, 0.0),
        "normal draws": partial(stream.normal, 1, range(1), size**2, white),
        "noise: one transform": partial(error.add_root, white, np.zeros_like(state)),
        "relaxation: a small transform": partial(
            error.root_transpose_of_lattice, coarse, half, np.zeros_like(state)
        ),
    }
    for job in jobs.values():
        job()
    return {name: least(job) for name, job in jobs.items()}


def print_floor(size: int, steps: int, planning: float) -> None:
    columns = []
    for precision in PRECISIONS:
        arrays = np.zeros((ARRAYS, size, size), precision)
        transforms = 3 * best_transform(size, precision, planning)
        transforms += best_transform(size // 2, precision, planning)
        memory = least(partial(np.negative, arrays, arrays))
        whole, known = whole_step(size, precision, steps), parts(size, precision)
        times = {"floor: transforms": transforms, "floor: memory": memory, **known}
        times |= {"the rest": whole - sum(known.values()), "whole step": whole}
        columns.append({name: 1e6 * seconds for name, seconds in times.items()})
        columns[-1]["over the floor"] = whole / (transforms + memory)
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    common.print_table([f"µs at {size}²", *PRECISIONS], rows)


def print_growth(sizes: list[int], steps: int, planning: float) -> None:
    rows, base = [], None
    for size in sizes:
        count = max(steps * sizes[0] ** 2 // size**2, steps // 10)
        step, threaded = (whole_step(size, "float64", count, threads) for threads in (1, 2))
        transform = best_transform(size, "float64", planning)
        base = base or (step, transform)
        growth, own = step / base[0], transform / base[1]
        rows.append([f"{size}²", 1e3 * step, growth, own, growth / own, step / threaded])
    header = ["grid", "ms a step", "growth", "the FFT's", "ratio", "two threads, times as fast"]
    common.print_table(header, rows)


def print_assembly() -> None:
    """Numba shows no assembly of a cached kernel, so each is compiled afresh."""
    rows = []
    kernels: list[Any] = [advection.advect, random._fill_normal, fft._combine]
    for kernel in kernels:
        fresh = numba.jit(kernel.py_func, **kernel.targetoptions)
        fresh.compile(kernel.signatures[0])
        code = fresh.inspect_asm(kernel.signatures[0])
        sums = re.findall(r"\tv?(?:add|sub|mul|div|sqrt|fn?m(?:add|sub)\d+)([ps])[sd]\t(.*)", code)
        widths = [re.findall(r"[xyz]mm", to)[-1] if kind == "p" else "" for kind, to in sums]
        rows.append([kernel.__name__, *map(widths.count, ("zmm", "ymm", "xmm", ""))])
    common.print_table(["x86 arithmetic instructions", "512 bits", "256", "128", "scalar"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny size, to try the script")
    quick = parser.parse_args().quick
    sizes, steps, planning = ([64], 2, 0.01) if quick else ([256, 512, 1024], 800, 5.0)
    if not quick:
        for precision in PRECISIONS:  # compiles
            whole_step(64, precision, 2)
    print_floor(sizes[0], steps, planning)
    print_growth(sizes, steps, planning)
    print_assembly()


if __name__ == "__main__":
    main()
