"""Which of the given observations have correlated errors, and which are separate reports.

Errors are correlated within a *batch*: one time, variable and level. Reports of a batch that share
a *station* are independent of each other. Else the correlation would be 1 between them, and their
difference would count as free of error.
"""

from typing import TYPE_CHECKING

import numpy as np

from hpcpf.geometry.layout import Layout
from hpcpf.geometry.levels import COLUMNS
from hpcpf.geometry.space import Space
from hpcpf.intake.stacks import numbered
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.observations.options import ObservationOptions

if TYPE_CHECKING:
    from hpcpf.intake.placed import PlacedObservations

#: Reports may share a station within these parts of both the correlation length and a grid spacing.
_OF_LENGTH, _OF_SPACING = 0.01, 0.1
#: Within this part of that distance they always do.
_SAME_PLACE = 1e-4
#: Values contradict their correlation if they differ by so many standard deviations.
_CONTRADICTION = 5.0
_NEIGHBOURS = 6


def batches_and_stations(
    given: "PlacedObservations", layout: Layout, options: ObservationOptions, times: Array | None
) -> tuple[Indices, Indices]:
    """As `Stencils` has them. Adds warnings to the table.

    The `times` of a single analysis all count as the prior's, unless a place has several.
    """
    table, rows, places = given.table, given.rows, given.stencils.places
    reach = min(_OF_LENGTH * options.error_length, _OF_SPACING * (layout.spacing or np.inf))
    reach *= 1 + 1e-6
    keys = [given.steps, given.layers[:, 0], table.kinds[rows]]
    unplaced = table.kinds[rows] >= len(layout.analysed)
    for name in COLUMNS:
        if name in table.columns:
            keys.append(np.where(unplaced, table.columns[name][rows], np.nan))
    batches = numbered(*keys)
    near = _Neighbours(layout.space, places, batches, reach)
    if times is not None:
        moments = numbered(times[rows])
        if (near.close & (moments[near.first] != moments[near.second])).any():
            table.warn(
                "some places are observed at several times, so errors are correlated only among "
                "observations of the same time"
            )
            batches = numbered(batches, moments)
            near = _Neighbours(layout.space, places, batches, reach)
    stations = near.stations(_are_separate(given, near, options))
    if (shared := stations > 0).any():
        table.warn(
            f"{shared.sum():,} observations, such as {table.where(rows[shared].min())}, share "
            "their place, time and level with another, or nearly so. Their errors count as "
            "independent of that other's; observations.average would merge them"
        )
    if options.error_kind == "exponential":
        table.warn(*_too_sure(given, near, options.error_length, layout.spacing))
    return batches, stations


class _Neighbours:
    """Pairs of observations of one batch: each with its nearest few."""

    def __init__(self, space: Space, places: Array, batches: Indices, reach: float) -> None:
        # A further axis sets the batches apart, so that one search serves all.
        apart = 2 * float(np.linalg.norm(np.ptp(places, axis=0))) + 2 * reach
        self.space, self.reach = Space(np.append(space.periods, 0.0)), reach
        self.places = np.column_stack([places, apart * batches])
        found = self.space.nearest(self.places, min(_NEIGHBOURS + 1, len(places)))
        own = np.arange(len(places))[:, None]
        paired = (found != own) & (batches[found] == batches[own])
        self.first, self.second = np.nonzero(paired)[0], found[paired]
        self.gaps = np.linalg.norm(space.shortest(places[self.first] - places[self.second]), axis=1)
        self.close = self.gaps < reach

    def stations(self, separate: Mask) -> Indices:
        """Gather the close pairs that are `separate` reports, with all others close to them."""
        stations, pairs = np.zeros(len(self.places), np.int64), self.close & separate
        if not pairs.any():
            return stations
        seeds = self.places[np.union1d(self.first[pairs], self.second[pairs])]
        gaps = self.space.shortest(self.places - seeds[self.space.closest(seeds, self.places)])
        items = np.flatnonzero(np.linalg.norm(gaps, axis=1) < self.reach)
        leaders = self.space.clusters(self.places[items], self.reach)
        stations[items] = np.where(np.bincount(leaders)[leaders] > 1, items[leaders] + 1, 0)
        return stations


def _are_separate(
    given: "PlacedObservations", near: _Neighbours, options: ObservationOptions
) -> Mask:
    """Whether the errors of each pair cannot be two values of one smooth field."""
    a, b, std = near.first, near.second, given.std
    kinds = numbered(given.stencils.sets, given.stencils.heights, *given.shares.T)
    allowed = _expected_difference(given, near, options.error_length)
    separate = (kinds[a] != kinds[b]) | (abs(std[a] - std[b]) > allowed)
    if options.error_kind == "exponential":  # `grf` gives a small weight to any difference
        separate |= near.gaps <= _SAME_PLACE * near.reach
        separate |= abs(given.values[a] - given.values[b]) > _CONTRADICTION * allowed
    return np.asarray(separate)


def _too_sure(
    given: "PlacedObservations", near: _Neighbours, length: float, spacing: float
) -> list[str]:
    """Warn of stations whose difference may be given far more weight than it deserves."""
    differences = abs(given.values[near.first] - given.values[near.second])
    doubtful = differences > _CONTRADICTION * _expected_difference(given, near, length)
    doubtful &= near.gaps < min(0.05 * length, 0.5 * spacing)
    doubtful = (doubtful | (near.gaps < 1e-4 * length)) & ~near.close
    if not doubtful.any():
        return []
    return [
        f"{given.table.where(given.rows[near.first[doubtful]].min())} is so close to another "
        "observation, beside observations.error_length, that their difference counts as nearly "
        "free of error. Shorten that length, or merge them with observations.average"
    ]


def _expected_difference(given: "PlacedObservations", near: _Neighbours, length: float) -> Array:
    """Of the errors of a pair that lies well within the correlation's `length`."""
    std = np.maximum(given.std[near.first], given.std[near.second])
    return np.asarray(np.sqrt(2 * near.gaps / length) * std)
