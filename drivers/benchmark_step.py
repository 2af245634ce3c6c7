"""One particle-step of vorticity-ewpf against its floor, on other grids, and with threads.

The floor is the step's transforms at FFTW's best, and one pass over the arrays that it must touch.
It is a yardstick and no lower bound, since the step uses our own transforms.
All parts are timed in turn, and the table has the medians of the turns.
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

from hpcpf.kernels.arrays import aligned
from hpcpf.models import advection
from hpcpf.models.vorticity import Vorticity
from hpcpf.numerics import random, strip_kernels
from hpcpf.numerics.covariance import add_shifted, soar
from hpcpf.numerics.random import Stream

PRECISIONS = ("float64", "float32")
#: the state, its copy that is interpolated, the stream function, the noise and its shift
ARRAYS = 5
#: A part is repeated for about so long in each turn.
TURN_SECONDS = 0.05

Timer = Callable[[], float]


def timer(job: Callable[[], object]) -> Timer:
    """What gives the job's mean time in one turn."""
    job()
    count = max(1, int(TURN_SECONDS / timeit.timeit(job, number=1)))
    return lambda: timeit.timeit(job, number=count) / count


def in_turn(timers: dict[str, Timer], turns: int) -> dict[str, float]:
    """The median seconds of each, after a turn that loads the kernels."""
    times = [[each() for each in timers.values()] for _ in range(1 + turns)]
    return dict(zip(timers, map(float, np.median(times[1:], axis=0)), strict=True))


def best_transform(size: int, precision: str, planning: float) -> Timer:
    """The faster of a real transform and a complex one of half the width, patiently planned."""
    kind, timers = np.result_type(precision, np.complex64), []
    field = pyfftw.zeros_aligned((size, size), precision)
    for source, columns in ((field, size // 2 + 1), (field.view(kind), size // 2)):
        target = pyfftw.zeros_aligned((size, columns), kind)
        plan = pyfftw.FFTW(
            source, target, (0, 1), flags=["FFTW_PATIENT"], planning_timelimit=planning
        )
        source[:] = 1
        timers.append(timer(plan.execute))
    return lambda: min(each() for each in timers)


def settings_of(size: int, precision: str, particles: int, steps: int) -> dict[str, Any]:
    settings = {"model.size": size, "model.precision": precision, "ensemble.size": particles}
    return settings | {"observations.every": steps, "run.cycles": 2, "output.fields_every": 0}


def whole_step(size: int, precision: str, particles: int, steps: int) -> float:
    summary = common.run_here("vorticity-ewpf", settings_of(size, precision, particles, steps))
    return float(summary["timers"]["forecast"] / (2 * particles * steps))


def step_with_threads(size: int, steps: int, threads: int) -> float:
    """From a run that has its own process."""
    os.environ["OMP_NUM_THREADS"] = str(threads)
    summary = common.run("vorticity-ewpf", settings_of(size, "float64", 2, steps))
    return float(summary["timers"]["forecast"] / (2 * 2 * steps))


def parts(size: int, precision: str) -> dict[str, Timer]:
    model, stream = Vorticity(size), Stream(1, "benchmark")
    state = aligned((1, size**2), precision)
    state[:] = model.initial_state(np.random.default_rng(0))
    white, noise = aligned(state.shape, precision, 1), aligned(state.shape, precision)
    error, coarse = soar(model.grid, 1e-9, 5), state[:, : size**2 // 4].copy()
    shift = error.shift_of_lattice(coarse, (size // 2, size // 2), np.zeros_like(state))
    return {
        "model: two transforms, advection": timer(partial(model.step, state, 0.0)),
        "normal draws": timer(partial(stream.normal, 1, range(1), size**2, white)),
        "noise and relaxation: their transforms": timer(
            partial(add_shifted, error, white, shift, noise)
        ),
    }


def print_floor(size: int, steps: int, planning: float, turns: int) -> None:
    columns, small = [], size // 4
    for precision in PRECISIONS:
        arrays, known = np.zeros((ARRAYS, size, size), precision), parts(size, precision)
        timers: dict[str, Timer] = {
            "large": best_transform(size, precision, planning),
            "small": best_transform(size // 2, precision, planning),
            "memory": timer(partial(np.negative, arrays, arrays)),
            "whole": partial(whole_step, size, precision, 2, steps),
            "small grid": partial(whole_step, small, precision, 32, steps),
        }
        found = in_turn(timers | known, turns)
        transforms, whole = 3 * found["large"] + found["small"], found["whole"]
        times = {"floor: transforms": transforms, "floor: memory": found["memory"]}
        times |= {name: found[name] for name in known}
        times |= {"the rest": whole - sum(found[name] for name in known), "whole step": whole}
        column = {name: 1e6 * seconds for name, seconds in times.items()}
        column["over the floor"] = whole / (transforms + found["memory"])
        column[f"a point at {small}², over one here"] = 16 * found["small grid"] / whole
        columns.append(column)
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    common.print_table([f"µs at {size}²", *PRECISIONS], rows)


def print_growth(sizes: list[int], steps: int, planning: float) -> None:
    rows, base = [], None
    for size in sizes:
        count = max(steps * sizes[0] ** 2 // size**2, steps // 10)
        step, threaded = (step_with_threads(size, count, threads) for threads in (1, 2))
        transform = best_transform(size, "float64", planning)()
        base = base or (step, transform)
        growth, own = step / base[0], transform / base[1]
        rows.append([f"{size}²", 1e3 * step, growth, own, growth / own, step / threaded])
    header = ["grid", "ms a step", "growth", "the FFT's", "ratio", "two threads, times as fast"]
    common.print_table(header, rows)


def print_assembly() -> None:
    """Numba shows no assembly of a cached kernel, so each is compiled afresh."""
    rows = []
    kernels: list[Any] = [advection.advect, random._fill_normal, strip_kernels.multiply]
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
    parser.add_argument("--floor", action="store_true", help="the first table alone")
    arguments = parser.parse_args()
    if arguments.quick:
        print_floor(64, 2, 0.01, turns=1)
    else:
        print_floor(256, 50, 5.0, turns=11)
    if arguments.floor:
        return
    if arguments.quick:
        print_growth([64], 2, 0.01)
    else:
        print_growth([256, 512, 1024], 400, 5.0)
    print_assembly()


if __name__ == "__main__":
    main()
