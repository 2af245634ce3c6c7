"""How much `auto` depends on the constants of its inflation: each is halved, and then doubled.

An entry is the CRPS over that with the constant as it is, for the two changes.
"""

import argparse
import statistics
from unittest.mock import patch

import common
from stress_cases import CASES
from stress_run import run_case

from hpcpf.filters.tuning import inflation, widening

NAMES = ("l96 half observed, long gaps", "l96 model error forgotten", "l96 cold start")
CONSTANTS = {
    inflation: ("_FIRST", "_MEMORY", "_LOCAL", "_STEP", "_FADING_SEEN", "_CHANCE", "_GROSS"),
    widening: ("_WELL_SEEN",),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=NAMES, metavar="NAME")
    parser.add_argument("--seeds", nargs="+", type=int, default=[21])
    parser.add_argument("--cycles", type=int, default=200)
    arguments = parser.parse_args()
    length = {"run.cycles": arguments.cycles, "run.burn_in": arguments.cycles // 5}

    def scores() -> list[float]:
        return [
            statistics.fmean(
                run_case(CASES[name] | length, "auto", {}, seed)["crps"] for seed in arguments.seeds
            )
            for name in arguments.cases
        ]

    usual, rows = scores(), []
    for module, names in CONSTANTS.items():
        for name in names:
            value, changed = getattr(module, name), []
            for factor in (0.5, 2):
                with patch.object(module, name, factor * value):
                    changed.append(scores())
            cells = [f"{a / c:.2f}, {b / c:.2f}" for a, b, c in zip(*changed, usual, strict=True)]
            rows.append([name, value, *cells])
    common.print_table(("Constant", "Value", *arguments.cases), rows)


if __name__ == "__main__":
    main()
