"""Shen, Tang and Li (2017), section 4: the EAKF and two local particle filters on Lorenz-96.

Each method's radius and one more option are tuned on some seeds, and scored on others.
"""

import argparse
import itertools
import math
import statistics
from typing import Any

import common

PRESETS = ("shen-identity", "shen-abs", "shen-log-abs")
RADII = (4, 6, 8, 12, 16)
PARTICLES = {"jitter": 0, "min_ess": 0}
ALPHAS = ("alpha", (0.98, 0.995, 0.999))
#: each method's fixed options, and the one that is tuned beside the radius
METHODS: dict[str, tuple[dict[str, Any], tuple[str, tuple[float, ...]]]] = {
    "EAKF": ({"name": "eakf"}, ("inflation", (1.0, 1.03, 1.1))),
    "Poterjoy": ({"name": "lpf-poterjoy", **PARTICLES}, ALPHAS),
    "Shen": ({"name": "lpf-shen", **PARTICLES}, ALPHAS),
    "Poterjoy as printed": ({"name": "lpf-poterjoy", "as_printed": True, **PARTICLES}, ALPHAS),
    "Shen as printed": ({"name": "lpf-shen", "as_printed": True, **PARTICLES}, ALPHAS),
}


def errors(preset: str, options: dict[str, Any], cycles: int, seeds: range) -> list[float]:
    settings = {f"filter.{key}": value for key, value in options.items()} | {"run.cycles": cycles}
    return [s["rmse"] for s in common.run_many(preset, [settings | {"seed": s} for s in seeds])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few cycles, to try the script")
    quick = parser.parse_args().quick
    tuning, scoring = (2, 2) if quick else (1000, 2500)
    rows = []
    for preset, (method, (fixed, (key, values))) in itertools.product(PRESETS, METHODS.items()):
        trials = [{"radius": r, key: v} for r in RADII[: 1 if quick else None] for v in values]
        scores = [sum(errors(preset, fixed | t, tuning, range(101, 103))) for t in trials]
        best = trials[scores.index(min(scores))]
        final = errors(preset, fixed | best, scoring, range(1, 3 if quick else 5))
        sound = [score for score in final if math.isfinite(score)]
        error = f"{statistics.mean(sound):.2f}" if sound else "none"
        if len(sound) > 1:
            error += f" ± {statistics.stdev(sound) / len(sound) ** 0.5:.2f}"
        if len(sound) < len(final):
            error += f"; {len(final) - len(sound)} of {len(final)} diverged"
        rows.append([preset, method, best["radius"], f"{key} {best[key]}", error])
    common.print_table(["preset", "method", "radius", "tuned", "RMSE ± standard error"], rows)


if __name__ == "__main__":
    main()
