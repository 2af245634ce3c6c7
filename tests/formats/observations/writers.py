"""The same observations, in each format. `k` says which of the variables t and u each is of."""

import struct

import numpy as np
import xarray as xr
from netCDF4 import Dataset


def as_table(path, data):
    columns = {name: values.tolist() for name, values in data.items() if name != "k"}
    columns["variable"] = ["tu"[k] for k in data["k"]]
    rows = [columns, *zip(*columns.values(), strict=True)]
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))


def as_listed_points(path, data, form="NETCDF3_CLASSIC"):
    columns = {name: ("obs", values) for name, values in data.items() if name != "k"}
    labels = ("obs", np.array(["t", "u"])[data["k"]])
    xr.Dataset(columns | {"variable": labels}).to_netcdf(path, format=form)


def as_cf_points(path, data):
    dataset = xr.Dataset()
    for k, name in enumerate("tu"):
        mine, along = {key: values[data["k"] == k] for key, values in data.items()}, f"obs{k}"
        dataset[f"phi{k}"] = along, mine["lat"], {"units": "degrees_north"}
        dataset[f"lam{k}"] = along, mine["lon"], {"standard_name": "longitude"}
        clock = {"standard_name": "time", "units": "minutes since 1601-01-02"}
        dataset[f"when{k}"] = along, 60 * (mine["time"] - 24), clock
        dataset[f"e{k}"] = along, mine["error_std"], {"standard_name": "x standard_error"}
        dataset[name] = along, mine["value"], {"ancillary_variables": f"e{k}"}
    dataset.to_netcdf(path)


def as_dart(path, data):
    count = len(data["k"])
    text = " obs_sequence\nobs_kind_definitions\n 2\n 5 T\n 6 U\n num_copies: 2 num_qc: 1\n"
    text += f" num_obs: {count} "
    text += f"max_num_obs: {count}\ntruth\nobservations\nQC\n first: 1 last: {count}\n"
    for n, (time, lat, lon, value, std, k) in enumerate(zip(*data.values(), strict=True)):
        text += f" OBS {n + 1}\n 9.0\n {value}\n 0.0\n -1 -1 -1\nobdef\nloc3d\n"
        text += f" {np.radians(lon)} {np.radians(lat)} 1.0 2\nkind\n {5 + k}\n" + "extra 1 2\n" * (
            n % 2
        )
        text += f" {int(time % 24 * 3600)} {int(time // 24)}\n {std**2}\n"
    path.write_text(text)


def as_binary_dart(path, data, order="<"):
    count = len(data["k"])

    def pack(kinds, *numbers):
        return struct.pack(order + kinds, *numbers)

    records = [b"obs_sequence", b"obs_type_definitions", pack("i", 2)]
    records += [pack("i", 5 + k) + name.ljust(31) for k, name in enumerate((b"T", b"U"))]
    records += [pack("4i", 2, 1, count, count), *(n.ljust(64) for n in (b"truth", b"obs", b"QC"))]
    records += [pack("2i", 1, count)]
    for n, (time, lat, lon, value, std, k) in enumerate(zip(*data.values(), strict=True)):
        records += [pack("d", 9), pack("d", value), pack("d", 0), pack("3i", -1, -1, -1)]
        records += [pack("3di", np.radians(lon), np.radians(lat), 1, 2), pack("i", 5 + k)]
        records += [b"platform", pack("3d", 1, 2, 3), pack("d", 4), pack("i", 5)] * (n % 2)
        records += [pack("2i", int(time % 24 * 3600), int(time // 24)), pack("d", std**2)]
    path.write_bytes(b"".join(pack("i", len(r)) + r + pack("i", len(r)) for r in records))


def as_big_endian_dart(path, data):
    as_binary_dart(path, data, ">")


def by_variable(data, key):
    """With NaN at the other variable's observations."""
    return {name: np.where(data["k"] == k, data[key], np.nan) for k, name in enumerate("tu")}


def as_ioda(path, data):
    with Dataset(path, "w") as file:
        file.createDimension("Location", len(data["k"]))
        places = {
            "latitude": data["lat"],
            "longitude": data["lon"],
            "dateTime": data["time"] * 3600,
        }
        flags = dict.fromkeys("tu", data["k"])
        groups = {"MetaData": places, "PreQC": flags}
        groups |= {
            "ObsValue": by_variable(data, "value"),
            "ObsError": by_variable(data, "error_std"),
        }
        for group, variables in groups.items():
            for name, values in variables.items():
                file.createVariable(f"{group}/{name}", values.dtype, "Location")[:] = values
        file["MetaData/dateTime"].units = "seconds since 1601-01-01T00:00:00Z"


def as_argo(path, data):
    """A profile for each, in delayed mode, whose second level is flagged bad."""
    count, both = len(data["k"]), ("N_PROF", "N_LEVELS")
    good, flags = np.full(count, b"1"), np.tile([b"2", b"4"], (count, 1))
    variables = {
        "LATITUDE": (both[:1], data["lat"]),
        "LONGITUDE": (both[:1], data["lon"]),
        "JULD": (both[:1], data["time"] / 24),
        "DATA_MODE": (both[:1], np.full(count, b"D")),
        "POSITION_QC": (both[:1], good),
        "JULD_QC": (both[:1], good),
        "PRES": (both, np.ones((count, 2))),
        "PRES_QC": (both, flags),
    }
    for name, values in by_variable(data, "value").items():
        parts = {"": values + 1, "_ADJUSTED": values, "_ADJUSTED_ERROR": data["error_std"]}
        variables |= {
            name.upper() + end: (both, np.column_stack([v, v])) for end, v in parts.items()
        }
        variables |= {name.upper() + end: (both, flags) for end in ("_QC", "_ADJUSTED_QC")}
    with Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("N_PROF", count)
        file.createDimension("N_LEVELS", 2)
        for name, (dimensions, values) in variables.items():
            file.createVariable(name, values.dtype, dimensions)[:] = values
        file["JULD"].units = "days since 1601-01-01 00:00:00 UTC"


def as_ragged(path, data, indexed=False):
    """Each profile has a missing value after its observation, and stations come in reverse."""
    count = len(data["k"])
    order = slice(None, None, -1 if indexed else 1)
    dataset = xr.Dataset({name: ("profile", data[name][order]) for name in ("lat", "lon", "time")})
    dataset.time.attrs["units"] = "hours since 1601-1-1"
    for name, values in (by_variable(data, "value") | {"error_std": data["error_std"]}).items():
        dataset[name] = "obs", np.column_stack([values, values * np.nan]).ravel()
    if indexed:
        dataset["which"] = (
            "obs",
            np.arange(count, dtype="i4")[::-1].repeat(2),
            {"instance_dimension": "profile"},
        )
    else:
        dataset["size"] = "profile", np.full(count, 2, "i4"), {"sample_dimension": "obs"}
    dataset.to_netcdf(path, format="NETCDF3_CLASSIC")


def as_indexed_ragged(path, data):
    as_ragged(path, data, indexed=True)
