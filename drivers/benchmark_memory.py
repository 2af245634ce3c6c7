"""Peak memory with 2,048 particles at 256² on 4 ranks, against its bound and `hpcpf check`.

Needs about 5 GB of memory and 3 GB of disk. Memory does not depend on the steps between analyses,
so there are two. The copy for a checkpoint counts where one is written before the last cycle.
"""

import argparse

import common

from hpcpf.settings.resources import checkpoint_copy, memory_per_rank


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--filters", nargs="+", default=["ewpf", "lpf-block"])
    parser.add_argument("--particles", type=int, default=2048)
    parser.add_argument("--quick", action="store_true", help="a tiny size, to try the script")
    arguments = parser.parse_args()
    size, many, few = (16, 8, 4) if arguments.quick else (256, arguments.particles, 32)
    cases = [(name, many, 4, 2, 0) for name in arguments.filters]
    cases += [("ewpf", many, 4, 2, 1), ("ewpf", few, 2, 10, 5), ("ewpf", few, 2, 100, 5)]
    rows = []
    for name, particles, ranks, cycles, every in cases:
        settings = {"filter.name": name, "observations.every": 2, "output.checkpoint_every": every}
        common.run_here(
            "vorticity-ewpf", settings | {"model.size": 32, "run.cycles": 1}
        )  # compiles
        settings |= {"model.size": size, "ensemble.size": particles, "run.cycles": cycles}
        by_rank = common.run("vorticity-ewpf", settings, ranks)["by_rank"]
        peaks = [round(rank["peak_memory_bytes"] / 1e6) for rank in by_rank]
        bound = round(350 + 3 * 8e-6 * size**2 * particles / ranks)
        experiment = common.load_preset("vorticity-ewpf", settings)
        copy = checkpoint_copy(experiment, ranks) if every else 0
        estimate = round((memory_per_rank(experiment, ranks) + copy) / 1e6)
        rows.append([name, particles, ranks, cycles, every, peaks[0], max(peaks), bound, estimate])
    header = ["filter", "particles", "ranks", "cycles", "checkpoint every", "root's MB", "most MB"]
    common.print_table([*header, "350 MB + 3 shares", "hpcpf check"], rows)


if __name__ == "__main__":
    main()
