"""A field's levels, and where an observation lies among them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hpcpf.kernels.arrays import Array, Indices, Mask

#: The two measures: metres upwards, which for the ocean are negative, and ln(p / Pa).
HEIGHT, PRESSURE = "height", "pressure"
#: The columns of a table that give an observation's level.
COLUMNS = ("depth", "height", "pressure", "level")
#: Those that say what a height counts from: sea level, or the ground; and the ground's own height.
ALTITUDE, ABOVE_GROUND, ELEVATION = "altitude", "height_above_ground", "elevation"
#: A field without levels stands for the water down to this depth, in metres.
SURFACE_DEPTH = 10.0
#: The same for a soil.
SOIL_DEPTH = 0.1
#: What heights may count from.
GROUND, SEA_LEVEL, SEA_FLOOR = "ground", "sea level", "sea floor"
#: A layer that is no thicker than this, in metres, holds no water worth the name.
VANISHED = 0.005


@dataclass(frozen=True, eq=False)
class Levels:
    """A field that has a single level has no `dimension`."""

    dimension: str | None
    #: by measure, a row for each level: one value, or one for each point
    values: Mapping[str, Array] = field(default_factory=dict)
    #: where they came from, or why there are none
    source: str = ""
    #: by measure, the interval that a single level stands for
    extents: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    #: whether the top level stands for all the water above it
    reaches_surface: bool = False
    #: whether the file does not say if its metres count up or down, so that a depth is as a height
    unsigned: bool = False
    #: what its heights count from, if that is known
    above: str = ""
    #: that of a single level at or above the surface, if it is known
    height: float | None = None
    #: present if the heights are the middles of layers this thick, and shaped like them
    thickness: Array | None = None
    #: whether the values are only those of a reference column, such as one over the sea
    nominal: bool = False

    @cached_property
    def submerged(self) -> bool:
        """Whether they lie below zero, as those of an ocean or a soil do."""
        return HEIGHT in self.values and bool(np.nanmedian(self.values[HEIGHT]) < 0)

    @property
    def of_soil(self) -> bool:
        return bool(re.search("soi|grnd", (self.dimension or "").lower()))

    @property
    def identity(self) -> int:
        """The same for fields that a vertical taper finds at the same levels."""
        return id(self) if self.dimension or self.values else bool(self.source or self.extents)

    @property
    def in_the_air(self) -> bool:
        """Whether they are known to lie above the surface, so that no depth bears on them."""
        if HEIGHT in self.values:
            return not (self.submerged or self.unsigned) and self.dimension is not None
        return bool(self.height)

    def measure(self, column: str, values: Array) -> tuple[str, Array]:
        """The measure of a table's `depth`, `height` or `pressure`, and its values in that."""
        if column == "pressure":
            return PRESSURE, np.log(np.maximum(values, 1e-300))
        return HEIGHT, -values if column == "depth" and not self.unsigned else values

    def covers(self, measure: str, values: Array) -> Mask:
        """Whether a single level stands for each of `values`."""
        low, high = self.extents.get(measure, (-np.inf, np.inf))
        return ~((values < low) | (values > high))

    def locate(self, measure: str, values: Array, corners: Indices, weights: Array) -> Array:
        """Each observation's fractional level number, in the column at its place.

        `corners` and `weights` interpolate to that place. The first and the last level stand for
        half a spacing beyond them, and an observation further out gets NaN.
        """
        levels, found = self.values[measure], np.empty(len(values))
        step = max(1, 2**20 // len(levels))
        for start in range(0, len(values), step):
            rows = slice(start, start + step)
            columns = _columns(levels, corners[rows], weights[rows])
            surface = self.reaches_surface and measure == HEIGHT
            found[rows] = _among(columns, values[rows], surface)
        return found

    def in_layers(self, heights: Array, points: Indices) -> tuple[Indices, Indices, Array]:
        """In each of the `points`' own columns, the layers above and below, and the lower's share.

        Layers that have vanished are passed over. The share is NaN below the floor.
        """
        assert self.thickness is not None
        points = points if self.thickness.shape[1] > 1 else np.zeros_like(points)
        step = max(1, 2**20 // len(self.thickness))
        parts = [
            _in_layers(
                self.values[HEIGHT][:, points[some]], self.thickness[:, points[some]], heights[some]
            )
            for some in (slice(start, start + step) for start in range(0, len(heights), step))
        ]
        upper, lower, shares = map(np.concatenate, zip(*parts, strict=True))
        return upper, lower, shares


def _in_layers(middles: Array, thickness: Array, heights: Array) -> tuple[Indices, Indices, Array]:
    gaps = np.where(thickness > VANISHED, middles - heights, np.nan)
    up, down = np.where(gaps >= 0, gaps, np.inf), np.where(gaps < 0, -gaps, np.inf)
    upper, lower, up, down = up.argmin(0), down.argmin(0), up.min(0), down.min(0)
    upper, lower = np.where(up < np.inf, upper, lower), np.where(down < np.inf, lower, upper)
    with np.errstate(invalid="ignore"):
        shares = np.where(upper == lower, 0.0, up / (up + down))
    wet = (np.minimum(up, down) < np.inf) & (-heights <= thickness.sum(axis=0))
    return upper, lower, np.where(wet, shares, np.nan)


def _columns(levels: Array, corners: Indices, weights: Array) -> Array:
    """The levels at each target, in a row. A corner that lacks a level is left out of that mean."""
    if levels.shape[1] == 1:
        return np.broadcast_to(levels.T, (len(corners), len(levels)))
    total, shares = np.zeros((2, len(corners), len(levels)))
    for corner, weight in zip(corners.T, weights.T, strict=True):
        column = levels[:, corner].T
        total += weight[:, None] * np.nan_to_num(column)
        shares += weight[:, None] * np.isfinite(column)
    return np.asarray(total / np.where(shares > 0, shares, np.nan))


def _among(columns: Array, values: Array, surface: bool) -> Array:
    known, rows = np.isfinite(columns), np.arange(len(columns))
    first, last = known.argmax(axis=1), columns.shape[1] - 1 - known[:, ::-1].argmax(axis=1)
    sign = np.where(columns[rows, last] < columns[rows, first], -1.0, 1.0)
    passed = (sign[:, None] * (values[:, None] - columns) >= 0).sum(axis=1)
    lower = np.clip(first + passed - 1, first, np.maximum(last - 1, first))
    a, b = columns[rows, lower], columns[rows, np.minimum(lower + 1, last)]
    with np.errstate(all="ignore"):
        position = lower + np.where(values == a, 0.0, (values - a) / (b - a))
    inside = (position >= first - 0.5 - 1e-6) & (position <= last + 0.5 + 1e-6)
    if surface:
        top = np.where(sign < 0, first, last)
        above = (values >= columns[rows, top]) & (values <= 0)
        position, inside = np.where(above, top, position), inside | above
    position = np.clip(position, first, last)
    whole = np.rint(position)
    return np.where(inside, np.where(abs(position - whole) < 1e-9, whole, position), np.nan)
