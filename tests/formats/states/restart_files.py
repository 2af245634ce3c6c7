"""Small ensembles of restart files, and their analysis in each of the forms that members have."""

import warnings

import numpy as np
import xarray as xr

import hpcpf
from tests.states import analyse_in, load_members, save_members

MEMBERS = 6
LAT, LON = np.meshgrid(np.arange(-20.0, 21, 10), np.arange(0.0, 120, 10), indexing="ij")
#: The observations at 0N 20E reach no column from this one on.
FAR, RADIUS = 5, 2500
NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
VAPOUR = 461.6 / 287


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((MEMBERS, *shape, *LAT.shape))


def dataset(dimensions, fields, places=("lat", "lon"), kind="f8", **attributes):
    """Fields with fewer axes than there are `dimensions` have the last of those."""
    made = {
        name: (("realization", *dimensions[1 - values.ndim :]), values.astype(kind))
        for name, values in fields.items()
    }
    lat, lon = places
    made |= {lat: (dimensions[-2:], LAT, NORTH), lon: (dimensions[-2:], LON, EAST)}
    return xr.Dataset(made, attrs=attributes)


def wrf(moist=1, suffixes=("",)):
    t, q = noise(3), 0.01 + 0.002 * noise(3, seed=1)
    thm = (300 + t) * (1 + moist * VAPOUR * q) - 300
    fields = {"T": t, "QVAPOR": q}
    for lag, suffix in enumerate(suffixes):
        fields |= {f"THM{suffix}": thm - lag, f"U{suffix}": noise(3, seed=2) - lag}
    dimensions = "bottom_top", "south_north", "west_east"
    return dataset(dimensions, fields, ("XLAT", "XLONG"), "f4", USE_THETA_M=np.int32(moist))


def nemo(**fields):
    made = dataset(("nav_lev", "y", "x"), fields, ("nav_lat", "nav_lon"))
    return made.assign_coords(nav_lev=[5.0, 15, 40])


def cice(kind="f8"):
    """Three categories, of thicknesses 0.5, 1 and 2 m. The first member lacks the first at 20E."""
    shares = np.exp(0.5 * noise(4))
    area = shares[:, :3] / (shares[:, :3].sum(axis=1, keepdims=True) + 0.1 * shares[:, 3:])
    area[0, 0, :, 2] = 0
    thickness = np.array([0.5, 1, 2])[:, None, None]
    fields = {"aicen": area, "vicen": area * thickness, "vsnon": 0.1 * area}
    fields |= {"qice001": -3e8 * (area > 0), "Tsfcn": np.where(area > 0, -10, -1.8)}
    return dataset(("ncat", "nj", "ni"), fields, ("TLAT", "TLON"), kind)


def seen(variable, value, error_std=0.3, **more):
    return {
        "lat": 0,
        "lon": 20,
        "variable": variable,
        "value": value,
        "error_std": error_std,
    } | more


def analysed(folder, members, names, rows, form="files", prior=None, comm=None, **method):
    """The members after the analysis, and its warnings."""
    method = method or {"name": "letkf", "inflation": 1.0, "radius": RADIUS}
    prior = prior or {}
    if form == "dataset":
        columns = {key: [row[key] for row in rows] for key in rows[0]}
        settings = {f"prior.{key}": value for key, value in prior.items()}
        with warnings.catch_warnings(action="ignore"):
            result = hpcpf.analyse(members, names, columns, method, settings)
        return result.states, result.summary["warnings"]
    if form == "one file":
        members.to_netcdf(folder / "prior.nc")
        prior = {"files": "prior.nc", "variables": names} | prior
        outcome = analyse_in(folder, prior, rows, **method)
        return xr.load_dataset(folder / "out/ensemble.nc"), outcome.warnings
    if not comm or comm.is_root:
        save_members(folder, members)
    prior = {"files": "mem*/state.nc", "variables": names} | prior
    outcome = analyse_in(folder, prior, rows, comm=comm, **method)
    assert outcome.summary["streamed"] == (form == "streamed")
    return load_members(folder / "out"), outcome.warnings
