"""Adding variables, axes and a layout's coordinates to a NetCDF file of our own."""

from typing import TYPE_CHECKING, Any

import numpy as np

from hpcpf.geometry.coordinates import standard_name
from hpcpf.geometry.layout import Layout
from hpcpf.storage.dates import name_as_coordinate

if TYPE_CHECKING:
    from netCDF4 import Dataset

_DEGREES = {"lat": "degrees_north", "lon": "degrees_east"}


def add_variable(
    dataset: "Dataset",
    name: str,
    dimensions: tuple[str, ...],
    long_name: str,
    values: Any = None,
    units: str = "",
) -> Any:
    """Texts are arrays of objects. Without `values`, the caller fills it with doubles."""
    kind = np.float64 if values is None else np.asarray(values).dtype
    variable = dataset.createVariable(
        name, str if kind == np.object_ else kind, dimensions, fill_value=False
    )
    variable.long_name = long_name
    if values is not None:
        variable[...] = values
    if units:
        variable.units = units
    return variable


def add_axis(dataset: "Dataset", name: str, long_name: str, values: Any) -> Any:
    dataset.createDimension(name, len(values))
    return add_variable(dataset, name, (name,), long_name, values)


def add_layout(dataset: "Dataset", layout: Layout) -> dict[str, list[str]]:
    """Returns the coordinates that each variable has to name."""
    named = {}
    for number, points in enumerate(layout.point_sets):
        for name, length in zip(points.dimensions, points.shape, strict=True):
            if name in dataset.dimensions:
                continue
            if name in points.coordinates:
                dataset.createDimension(name, length)
            else:
                add_axis(dataset, name, f"{name} in grid points", np.arange(float(length)))
        labels = {
            name: f"{name}_{number}"
            if name in dataset.variables or (number and name not in points.dimensions)
            else name
            for name in points.coordinates
        }
        for axis, (name, values) in enumerate(points.coordinates.items()):
            along = (
                points.dimensions
                if values.shape == points.shape
                else points.dimensions[axis : axis + 1]
            )
            units = _DEGREES.get(standard_name(name), "")
            add_variable(dataset, labels[name], along, name, values, units)
        named[points] = [label for label in labels.values() if label not in points.dimensions]
    for field in layout:
        for name, length in field.sizes.items():
            if name not in dataset.dimensions:
                add_axis(dataset, name, name, field.axes.get(name, np.arange(float(length))))
    return {field.name: named.get(field.points, []) for field in layout}


def add_place_names(dataset: "Dataset", layout: Layout) -> None:
    """Those of the model's stations, as a coordinate such as `gauge_name`. Call it last."""
    if not layout.place_names:
        return
    along, name = layout.names[0], f"{layout.names[0]}_name"
    if along in dataset.dimensions and name not in dataset.variables:
        names = dataset.createVariable(name, str, (along,))
        names.long_name = f"name of the {along}"
        names[:] = np.array(layout.place_names, object)
        name_as_coordinate(dataset, name)
