"""A league table of filters on the 256² vorticity model with 32 particles, in four cases.

The options come from league_tuning.py. The whole table takes about two hours of one core, and
resumes where it was stopped.
"""

import argparse
import math
import statistics
import tomllib
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import common

from hpcpf.filters.registry import FILTERS

PRESET = "vorticity-ewpf"
CASES: dict[str, dict[str, Any]] = {
    "dense": {},
    "sparse": {"observations.stride": 8},
    "half": {"observations.unobserved": "half"},
    "nonlinear": {"observations.operator": "log-abs"},
}
#: These get three seeds, and so does the best on the first seed. The others get one.
LEADING = ("letkf", "eakf", "adaptive", "letpf-letkf", "lnetf")
HEADER = ("Filter", "Seeds", "RMSE", "CRPS", "Over the LETKF's", "Spread/error", "Flatness", "Cost")


def settings(case: str, name: str, options: Mapping[str, Any], quick: bool) -> dict[str, Any]:
    chosen = {key if "." in key else f"filter.{key}": value for key, value in options.items()}
    chosen = {key: str(v).lower() if isinstance(v, bool) else v for key, v in chosen.items()}
    small = {"model.size": 32, "run.cycles": 3, "observations.every": 10} if quick else {}
    economy = {"model.precision": "float32", "output.checkpoint_every": 0}
    return CASES[case] | {"filter.name": name} | chosen | economy | small


def read_options(path: Path) -> dict[str, Any]:
    return tomllib.loads(path.read_text(encoding="utf-8"))


def add_arguments(parser: argparse.ArgumentParser, filters: Sequence[str] | None) -> None:
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--filters", nargs="+", choices=FILTERS, default=filters, metavar="NAME")
    parser.add_argument("--options", type=Path, default=Path(__file__).with_name("league.toml"))
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/league"))
    parser.add_argument("--jobs", type=int, help="runs side by side; by default one a core")
    parser.add_argument("--quick", action="store_true", help="a tiny size, to try the script")


def row(name: str, runs: Sequence[Any], baseline: Sequence[Any]) -> list[Any]:
    """Cost is the time of forecast and analysis over that of as many runs of the truth."""
    if any(math.isinf(run["crps"]) for run in runs):
        return [f"`{name}`", len(runs), "diverged", *[""] * 5]

    def mean(key: str) -> float:
        return statistics.fmean(run[key] for run in runs)

    ratios = [run["crps"] / same["crps"] for run, same in zip(runs, baseline, strict=False)]
    span = f" ({min(ratios):.2f}–{max(ratios):.2f})" if len(ratios) > 1 else ""
    spent = [run["timers"] for run in runs]
    cost = sum(t["forecast"] + t["analysis"] for t in spent) / sum(t["truth"] for t in spent)
    return [
        f"`{name}`",
        len(runs),
        mean("rmse"),
        mean("crps"),
        f"{statistics.fmean(ratios):.2f}{span}",
        f"{mean('spread') / mean('rmse'):.2f}",
        f"{mean('rank_flatness'):.2f}",
        f"{cost / runs[0]['particles']:.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser, None)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    arguments = parser.parse_args()
    tuned = read_options(arguments.options)
    run = partial(common.run_kept, PRESET, folder=arguments.output / "summaries")
    first, *further = arguments.seeds
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for case in arguments.cases:
            options = tuned.get(case, {})
            names = ["letkf", *(arguments.filters or [*options, "bootstrap", "none"])]
            chosen = {n: settings(case, n, options.get(n, {}), arguments.quick) for n in names}
            chosen = {name: each for name, each in chosen.items() if common.suits(PRESET, each)}
            jobs = {n: [pool.submit(run, each | {"seed": first})] for n, each in chosen.items()}
            for name in chosen.keys() & LEADING:
                jobs[name] += [pool.submit(run, chosen[name] | {"seed": s}) for s in further]
            _, best = min((each[0].result()["crps"], name) for name, each in jobs.items())
            if best not in LEADING:
                jobs[best] += [pool.submit(run, chosen[best] | {"seed": s}) for s in further]
            runs = {name: [job.result() for job in each] for name, each in jobs.items()}
            rows = [row(name, each, runs["letkf"]) for name, each in runs.items()]
            print(f"{case}\n")
            common.print_table(
                HEADER, sorted(rows, key=lambda r: float((r[4] or "inf").split()[0]))
            )


if __name__ == "__main__":
    main()
