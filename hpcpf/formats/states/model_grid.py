"""Matching a file's variables to a model's own grid."""

from dataclasses import replace

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.formats.states.roles import role
from hpcpf.geometry.coordinates import standard_name
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.points import Rectangle


def on_model_grid(catalogue: Catalogue, layout: Layout) -> list[Field]:
    """The model's fields under the names and in the order of dimensions that the file has."""
    return [stored_field(catalogue, catalogue.variable(field.name), field) for field in layout]


def stored_field(catalogue: Catalogue, entry: Entry, field: Field) -> Field:
    """`on_model_grid` for one field."""
    if (
        field.sources
        or not field.sizes
        or not isinstance(field.points, Rectangle)
        or field.points.dimensions != tuple(field.sizes)
    ):
        if not entry.has_shape(field.sizes):  # described by names
            raise _unlike(entry, field)
        return replace(field, name=entry.name)
    grid = field.points.grid
    own = [d for d, n in entry.sizes.items() if d in grid.dimensions or n > 1]
    theirs = {role(other) or other.name.lower(): other for other in catalogue.entries(entry)}
    matches = {name: theirs.get(standard_name(name).lower()) for name in grid.coordinates}
    along = [
        d for other in matches.values() if other and len(other.sizes) == 1 for d in other.sizes
    ]
    dimensions = next(tuple(d) for d in (along, grid.dimensions, own) if sorted(d) == sorted(own))
    if tuple(entry.sizes[d] for d in dimensions) != grid.shape:
        raise _unlike(entry, field)
    for name, values in grid.coordinates.items():
        found = other.values if (other := matches[name]) else values
        if found.shape == values.shape and not np.allclose(
            found, values, atol=1e-5 * np.ptp(values)
        ):
            raise InputError(
                f"its coordinate '{name}' is not the model's. Give members that are on the "
                "model's grid."
            )
    return Field(entry.name, Rectangle(Grid(grid.shape, dimensions)), entry.sizes)


def _unlike(entry: Entry, field: Field) -> InputError:
    return InputError(
        f"'{entry.name}' has the shape {tuple(entry.sizes.values())} along {tuple(entry.sizes)}, "
        f"and the model's grid {tuple(field.sizes.values())} along {tuple(field.sizes)}. Give "
        "members that are on the model's grid, either along the dimension "
        f"'{entry.member_dimension}' or in a file each."
    )
