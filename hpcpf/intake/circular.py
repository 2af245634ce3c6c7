"""Observations that say that they are directions, where the state does not."""

import numpy as np

from hpcpf.formats.directions import beside, period_of
from hpcpf.formats.observations.table import Table
from hpcpf.geometry.layout import Layout
from hpcpf.intake.rows import Rows
from hpcpf.kernels.arrays import Array

#: Directions that all stay below this are in radians.
_MOST_RADIANS = 6.3


def settle_directions(table: Table, layout: Layout) -> Array:
    """Returns a full turn for each row that is known to be a direction, and else zero."""
    for rows in Rows.of_each_field(table, layout):
        if not (rows.field.period or rows.field.sources.get("period")):
            _doubt(rows)
    of_fields = [field.period for field in layout.analysed] + [0.0] * len(table.names)
    periods = np.array(of_fields)[table.kinds]
    if table.predicted is None:
        return periods
    return np.where(periods > 0, periods, _unwrap_predictions(table, table.predicted))


def _doubt(rows: Rows) -> None:
    field = rows.field
    for name, standard, some in rows.by_quantity():
        if period_of(name, standard, ""):
            some.doubt(
                "period",
                f"{rows.table.origin}: '{name}' is a direction, but '{field.name}' is not known to "
                f"be circular, so 359° counts as far from 1°. Set variables.{field.name}.period to "
                "360, or to 0 if it is not",
            )


def _unwrap_predictions(table: Table, predicted: Array) -> Array:
    """Move each supplied prediction by whole turns to lie beside its observation.

    Returns the turn for each such row, and zero for the others.
    """
    values, periods = table.columns["value"], np.zeros(len(table))
    known = ~np.isnan(values) & ~np.isnan(predicted).all(axis=1)
    for number, (name, standard) in enumerate(table.quantities):
        rows = known & (table.quantity == number)
        if rows.any() and period_of(name, standard, ""):
            size = max(np.nanmax(abs(predicted[rows])), np.median(abs(values[rows])))
            periods[rows] = period = 2 * np.pi if size < _MOST_RADIANS else 360.0
            predicted[rows] = beside(predicted[rows], values[rows, None], period)
    return periods
