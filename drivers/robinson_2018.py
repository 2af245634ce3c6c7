"""Robinson, Grooms and Kleiber (2018): the bootstrap filter with smoothed observations.

Medians are over all cycles, and for the CRPS over all points too; those of the RMSE leave out ten
cycles. The table has their means over the seeds, for the equations as printed and then for the
variant that gives the paper's figures. --vorticity tries smoothing on the 256² model.
"""

import argparse
import math
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import common
import numpy as np

from hpcpf.cycling.run import Run
from hpcpf.diagnostics.collapse import digits_needed
from hpcpf.diagnostics.crps import verify
from hpcpf.diagnostics.scores import weighted_moments
from hpcpf.parallel.communicator import Communicator
from hpcpf.storage.folder import RunFolder

#: by ℓ², what the paper's text gives
PAPER = {0.0: "CRPS 0.27; 10^26", 0.1: "", 0.3: "ESS ×10; CRPS 0.22", 1.0: "ESS ×30; 10^3.9"}
TRUE_ERRORS = {"observations.error_kind": "exponential", "observations.error_length": 0.06}
KALMAN = {"filter.name": "kalman"}
PRESETS = ("linear-spde-grf", "linear-spde-robinson")


def medians(preset: str, settings: dict[str, Any]) -> list[float]:
    """ESS, CRPS, its mean too, and RMSE, and the last τ² if the filter knows it."""
    experiment = common.load_preset(preset, {"output.fields_every": 0, **settings})
    crps: list[np.ndarray] = []

    def score(cycle: Any) -> None:
        columns, weights = run.job.state.ensemble.states.T.copy(), run.job.state.ensemble.weights
        truth = np.asarray(run.job.feed.truth_at(cycle.last_step))
        crps.append(verify(columns, weights, weighted_moments(columns, weights), truth)[0])

    with (
        tempfile.TemporaryDirectory() as path,
        Run(experiment, Communicator(), RunFolder(Path(path))) as run,
    ):
        run.complete(score)
    series = run.recorder.history.series
    parts = series["ess"], crps, np.mean(crps), series["rmse"][experiment.run.burn_in :]
    return [*(float(np.median(part)) for part in parts), series.get("tau_squared", [math.nan])[-1]]


def linear(preset: str, quick: bool, jobs: int | None) -> list[list[Any]]:
    size = {"model.size": 128, "observations.stride": 2, "run.cycles": 30} if quick else {}
    seeds, rows = range(1, 2 if quick else 6), []
    with ProcessPoolExecutor(jobs) as pool:

        def mean(settings: dict[str, Any], seeds: range) -> list[float]:
            cases = [size | settings | {"seed": seed} for seed in seeds]
            return np.mean(list(pool.map(partial(medians, preset), cases)), axis=0).tolist()

        smoothing = [{"observations.error_length": math.sqrt(square)} for square in PAPER]
        scores = [mean(settings, seeds) for settings in smoothing]
        # τ² depends neither on the seed nor, beyond the observed scales, on the grid.
        coarse = KALMAN | ({} if quick else {"model.size": 256, "observations.stride": 4})
        for square, settings, (ess, *errors, _) in zip(PAPER, smoothing, scores, strict=True):
            needed = f"10^{digits_needed(mean(settings | coarse, range(1))[4]):.1f}"
            rows.append([square, ess, ess / scores[0][0], *errors, needed, PAPER[square]])
        rows.append(
            ["Kalman", "", "", *mean(KALMAN | TRUE_ERRORS, seeds[:2])[1:4], "", "RMSE 0.32"]
        )
    return [[*row, preset] for row in rows]


def vorticity(quick: bool, jobs: int | None) -> None:
    cases: list[tuple[str, dict[str, Any], int]] = [
        ("vorticity-ewpf", {"filter.name": "bootstrap"}, length) for length in (0, 100, 1000, 10000)
    ]
    cases += [("vorticity-lpf", {}, length) for length in (0, 2, 5)]
    cases += [("vorticity-lpf", {"filter.radius": 10}, length) for length in (0, 2, 5)]
    size = {"model.size": 16, "run.cycles": 1} if quick else {}
    settings = [
        size | own | {"observations.error_kind": "grf", "observations.error_length": length}
        for _, own, length in cases
    ]
    rows = []
    with ProcessPoolExecutor(jobs) as pool:
        runs = pool.map(common.run_here, [preset for preset, _, _ in cases], settings)
        for (_, own, length), run in zip(cases, runs, strict=True):
            name = f"{run['filter']} {own.get('filter.radius', '')}"
            rows.append(
                [
                    name,
                    length,
                    *(
                        run.get(key, "")
                        for key in ("mse", "variance", "crps", "ess", "likelihood_power")
                    ),
                ]
            )
    common.print_table(["filter, radius", "ℓ", "MSE", "variance", "CRPS", "ESS", "power"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--vorticity", action="store_true")
    parser.add_argument("--jobs", type=int, help="runs side by side; by default one a core")
    parser.add_argument("--quick", action="store_true", help="a tiny size, to try the script")
    arguments = parser.parse_args()
    if arguments.vorticity:
        vorticity(arguments.quick, arguments.jobs)
        return
    common.print_table(
        ["ℓ²", "ESS", "gain", "CRPS", "its mean", "RMSE", "Snyder's size", "paper", "preset"],
        [row for preset in PRESETS for row in linear(preset, arguments.quick, arguments.jobs)],
    )


if __name__ == "__main__":
    main()
