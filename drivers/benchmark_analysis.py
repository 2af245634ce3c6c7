"""`hpcpf analyse` on a large ocean, on one core, with each case timed in turn with the usual one.

In that the LETKF takes 20 members of 4.76 million values, which are two float32 variables with
land, and 50,000 observations. `release` is the same in an earlier release, and `rewrite` only reads
the members and writes them to disk again. Run it on an idle machine, in a clone.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import common
import numpy as np
from netCDF4 import Dataset


class Size(NamedTuple):
    members: int = 20
    levels: int = 20
    rows: int = 340
    columns: int = 350
    observations: int = 50_000
    compressed: bool = False

    def part(self, part: float) -> "Size":
        """With this part of the area, and of the observations."""
        rows, columns = (round(length * part**0.5) for length in (self.rows, self.columns))
        count = round(self.observations * part)
        return self._replace(rows=rows, columns=columns, observations=count)


RELEASE = "b70b07e"
#: The least part of the usual size that is streamed. A first run of it compiles the kernels.
STREAMED_PART = 0.18
PRIOR = '[prior]\nfiles = "member_*.nc"\nvariables = ["temp", "salt"]\n'
PLAIN, SUPPLIED = (f'[observations]\nfile = "{name}.csv"\n' for name in ("plain", "supplied"))
LETKF, AUTO = '[filter]\nname = "letkf"\nradius = 60\n', '[filter]\nname = "auto"\n'
LOG, QUANTILE = (f'[variables.temp]\ntransform = "{name}"\n' for name in ("log", "quantile"))
#: The size and the settings of each case, and the target for its time over the usual case's.
CASES = {
    "release": (Size(), PLAIN + LETKF, "1.4 or more"),
    "rewrite": (Size(), "", ""),
    "auto": (Size(), PLAIN + AUTO, "2, and 600 MB"),
    "log": (Size(), PLAIN + LETKF + LOG, "2, and 600 MB"),
    "quantile": (Size(), PLAIN + LETKF + QUANTILE, "2, and 600 MB"),
    "supplied": (Size(), SUPPLIED + LETKF, "2, and 600 MB"),
    "together": (Size(), SUPPLIED + AUTO + LOG, "600 MB"),
    "compressed": (Size(compressed=True), PLAIN + LETKF, ""),
    "levels": (Size(levels=200), PLAIN + LETKF, "12"),
    "area": (Size().part(10), PLAIN + LETKF, "12"),
    "members": (Size(members=200), PLAIN + LETKF, ""),
}
REWRITE = """
import glob, os, shutil, netCDF4
os.mkdir("out")
for name in glob.glob("member_*.nc"):
    with netCDF4.Dataset(shutil.copyfile(name, f"out/{name}"), "a") as file:
        file.set_auto_maskandscale(False)
        for variable in file["temp"], file["salt"]:
            variable[:] = variable[:]
    with open(f"out/{name}", "rb") as file:
        os.fsync(file.fileno())
"""


def prepare(folder: Path, size: Size) -> Path:
    """A grid of 1/12°, a sixth of which is land."""
    members, *shape, count, compressed = size
    folder.mkdir()
    axes = {"depth": 5 + 10.0 * np.arange(shape[0])}
    axes |= {"lat": (np.arange(shape[1]) - shape[1] // 2) / 12, "lon": np.arange(shape[2]) / 12}
    rng = np.random.default_rng(1)
    for member in range(members):
        with Dataset(folder / f"member_{member}.nc", "w") as file:
            for name, values in axes.items():
                file.createDimension(name, len(values))
                file.createVariable(name, "f8", name)[:] = values
            file["depth"].units = "m"
            for name, mean in (("temp", 15), ("salt", 35)):
                storage: dict[str, Any] = {
                    "zlib": True,
                    "complevel": 1,
                    "chunksizes": (1, *shape[1:]),
                }
                variable = file.createVariable(
                    name, "f4", tuple(axes), fill_value=1e20, **(storage if compressed else {})
                )
                values = mean - 1 + 2 * rng.random(shape, np.float32)
                values[:, : shape[1] // 2, : shape[2] // 3] = 1e20
                variable.set_auto_mask(False)
                variable[:] = values
    places = [rng.uniform(values[0], values[-1], count) for values in axes.values()]
    table = np.column_stack([*places, rng.normal(15, 0.5, count)])
    header = "depth,lat,lon,value,error_std,variable"
    row = "%.4f,%.4f,%.4f,%.4f,0.5,temp"
    np.savetxt(folder / "plain.csv", table, row, header=header, comments="")
    if size.observations <= Size().observations:
        header += "".join(f",predicted_{member + 1}" for member in range(members))
        table = np.hstack([table, rng.uniform(14.5, 15.5, (count, members))])
        row += ",%.4f" * members
        np.savetxt(folder / "supplied.csv", table, row, header=header, comments="")
    return folder


def measure(tree: Path, folder: Path, settings: str) -> tuple[float, float]:
    """Seconds, and the peak memory in MB. A small process starts it, whose memory it inherits."""
    watch = "import os, sys; _, s, r = os.wait4(os.spawnv(1, sys.argv[1], sys.argv[1:]), 0); "
    watch += "print(r.ru_maxrss); sys.exit(s > 0)"
    words = (
        ["-m", "hpcpf", "analyse", "analysis.toml", "-o", "out"] if settings else ["-c", REWRITE]
    )
    command = [sys.executable, "-c", watch, sys.executable, *words]
    (folder / "analysis.toml").write_text(PRIOR + settings)
    os.sync()
    # Both sides keep their bytecode, as an installed package does.
    variables = os.environ | {"PYTHONPATH": str(tree), "PYTHONDONTWRITEBYTECODE": ""}
    started = time.perf_counter()
    said = subprocess.check_output(command, cwd=folder, env=variables)
    seconds = time.perf_counter() - started
    shutil.rmtree(folder / "out")
    return seconds, int(said.split()[-1]) * 1024 / 1e6


def compare(case: str, scratch: Path, part: float, rounds: int) -> str:
    """A row of the table, with the medians of so many rounds."""
    size, settings, target = CASES[case]
    with ExitStack() as stack:
        tree = stack.enter_context(common.release(RELEASE)) if case == "release" else common.ROOT
        folder = usual = scratch / "usual"
        if size != Size():
            folder = prepare(scratch / case, size.part(part))
            stack.callback(shutil.rmtree, folder)
        elif part >= STREAMED_PART:
            measure(tree, scratch / "first", settings)
        both = (common.ROOT, usual, PLAIN + LETKF), (tree, folder, settings)
        found = np.array([[measure(*each) for each in both] for _ in range(rounds)])
    (usual_seconds, usual_peak), (seconds, peak) = np.median(found, axis=0)
    ratio = np.median(found[:, 1, 0] / found[:, 0, 0])
    figures = f"{seconds:.1f} | {peak:.0f} | {usual_seconds:.1f} | {usual_peak:.0f} | {ratio:.2f}"
    return f"| {case} | {figures} | {target} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    usual = ["release", "rewrite", "auto", "log", "supplied"]
    parser.add_argument("cases", nargs="*", default=usual, help=f"of {', '.join(CASES)}")
    parser.add_argument("--rounds", type=int, default=1, help="how often each case is timed")
    parser.add_argument("--part", type=float, default=1.0, help="of the area, in all cases")
    parser.add_argument("--quick", action="store_true", help="a tiny size, to try the script")
    arguments = parser.parse_args()
    cases, part = (["rewrite"], 0.003) if arguments.quick else (arguments.cases, arguments.part)
    if unknown := set(cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}")
    if hasattr(os, "sched_setaffinity"):  # which holds for the threads of all that is started
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    print("| Case | Seconds | Peak MB | Usual, s | Usual, MB | Time over the usual | Target |")
    print("|---" * 7 + "|", flush=True)
    with tempfile.TemporaryDirectory(prefix=".hpcpf-", dir=".") as name:
        scratch = Path(name).absolute()
        prepare(scratch / "usual", Size().part(part))
        if part >= STREAMED_PART:
            first = prepare(scratch / "first", Size().part(STREAMED_PART))
            measure(common.ROOT, first, PLAIN + LETKF)
        for case in cases:
            print(compare(case, scratch, part, arguments.rounds), flush=True)


if __name__ == "__main__":
    main()
