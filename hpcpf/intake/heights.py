"""Bringing observations' heights to the zero that a field's levels count from."""

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.observations.table import Table
from hpcpf.formats.units import metres_in
from hpcpf.geometry.heights import is_soil
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.levels import ABOVE_GROUND, ALTITUDE, ELEVATION, GROUND, HEIGHT, SEA_LEVEL
from hpcpf.intake.profiles import keep_to_the_level
from hpcpf.intake.rows import Rows
from hpcpf.kernels.arrays import Array, Mask

#: A height this far below its station's elevation, in metres, cannot count from sea level.
_UNDERGROUND = 50.0
#: Ground that stays this near to sea level is flat.
_FLAT = 1.0


def settle_heights(table: Table, layout: Layout, times: Array | None) -> None:
    """Leave each row's height in the column `height`, as its field measures that.

    A field without levels is instead spared the rows that lie far above or below it.
    """
    columns, axes = table.columns, {name for field in layout.analysed for name in field.axes}
    stated = [name for name in (ALTITUDE, ABOVE_GROUND) if name in columns and name not in axes]
    heights = columns.get("height", np.full(len(table), np.nan)).copy()
    # The column of a dimension called height is in that axis's units.
    unit = ("height" in axes and metres_in(layout.units.get("height", ""))) or 1.0
    for rows in Rows.of_each_field(table, layout):
        levels = rows.field.levels
        if levels and "depth" in columns and not levels.in_the_air:
            _turn_depths_down(rows)
        if levels and not levels.dimension:
            keep_to_the_level(rows, times)
        elif levels:
            _doubt_plain_heights(rows)
            heights[rows.numbers] = _heights(rows, heights[rows.numbers], stated, unit)
    if layout.has_levels and stated:
        # Supplied predictions and fields without levels need a height only for the taper.
        others = ~_among_levels(table, layout)
        for name in stated:
            heights = np.where(np.isnan(heights) & others, columns[name], heights)
        columns["height"] = heights
        if ALTITUDE in stated:
            del columns[ALTITUDE]


def _turn_depths_down(rows: Rows) -> None:
    """A file whose depths are all at or below zero counts them upwards."""
    if "depth" in rows.field.axes and rows.field.axes["depth"].max() <= 0:  # as the state does
        return
    depths, files = rows.column("depth"), rows.table.files[rows.numbers]
    downwards = np.bincount(files[depths > 0], minlength=len(rows.table.sources)) > 0
    if rows.holding.anywhere(wrong := ~rows.holding.comm.any(downwards)[files] & (depths < 0)):
        rows.table.columns["depth"][rows.numbers[wrong]] *= -1
        rows.understood("depth", "counts upwards, since none is positive")


def _among_levels(table: Table, layout: Layout) -> Mask:
    deep = [k for k, field in enumerate(layout.analysed) if field.levels and field.levels.dimension]
    return np.isin(table.kinds, deep)


def _heights(rows: Rows, heights: Array, stated: list[str], unit: float) -> Array:
    """`heights`, with its gaps filled from the `stated` columns, the field's own kind first."""
    field, levels = rows.field, rows.field.levels
    assert levels is not None
    if is_soil(field):  # the height of a station says nothing of the depth of its probe
        stated = [name for name in stated if name != ALTITUDE]
    own = ABOVE_GROUND if levels.above == GROUND else ALTITUDE
    for name in sorted(stated, key=lambda name: name != own):
        values = rows.column(name)
        wanted = np.isnan(heights) & ~np.isnan(values)
        if HEIGHT in levels.values and not levels.submerged:
            values = values + _shift(rows, name, wanted & ~_placed_otherwise(rows))
        heights = np.where(wanted, values / unit, heights)
    return heights


def _placed_otherwise(rows: Rows) -> Mask:
    """The rows that have a level which comes before their height."""
    levels = rows.field.levels
    assert levels is not None
    names = [name for name in [levels.dimension] if name and name != "height"]
    names += [] if levels.in_the_air else ["depth"]
    names += ["pressure"] if "pressure" in levels.values else []
    placed = np.zeros(len(rows), bool)
    for name in names:
        placed |= ~np.isnan(rows.column(name))
    return placed


def _shift(rows: Rows, name: str, needed: Mask) -> Array | float:
    """What must be added to the column `name`, for heights in the field's sense."""
    field, levels = rows.field, rows.field.levels
    assert levels is not None
    theirs = GROUND if name == ABOVE_GROUND else SEA_LEVEL
    if not rows.holding.anywhere(needed) or levels.above == theirs:
        return 0.0
    ground = np.where(np.isnan(rows.ground), rows.column(ELEVATION), rows.ground)
    if not levels.above:
        _doubt_levels(rows, theirs, ground[needed])
        return 0.0
    if field.ground is None and rows.holding.anywhere(unknown := needed & np.isnan(ground)):
        raise InputError(
            f"{rows.where(unknown)}: its height counts from {_in_words(theirs)}, and the levels of "
            f"'{field.name}' from {_in_words(levels.above)}, but no file gives the ground's "
            f'height. Name that in variables.{field.name}.ground, or set it to "none" if the '
            "ground is at sea level, or give the observations a column elevation."
        )
    source = field.sources.get("ground") or "the stations' elevation"
    rows.understood(name, f"turned into heights above {_in_words(levels.above)}, by {source}")
    return np.nan_to_num(ground) * (1 if theirs == GROUND else -1)


def _doubt_levels(rows: Rows, theirs: str, ground: Array) -> None:
    """Of levels that may count from either zero. That matters only where the two differ."""
    name = rows.field.name
    if (highest := rows.holding.largest(abs(ground))) > _FLAT:
        rows.doubt(
            "heights",
            f"the observations' heights count from {_in_words(theirs)}, and those of '{name}' are "
            f"taken to as well, though its file does not say. The ground is up to "
            f"{highest:,.0f} m from sea level. Set variables.{name}.heights_above "
            'to "ground" or "sea level"',
        )


def _doubt_plain_heights(rows: Rows) -> None:
    """A column `height` is taken as the field's own. Warn where there is reason to doubt that."""
    field, levels, heights = rows.field, rows.field.levels, rows.column("height")
    assert levels is not None
    used = ~np.isnan(heights) & ~_placed_otherwise(rows)
    if not rows.holding.anywhere(used) or HEIGHT not in levels.values or levels.submerged:
        return
    cure = f'Say what it is in observations.columns: height = "{ALTITUDE}" or "{ABOVE_GROUND}"'
    low = heights < rows.column(ELEVATION) - _UNDERGROUND
    if levels.above == SEA_LEVEL and rows.holding.anywhere(low):
        rows.doubt(
            "height",
            f"{rows.where(low)}: its height is below its station's elevation, and is yet taken to "
            f"count from sea level, as the levels of '{field.name}' do. {cure}",
        )
    elif levels.above == GROUND and "height" not in field.axes and _is_raised(field, rows, used):
        rows.doubt(
            "height",
            f"{rows.table.origin}: the column height is taken to count from the ground, as the "
            f"levels of '{field.name}' do, though it may count from sea level. {cure}",
        )


def _is_raised(field: Field, rows: Rows, used: Mask) -> bool:
    return field.ground is not None and rows.holding.anywhere(abs(rows.ground[used]) > _FLAT)


def _in_words(zero: str) -> str:
    return "the ground" if zero == GROUND else zero
