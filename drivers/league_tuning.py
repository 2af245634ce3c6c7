"""Tune the league's filters for the least CRPS, and write their options to a file.

Every filter gets the same search: it moves one option at a time along a ladder of values while that
helps, at 96² on seed 101. The leading filters do so at 128², and go on at 256² on seed 102 in finer
steps of the radius. So does `ewpf`, whose best options depend on the size. The whole search takes
some hours of one core, and resumes where it stopped.
"""

import argparse
import math
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import common
import league
import tomli_w

from hpcpf.filters.registry import FILTERS
from hpcpf.options import declared

Options = dict[str, Any]

LADDERS: dict[str, tuple[Any, ...]] = {
    "radius": (1.5, 2, 2.5, 3, 4, 5, 6, 7, 8.5, 10, 12, 14, 17, 20, 24, 28, 34, 40, 48, 56),
    "inflation": (0.9, 0.95, 1, 1.05, 1.1, 1.2, 1.35, 1.5),
    "rtps": (0, 0.15, 0.3, 0.45, 0.6, 0.8, 1),
    "min_ess": (0, 0.15, 0.3, 0.45, 0.6, 0.8, 0.95),
    "jitter": (0, 1, 2, 3.5),
    "relaxation": (0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 12, 24, 38, 60, 100, 160),
    "keep": (0.5, 0.7, 0.8, 0.9),
    "first": ("kalman", "particle"),
    "observations.gross_error": (0, 5, 3, 2, 1.5),
}
_KALMAN = {"radius": 14, "inflation": 1, "rtps": 0}
_WEIGHTS = {"radius": 5, "min_ess": 0.3, "inflation": 1, "jitter": 0}
#: Where each search starts. The options that have a ladder are tuned.
STARTS: dict[str, Options] = {
    "letkf": _KALMAN,
    "eakf": _KALMAN,
    "adaptive": _KALMAN,
    "letpf-letkf": {
        "radius": 10,
        "min_ess": 0.6,
        "inflation": 1,
        "first": "kalman",
        "rotate": False,
    },
    "lnetf": _WEIGHTS,
    "ewpf": {"relaxation": 0.4, "keep": 0.8},
    "iewpf": {"relaxation": 38, "relaxation_start": 0.9, "branch": "large"},
    "enkf": {"radius": 10, "inflation": 1},
    "letpf": _WEIGHTS | {"cost_fraction": 0},
    "lpf-poterjoy": {"radius": 5, "min_ess": 0, "jitter": 0},
    "lpf-shen": {"radius": 5, "min_ess": 0.3, "jitter": 0},
    "lpf-block": {"radius": 5, "rtps": 0.3, "jitter": 1},
    "lapf": {"radius": 5, "min_ess": 0.3},
    "lenkpf": {"radius": 14, "min_ess": 0.8, "inflation": 1},
    "mapping": {"radius": 10, "inflation": 1},
    "ienks": {"radius": 14, "inflation": 1, "window": 20, "iterations": 2},
}


#: Ten times as slow as the rest there, and at 96² four times the LETKF's CRPS at its best.
LEFT_OUT = (("nonlinear", "mapping"),)


def start(case: str, name: str) -> Options:
    options = dict(STARTS[name])
    if "radius" in options and case == "sparse":
        options["radius"] = {5: 14, 10: 28, 14: 28}[options["radius"]]
    if case == "nonlinear" and name in ("letkf", "eakf", "adaptive"):
        options["observations.gross_error"] = 0  # it may spare them the logarithm's outliers
    return options


def with_block(name: str, options: Options) -> Options:
    """Blocks of at most 2/7 of the radius, or 1/7 for pure particle filters."""
    if "block" not in declared(FILTERS[name]) or name == "lpf-block":
        return options
    most = options["radius"] / (7 if name in ("lnetf", "letpf", "lapf") else 3.5)
    return options | {"block": 2 ** int(math.log2(min(max(most, 1), 8)))}


def descend(score: Callable[[Options], float], options: Options, radius_step: int) -> Options:
    """A move must gain 0.2%. The search ends when no option can move."""
    best, moved = score(options), True
    while moved:
        moved = False
        for key in (key for key in options if key in LADDERS):
            ladder, step = LADDERS[key], radius_step if key == "radius" else 1
            for way in (step, -step):
                while 0 <= (rung := ladder.index(options[key]) + way) < len(ladder):
                    trial = options | {key: ladder[rung]}
                    if not (value := score(trial)) < 0.998 * best:
                        break
                    options, best, moved = trial, value, True
    return options


def tune(entry: tuple[str, str], folder: Path, quick: bool) -> Options:
    case, name = entry
    if name == "adaptive" and case != "nonlinear":
        name = "letkf"  # which it then is

    def scorer(stage: Options) -> Callable[[Options], float]:
        def score(options: Options) -> float:
            settings = league.settings(case, name, with_block(name, options), quick) | stage
            return float(common.run_kept(league.PRESET, settings, folder)["crps"])

        return score

    size = 128 if name in league.LEADING else 96
    small = {} if quick else {"model.size": size, "run.cycles": 12}
    options = descend(scorer(small | {"seed": 101}), start(case, name), 2)
    if name in (*league.LEADING, "ewpf") and not quick:
        options = descend(scorer({"seed": 102, "run.cycles": 12}), options, 1)
    return with_block(name, options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    league.add_arguments(parser, list(STARTS))
    arguments = parser.parse_args()
    entries = [(c, name) for name in arguments.filters for c in arguments.cases if name in STARTS]
    entries = [e for e in entries if common.suits(league.PRESET, league.settings(*e, {}, False))]
    entries = [entry for entry in entries if entry not in LEFT_OUT]
    tuned, path = league.read_options(arguments.options), arguments.output / "tuned.toml"
    search = partial(tune, folder=arguments.output / "summaries", quick=arguments.quick)
    # Where `adaptive` is the LETKF, it comes last and finds that search's runs done.
    entries.sort(key=lambda entry: entry[1] == "adaptive" and entry[0] != "nonlinear")
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for (case, name), options in zip(entries, pool.map(search, entries), strict=True):
            tuned.setdefault(case, {})[name] = options
            path.write_text(tomli_w.dumps(tuned))
            print(case, name, options, flush=True)
    print(f"Score them with: python drivers/league.py --options {path}")


if __name__ == "__main__":
    main()
