"""Analyses of files in this process, and what one observation must do to them."""

import csv

import numpy as np

from hpcpf.diagnostics.timers import Timers
from hpcpf.offline.on_files import analyse_files
from hpcpf.parallel.communicator import Communicator
from hpcpf.settings.analysis import load_analysis
from hpcpf.storage.folder import RunFolder


def write_rows(path, rows):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows(rows)


def analyse_in(
    folder, prior, rows, variables=None, observations=None, comm=None, out="out", **filter
):
    """The LETKF with no inflation, unless `filter` says otherwise."""
    comm = comm or Communicator()
    comm.on_root(lambda: write_rows(folder / "obs.csv", rows) if rows else None)
    tables = {
        "prior": prior,
        "variables": variables or {},
        "observations": {"file": "obs.csv"} | (observations or {}),
        "filter": filter if "name" in filter else {"name": "letkf", "inflation": 1.0} | filter,
    }
    settings = load_analysis(tables, str(folder / "analysis.toml"), ())
    return analyse_files(settings, Timers(comm), RunFolder(folder / out), True)


def great_circle(lat, lon, lat0, lon0):
    lat, lon, lat0, lon0 = map(np.radians, (lat, lon, lat0, lon0))
    half = (
        np.sin((lat - lat0) / 2) ** 2 + np.cos(lat) * np.cos(lat0) * np.sin((lon - lon0) / 2) ** 2
    )
    return 2 * 6371 * np.arcsin(np.sqrt(np.minimum(half, 1)))


def gaspari_cohn(distance, radius):
    z = np.maximum(2 * abs(distance) / radius, 1e-12)
    inner = 1 - 5 / 3 * z**2 + 5 / 8 * z**3 + z**4 / 2 - z**5 / 4
    outer = 4 - 5 * z + 5 / 3 * z**2 + 5 / 8 * z**3 - z**4 / 2 + z**5 / 12 - 2 / (3 * z)
    return np.where(z <= 1, inner, np.where(z < 2, outer, 0.0))


def expected_increment(prior, h, innovation, std, distance, radius, more=1.0):
    """Of the mean, with `more` as a further factor on the taper."""
    rho = gaspari_cohn(distance, radius) * more
    covariance = np.tensordot(h - h.mean(), prior - prior.mean(axis=0), 1) / (len(h) - 1)
    return rho * covariance * innovation / (rho * h.var(ddof=1) + std**2)


def smooth(lat, lon, members=6, seed=0):
    """Members that are linear in the three Cartesian coordinates, with a first axis of members."""
    lat, lon = np.radians(np.broadcast_arrays(lat, lon))
    places = np.stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat), 1 + 0 * lat]
    )
    return np.tensordot(np.random.default_rng(seed).standard_normal((members, 4)), places, 1)


def save_members(folder, dataset, name="state.nc", **options):
    for k in range(dataset.sizes["realization"]):
        (folder / f"mem{k}").mkdir(exist_ok=True)
        dataset.isel(realization=k).to_netcdf(folder / f"mem{k}" / name, **options)


def load_members(folder, name="state.nc", **options):
    import xarray as xr

    members = [xr.load_dataset(path, **options) for path in sorted(folder.glob(f"mem*/{name}"))]
    return xr.concat(members, "realization", data_vars="all", coords="minimal", compat="override")
