"""Assimilate temperatures into the ocean model Veros, and compare with a free ensemble.

It needs ``pip install veros``. The folder gets the first members, the experiment and the runs.
With --one-restart the model has error, the members are made from one file, and particle filters
run beside the LETKF.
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
#: Those of --one-restart, tuned on seed 101. The experiment's own is `ewpf`.
FILTERS = {
    "ewpf": "",
    "iewpf": '{ name = "iewpf", relaxation = 5e-8, branch = "small" }',
    "letkf": '{ name = "letkf", radius = 600, vertical_radius = 300, inflation = 1 }',
    "lpf-shen": (
        '{ name = "lpf-shen", radius = 500, vertical_radius = 100, jitter = 0.5, min_ess = 0.2 }'
    ),
}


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
    """With no `members`, the state after the spin-up is the only one beside the truth."""
    first = folder / "first"
    first.mkdir(parents=True)
    for name in ("basin.py", "experiment.toml" if members else "one_restart.toml"):
        shutil.copy(HERE / name, folder)
    veros(first, 10 if quick else 360)
    if not members:
        (first / "start").mkdir()
        shutil.copy(first / "restart.h5", first / "start")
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
    parser.add_argument("--quick", action="store_true", help="few members and 2 short cycles")
    parser.add_argument("--one-restart", action="store_true", help="the twin with model error")
    parser.add_argument(
        "--filters", nargs="+", choices=FILTERS, default=list(FILTERS), help="for that twin"
    )
    given = parser.parse_args()
    if not shutil.which("veros"):
        sys.exit("There is no program 'veros'. Install it with: pip install veros")
    if given.folder.exists():
        sys.exit(f"{given.folder} exists. Name a new folder.")
    settings = [f"seed={given.seed}"]
    if given.one_restart:
        experiment, members = "one_restart.toml", 0
        filters = {name: FILTERS[name] for name in given.filters}
        quick = ["ensemble.size=3", "observations.every=2", "model.restart_every=1"]
    else:
        experiment, members = "experiment.toml", 6 if given.quick else 16
        filters, quick = {"letkf": ""}, ["observations.every=3"]
    if given.quick:
        settings += ["run.cycles=2", "run.burn_in=1", *quick]
    prepare(given.folder, members, given.seed, given.quick)
    runs = {}
    for name, table in ({"free": '{ name = "none" }'} | filters).items():
        own = [f"filter={table}"] if table else []
        sets = [word for text in settings + own for word in ("--set", text)]
        words = ["run", given.folder / experiment, "-o", given.folder / name, *sets]
        words = [*command(given.ranks), *map(str, words), "--progress", "none"]
        if status := subprocess.run(words).returncode:
            sys.exit(status)
        runs[name] = hpcpf.open_run(given.folder / name).summary["variables"]
    free = runs.pop("free")
    for name, scores in runs.items():
        pairs = {f"{n}, {unit}": (free[n]["rmse"], scores[n]["rmse"]) for n, unit in UNITS.items()}
        print_table(
            ["Variable", "Free ensemble", name.upper(), "Ratio"],
            [[label, *pair, pair[1] / pair[0]] for label, pair in pairs.items()],
        )


if __name__ == "__main__":
    main()
