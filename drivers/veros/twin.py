"""Assimilate temperatures into the ocean model Veros, and compare with a free ensemble.

It needs ``pip install veros``. The folder gets the first members, experiment.toml and both runs.
"""

import argparse
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
from scipy.ndimage import gaussian_filter

import hpcpf

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent))

from common import command, print_table  # noqa: E402

DAY = 86_400
UNITS = {"temp": "K", "u": "m/s", "v": "m/s", "w": "m/s", "psi": "m³/s"}


def veros(folder: Path, days: int, *settings: str) -> None:
    words = ["veros", "run", str(HERE.absolute() / "basin.py")]
    words += ["-s", "runlen", str(days * DAY), *settings]
    if (done := subprocess.run(words, cwd=folder, capture_output=True, text=True)).returncode:
        sys.exit(done.stdout + done.stderr)


def disturb(start: Path, folder: Path, seed: tuple[int, int], days: int) -> None:
    """Add smooth noise of 1 K to the temperature, and let the currents adjust to it."""
    folder.mkdir()
    with h5py.File(shutil.copy(start, folder), "r+") as restart:
        temperature = restart["core/temp"]
        noise = np.random.default_rng(seed).normal(size=temperature.shape[:3])
        noise = gaussian_filter(noise, (3, 3, 1.5), mode="wrap")
        noise *= np.linspace(0.3, 1, noise.shape[2]) / noise.std()  # less of it at depth
        temperature[...] = temperature[...] + noise[..., None] * (temperature[...] != 0)
    if days:
        veros(folder, days, "-s", "restart_input_filename", "restart.h5")


def prepare(folder: Path, members: int, seed: int, quick: bool) -> None:
    first = folder / "first"
    first.mkdir(parents=True)
    for name in ("basin.py", "experiment.toml"):
        shutil.copy(HERE / name, folder)
    veros(first, 10 if quick else 360)
    names = ["truth", *(f"member_{k}" for k in range(1, members + 1))]

    def make(k: int) -> None:
        disturb(first / "restart.h5", first / names[k], (seed, k), 0 if quick else 10)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(make, range(len(names))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new one")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="6 members and 2 short cycles")
    given = parser.parse_args()
    if not shutil.which("veros"):
        sys.exit("There is no program 'veros'. Install it with: pip install veros")
    if given.folder.exists():
        sys.exit(f"{given.folder} exists. Name a new folder.")
    prepare(given.folder, 6 if given.quick else 16, given.seed, given.quick)
    experiment, runs = given.folder / "experiment.toml", {}
    settings = [f"seed={given.seed}"]
    if given.quick:
        settings += ["run.cycles=2", "run.burn_in=1", "observations.every=3"]
    for name, own in {"free": ["filter.name=none"], "letkf": []}.items():
        sets = [word for text in settings + own for word in ("--set", text)]
        words = [*command(given.ranks), "run", experiment, "-o", given.folder / name, *sets]
        if status := subprocess.run([*map(str, words), "--progress", "none"]).returncode:
            sys.exit(status)
        runs[name] = hpcpf.open_run(given.folder / name)
    free, analysed = (
        {n: run.summary["variables"][n]["rmse"] for n in UNITS} for run in runs.values()
    )
    print_table(
        ["Variable", "Free ensemble", "LETKF", "Ratio"],
        [
            [f"{n}, {unit}", free[n], analysed[n], analysed[n] / free[n]]
            for n, unit in UNITS.items()
        ],
    )


if __name__ == "__main__":
    main()
