"""Warnings of observations that lie absurdly far from the forecast."""

import numpy as np

from hpcpf.formats.observations.table import Table
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.parallel.holding import Holding

#: A departure of so many standard deviations is no weather.
ABSURD = 100.0
#: Nor does chance explain one of so many, if most are as expected.
_STRAY = 8.0


def absurd_departures(
    table: Table, rows: Indices, means: Array, spreads: Array, holding: Holding, judged: set[int]
) -> list[str]:
    """Of the table's `rows`, which are in use, given the forecast's mean and spread at each.

    The units of a set's variable are judged only when it first comes, since later it is the model
    that has strayed. Those that have been are in `judged`, with −1 after any warning.
    """
    values, warnings = table.columns["value"][rows], []
    departures, has_warned = abs(values - means), -1 in judged
    sizes = departures / np.hypot(spreads, table.columns["error_std"][rows])
    keys, left = table.sets[rows] * len(table.names) + table.kinds[rows], sizes > ABSURD
    for key in holding.distinct(keys):
        if (name := table.names[key % len(table.names)]) not in table.unlabelled or key in judged:
            continue
        judged.add(int(key))
        of = holding.among(own := keys == key).from_all
        if not (typical := of(np.median, sizes[own])) > 5:
            continue
        span = of(np.ptp, means[own]) + of(np.mean, spreads[own])
        if typical > 20 or of(np.median, departures[own]) > 20 * span:
            left &= ~own
            judged.add(-1)
            origin = holding.first(own, lambda k: table.sources[table.files[rows[k]]].origin)
            warnings.append(
                f"the observations of '{name}' in {origin} are near "
                f"{of(np.median, values[own]):.4g} where the forecast is near "
                f"{of(np.median, means[own]):.4g}, {typical:,.0f} standard deviations away. Check "
                f"their units, and state them in observations.units and variables.{name}.units; "
                "observations.gross_error rejects outliers"
            )
    if not has_warned and (count := holding.count_of(left)):
        judged.add(-1)
        worst = _worst(table, rows, means, np.where(left, sizes, 0), holding)
        warnings.append(
            f"{count:,} observations are over {ABSURD:.0f} standard deviations from the "
            f"forecast, and are used all the same. {worst} Check their units and errors, or set "
            "observations.gross_error"
        )
    return warnings


def stray_departures(
    table: Table, rows: Indices, means: Array, variances: Array, holding: Holding
) -> list[str]:
    """Of a few of the `rows` that are far from the forecast, though the others agree with it."""
    values = table.columns["value"][rows]
    sizes = abs(values - means) / np.sqrt(variances + table.columns["error_std"][rows] ** 2)
    count, largest = holding.total(len(rows)), holding.largest(sizes)
    if (
        count < 20
        or not _STRAY < largest <= ABSURD
        or not holding.from_all(np.median, sizes) <= 1.5
    ):
        return []
    return [
        f"{holding.count_of(sizes > _STRAY):,} of {count:,} observations are over {_STRAY:.0f} "
        "standard deviations from the forecast, unlike the rest, and are used all the same. "
        f"{_worst(table, rows, means, sizes, holding)} If they are wrong, set "
        "observations.gross_error"
    ]


def _worst(table: Table, rows: Indices, means: Array, sizes: Array, holding: Holding) -> str:
    def describe(k: int) -> str:
        value = table.columns["value"][rows[k]]
        return f"The worst is {table.where(rows[k])}: {value:.6g} against {means[k]:.6g}."

    return holding.first(sizes == holding.largest(sizes), describe)
