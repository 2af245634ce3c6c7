"""Named arrays in a NetCDF file of our own."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcpf.geometry.layout import Layout
from hpcpf.storage.dates import Dating, add_dates
from hpcpf.storage.files import new_netcdf
from hpcpf.storage.variables import add_layout, add_place_names, add_variable


class Labelled(NamedTuple):
    dimensions: tuple[str, ...]
    values: Any
    meaning: str


def write_arrays(
    path: Path,
    title: str,
    arrays: Mapping[str, Labelled],
    dating: Dating | None = None,
    layout: Layout | None = None,
) -> None:
    """Those whose names end in `time` get dates. Some may lie along the axes of a `layout`."""
    with new_netcdf(path, title) as dataset:
        coordinates = add_layout(dataset, layout) if layout else {}
        add_arrays(dataset, arrays)
        for name, variable in dataset.variables.items():
            own = coordinates.get(name.rpartition("_")[0])
            if own and name in arrays and variable.dimensions[:1] == ("time",):
                variable.coordinates = " ".join(own)
        for name in (name for name in arrays if name.rpartition("_")[2] == "time"):
            add_dates(dataset, dating, name, f"{name.removesuffix('time')}date")
        if layout:
            add_place_names(dataset, layout)


def write_groups(
    path: Path, groups: Mapping[str, Mapping[str, Labelled]], places: Sequence[str] = ()
) -> None:
    """A fit's draws, laid out as ArviZ reads them. The axis `place` may have names."""
    with new_netcdf(path, "A fit's parameters") as dataset:
        for name, arrays in groups.items():
            if any(np.size(array.values) for array in arrays.values()):
                add_arrays(group := dataset.createGroup(name), arrays)
                for axis, length in group.dimensions.items():
                    named = axis == "place" and places
                    labels = np.array(places, object) if named else np.arange(len(length))
                    add_arrays(group, {axis: Labelled((axis,), labels, axis)})


def add_arrays(group: Any, arrays: Mapping[str, Labelled]) -> None:
    """To a file or a group. Texts are arrays of objects. An array with no values is left out."""
    for name, (dimensions, values, meaning) in arrays.items():
        values = np.asarray(values)
        if not values.size:
            continue
        for dimension, length in zip(dimensions, values.shape, strict=True):
            if dimension not in group.dimensions:
                group.createDimension(dimension, length)
        add_variable(group, name, dimensions, meaning, values)
