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


class Axis:
    """Rising or falling coordinates along one dimension. A `period` of zero means no wrapping."""

    def __init__(self, name: str, values: Array, period: float = 0.0, margin: float = EDGE) -> None:
        steps = np.diff(values)
        if not (np.isfinite(values).all() and ((steps > 0).all() or (steps < 0).all())):
            raise InputError(f"the coordinate '{name}' must rise or fall throughout. Sort it.")
        self.period, self._sign = period, -1.0 if (steps < 0).any() else 1.0
        self.marks, self.values = np.arange(float(len(values))), self._sign * values
        if period:
            self.marks = np.append(self.marks, len(values))
            self.values = np.append(self.values, self.values[0] + period)
        gaps = np.diff(self.values)[[0, -1]] if len(self.values) > 1 else abs(values[[0, 0]])
        self._margins = margin * gaps
        self.spacing = float(np.diff(self.values).max(initial=0.0))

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
        return np.where((values >= low) & (values <= high), positions, np.nan)


class Geometry(ABC):
    #: the coordinates' names
    names: tuple[str, ...]
    space: Space
    #: no two neighbouring points are further apart
    spacing: float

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
    everything nearer the pole.
    """

    def __init__(self, axes: Mapping[str, Array], periodic: Sequence[bool]) -> None:
        self.names, self.space = tuple(axes), Sphere()
        wraps = periodic[self.names.index("lon")]
        lat = Axis("lat", axes["lat"])
        lon = Axis("lon", np.unwrap(axes["lon"], period=360), 360.0 if wraps else 0.0)
        if np.ptp(lon.values) > 359.99:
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
        return [name == "lon" and _closes(values) for name, values in named.items()]
    return [all(map(_closes, lines)) for lines in (named["lon"].T, named["lon"])]


def standard_name(name: str) -> str:
    return "lat" if name.lower() in LATITUDES else "lon" if name.lower() in LONGITUDES else name


def _closes(longitudes: Array) -> bool:
    line = np.unwrap(longitudes, period=360)
    return len(line) > 2 and bool(
        1e-3 < 360 - abs(line[-1] - line[0]) < 1.5 * abs(np.diff(line)).max()
    )


def snapped(positions: Array) -> Array:
    """Round positions that are within 1e-9 of a grid point. A row with any NaN becomes all NaN."""
    whole = np.rint(positions)
    positions = np.where(abs(positions - whole) < 1e-9, whole, positions)
    return np.where(np.isnan(positions).any(axis=1, keepdims=True), np.nan, positions)
