"""Observations that say that they are directions, where the state does not."""

import numpy as np

from hpcpf.formats.directions import beside, period_of
from hpcpf.formats.observations.table import Table
from hpcpf.geometry.layout import Layout
from hpcpf.intake.rows import Rows

#: Directions that all stay below this are in radians.
_MOST_RADIANS = 6.3


def settle_directions(table: Table, layout: Layout) -> None:
    for rows in Rows.of_each_field(table, layout):
        if not (rows.field.period or rows.field.sources.get("period")):
            _doubt(rows)
    if table.predicted is not None:
        _unwrap_predictions(table, table.predicted)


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


def _unwrap_predictions(table: Table, predicted: np.ndarray) -> None:
    """Move each supplied prediction by whole turns to lie beside its observation."""
    for number, (name, standard) in enumerate(table.quantities):
        rows = table.quantity == number
        if rows.any() and period_of(name, standard, ""):
            in_radians = np.fmax.reduce(abs(predicted[rows]), None) < _MOST_RADIANS
            period = 2 * np.pi if in_radians else 360.0
            rows &= ~np.isnan(values := table.columns["value"])
            predicted[rows] = beside(predicted[rows], values[rows, None], period)
