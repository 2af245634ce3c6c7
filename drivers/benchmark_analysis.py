"""`hpcpf analyse` on a large ocean, timed in turn with the first release, on one rank.

The LETKF takes 20 members of two float32 variables with land, and 50,000 observations. The usual
case has 4.76 million values in a member. Run it on an idle machine, in a clone.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import common
import numpy as np
from netCDF4 import Dataset

#: members, levels, rows, columns, observations, and whether the files are compressed
CASES = {
    "usual": (20, 20, 340, 350, 50_000, False),
    "compressed": (20, 20, 340, 350, 50_000, True),
    "members": (200, 20, 340, 350, 50_000, False),
    "levels": (20, 200, 340, 350, 50_000, False),
    "area": (20, 20, 1075, 1107, 500_000, False),
    "tiny": (4, 3, 20, 20, 50, False),
}
SETTINGS = """
[prior]
files = "member_*.nc"
variables = ["temp", "salt"]
[observations]
file = "obs.csv"
[filter]
name = "letkf"
radius = 60
"""


def prepare(folder: Path, case: str) -> None:
    """A grid of 1/12°, a sixth of which is land."""
    members, *shape, count, compressed = CASES[case]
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
    np.savetxt(
        folder / "obs.csv", table, "%.4f,%.4f,%.4f,%.4f,0.5,temp", header=header, comments=""
    )
    (folder / "analysis.toml").write_text(SETTINGS)


def measure(tree: Path, folder: Path) -> tuple[float, float]:
    """Seconds, and the peak memory in MB. A small process starts it, whose memory it inherits."""
    watch = "import os, sys; _, s, r = os.wait4(os.spawnv(1, sys.argv[1], sys.argv[1:]), 0); "
    watch += "print(r.ru_maxrss); sys.exit(s > 0)"
    words = [sys.executable, "-m", "hpcpf", "analyse", "analysis.toml", "-o", "out"]
    shutil.rmtree(folder / "out", ignore_errors=True)
    os.sync()
    # Both sides keep their bytecode, as an installed package does.
    variables = os.environ | {"PYTHONPATH": str(tree), "PYTHONDONTWRITEBYTECODE": ""}
    started = time.perf_counter()
    said = subprocess.check_output([sys.executable, "-c", watch, *words], cwd=folder, env=variables)
    return time.perf_counter() - started, int(said.split()[-1]) * 1024 / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["usual"], help=f"of {', '.join(CASES)}")
    parser.add_argument("--quick", action="store_true", help="a tiny size, to try the script")
    arguments, rows = parser.parse_args(), []
    with common.release() as release:
        for case in ["tiny"] if arguments.quick else ["tiny", *arguments.cases]:  # which compiles
            with tempfile.TemporaryDirectory(prefix=".hpcpf-", dir=".") as name:
                prepare(folder := Path(name).absolute(), case)
                fits = case in ("usual", "compressed", "tiny") and not arguments.quick
                old = measure(release, folder) if fits else (np.nan, np.nan)
                new = measure(common.ROOT, folder)
            rows.append([case, *old, *new, old[0] / new[0]])
    header = ["Case", f"{common.RELEASE}, s", "MB", "this tree, s", "MB", "times as fast"]
    common.print_table(header, rows if arguments.quick else rows[1:])


if __name__ == "__main__":
    main()
