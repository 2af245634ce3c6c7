"""Rebuilds a winter's Pacific sea-surface temperature anomaly from 30 noisy points.

The prior is the other 49 winters, 1963 to 2012, of sst_ndjfm_anom.nc, which ships with Andrew
Dawson's eofs package. Each filter is tuned on ten winters and scored on ten others. One winter also
goes through `hpcpf analyse`, from files, and is drawn.
"""

import argparse
import itertools
import subprocess
import sys
from pathlib import Path
from typing import Any

import common
import numpy as np
import xarray as xr
from eofs.examples import example_data_path

import hpcpf

POINTS, ERROR = 30, 0.2
SCORED, TUNED_ON = range(0, 50, 5), range(2, 50, 5)
DRAWN = 35  # the El Niño of 1997–98
RADII = (3000, 5000, 8000, 12000, 20000, 30000)
PARTICLE = {"radius": RADII, "min_ess": (0, 0.1, 0.2, 0.3)}
#: each filter's choices of options
FILTERS: dict[str, dict[str, tuple[float, ...]]] = {
    "letkf": {"radius": RADII, "inflation": (0.9, 1, 1.1, 1.3)},
    "eakf": {"radius": RADII, "inflation": (0.9, 1, 1.1, 1.3)},
    **dict.fromkeys(("lnetf", "letpf", "lpf-anamorphosis", "lpf-block", "lpf-poterjoy"), PARTICLE),
    "lpf-shen": PARTICLE,
    "bootstrap": {},
}
CONFIG = """\
[prior]
files = "prior.nc"
variables = ["sst"]
member_dimension = "time"

[observations]
file = "obs.csv"

[filter]
name = "letkf"
radius = 8000
inflation = 1
"""


def observe(truth: xr.DataArray, seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    rows, columns = rng.permutation(np.argwhere(truth.notnull().values))[:POINTS].T
    return {
        "lat": truth.latitude.values[rows],
        "lon": truth.longitude.values[columns],
        "value": truth.values[rows, columns] + ERROR * rng.standard_normal(POINTS),
        "error_std": np.full(POINTS, ERROR),
    }


def rebuild(sst: xr.DataArray, winter: int, method: dict[str, Any]) -> np.ndarray:
    grid = hpcpf.Grid(sst.shape[1:], coordinates={"lat": sst.latitude, "lon": sst.longitude})
    prior = np.delete(sst.values, winter, axis=0)
    return hpcpf.analyse(prior, grid, observe(sst[winter], winter), method).states.mean(axis=0)


def error(sst: xr.DataArray, winters: range, method: dict[str, Any]) -> float:
    misses = (rebuild(sst, winter, method) - sst.values[winter] for winter in winters)
    return float(np.mean([np.sqrt(np.nanmean(miss**2)) for miss in misses]))


def from_files(data: xr.Dataset, folder: Path) -> np.ndarray:
    """The LETKF's mean for the winter that is drawn, as a user of the command line gets it."""
    data.drop_isel(time=DRAWN).to_netcdf(folder / "prior.nc")
    table = observe(data.sst[DRAWN], DRAWN)
    rows = np.column_stack(list(table.values()))
    np.savetxt(folder / "obs.csv", rows, "%.6g", ",", header=",".join(table), comments="")
    (folder / "analysis.toml").write_text(CONFIG)
    command = ["-m", "hpcpf", "analyse", "analysis.toml", "-o", "analysis", "--overwrite"]
    subprocess.run([sys.executable, *command], cwd=folder, check=True)
    return hpcpf.open_run(folder / "analysis").ensemble.sst.mean("time").values


def draw(truth: xr.DataArray, means: dict[str, np.ndarray], path: Path) -> None:
    from matplotlib.figure import Figure

    figure, points = Figure(figsize=(11, 6.6), layout="constrained"), observe(truth, DRAWN)
    panels = figure.subplots(2, 2, sharex=True, sharey=True)
    for axes, (name, mean) in zip(
        panels.flat, {"Truth": truth.values, **means}.items(), strict=True
    ):
        image = axes.pcolormesh(
            truth.longitude, truth.latitude, mean, cmap="RdBu_r", vmin=-3, vmax=3
        )
        axes.plot(points["lon"], points["lat"], "k+", markersize=5)
        miss = np.sqrt(np.nanmean((mean - truth.values) ** 2))
        axes.set(title=f"{name}, RMSE {miss:.2f} K" if miss else name, facecolor="0.65", aspect=1)
        axes.set(xlabel="longitude (°E)", ylabel="latitude (°N)")
        axes.label_outer()
    figure.colorbar(image, ax=panels, label="anomaly (K)", shrink=0.7, extend="both")
    figure.suptitle(
        f"Winter {int(truth.time.dt.year)} from {POINTS} observations (+); land is grey"
    )
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs/sst"))
    parser.add_argument("--quick", action="store_true", help="no tuning")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    data = xr.load_dataset(example_data_path("sst_ndjfm_anom.nc"))
    sst, chosen = data.sst, {}
    plain = {"name": "letkf", "radius": 8000, "inflation": 1}
    rows = [["the prior's mean", "", error(sst, SCORED, {"name": "none"})]]
    rows.append(["letkf, untuned", "radius 8000", error(sst, SCORED, plain)])
    for name, choices in FILTERS.items():
        trials = [dict(zip(choices, v, strict=True)) for v in itertools.product(*choices.values())]
        trials = trials[len(trials) // 2 :][:1] if arguments.quick else trials
        best = min(trials, key=lambda trial: error(sst, TUNED_ON, {"name": name, **trial}))
        chosen[name] = {"name": name, **best}
        options = ", ".join(f"{key} {value}" for key, value in best.items())
        rows.append([name, options, error(sst, SCORED, chosen[name])])
    common.print_table(["filter", "options", "RMSE (K)"], rows)
    means = {"letkf": from_files(data, arguments.output)}
    means |= {name: rebuild(sst, DRAWN, chosen[name]) for name in ("lnetf", "lpf-poterjoy")}
    draw(sst[DRAWN], means, arguments.output / "map.png")
    print(f"Map: {arguments.output / 'map.png'}")


if __name__ == "__main__":
    main()
