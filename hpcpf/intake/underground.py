"""Which depths count for a field that has a single level, in a soil or at the sea floor."""

import re

import numpy as np

from hpcpf.formats.states.single_level import is_of_soil
from hpcpf.geometry.levels import SOIL_DEPTH, SURFACE_DEPTH
from hpcpf.intake.rows import Rows
from hpcpf.intake.stacks import least_of, numbered, spans_of
from hpcpf.observations.status import Status

#: Depths that all stay within so many metres are a soil's, to judge by their size.
_PROBE = 3.0
_OF_THE_SEA = re.compile(r"sea_|(ss[tsh]|[tsz]os)$")


def keep_topsoil(rows: Rows) -> None:
    """A soil's surface is far thinner than the sea's."""
    field, depths, table = rows.field, rows.column("depth"), rows.table
    if np.isnan(depths).all() or np.nanmax(depths) <= SOIL_DEPTH:
        return
    observed = (" ".join(table.quantities[k]) for k in np.unique(table.quantity[rows.numbers]))
    of_soil = is_of_soil(field.name, field.standard_name) or any(
        "soil" in n.lower() for n in observed
    )
    stacked = spans_of(numbered(*rows.coordinates.T), depths) > SOIL_DEPTH
    assert field.levels is not None
    deep = depths > max(SOIL_DEPTH, 0.0 if field.levels.height == 0 else np.nanmin(depths))
    cure = (
        'If the depths have no bearing, set depth = "" in observations.columns; if '
        f"'{field.name}' lies deeper, give it a scalar coordinate with bounds"
    )
    if of_soil and deep.any():
        rows.leave_out(deep, Status.OFF_GRID)
        rows.doubt(
            "depth",
            f"{rows.where(deep)}: '{field.name}' has a single level, which is taken for the top of "
            f"the soil, so {deep.sum():,} deeper observations are left out as off_grid. {cure}",
        )
    elif not of_soil and not is_of_the_sea(rows) and stacked.any() and np.nanmax(depths) < _PROBE:
        rows.doubt(
            "depth",
            f"{rows.where(stacked)}: observations at several depths all count for '{field.name}', "
            "which has a single level. That suits a sea. For a soil, set "
            f'variables.{field.name}.standard_name, as to "soil_temperature"',
        )


def keep_deepest(rows: Rows) -> None:
    depths, stacks = rows.column("depth"), numbered(*rows.coordinates.T)
    if (above := depths < -least_of(stacks, -depths) - SURFACE_DEPTH).any():
        rows.leave_out(above, Status.OFF_GRID)
        rows.doubt(
            "depth",
            f"{rows.where(above)}: '{rows.field.name}' lies at the sea floor, so only the deepest "
            "observations at each place are used. Check that those reach the floor. If the depths "
            'have no bearing, set depth = "" in observations.columns',
        )


def is_of_the_sea(rows: Rows) -> bool:
    names = [rows.field.name.lower(), rows.field.standard_name]
    names += [rows.table.quantities[k][1] for k in np.unique(rows.table.quantity[rows.numbers])]
    return any(map(_OF_THE_SEA.match, names))
