"""`auto`, with nothing set, on benchmarks that it was not made for, beside their own baselines.

The parts are the league's four cases, the SQG presets, Lorenz-96 with arctan observations, cold
starts with two-peaked likelihoods, and DAPPER's two set-ups. All of them take about half an hour
on two cores. `million` takes 70 minutes, and is left out unless it is named.

Worst is the largest RMSE of a seed, Lost counts the cycles in which the alarm rang, and Seconds is
the time of all analyses.
"""

import argparse
import math
import statistics
import tempfile
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import common
import league
import numpy as np

from hpcpf.kernels.arrays import Array
from hpcpf.models.lorenz import Lorenz96

Keys = dict[str, Any]
#: A title, a preset, the keys that change it, and each filter's keys. The first is the baseline.
Comparison = tuple[str, str, Keys, dict[str, Keys]]
HEADER = ("Case", "Filter", "RMSE", "Worst", "CRPS", "Ratio", "Spread/error", "Lost", "Seconds")


def method(name: str, **options: Any) -> Keys:
    return {"filter.name": name} | {f"filter.{k}": str(v).lower() for k, v in options.items()}


AUTO = {"`auto`": method("auto")}


def league_cases() -> Iterator[Comparison]:
    tuned = league.read_options(Path(__file__).with_name("league.toml"))
    for case in league.CASES:
        names = ["letkf", "adaptive"] if case == "nonlinear" else ["letkf"]
        own = {f"`{n}`, tuned": league.settings(case, n, tuned[case][n], False) for n in names}
        own |= {f"`{n}`": league.settings(case, n, {}, False) for n in ("adaptive", "auto")}
        yield case, league.PRESET, {}, own


def sqg() -> Iterator[Comparison]:
    theirs = {
        "noisy": (8, 0.5),
        "sparse": (4.8, 0.5),
        "multimodal": (8, 0.5),
        "saturating": (14.4, 0.9),
    }
    for case, (radius, rtps) in theirs.items():
        letkf = method("letkf", radius=radius, rtps=rtps, inflation=1)
        yield f"sqg-{case}", f"sqg-{case}", {}, {"the benchmark's LETKF": letkf} | AUTO


def arctan() -> Iterator[Comparison]:
    """The rivals' options are the best of 27 on seeds 11 and 12."""
    radii = {"letkf": 10, "rank-histogram": 6}
    rivals = {f"`{name}`": method(name, radius=r, inflation=1.1) for name, r in radii.items()}
    yield "lorenz96-arctan", "lorenz96-arctan", {}, {"`score`": method("score")} | rivals | AUTO


def cold() -> Iterator[Comparison]:
    keys = {"model.size": 64, "model.precision": "float32", "observations.every": 25}
    keys |= {"run.cycles": 40, "run.burn_in": 20, "ensemble.initial": "climatology"}
    for operator in ("abs", "log-abs"):
        filters = {"free forecast": method("none")} | AUTO
        yield (
            f"cold, {operator}",
            "vorticity-nonlinear",
            keys | {"observations.operator": operator},
            filters,
        )


def dapper() -> Iterator[Comparison]:
    keys = {"model.dt": 0.02, "observations.every": 20, "observations.stride": 2}
    keys |= {"observations.error_std": 0.5**0.5, "run.cycles": 2000, "run.burn_in": 50}
    for size in (40, 100):
        letkf = method("letkf", radius=14.6, inflation=1.1, rotate=True)
        smoother = {"`ienks`": method("ienks", radius=60, inflation=1.1, iterations=6)}
        yield (
            f"Lorenz-96, {size}",
            "lorenz96-letkf",
            keys | {"ensemble.size": size},
            {"`letkf`": letkf} | (smoother if size == 40 else {}) | AUTO,
        )
    flame = {"model.name": "kuramoto-sivashinsky", "observations.every": 2, "run.cycles": 2000}
    for size, radius, inflation in ((4, 30, 1.11), (6, 50, 1.06), (16, 102, 1.02)):
        letkf = method("letkf", radius=radius, inflation=inflation, rotate=True)
        yield (
            f"Kuramoto–Sivashinsky, {size}",
            "lorenz96-letkf",
            flame | {"ensemble.size": size},
            {"`letkf`": letkf} | AUTO,
        )


PARTS = {"league": league_cases, "sqg": sqg, "arctan": arctan, "cold": cold, "dapper": dapper}


def rows(comparison: Comparison, runs: Iterator[Any], seeds: list[int]) -> list[list[Any]]:
    """`runs` has a summary for each filter and seed in turn."""
    title, _, _, filters = comparison
    table, baseline = [], None
    for name in filters:
        own = [next(runs) for _ in seeds]
        rmse, crps, spread, lost = (
            statistics.fmean(run.get(key, math.nan) for run in own)
            for key in ("rmse", "crps", "spread", "lost_cycles")
        )
        baseline, worst = baseline or crps, max(run["rmse"] for run in own)
        seconds = statistics.fmean(run.get("timers", {}).get("analysis", math.nan) for run in own)
        ratios = f"{crps / baseline:.2f}", f"{spread / rmse:.2f}"
        table.append([title, name, rmse, worst, crps, *ratios, lost, seconds])
    return table


@dataclass(frozen=True)
class Shocked(Lorenz96):
    """A step may add noise of 0.5, 0.2 or 0.05 times |u|, with the chances 0.005, 0.01 and 0.02."""

    seed: int = 1

    def step(self, states: Array, time: float) -> None:
        super().step(states, time)
        rng = np.random.default_rng([self.seed, round(time / self.dt)])
        if size := np.array([0.5, 0.2, 0.05]) @ (rng.random(3) < [0.005, 0.01, 0.02]):
            states += size * abs(states) * rng.standard_normal(states.shape[1])


def million(size: int, seed: int, name: str, changes: Mapping[str, Any]) -> None:
    """Only the truth is shocked. This part may be started with mpirun."""
    from hpcpf.cycling.run import Run
    from hpcpf.cycling.twin import Twin
    from hpcpf.parallel.world import World
    from hpcpf.storage.folder import RunFolder

    keys = {"model.size": size, "seed": seed, "output.fields_every": 0, "filter.name": name}
    experiment = common.load_preset("lorenz96-arctan", keys | dict(changes))
    comm = World().comm
    with tempfile.TemporaryDirectory() as scratch:
        folder = RunFolder(Path(comm.on_root(lambda: scratch)))
        with Run(experiment, comm, folder) as run:
            twin = run.job.feed
            assert isinstance(twin, Twin)
            twin.dynamics = replace(twin.dynamics, model=Shocked(size, 8, 0.01, seed))
            summary = run.complete()
    if comm.is_root:
        errors, seconds = run.recorder.history.series["rmse"], summary["timers"]["analysis"]
        header = "Variables", "RMSE, last 50", "Last", "Worst", "Spread", "Seconds an analysis"
        figures = [
            summary["rmse"],
            errors[-1],
            errors[len(errors) // 10 :].max(),
            summary["spread"],
        ]
        common.print_table(header, [[size, *map(float, figures), seconds / len(errors)]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=[*PARTS, "million"], default=list(PARTS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    parser.add_argument("--size", type=int, default=10**6, help="the variables of `million`")
    parser.add_argument("--filter", default="auto", help="the filter of `million`")
    parser.add_argument("--quick", action="store_true", help="three cycles, to try the script")
    arguments = parser.parse_args()
    changes = {"run.cycles": 3, "run.burn_in": 0} if arguments.quick else {}
    for part in arguments.parts:
        if part == "million":
            million(arguments.size, arguments.seeds[0], arguments.filter, changes)
        else:
            comparisons, seeds = list(PARTS[part]()), arguments.seeds
            jobs = [
                (preset, keys | own | changes | {"seed": seed})
                for _, preset, keys, filters in comparisons
                for own in filters.values()
                for seed in seeds
            ]
            with ProcessPoolExecutor() as pool:
                runs = pool.map(common.run_here, *zip(*jobs, strict=True))
                table = [row for each in comparisons for row in rows(each, runs, seeds)]
            common.print_table(HEADER, table)


if __name__ == "__main__":
    main()
