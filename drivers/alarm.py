"""The alarm's hits and false alarms, on the twins of stress.py.

Each case runs with its tuned LETKF, with `auto`, and with an LETKF that is starved of spread. The
truth says which cycles are sound: the forecast's RMSE is below 1.5 times its spread. It says which
are lost: the RMSE has been over three times the spread, and over three times the tuned LETKF's, for
three cycles.
"""

import argparse
import tomllib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import common
import numpy as np
import stress
from stress_cases import CASES, DEVELOPMENT, HELD_OUT

HEADER = ("Cases", "Lost cycles", "Found", "Runs", "Warned", "Sound cycles", "False alarms")


def counts(name: str, options: dict[str, Any], seed: int) -> Any:
    starved = options | {"inflation": 0.85, "rtps": 0.0}
    total, usual = np.zeros(6), None
    for method, keys in (("letkf", options), ("auto", {}), ("letkf", starved)):
        run = common.run_here(stress.PRESET, stress.settings(CASES[name], method, keys, seed), True)
        if "series" in run:
            error, spread, alarm = (
                run["series"][k] for k in ("forecast_rmse", "forecast_spread", "lost")
            )
            usual = usual or np.median(error)
            wrong, sound = (error > 3 * spread) & (error > 3 * usual), error < 1.5 * spread
            lost = np.convolve(wrong, np.ones(3))[:-2] == 3
            ever = lost.any()
            total += [
                lost.sum(),
                alarm @ lost,
                ever,
                ever and alarm.any(),
                sound.sum(),
                alarm @ sound,
            ]
    return total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--each", action="store_true", help="a row for each case")
    parser.add_argument("--quick", action="store_true", help="two cases, to try the script")
    arguments = parser.parse_args()
    tuned = tomllib.loads(Path(__file__).with_name("stress.toml").read_text(encoding="utf-8"))
    rows = []
    with ProcessPoolExecutor() as pool:
        for title, cases in (("developed on", DEVELOPMENT), ("held out", HELD_OUT)):
            names = list(cases)[: 1 if arguments.quick else None]
            jobs = {n: pool.submit(counts, n, tuned[n], arguments.seed) for n in names}
            rows += [[n, *job.result()] for n, job in jobs.items() if arguments.each]
            rows.append([title, *np.sum([job.result() for job in jobs.values()], axis=0)])
    common.print_table(HEADER, rows)


if __name__ == "__main__":
    main()
