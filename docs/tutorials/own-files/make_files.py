"""Write example files: an ocean model's forecast ensemble, its grid, and floats' observations.

The members and the truth are drawn alike: a warm sea with random eddies, off a western coast.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

rng = np.random.default_rng(1)
DATE = np.datetime64("2024-03-08T12:00", "ns")
DEPTHS = [5.0, 25, 50, 100, 150, 250, 400, 600]
grid = xr.Dataset(
    coords={
        "depth": ("depth", DEPTHS, {"units": "m", "positive": "down"}),
        "lat": ("lat", np.arange(30, 42, 0.25), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(-78, -62, 0.25), {"units": "degrees_east"}),
    }
)
depth, lat, lon = xr.broadcast(grid.depth, grid.lat, grid.lon)
offshore = lon + 77 - 0.05 * (lat - 30) ** 2 - 0.4 * np.sin(1.3 * lat)  # in degrees
sea = depth < 300 * offshore  # the sea floor slopes away from the coast


def eddies() -> np.ndarray:
    """A smooth random field of unit variance, cut from a larger one so that it does not wrap."""
    field = gaussian_filter(rng.standard_normal((32, 96, 128)), (2.5, 4, 5), mode="wrap")
    return (field / field.std())[: len(DEPTHS), : grid.lat.size, : grid.lon.size]


def ocean() -> xr.Dataset:
    """One state, in which warm eddies are salty too."""
    anomaly = eddies() * (0.3 + np.exp(-(((depth - 120) / 200) ** 2)))
    temp = 7 + (16 - 0.6 * (lat - 30)) * np.exp(-depth / 400) + anomaly
    salt = 35 + 1.4 * np.exp(-depth / 400) + 0.12 * anomaly + 0.03 * eddies()
    state = xr.Dataset({"temp": temp.drop_attrs(deep=False), "salt": salt.drop_attrs(deep=False)})
    state.temp.attrs, state.salt.attrs = {"units": "degC"}, {"units": "psu"}
    return state.assign_coords(time=DATE).astype("float32")


# Like many models, this one writes 0 on land, and keeps its mask in a file of its own.
Path("forecast").mkdir(exist_ok=True)
for member in range(1, 31):
    ocean().where(sea, 0).to_netcdf(f"forecast/member_{member:02}.nc")
grid.assign(tmask=sea.astype("int8").drop_attrs(deep=False)).to_netcdf("grid.nc")
truth = ocean().where(sea)
truth.to_netcdf("truth.nc")

# Each float measures a profile of temperature, in kelvin. Every fifth is kept for verification.
rows = []
for number in range(1, 151):
    place = {"lat": round(rng.uniform(30, 41.75), 2), "lon": round(rng.uniform(-78, -62.25), 2)}
    profile = truth.temp.interp(place).interp(depth=[10, 40, 80, 140, 220, 350, 500])
    for level in profile.dropna("depth"):
        value = float(level) + 273.15 + rng.normal(0, 0.2)
        where = {"float": number, "time": "2024-03-08 12:00", **place, "depth": int(level.depth)}
        rows.append({**where, "temp (K)": round(value, 2), "withheld": int(number % 5 == 0)})
table = pd.DataFrame(rows)
table.loc[table["float"] == 3, "temp (K)"] += 10  # a broken sensor
table.to_csv("floats.csv", index=False, float_format="%.2f")
