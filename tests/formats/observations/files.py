"""Small NetCDF files of observations, and what the readers make of them."""

import numpy as np
from netCDF4 import Dataset

from hpcpf.formats.clock import UNIX, Date
from hpcpf.formats.observations.formats import read_file
from hpcpf.formats.observations.request import Request
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.levels import HEIGHT, Levels
from hpcpf.observations.options import ObservationOptions
from hpcpf.observations.status import Status

_AXES = {"lat": np.arange(-85, 90, 10), "lon": np.arange(0, 360, 10)}
SURFACE = Layout.of(Grid((18, 36), variables=["f"], coordinates=_AXES))
_LEVELS = Levels("k", {HEIGHT: np.array([[-5e3], [2e4]])})
DEEP = Layout(
    [
        Field(
            "f",
            SURFACE["f"].points,
            {"k": 2} | SURFACE["f"].sizes,
            {"k": np.arange(2.0)},
            levels=_LEVELS,
        )
    ]
)
STATION = {"lat": ("", 10.0), "lon": ("", 20.0)}
KELVIN = {"units": "K"}


def write(path, variables, **attributes):
    """Each variable is (dimensions, values), or has attributes too. Its name may be a path.

    The dimensions are separated by spaces, and are made in the variable's own group.
    """
    with Dataset(path, "w") as file:
        file.setncatts(attributes)
        for name, (dimensions, values, *own) in variables.items():
            folder, _, name = name.rpartition("/")
            group, values = file.createGroup(folder) if folder else file, np.asarray(values)
            own = dict(*own)
            for dimension, length in zip(dimensions.split(), values.shape, strict=True):
                if dimension not in group.dimensions:
                    group.createDimension(dimension, length)
            kind = str if values.dtype.kind == "U" else values.dtype
            fill = own.pop("_FillValue", None)
            variable = group.createVariable(name, kind, dimensions.split(), fill_value=fill)
            variable[...] = values.astype(object) if kind is str else values
            variable.setncatts(own)
    return path


def read(path, layout=DEEP, cycling=False, **keys):
    """`error_std` is 1 unless it is given."""
    options = ObservationOptions(**{"error_std": 1.0} | keys)
    return read_file(path, Request(layout, options, cycling))


def read_at_a_station(tmp_path, variables, attributes=(), **keys):
    return read(write(tmp_path / "obs.nc", STATION | variables, **dict(attributes)), **keys)


def used(table):
    return (table.status == Status.USED).tolist()


def days(*dates):
    """As the column `time` has them in a single analysis."""
    return [UNIX.at(Date.of(date)) / 86400 for date in dates]
