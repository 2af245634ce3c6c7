"""One analysis by every filter at 256² with 32 particles: its time over the forecast's, and memory.

A dense matrix of the observations would take 2 GB, and one of the state 34 GB.
"""

import argparse
from typing import Any

import common

from hpcpf.filters.needs import Need
from hpcpf.filters.registry import FILTERS
from hpcpf.options import declared


def settings_of(name: str) -> dict[str, Any]:
    """The defaults, with blocks for the filters that factorise a matrix at each site."""
    cls, settings = FILTERS[name], {"filter.name": name, "run.cycles": 1}
    if getattr(cls, "forms_matrices", False) and declared(cls)["radius"].default < 100:
        settings["filter.block"] = 4
    if Need.WHITE_ERROR in cls.needs:
        settings["model_error.kind"] = "white"
    return settings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--filters", nargs="+", choices=FILTERS, default=list(FILTERS))
    parser.add_argument("--quick", action="store_true", help="a tiny size, to try the script")
    arguments, rows = parser.parse_args(), []
    for name in arguments.filters:
        settings, tiny = settings_of(name), {"model.size": 32, "observations.every": 2}
        if not common.suits("vorticity-ewpf", settings):
            rows.append([name, "refused", "", ""])
            continue
        common.run_here("vorticity-ewpf", settings | tiny)  # compiles
        summary = common.run("vorticity-ewpf", settings | (tiny if arguments.quick else {}))
        timers, peak = summary["timers"], summary["by_rank"][0]["peak_memory_bytes"] / 1e6
        rows.append(
            [name, settings.get("filter.block", ""), timers["analysis"] / timers["forecast"], peak]
        )
    common.print_table(["filter", "block", "analysis/forecast", "peak MB"], rows)


if __name__ == "__main__":
    main()
