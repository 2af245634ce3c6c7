"""`auto`, with nothing set, against an LETKF tuned for each of 58 small cases.

The LETKF is told what `auto` is told. Where the errors are misstated, a second is told the truth.
Their options are in stress.toml. --tune searches on from those, on seeds of its own, which takes
up to a minute for each.
"""

import argparse
import hashlib
import json
import math
import statistics
import tomllib
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import common
import tomli_w
from stress_cases import CASES, GROUPS, INSTRUMENTS, Case
from stress_run import PRESET, is_misstated, run_case, settings, truthful
from stress_twin import set_names

from hpcpf.storage.files import write_text

TUNING_SEEDS = (11, 12)
SEEDS = {"earlier": (1, 2, 3), "development": (1, 2, 3), "held-out": (1, 2, 3, 4, 5)}
#: The values that the search walks along, and where it starts.
LADDERS: dict[str, tuple[Sequence[Any], Any]] = {
    "inflation": (
        (0.8, 0.9, 0.95, 0.98, 1.0, 1.01, 1.02, 1.04, 1.07, 1.12, 1.2, 1.3, 1.5, 1.8, 2.2, 3.0),
        1.07,
    ),
    "radius": ((1.0, 2.0, 3.0, 4.5, 7.0, 10.0, 15.0, 22.0, 33.0, 50.0, 80.0, math.inf), 10.0),
    "rtps": ((0.0, 0.15, 0.3, 0.5, 0.7, 0.9, 1.0), 0.0),
    "rotate": ((False, True), True),
}
#: The same in metres, for a model with levels.
VERTICAL_LADDER = (1000.0, 2000.0, 3000.0, 4500.0, 7000.0, 10000.0, 15000.0, math.inf), 7000.0
#: To save runs, a trial ends after one seed if its CRPS is so many times the best's, both on that
#: seed and in the mean.
HOPELESS = 1.02
#: A seed is lost if its CRPS is over so many times the tuned LETKF's mean.
LOST = 2.0
#: Follows a case's name in stress.toml, for the LETKF that is told the truth.
TOLD_THE_TRUTH = ", told the truth"
HEADER = (
    "Case",
    "LETKF's CRPS",
    "`auto`'s",
    "Ratio",
    "Worst seed",
    "To one told the truth",
    "Spread/error",
    "Scale found/true",
    "Radius",
    "Lost cycles",
    "Lost seeds",
)
BASELINES_HEADER = ("Case", "Free run's CRPS", "LETKF's", "Worst seed", "Told the truth")

Result = dict[str, Any]


@dataclass(frozen=True)
class Runner:
    """Runs a filter on some seeds. What has fixed options may be kept in a `cache` folder."""

    map: Callable[..., Any] = map
    cache: Path | None = None

    def __call__(
        self, case: Case, name: str, options: Mapping[str, Any], seeds: Sequence[int]
    ) -> list[Result]:
        fixed = name != "auto" and "auto" not in options.values()
        jobs = [(case, name, options, seed, self.cache if fixed else None) for seed in seeds]
        return list(self.map(_kept, *zip(*jobs, strict=True)))


def _kept(
    case: Case, name: str, options: Mapping[str, Any], seed: int, cache: Path | None
) -> Result:
    if cache is None:
        return run_case(case, name, options, seed)
    key = repr((sorted(case.items()), name, sorted(options.items()), seed))
    path = cache / f"{hashlib.sha256(key.encode()).hexdigest()[:20]}.json"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        write_text(path, json.dumps(run_case(case, name, options, seed)))
    return dict(json.loads(path.read_text(encoding="utf-8")))


def mean(runs: Sequence[Result], key: str = "crps") -> float:
    return statistics.fmean(run.get(key, math.nan) for run in runs)


def tune(case: Case, run: Runner, known: Mapping[str, Any], seeds: Sequence[int]) -> dict[str, Any]:
    """Walk along each ladder in turn while the mean CRPS falls, until none helps.

    The walk starts from the best of the `known` options, the usual ones and cautious ones.
    """
    scores: dict[tuple[Any, ...], float] = {}
    plane = case.get("model.name") in ("vorticity", "sqg")
    layout = common.load_preset(PRESET, settings(case, "letkf", {}, 0)).layout
    ladders = LADDERS | ({"vertical_radius": VERTICAL_LADDER} if layout.has_levels else {})

    def completed(options: dict[str, Any]) -> dict[str, Any]:
        return options | {"block": int(min(max(options["radius"] // 6, 1), 8)) if plane else 1}

    def score(options: dict[str, Any], some: Sequence[int]) -> float:
        if new := [seed for seed in some if (seed, *options.values()) not in scores]:
            for seed, found in zip(new, run(case, "letkf", completed(options), new), strict=True):
                scores[seed, *options.values()] = found["crps"]
        return statistics.fmean(scores[seed, *options.values()] for seed in some)

    def beats(trial: dict[str, Any], best: dict[str, Any]) -> bool:
        total = score(best, seeds)
        if score(trial, seeds[:1]) > HOPELESS * max(total, score(best, seeds[:1])):
            return False
        return score(trial, seeds) < total

    usual = {key: start for key, (_, start) in ladders.items()}
    cautious = usual | {"radius": 4.5, "inflation": 1.0, "rtps": 0.7, "rotate": False}
    best, before = {key: known.get(key, start) for key, start in usual.items()}, None
    for trial in (usual, cautious):
        best = trial if beats(trial, best) else best
    while best != before:
        before = best
        for key, (values, _) in ladders.items():
            for way in (1, -1):
                while 0 <= (k := values.index(best[key]) + way) < len(values):
                    if not beats(trial := best | {key: values[k]}, best):
                        break
                    best = trial
    return completed(best)


def baselines(name: str, case: Case) -> dict[str, Case]:
    """What each LETKF is told, by its name in stress.toml."""
    return {name: case} | ({name + TOLD_THE_TRUTH: truthful(case)} if is_misstated(case) else {})


def scales_found(case: Case, runs: Sequence[Result]) -> str:
    """Over the true ones, for each instrument whose errors have no bias and no heavy tails."""
    instruments = case.get(INSTRUMENTS, ())
    several_sets = len(set_names(instruments)) > 1
    several_variables = len({each.variable for each in instruments}) > 1
    keys = [key for key in runs[0] if key.startswith("error_scale_")]
    found = [] if instruments else [mean(runs, "error_scale")]
    for each in (each for each in instruments if each.has_plain_errors):
        words = {*[each.name] * several_sets, *[each.variable] * several_variables}
        own = [key for key in keys if words <= set(key.split("_"))] if words else ["error_scale"]
        found.append(mean(runs, own[0]) / each.scale if own else math.nan)
    return ", ".join(f"{ratio:.2f}" for ratio in found if not math.isnan(ratio))


def row(case: Case, ours: Sequence[Result], theirs: Sequence[Sequence[Result]]) -> list[Any]:
    """The worst seed is the one with the highest ratio to the LETKF on that seed."""
    ratios = [f"{mean(ours) / mean(runs):.2f}" for runs in theirs]
    worst = max(a["crps"] / b["crps"] for a, b in zip(ours, theirs[0], strict=True))
    lost = sum(run["diverged"] or run["crps"] > LOST * mean(theirs[0]) for run in ours)
    return [
        *(mean(theirs[0]), mean(ours), ratios[0], f"{worst:.2f}", "".join(ratios[1:])),
        f"{mean(ours, 'spread') / mean(ours, 'rmse'):.2f}",
        *(scales_found(case, ours), mean(ours, "radius"), mean(ours, "lost_cycles"), lost),
    ]


def baselines_row(free: Sequence[Result], theirs: Sequence[Sequence[Result]]) -> list[Any]:
    worst = max(run["crps"] for run in theirs[0])
    return [mean(free), mean(theirs[0]), worst, mean(theirs[1]) if theirs[1:] else ""]


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--cases", nargs="+", choices=CASES, default=list(CASES), metavar="NAME")
    add("--groups", nargs="+", choices=GROUPS, default=list(GROUPS), help="only cases of these")
    add("--seeds", nargs="+", type=int, help="by default 1 to 3, or 1 to 5 for the held-out cases")
    add("--options", type=Path, default=Path(__file__).with_name("stress.toml"))
    add("--tune", action="store_true", help="rewrite the LETKF's options first")
    add("--tuning-seeds", nargs="+", type=int, default=TUNING_SEEDS)
    add("--baselines", action="store_true", help="compare the LETKF with a free run, not `auto`")
    add("--cache", type=Path, help="keep the baselines' runs here. Empty it if their code changes")
    add("--jobs", type=int, help="processes; by default one for each core")
    add("--quick", action="store_true", help="one seed, and a third of the cycles")
    return parser.parse_args()


def report(arguments: argparse.Namespace, run: Runner) -> None:
    path = arguments.options
    tuned = tomllib.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    for group in arguments.groups:
        rows, seeds = [], (arguments.seeds or SEEDS[group])[: 1 if arguments.quick else None]
        for name in filter(GROUPS[group].__contains__, arguments.cases):
            case = CASES[name]
            if arguments.tune:
                for key, told in baselines(name, case).items():
                    tuned[key] = tune(told, run, tuned.get(key, {}), arguments.tuning_seeds)
                path.write_text(tomli_w.dumps(tuned), encoding="utf-8")
            if arguments.quick:
                case = case | {key: case[key] // 3 for key in ("run.cycles", "run.burn_in")}
            theirs = [run(c, "letkf", tuned[k], seeds) for k, c in baselines(name, case).items()]
            if arguments.baselines:
                rows.append([name, *baselines_row(run(case, "none", {}, seeds), theirs)])
            else:
                rows.append([name, *row(case, run(case, "auto", {}, seeds), theirs)])
        if rows:
            print(f"{group.capitalize()} cases\n")
            common.print_table(BASELINES_HEADER if arguments.baselines else HEADER, rows)


def main() -> None:
    arguments = parse()
    with ProcessPoolExecutor(arguments.jobs) as pool:
        report(arguments, Runner(map if arguments.jobs == 1 else pool.map, arguments.cache))


if __name__ == "__main__":
    main()
