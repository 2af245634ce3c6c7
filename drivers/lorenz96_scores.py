"""Four published Lorenz-96 scores, and every filter at its defaults with 40 particles."""

import argparse
import statistics

import common

from hpcpf.filters.registry import FILTERS


def case(name: str, size: int, **options: object) -> dict[str, object]:
    settings = {f"filter.{key}": value for key, value in options.items()}
    return {"filter.name": name, "ensemble.size": size, **settings}


#: The RMSE given in DAPPER's set-up files, and the settings.
PUBLISHED = {
    "enkf": (0.22, case("enkf", 40, inflation=1.06)),
    "etkf": (0.18, case("etkf", 24, inflation=1.013, rotate=True)),
    "letkf": (0.22, case("letkf", 7, inflation=1.04, rotate=True, radius=14.6)),
    "bootstrap": (0.26, case("bootstrap", 3000, resample_below=0.5, jitter=0.7)),
}
#: Options that make another method of a filter
VARIANTS: dict[str, list[dict[str, object]]] = {
    "esmda": [{"perturb": True, "inflation": 1.06}, {"radius": 20}],
    "flow": [{"radius": 20}],
    "mapping": [{"flow": "kernel"}],
    "enkpf": [{"stages": 2, "inflation": 1.15, "min_ess": 0.99}],
    "etkpf": [{"radius": 20, "block": 4}],
    "letkf": [{"lag": 5}],
    "lnetf": [{"lag": 5}],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few cycles, to try the script")
    parser.add_argument("--filters", nargs="+", choices=FILTERS, help="these alone")
    arguments = parser.parse_args()
    quick = arguments.quick
    seeds, length = ([1], {"run.cycles": 3, "run.burn_in": 0}) if quick else (range(1, 6), {})

    def score(settings: dict[str, object]) -> list[object]:
        runs = common.run_many("lorenz96-letkf", [settings | length | {"seed": s} for s in seeds])
        errors = [summary["rmse"] for summary in runs]
        spread, smoothed = (
            statistics.mean(summary[key] for summary in runs) if key in runs[0] else ""
            for key in ("spread", "smoothed_rmse")
        )
        return [statistics.mean(errors), max(errors), spread, smoothed]

    header, names = ["RMSE", "worst seed", "spread", "smoothed"], arguments.filters or FILTERS
    if not arguments.filters:
        rows = [[name, rmse, *score(settings)] for name, (rmse, settings) in PUBLISHED.items()]
        common.print_table(["filter", "published", *header], rows)
    rows = [
        [name, options or "", *score(case(name, 40, **options))]
        for name in names
        if common.suits("lorenz96-letkf", {"filter.name": name})
        for options in [dict[str, object](), *VARIANTS.get(name, ())]
    ]
    common.print_table(["filter", "in place of its defaults", *header], rows)


if __name__ == "__main__":
    main()
