"""Time and memory to read and place 100,000 and 1,000,000 observations, in each format."""

import argparse
import tempfile
import time
import tracemalloc
from pathlib import Path

import common
import numpy as np
import xarray as xr

from hpcpf.experiment.given import Given
from hpcpf.formats.observations.formats import read_file
from hpcpf.formats.observations.request import Request
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Layout
from hpcpf.observations.options import ObservationOptions

GRID = Grid((180, 360), coordinates={"lat": np.arange(-89.5, 90), "lon": np.arange(360)})
HEADER = """obs_sequence
obs_type_definitions
1
1 U
num_copies: 1 num_qc: 0
num_obs: {0} max_num_obs: {0}
observation
first: 1 last: {0}"""
RECORD = "OBS 1\n%.6f\n-1 -1 -1\nobdef\nloc3d\n%.8f %.8f 0 -1\nkind\n1\n0 150000\n0.25"


def write(path: Path, count: int) -> None:
    rng = np.random.default_rng(0)
    rows = rng.uniform([-3, 0, -90, 0.1], [3, 360, 90, 1], (count, 4))
    names = "value", "lon", "lat", "error_std"
    if path.suffix == ".csv":
        np.savetxt(path, rows, "%.6f", ",", header=",".join(names), comments="")
    elif path.suffix == ".nc":
        xr.Dataset({n: ("obs", c) for n, c in zip(names, rows.T, strict=True)}).to_netcdf(path)
    else:
        rows[:, 1:3] = np.radians(rows[:, 1:3])
        np.savetxt(path, rows[:, :3], RECORD, header=HEADER.format(count), comments="")


def load(path: Path) -> None:
    layout = Layout.of(GRID)
    table = read_file(path, Request(layout, ObservationOptions(), cycling=False))
    Given(table, layout, np.zeros(len(table), np.int64)).network(layout, slice(None))


def measure(path: Path, count: int) -> list[float]:
    write(path, count)
    started = time.perf_counter()
    load(path)
    seconds = time.perf_counter() - started
    tracemalloc.start()
    load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [seconds, peak / 1e6]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny size, to try the script")
    count, rows = 1000 if parser.parse_args().quick else 10**6, []
    with tempfile.TemporaryDirectory() as folder:
        for name in ("table.csv", "points.nc", "obs_seq.out"):
            _, few, many = (measure(Path(folder, name), n) for n in (10, count // 10, count))
            rows.append([name, *many, many[0] / few[0], many[1] / few[1]])
    print(f"{count:,} observations, and the ratios to a tenth as many:")
    common.print_table(["format", "seconds", "MB", "time ratio", "memory ratio"], rows)


if __name__ == "__main__":
    main()
