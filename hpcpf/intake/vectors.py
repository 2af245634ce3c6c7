"""Eastward and northward observations of a wind or a current that lies along the grid.

With the angle α from east to the grid's x axis, such an observation reads both components:
east = u cos α − v sin α, and north = u sin α + v cos α.
"""

import re
from collections.abc import Sequence

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.directions import component_of
from hpcpf.formats.units import UnknownUnitsError, UnlikeUnitsError, conversion
from hpcpf.geometry.layout import Field, Layout
from hpcpf.intake.placing import Placing
from hpcpf.intake.rows import Rows
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.observations.network import Stencils

#: In radians: a smaller angle is rounding; one below the second needs no word; and one above the
#: third makes an observation useless unless it is turned.
_NONE, _SLIGHT, _GREAT = 1e-6, np.radians(1.0), np.radians(10.0)


def turned(
    stencils: Stencils, rows: Rows, layout: Layout, measure: str, direct: Sequence[bool]
) -> Stencils:
    """The rows' `stencils`, which for earth-relative observations read the other component too.

    Only the sets that are `direct` observe the field itself, and no function of it.
    """
    field, own = rows.field, component_of(rows.field.standard_name)
    if not own.along_grid or not rows.holding.total(len(rows)):
        return stencils
    wanted = _earth_relative(rows.of_sets(direct))[rows.numbers] & rows.usable
    if not rows.holding.anywhere(wanted):
        return stencils
    some = rows.subset(wanted)
    if (angles := _angles(some)) is None:
        some.doubt("angle", _no_angle(field))
        return stencils
    if _widest(some, angles) < _NONE or not (other := _other_component(some, layout, angles)):
        return stencils
    theirs = Placing(Rows(rows.table, other, some.numbers), layout).stencils(measure)
    source = field.sources["angle"]
    way = "northward" if own.axis else "eastward"
    some.understood(way, f"read from {field.name} and {other.name}, turned by {source}")
    sines = np.sin(angles) * (1 if own.axis else -1) * _scale(other, field)
    return stencils.combined(wanted, np.cos(angles), theirs, sines)


def _scale(other: Field, field: Field) -> float:
    """From one component's units to the other's."""
    try:
        return conversion(other.units, field.units).scale
    except (UnknownUnitsError, UnlikeUnitsError) as error:
        raise InputError(
            f"'{field.name}' is in {field.units} and '{other.name}' in {other.units}, so they "
            f"cannot be turned together. Correct variables.{other.name}.units."
        ) from error


def _earth_relative(rows: Rows) -> Mask:
    """Which of the table's rows are among these, and say that they point east or north."""
    field, own = rows.field, component_of(rows.field.standard_name)
    found = np.zeros(len(rows.table), bool)
    for name, standard, some in rows.by_quantity():
        observed = component_of(standard)
        if observed.axis is not None and observed.axis != own.axis:
            some.refuse(
                True,
                f"'{name}' is {standard}, and '{field.name}' is {field.standard_name}. Map it to "
                "the other component in observations.types.",
            )
        if observed.axis is not None:
            found[some.numbers] = not observed.along_grid
        elif name.lower() in ("", field.name.lower()):
            some.understood("direction", f"along the grid, as {field.name} is")
        elif (angles := _angles(some)) is not None and _widest(some, angles) > _SLIGHT:
            earthly = re.sub(r"(grid_\w+ward|\b[xy]|(?<=_)[xy])_", "", field.standard_name)
            some.doubt(
                name,
                f"{rows.table.origin}: '{name}' is taken to lie along the grid, as '{field.name}' "
                f"does, which is up to {np.degrees(_widest(some, angles)):.0f}° from east and "
                f'north. Set {name} = "{"north" if own.axis else "east"}ward_{earthly}" or '
                f'"{field.standard_name}" in observations.standard_names',
            )
    return found


def _other_component(rows: Rows, layout: Layout, angles: Array) -> Field | None:
    field, own = rows.field, component_of(rows.field.standard_name)

    def stem(name: str) -> str:
        return re.sub(r"(east|north)ward|(?<![a-z])[xy](?![a-z])|_at_._location", "", name)

    others = [
        other
        for other in layout.analysed
        if component_of(other.standard_name).axis == 1 - (own.axis or 0)
        and stem(other.standard_name) == stem(field.standard_name)
        and len(other.axes) == len(field.axes)
    ]
    if len(others) > 1:  # as of two time levels
        swapped = field.name.translate(str.maketrans("uvxyUVXY", "vuyxVUYX"))
        others = [other for other in others if other.name == swapped]
    if others:
        return others[0]
    widest = _widest(rows, angles)
    problem = (
        f"'{field.name}' lies along the grid, which is up to {np.degrees(widest):.0f}° "
        "from east and north there, and it takes both components to turn it. Add the other to "
        "prior.variables, with its variables.NAME.standard_name if its file gives none"
    )
    rows.refuse(abs(angles) > _GREAT, f"{problem}.")
    if widest > _SLIGHT:
        rows.doubt("angle", f"{rows.table.origin}: {problem}")
    return None


def _angles(rows: Rows) -> Array | None:
    """α at each row, or None if it is not known."""
    if rows.field.angle is None:
        return None
    sines, cosines = (rows.interpolated(part(rows.field.angle)) for part in (np.sin, np.cos))
    return np.nan_to_num(np.arctan2(sines, cosines))


def _widest(rows: Rows, angles: Array) -> float:
    return rows.holding.largest(abs(angles))


def _no_angle(field: Field) -> str:
    return (
        f"'{field.name}' lies along the grid, whose angle to east no file gives, so eastward and "
        "northward observations are compared with it as it is. Add a variable with the standard "
        f"name angle_of_rotation_from_east_to_x to prior.grid_files, or set "
        f"variables.{field.name}.standard_name if it points east or north"
    )
