"""The error of forecasts by lead, on the 256×256 vorticity twin. A run takes about a minute."""

import argparse

import common

LEADS, SCORES = [10, 50, 100, 200], ("field_rmse", "field_spread", "field_crps")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--filters", nargs="+", default=["ewpf", "lpf", "letkf"])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--quick", action="store_true", help="a tiny size, to try the script")
    arguments, rows = parser.parse_args(), []
    # Every lead is scored at the same times, the earliest of which the longest one can reach.
    settings = {"forecast.leads": LEADS, "run.burn_in": 4, "seed": arguments.seed}
    settings |= {"model.size": 16, "run.cycles": 5} if arguments.quick else {}
    for name in arguments.filters:
        summary = common.run(f"vorticity-{name}", settings, arguments.ranks)
        each = list(summary["forecasts"].values())
        for score in SCORES:
            analysis = summary[score.removeprefix("field_")]
            rows.append([name, score, analysis, *(own[score] for own in each)])
        rows.append([name, "open loop's rmse", each[0]["field_rmse_open_loop"], *[""] * len(LEADS)])
    common.print_table(["filter", "score", "analysis", *map(str, LEADS)], rows)


if __name__ == "__main__":
    main()
