"""Time and memory to read and place 100,000 and 1,000,000 observations, in each format."""

import argparse
import tempfile
import time
import tracemalloc
from pathlib import Path

import common
import numpy as np
import xarray as xr
from netCDF4 import Dataset

from hpcpf.formats.observations.formats import read_file
from hpcpf.formats.observations.request import Request
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Layout
from hpcpf.intake.placed import PlacedObservations
from hpcpf.kernels.arrays import Array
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


NETCDF = ("points", "ragged", "gridded", "argo", "ioda")


def write_netcdf(path: Path, value: Array, lon: Array, lat: Array, error: Array) -> None:
    """Profiles have ten levels, and a grid ten rows."""
    count, both = len(value) // 10, ("N_PROF", "N_LEVELS")
    good, places = np.full((count, 10), b"1"), {"lat": lat[:count], "lon": lon[:count]}
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]]
    if path.stem == "ragged":
        variables = {
            n: (("profile",), v) for n, v in (places | {"size": np.full(count, 10)}).items()
        }
        variables |= {"u": (("obs",), value), "error_std": (("obs",), error)}
    elif path.stem == "gridded":
        variables = {"lat": (("lat",), lat[:10]), "lon": (("lon",), lon[:count])}
        variables |= {n: (("lat", "lon"), v) for n, v in (("u", value), ("error_std", error))}
    elif path.stem == "argo":
        rows = {"LATITUDE": lat[:count], "LONGITUDE": lon[:count], "JULD": np.zeros(count)}
        rows |= {
            "POSITION_QC": good[:, 0],
            "JULD_QC": good[:, 0],
            "DATA_MODE": np.full(count, b"D"),
        }
        levels = {"PRES": error, "U": value, "U_ADJUSTED": value, "U_ADJUSTED_ERROR": error}
        levels |= dict.fromkeys(("PRES_QC", "U_QC", "U_ADJUSTED_QC"), good)
        variables = {n: (both[:1], v) for n, v in rows.items()} | {
            n: (both, v) for n, v in levels.items()
        }
    else:
        groups = {"MetaData/latitude": lat, "MetaData/longitude": lon, "ObsValue/u": value}
        variables = {n: (("Location",), v) for n, v in (groups | {"ObsError/u": error}).items()}
    lengths = {"profile": count, "lon": count, "N_PROF": count, "lat": 10, "N_LEVELS": 10}
    with Dataset(path, "w") as file:
        for name in {d for dimensions, _ in variables.values() for d in dimensions}:
            file.createDimension(name, lengths.get(name, len(value)))
        for name, (dimensions, values) in variables.items():
            variable = file.createVariable(name, values.dtype, dimensions)
            variable[:] = values.reshape(variable.shape)
            variable.setncatts(
                {
                    "size": {"sample_dimension": "obs"},
                    "JULD": {"units": "days since 1950-01-01"},
                }.get(name, {})
            )


def write(path: Path, count: int) -> None:
    rng = np.random.default_rng(0)
    rows = rng.uniform([-3, 0, -90, 0.1], [3, 360, 90, 1], (count, 4))
    names = "value", "lon", "lat", "error_std"
    if path.suffix == ".csv":
        np.savetxt(path, rows, "%.6f", ",", header=",".join(names), comments="")
    elif path.suffix == ".nc" and path.stem != "points":
        write_netcdf(path, *rows.T)
    elif path.suffix == ".nc":
        xr.Dataset({n: ("obs", c) for n, c in zip(names, rows.T, strict=True)}).to_netcdf(path)
    else:
        rows[:, 1:3] = np.radians(rows[:, 1:3])
        np.savetxt(path, rows[:, :3], RECORD, header=HEADER.format(count), comments="")


def load(path: Path) -> None:
    layout = Layout.of(GRID)
    table = read_file(path, Request(layout, ObservationOptions(), cycling=False))
    PlacedObservations(table, layout, np.zeros(len(table), np.int64)).network(layout, slice(None))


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
        for name in ("table.csv", *(f"{kind}.nc" for kind in NETCDF), "obs_seq.out"):
            _, few, many = (measure(Path(folder, name), n) for n in (100, count // 10, count))
            rows.append([name, *many, many[0] / few[0], many[1] / few[1]])
    print(f"{count:,} observations, and the ratios to a tenth as many:")
    common.print_table(["format", "seconds", "MB", "time ratio", "memory ratio"], rows)


if __name__ == "__main__":
    main()
