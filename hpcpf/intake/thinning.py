"""Fewer observations: keeping one of each cluster, or merging it into a super-observation.

A cluster is an observation and those within a distance of it that have the same set, variable,
nearest level and time. The most precise are taken first, whatever the order of the file.
"""

from collections.abc import Sequence

import numpy as np

from hpcpf.formats.observations.table import Table
from hpcpf.geometry.space import Space
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.observations.options import SetOptions
from hpcpf.observations.status import Status

#: In standard deviations of a cluster's errors and scatter, from its median.
_OUTLIER = 5.0


def leaders_of(space: Space, places: Array, groups: Array, std: Array, reaches: Array) -> Indices:
    """For each observation, the one that stands for it. `groups` has a row of keys for each."""
    leaders, order = np.arange(len(places)), np.lexsort([std, *groups.T])
    order = order[reaches[order] > 0]
    starts = np.flatnonzero(np.diff(groups[order], axis=0).any(axis=1)) + 1
    for rows in np.split(order, starts):
        if len(rows) > 1:
            leaders[rows] = rows[space.clusters(places[rows], reaches[rows[0]])]
    return leaders


def beside_leaders(values: Array, leaders: Indices, periods: Array) -> Array:
    """Directions, which have a period, moved by whole turns to lie near their leader's."""
    if not periods.any():
        return values
    turns = np.rint((values - values[leaders]) / np.where(periods > 0, periods, np.inf))
    return np.asarray(values - turns * periods)


def without_outliers(leaders: Indices, values: Array, std: Array, averaged: Mask) -> Indices:
    """No outlier of a cluster leads it or enters its mean. One that is not thinned stands alone.

    So the checks against the forecast still see it.
    """
    gaps = abs(values - _medians(leaders, values))
    odd = gaps > _OUTLIER * np.hypot(_medians(leaders, std), 1.48 * _medians(leaders, gaps))
    rows = np.arange(len(leaders))
    order = np.lexsort([rows != leaders, odd, leaders])
    firsts = order[np.unique(leaders[order], return_index=True)[1]]
    leading = np.zeros(len(leaders), np.int64)
    leading[leaders[firsts]] = firsts
    return np.where(odd & averaged, rows, leading[leaders])


def _medians(groups: Indices, values: Array) -> Array:
    """For each value, the median of its group."""
    ordered = values[np.lexsort([values, groups])]
    counts = np.bincount(groups)
    starts, counts = (counts.cumsum() - counts)[groups], counts[groups]
    return np.asarray((ordered[starts + (counts - 1) // 2] + ordered[starts + counts // 2]) / 2)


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
    if table.predicted is not None:
        columns += [("", values) for values in table.predicted.T]
    for name, values in columns:
        gaps = np.nan_to_num(values[rows] - values[heads][which])
        if period := periods.get(name):
            gaps -= period * np.rint(gaps / period)
        values[heads] += np.bincount(which, weights * gaps) / total
    std[heads] /= np.sqrt(total)
