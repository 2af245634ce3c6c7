"""Where a grid's points lie.

*Positions* count grid points along each dimension. *Coordinates* are the user's, such as metres or
degrees. *Places* lie in a `Space`, which measures distances. Each has a row for every point.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from hpcpf.errors import InputError
from hpcpf.geometry.space import Space, Sphere
from hpcpf.kernels.arrays import Array

LATITUDES, LONGITUDES = ("lat", "latitude"), ("lon", "longitude")
#: A point this far outside the grid, in grid points, is on its edge but for rounding.
EDGE = 1e-4
#: A step in longitude so many times as long as all ordinary ones is no part of the grid.
_GAP = 2.5


class Axis:
    """Rising or falling coordinates along one dimension. A `period` of zero means no wrapping.

    Nothing lies in the steps that are listed in `gaps`. With `repeats`, a step may be zero.
    """

    def __init__(
        self,
        name: str,
        values: Array,
        period: float = 0.0,
        margin: float = EDGE,
        gaps: Sequence[int] = (),
        repeats: bool = False,
    ) -> None:
        steps = np.diff(values)
        steps = steps[steps != 0] if repeats and steps.any() else steps
        if not (np.isfinite(values).all() and _is_sorted(steps)):
            raise InputError(
                f"the grid's coordinate '{name}' must rise or fall throughout. Sort it, or give "
                "the names of a line's places as texts."
            )
        self.period, self._sign = period, -1.0 if (steps < 0).any() else 1.0
        self.gaps = list(gaps)
        self.marks, self.values = np.arange(float(len(values))), self._sign * values
        if period:
            self.marks = np.append(self.marks, len(values))
            self.values = np.append(self.values, self.values[0] + period)
        ends = np.diff(self.values)[[0, -1]] if len(self.values) > 1 else abs(values[[0, 0]])
        self._margins = margin * ends
        self.spacing = float(np.delete(np.diff(self.values), self.gaps).max(initial=0.0))

    def reach(self, low: float, high: float) -> None:
        """Extend the axis to `low` and `high`, where those are within one spacing of its ends."""
        low, high = sorted([self._sign * low, self._sign * high])
        if 0 < self.values[0] - low <= 1.001 * self.spacing:
            self.marks, self.values = np.append(-0.5, self.marks), np.append(low, self.values)
        if 0 < high - self.values[-1] <= 1.001 * self.spacing:
            self.marks = np.append(self.marks, self.marks[-1] + 0.5)
            self.values = np.append(self.values, high)

    def coordinates(self, positions: Array) -> Array:
        return np.asarray(self._sign * np.interp(positions, self.marks, self.values))

    def locate(self, coordinates: Array, turn: float = 0.0) -> Array:
        """Positions, or NaN outside. Coordinates that differ by a `turn` mean the same."""
        values, first = self._sign * coordinates, self.values[0]
        low, high = first - self._margins[0], self.values[-1] + self._margins[1]
        if turn := turn or self.period:
            start = first if self.period else low
            values = values - turn * np.floor((values - start) / turn)
        positions = np.interp(values, self.values, self.marks)
        for gap in self.gaps:
            start, end = self.values[gap : gap + 2]
            depth = np.minimum(values - start, end - values)
            positions = np.where(depth > 0, np.rint(positions), positions)
            positions[depth > EDGE * self.spacing] = np.nan
        return np.where((values >= low) & (values <= high), positions, np.nan)


class Geometry(ABC):
    #: the coordinates' names
    names: tuple[str, ...]
    space: Space
    #: no two neighbouring points are further apart
    spacing: float
    #: whether some points are not neighbours of the next along a dimension
    has_gaps = False

    @abstractmethod
    def coordinates(self, positions: Array) -> Array: ...

    @abstractmethod
    def locate(self, coordinates: Array) -> Array:
        """Positions, with NaN in the rows that are off the grid."""

    def places(self, positions: Array) -> Array:
        return embed(self.space, self.names, self.coordinates(positions))


def embed(space: Space, names: Sequence[str], coordinates: Array) -> Array:
    """The places of `coordinates`, whose last axis is in the order of `names`."""
    if not isinstance(space, Sphere):
        return coordinates
    return Sphere.at(*(coordinates[..., names.index(name)] for name in ("lat", "lon")))


class Cartesian(Geometry):
    """An axis for each dimension. If one wraps, its ends are one mean spacing apart."""

    def __init__(self, axes: Mapping[str, Array], periodic: Sequence[bool]) -> None:
        self.names = tuple(axes)
        self.axes = [
            Axis(name, v, wraps * (abs(v[-1] - v[0]) * len(v) / (len(v) - 1) if len(v) > 1 else 1))
            for (name, v), wraps in zip(axes.items(), periodic, strict=True)
        ]
        self.space = Space(np.array([axis.period for axis in self.axes], float))
        self.spacing = max(axis.spacing for axis in self.axes)

    def coordinates(self, positions: Array) -> Array:
        return np.column_stack(list(map(Axis.coordinates, self.axes, positions.T)))

    def locate(self, coordinates: Array) -> Array:
        return snapped(np.column_stack(list(map(Axis.locate, self.axes, coordinates.T))))


class Counting(Cartesian):
    """Coordinates that are the positions themselves, to the last bit."""

    def coordinates(self, positions: Array) -> Array:
        return positions

    def locate(self, coordinates: Array) -> Array:
        located = super().locate(coordinates)
        return np.where(abs(located - coordinates) < 1e-8, coordinates, located)


class LatitudeLongitude(Cartesian):
    """Two axes in degrees, in either order.

    If the grid goes round the Earth and ends within one spacing of a pole, its last row stands for
    everything nearer the pole. A box that was cut across the ends of a global axis wraps like that
    axis, and has a gap in its middle.
    """

    def __init__(self, axes: Mapping[str, Array], periodic: Sequence[bool]) -> None:
        self.names, self.space = tuple(axes), Sphere()
        wraps = periodic[self.names.index("lon")]
        lat = Axis("lat", axes["lat"])
        line = unwrapped(axes["lon"])
        lon = Axis("lon", line, 360.0 if wraps else 0.0, gaps=gaps_in(line), repeats=True)
        self.has_gaps = bool(lon.gaps)
        if np.ptp(lon.values) > 359.99 and not lon.gaps:
            lat.reach(-90, 90)
        self.axes = [lat if name == "lat" else lon for name in self.names]
        self.spacing = float(np.radians(max(lat.spacing, lon.spacing))) * Sphere.RADIUS

    def locate(self, coordinates: Array) -> Array:
        turns = [360.0 if name == "lon" else 0.0 for name in self.names]
        return snapped(np.column_stack(list(map(Axis.locate, self.axes, coordinates.T, turns))))


def closed_dimensions(coordinates: Mapping[str, Array]) -> list[bool]:
    """Which dimensions go right round the Earth, so that their ends are neighbours."""
    named = {standard_name(name): values for name, values in coordinates.items()}
    if "lon" not in named or (named["lon"].ndim > 1 and "lat" not in named):
        return [False] * len(named)
    if named["lon"].ndim == 1:
        line = unwrapped(named["lon"])
        return [name == "lon" and _closes(line, gaps_in(line)) for name in named]
    return [
        all(_closes(np.unwrap(line, period=360)) for line in lines)
        for lines in (named["lon"].T, named["lon"])
    ]


def unwrapped(longitudes: Array) -> Array:
    """An axis of longitudes, with whole turns added so that it rises or falls, if it can."""
    line = np.unwrap(longitudes, period=360)
    steps = np.diff(line)
    if _is_sorted(steps[steps != 0]):
        return line
    for sign in (1, -1):  # a step of more than half a turn has been taken the short way round
        turned = line + sign * 360 * np.append(0, np.cumsum(sign * steps < 0))
        if abs(turned[-1] - turned[0]) <= 360.001:
            return np.asarray(turned)
    return line


def gaps_in(line: Array) -> list[int]:
    """The steps of `unwrapped` longitudes that are far longer than all ordinary ones."""
    steps = abs(np.diff(line))
    rest = 360 - steps.sum()
    if len(steps) < 2 or not np.isfinite(rest):
        return []
    ring = np.append(steps, rest) if rest > 1e-3 else steps
    long = ring > _GAP * np.maximum(np.roll(ring, 1), np.roll(ring, -1))
    long &= ring > _GAP * ring[~long].max()
    return np.flatnonzero(long[: len(steps)]).tolist()


def standard_name(name: str) -> str:
    return "lat" if name.lower() in LATITUDES else "lon" if name.lower() in LONGITUDES else name


def _closes(line: Array, gaps: Sequence[int] = ()) -> bool:
    steps = np.delete(abs(np.diff(line)), list(gaps))
    return len(line) > 2 and bool(1e-3 < 360 - abs(line[-1] - line[0]) < 1.5 * steps.max())


def _is_sorted(steps: Array) -> bool:
    return bool((steps > 0).all() or (steps < 0).all())


def snapped(positions: Array) -> Array:
    """Round positions that are within 1e-9 of a grid point. A row with any NaN becomes all NaN."""
    whole = np.rint(positions)
    positions = np.where(abs(positions - whole) < 1e-9, whole, positions)
    return np.where(np.isnan(positions).any(axis=1, keepdims=True), np.nan, positions)
