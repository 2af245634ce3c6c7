"""Distances and neighbours in a space whose axes may wrap."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcpf.kernels import lanes
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import inline, kernel
from hpcpf.kernels.elementary import series

#: Trying so many pairs takes less time than importing the search tree.
_FEW_PAIRS = 3 * 10**7


@dataclass(frozen=True, eq=False)
class Space:
    """Euclidean space. A *place* is a row of coordinates in it."""

    #: the length after which each axis wraps, or zero if it does not
    periods: Array

    def distances(self, places: Array, others: Array) -> Array:
        """A row for each of `places`, and a column for each of `others`."""
        return _distances(places, np.ascontiguousarray(others.T), self.periods)

    def within(self, places: Array, others: Array, reach: float) -> tuple[Indices, Array, Indices]:
        """For each of `places` a row of the `others` within reach, their distances, and how many.

        The rows ascend, and are padded with zeros.
        """
        return _within(places, others, self.periods, reach * (1 + 1e-9))

    def near(self, places: Array, centres: Array, reaches: Array, among: int = 0) -> list[Indices]:
        """For each centre, the ascending indices of the `places` within its reach.

        Places that are `among` more are searched as all would be, and so with the same rounding.
        """
        if max(len(places), among) * len(centres) < _FEW_PAIRS:
            across = np.ascontiguousarray(places.T)
            gaps = (_distances(centre[None].copy(), across, self.periods)[0] for centre in centres)
            return [np.flatnonzero(g <= r * (1 + 1e-9)) for g, r in zip(gaps, reaches, strict=True)]
        tree = self._tree(places)
        found = (
            tree.query_ball_point(centre, reach * (1 + 1e-9), return_sorted=True)
            for centre, reach in zip(self._wrapped(centres), reaches, strict=True)
        )
        return [np.array(indices, np.int64) for indices in found]

    def nearest(self, places: Array, count: int, targets: Array | None = None) -> Indices:
        """The indices of up to `count` nearest places: for each target, or else for each place."""
        tree = self._tree(places)
        centres = tree.data if targets is None else self._wrapped(targets)
        return np.asarray(tree.query(centres, range(1, min(count, tree.n) + 1))[1])

    def closest(self, places: Array, targets: Array) -> Indices:
        """For each target, the nearest of `places`."""
        tree = self._tree(places)
        return np.asarray(tree.query(self._wrapped(targets))[1])

    def count_near(self, places: Array, centres: Array, reach: float) -> Indices:
        """For each centre, the number of `places` within reach."""
        tree = self._tree(places)
        return np.asarray(tree.query_ball_point(self._wrapped(centres), reach, return_length=True))

    def shortest(self, gaps: Array) -> Array:
        """Differences of places, along the last axis, taken the short way round."""
        return gaps - self.periods * np.rint(gaps / np.where(self.periods, self.periods, 1.0))

    def unrolled(self, places: Array) -> Array:
        """The places in a space that does not wrap, with a circle for each axis that does."""
        wraps = self.periods > 0
        radii = self.periods[wraps] / (2 * np.pi)
        angles = places[:, wraps] / radii
        return np.hstack([places[:, ~wraps], radii * np.cos(angles), radii * np.sin(angles)])

    def pairs(
        self, places: Array, runs: Indices, others: Array, reach: float
    ) -> tuple[Indices, Indices, Array]:
        """Search each run (other, start, stop) of `places` for those within reach of that other.

        Returns the pairs' indices into `places` and `others`, and their distances.
        """
        return _pairs(places, runs, others, self.periods, reach * (1 + 1e-9))

    def colours(self, places: Array, lists: list[Indices], which: Indices, reach: float) -> Indices:
        """Give each place in turn the lowest colour that no place within reach has.

        `lists[which[i]]` must hold all those within reach of place i, in ascending order.
        """
        bounds = np.cumsum([0, *map(len, lists)])
        runs = np.column_stack([bounds[which], bounds[which + 1]])
        return _colours(places, np.concatenate(lists), runs, self.periods, reach * (1 + 1e-9))

    def clusters(self, places: Array, reach: float) -> Indices:
        """Each place's leader. In turn, a place with none leads all within reach with none."""
        tree = self._tree(places)
        alone = tree.query(tree.data, [2], distance_upper_bound=reach)[0][:, 0] >= reach
        leaders = np.where(alone, np.arange(len(places)), -1)
        for leader in np.flatnonzero(~alone).tolist():
            if leaders[leader] < 0:
                near = np.array(tree.query_ball_point(tree.data[leader], reach * (1 - 1e-9)))
                leaders[near[leaders[near] < 0]] = leader
        return leaders

    def _tree(self, places: Array) -> Any:
        from scipy.spatial import cKDTree

        return cKDTree(self._wrapped(places), boxsize=self.periods)

    def _wrapped(self, places: Array) -> Array:
        periods = np.where(self.periods > 0, self.periods, 1.0)
        # Twice, because a tiny negative number wraps to the period itself.
        return np.where(self.periods > 0, places % periods % periods, places)


class Sphere(Space):
    """The Earth. Places are points in three dimensions, and distances great circles in kilometres.

    Searches go by the chord, which is shorter than the arc, and so miss nothing.
    """

    RADIUS = 6371.0

    def __init__(self) -> None:
        super().__init__(np.zeros(3))

    def distances(self, places: Array, others: Array) -> Array:
        return self._arcs(super().distances(places, others))

    def within(self, places: Array, others: Array, reach: float) -> tuple[Indices, Array, Indices]:
        found, chords, counts = super().within(places, others, reach)
        return found, self._arcs(chords), counts

    def pairs(
        self, places: Array, runs: Indices, others: Array, reach: float
    ) -> tuple[Indices, Indices, Array]:
        first, second, chords = super().pairs(places, runs, others, reach)
        return first, second, self._arcs(chords)

    def clusters(self, places: Array, reach: float) -> Indices:
        return super().clusters(
            places, 2 * self.RADIUS * math.sin(min(reach / self.RADIUS, math.pi) / 2)
        )

    @classmethod
    def at(cls, latitudes: Array, longitudes: Array) -> Array:
        """The places at these degrees, along a new last axis."""
        lat, lon = np.radians(latitudes), np.radians(longitudes)
        parts = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
        return cls.RADIUS * np.stack(parts, axis=-1)

    @staticmethod
    def degrees(places: Array) -> dict[str, Array]:
        """The `lat` and `lon` of places along the last axis: the inverse of `at`."""
        x, y, z = np.moveaxis(places, -1, 0)
        lat, lon = np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)
        return {"lat": np.degrees(lat), "lon": np.degrees(lon)}

    def _arcs(self, chords: Array) -> Array:
        """Turn chords into great-circle distances, in place."""
        _arcs(chords.reshape(-1), 2 * self.RADIUS)
        return chords


#: The series of arcsin x / x in x², highest first. It is exact to rounding up to `_NEAR`.
_ARCSINE = tuple(math.comb(2 * k, k) / (4**k * (2 * k + 1)) for k in reversed(range(9)))
_NEAR = 0.15


@kernel
def _arcs(chords: Array, diameter: float) -> None:
    """Short chords use a series, since the C library's arcsine is slow. Long ones are rare."""
    far = 0
    for i in range(len(chords)):
        x = chords[i] * (1 / diameter)
        chords[i] = -x if x > _NEAR else chords[i] * series(_ARCSINE, x * x)
        far += x > _NEAR
    for i in range(len(chords) if far else 0):
        if chords[i] < 0.0:
            chords[i] = diameter * math.asin(min(-chords[i], 1.0))


@inline
def _squared(gap: float, period: float) -> float:
    """A squared gap, the short way round. Places must be less than 1.5 periods apart."""
    direct = abs(gap)
    around = abs(period - direct)
    return (around if around < direct else direct) ** 2


@inline
def _squared_distance(a: Array, i: int, b: Array, j: int, periods: Array) -> float:
    result = 0.0
    for axis in range(len(periods)):
        result += _squared(a[i, axis] - b[j, axis], periods[axis])
    return result


@kernel
def _distances(places: Array, others: Array, periods: Array) -> Array:
    out = np.zeros((len(places), others.shape[1]))
    for i in range(len(places)):
        row = out[i]
        for axis in range(len(periods)):
            here, there, period = places[i, axis], others[axis], periods[axis]
            for j in range(row.size):
                row[j] += _squared(here - there[j], period)
        for j in range(row.size):
            row[j] = math.sqrt(row[j])
    return out


@kernel
def _within(
    places: Array, others: Array, periods: Array, reach: float
) -> tuple[Indices, Array, Indices]:
    """Eight others are tried at once, and mostly none is near. NaN pads them, and is near none."""
    width, limit = (len(others) + 7) // 8 * 8, np.nextafter(reach * reach, math.inf)
    across, turns = np.full((len(periods), width), math.nan), np.zeros(len(periods))
    for axis in range(len(periods)):
        turns[axis] = 1.0 / periods[axis] if periods[axis] else 0.0
        for j in range(len(others)):
            across[axis, j] = others[j, axis]
    listed, squares = np.empty(len(places) * width, np.int64), np.empty(len(places) * width)
    counts, row, end, most = np.empty(len(places), np.int64), np.empty(width), 0, 0
    for i in range(len(places)):
        row[:], start = 0.0, end
        for axis in range(len(periods)):
            here, period, turn = places[i, axis], periods[axis], turns[axis]
            for j in range(0, width, 8):
                gap = lanes.load(across, axis * width + j) - here
                if period:
                    gap = gap - period * lanes.floor(gap * turn + 0.5)
                lanes.store(row, j, lanes.load(row, j) + gap * gap, 8)
        for j in range(0, width, 8):
            near = lanes.below(lanes.load(row, j), limit)
            if near:
                for k in range(8):
                    listed[np.uint64(end)], squares[np.uint64(end)] = j + k, row[np.uint64(j + k)]
                    end += (near >> k) & 1
        counts[i], most = end - start, max(most, end - start)
    found, distances = np.zeros((len(places), most), np.int64), np.zeros((len(places), most))
    end = 0
    for i in range(len(places)):
        for k in range(counts[i]):
            found[i, k], distances[i, k] = listed[end + k], math.sqrt(squares[end + k])
        end += counts[i]
    return found, distances, counts


@kernel
def _pairs(
    places: Array, runs: Indices, others: Array, periods: Array, reach: float
) -> tuple[Indices, Indices, Array]:
    most = count = 0
    for run in range(len(runs)):
        most += runs[run, 2] - runs[run, 1]
    first, second, squares = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most)
    for run in range(len(runs)):
        j = runs[run, 0]
        for i in range(runs[run, 1], runs[run, 2]):
            square = _squared_distance(places, i, others, j, periods)
            first[count], second[count], squares[count] = i, j, square
            count += square <= reach * reach
    return first[:count], second[:count], np.sqrt(squares[:count])


@kernel
def _colours(
    places: Array, listed: Indices, runs: Indices, periods: Array, reach: float
) -> Indices:
    colours = np.zeros(len(places), np.int64)
    barred_for = np.full(len(places), -1)
    for i in range(len(places)):
        for j in listed[runs[i, 0] : runs[i, 1]]:
            if j >= i:
                break
            if _squared_distance(places, i, places, j, periods) <= reach * reach:
                barred_for[colours[j]] = i
        while barred_for[colours[i]] == i:
            colours[i] += 1
    return colours


def in_words(space: Space, names: Sequence[str], place: Array) -> str:
    """A place, whose coordinates have these `names` unless it is on the sphere."""
    if isinstance(space, Sphere):
        x, y, z = place
        lat, lon = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
        return f"lat = {lat:.1f}, lon = {lon:.1f}"
    return ", ".join(f"{name} = {at:.4g}" for name, at in zip(names, place, strict=False))
