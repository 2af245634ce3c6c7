"""Filters on the 256×256 vorticity twin, seed by seed. A run takes about half a minute."""

import argparse

import common

CASES = {
    "none": ("vorticity-ewpf", {"filter.name": "none"}),
    "bootstrap": ("vorticity-ewpf", {"filter.name": "bootstrap"}),
    "vorticity-ewpf": ("vorticity-ewpf", {}),
    "float32": ("vorticity-ewpf", {"model.precision": "float32"}),
    "vorticity-lpf": ("vorticity-lpf", {}),
    **{f"vorticity-{n}": (f"vorticity-{n}", {}) for n in ("letkf", "iewpf", "hybrid", "ienks")},
}
SCORES = ("mse", "variance", "crps", "ess", "noise_norm", "relaxation_norm")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--quick", action="store_true", help="a tiny size, to try the script")
    arguments = parser.parse_args()
    small = {"model.size": 16, "run.cycles": 2} if arguments.quick else {}
    rows = []
    for case in arguments.cases:
        preset, settings = CASES[case]
        for seed in arguments.seeds[: 1 if arguments.quick else None]:
            summary = common.run(preset, {**settings, **small, "seed": seed}, arguments.ranks)
            rows.append([case, seed, *(summary.get(score, "") for score in SCORES)])
    common.print_table(["case", "seed", *SCORES], rows)


if __name__ == "__main__":
    main()
