"""Scores of runs of experiment.toml against the measured depth and snow water equivalent.

Usage: python drivers/snow/verify.py RUN...
"""

import sys
from pathlib import Path

import numpy as np
from netCDF4 import Dataset

_COLUMNS, _MISSING = {"depth": 3, "swe": 4}, -99


def scores(run: Path) -> dict[str, float]:
    """The mean's RMSE and the weighted members' CRPS, over the days that have a measurement."""
    observed = np.loadtxt(Path(__file__).with_name("observed.txt"))
    found: dict[str, float] = {}
    with Dataset(run / "series.nc") as series:
        series.set_auto_mask(False)
        for name, column in _COLUMNS.items():
            truth = observed[: len(series["time"]), column]
            days = truth != _MISSING
            truth, members, weights = truth[days], series[name][days], series["weight"][days]
            error = (weights * abs(members - truth[:, None])).sum(axis=1)
            apart = abs(members[:, :, None] - members[:, None, :])
            crps = error - np.einsum("ti,tij,tj->t", weights, apart, weights) / 2
            squares = (series[f"{name}_mean"][days] - truth) ** 2
            found |= {f"{name} RMSE": np.sqrt(squares.mean()), f"{name} CRPS": crps.mean()}
    return found


if __name__ == "__main__":
    for folder in sys.argv[1:]:
        print(
            folder,
            *(f"{name} {value:.3g}" for name, value in scores(Path(folder)).items()),
            sep="  ",
        )
