"""Observations that lie far outside their variable's bounds."""

from collections.abc import Sequence

import numpy as np

from hpcpf.formats.observations.table import Table
from hpcpf.geometry.layout import Layout
from hpcpf.intake.rows import Rows
from hpcpf.observations.options import SetOptions

#: An error takes one in a million so many standard deviations past a bound.
_FAR = 4.75


def doubt_bounds(table: Table, layout: Layout, sets: Sequence[SetOptions]) -> None:
    """Of the sets that observe the values themselves, with errors of known size."""
    direct = [
        each.operator == "identity"
        and each.error_kind in ("gaussian", "grf", "exponential", "laplace", "student")
        for each in sets
    ]
    if not (layout.has_bounds and any(direct)):
        return
    for rows in Rows.of_each_field(table, layout):
        rows, bounds, name = rows.of_sets(direct), rows.field.bounds, rows.field.name
        values = rows.column("value")
        beyond = np.maximum(bounds.minimum - values, values - bounds.maximum)
        far = beyond > _FAR * rows.column("error_std")
        if count := rows.holding.count_of(far):
            rows.doubt(
                "bounds",
                f"{rows.where(far)}: {count:,} observations of '{name}' lie further outside its "
                f"bounds, {bounds.minimum:g} to {bounds.maximum:g}, than their errors explain, "
                "and are used all the same. If they mark gaps, list them in "
                f"observations.missing_values. Else check their units, and variables.{name}",
            )
