"""`auto`, with nothing set, against an LETKF tuned for each of 32 small cases.

The LETKF's options are in stress.toml. --tune searches for them anew, on seeds of its own, which
takes some 20 minutes on two cores. The table itself takes 6.
"""

import argparse
import math
import statistics
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import common
import tomli_w
from stress_cases import CASES, DEVELOPMENT, HELD_OUT, Case

PRESET = "lorenz96-letkf"
TUNING_SEEDS = (11, 12)
#: The values that the search walks along, and where it starts.
LADDERS: dict[str, tuple[Sequence[Any], Any]] = {
    "inflation": ((1.0, 1.01, 1.02, 1.04, 1.07, 1.12, 1.2, 1.3, 1.5, 1.8), 1.07),
    "radius": ((2.0, 3.0, 4.5, 7.0, 10.0, 15.0, 22.0, 33.0, 50.0, 80.0, math.inf), 10.0),
    "rtps": ((0.0, 0.15, 0.3, 0.5, 0.7, 0.9), 0.0),
    "rotate": ((False, True), True),
}
HEADER = ("Case", "LETKF's CRPS", "`auto`'s", "Ratio", "Spread/error", "Radius", "Lost cycles")


def settings(case: Case, name: str, options: Mapping[str, Any], seed: int) -> Case:
    chosen = {f"filter.{key}": str(value).lower() for key, value in options.items()}
    return case | {"filter.name": name, "seed": seed} | chosen


def tune(case: Case) -> dict[str, Any]:
    """Walk along each ladder in turn while the mean CRPS falls, until none helps."""
    scores: dict[tuple[Any, ...], float] = {}
    plane = case.get("model.name") in ("vorticity", "sqg")

    def completed(options: dict[str, Any]) -> dict[str, Any]:
        return options | {"block": int(min(max(options["radius"] // 6, 1), 8)) if plane else 1}

    def score(options: dict[str, Any]) -> float:
        if (key := tuple(options.values())) not in scores:
            each = [settings(case, "letkf", completed(options), seed) for seed in TUNING_SEEDS]
            scores[key] = statistics.fmean(run["crps"] for run in common.run_many(PRESET, each))
        return scores[key]

    usual = {key: start for key, (_, start) in LADDERS.items()}
    cautious = usual | {"radius": 4.5, "inflation": 1.0, "rtps": 0.7, "rotate": False}
    best, before = min(usual, cautious, key=score), None
    while best != before:
        before = best
        for key, (values, _) in LADDERS.items():
            for way in (1, -1):
                while 0 <= (k := values.index(best[key]) + way) < len(values):
                    if not score(trial := best | {key: values[k]}) < score(best):
                        break
                    best = trial
    return completed(best)


def row(name: str, case: Case, options: Mapping[str, Any], seeds: Sequence[int]) -> list[Any]:
    each = [settings(case, *f, seed) for f in (("letkf", options), ("auto", {})) for seed in seeds]
    runs = common.run_many(PRESET, each)
    theirs, ours = runs[: len(seeds)], runs[len(seeds) :]

    def mean(key: str, of: Sequence[Any] = ours) -> float:
        return statistics.fmean(run.get(key, math.nan) for run in of)

    ratio, lost = mean("crps") / mean("crps", theirs), mean("lost_cycles")
    spread = f"{mean('spread') / mean('rmse'):.2f}"
    return [name, mean("crps", theirs), mean("crps"), f"{ratio:.2f}", spread, mean("radius"), lost]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES), metavar="NAME")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--options", type=Path, default=Path(__file__).with_name("stress.toml"))
    parser.add_argument("--tune", action="store_true", help="rewrite the LETKF's options first")
    parser.add_argument("--quick", action="store_true", help="one seed, and a third of the cycles")
    arguments = parser.parse_args()
    path, seeds = arguments.options, arguments.seeds[: 1 if arguments.quick else None]
    tuned = tomllib.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    if arguments.tune:
        for name in arguments.cases:
            tuned[name] = tune(CASES[name])
            path.write_text(tomli_w.dumps(tuned), encoding="utf-8")
    for title, cases in (("Developed on", DEVELOPMENT), ("Held out", HELD_OUT)):
        rows = []
        for name in filter(cases.__contains__, arguments.cases):
            short = {key: cases[name][key] // 3 for key in ("run.cycles", "run.burn_in")}
            rows.append(
                row(name, cases[name] | (short if arguments.quick else {}), tuned[name], seeds)
            )
        if rows:
            print(f"{title}\n")
            common.print_table(HEADER, rows)


if __name__ == "__main__":
    main()
