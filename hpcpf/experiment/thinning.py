"""Fewer observations: keeping one of each cluster, or merging it into a super-observation.

A cluster is an observation and those within a distance of it that have the same set, variable,
nearest level and time. The most precise are taken first, whatever the order of the file.
"""

from collections.abc import Sequence

import numpy as np

from hpcpf.formats.observations.table import Table
from hpcpf.geometry.space import Space
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.observations.options import SetOptions
from hpcpf.observations.status import Status


def leaders_of(space: Space, places: Array, groups: Array, std: Array, reaches: Array) -> Indices:
    """For each observation, the one that stands for it. `groups` has a row of keys for each."""
    leaders, order = np.arange(len(places)), np.lexsort([std, *groups.T])
    order = order[reaches[order] > 0]
    starts = np.flatnonzero(np.diff(groups[order], axis=0).any(axis=1)) + 1
    for rows in np.split(order, starts):
        if len(rows) > 1:
            leaders[rows] = rows[space.clusters(places[rows], reaches[rows[0]])]
    return leaders


def reduce(
    table: Table,
    sets: Sequence[SetOptions],
    rows: Indices,
    leaders: Indices,
    periods: dict[str, float],
) -> None:
    """Leave out the `rows` that have another as their leader, which may become their mean.

    The mean is weighted by precision, and has the error that independent errors would leave.
    """
    averages = np.array([each.average > 0 for each in sets])[table.sets[rows]]
    followers = leaders != np.arange(len(rows))
    table.status[rows[followers]] = np.where(averages[followers], Status.AVERAGED, Status.THINNED)
    merged = averages & (np.bincount(leaders)[leaders] > 1)
    rows, (heads, which) = rows[merged], np.unique(rows[leaders[merged]], return_inverse=True)
    std = table.columns["error_std"]
    weights = (std[heads][which] / std[rows]) ** 2
    total = np.bincount(which, weights)
    columns = [
        (name, values)
        for name, values in table.columns.items()
        if name not in ("error_std", "withheld", "time")
    ]
    for name, values in [
        *columns,
        *(("", v) for v in (() if table.predicted is None else table.predicted.T)),
    ]:
        gaps = np.nan_to_num(values[rows] - values[heads][which])
        if period := periods.get(name):
            gaps -= period * np.rint(gaps / period)
        values[heads] += np.bincount(which, weights * gaps) / total
    std[heads] /= np.sqrt(total)
