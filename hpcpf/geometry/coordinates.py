"""Where a grid's points lie.

*Positions* count grid points along each dimension. *Coordinates* are the user's, such as metres or
degrees. *Places* lie in a `Space`, which measures distances. Each has a row for every point.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.geometry.space import Space, Sphere
from hpcpf.kernels.arrays import Array

LATITUDES, LONGITUDES = ("lat", "latitude"), ("lon", "longitude")
#: A point this far outside the grid, in grid points, is on its edge but for rounding.
_EDGE = 1e-4


class Axis:
    """Rising or falling coordinates along one dimension. A `period` of zero means no wrapping."""

    def __init__(
        self, name: str, values: Array, period: float = 0.0, margin: float = _EDGE
    ) -> None:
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
        """Let the first and the last point stand for all up to these coordinates."""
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
        return self._embed(self.coordinates(positions))

    def _embed(self, coordinates: Array) -> Array:
        if not isinstance(self.space, Sphere):
            return coordinates
        return Sphere.at(*(coordinates[..., self.names.index(name)] for name in ("lat", "lon")))


class Cartesian(Geometry):
    """An axis for each dimension. One that wraps does so after its mean spacing."""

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
        return _snapped(np.column_stack(list(map(Axis.locate, self.axes, coordinates.T))))


class Counting(Cartesian):
    """Coordinates that are the positions themselves, to the last bit."""

    def coordinates(self, positions: Array) -> Array:
        return positions

    def locate(self, coordinates: Array) -> Array:
        located = super().locate(coordinates)
        return np.where(abs(located - coordinates) < 1e-8, coordinates, located)


class LatitudeLongitude(Cartesian):
    """Two axes in degrees, in either order. A grid that circles a pole closely covers it."""

    def __init__(self, axes: Mapping[str, Array], periodic: Sequence[bool]) -> None:
        self.names, self.space = tuple(axes), Sphere()
        wraps = periodic[self.names.index("lon")]
        lat = Axis("lat", axes["lat"])
        lon = Axis("lon", np.unwrap(axes["lon"], period=360), 360.0 * wraps)
        if np.ptp(lon.values) > 359.99:
            lat.reach(-90, 90)
        self.axes = [lat if name == "lat" else lon for name in self.names]
        self.spacing = float(np.radians(max(lat.spacing, lon.spacing))) * Sphere.RADIUS

    def locate(self, coordinates: Array) -> Array:
        turns = [360.0 * (name == "lon") for name in self.names]
        return _snapped(np.column_stack(list(map(Axis.locate, self.axes, coordinates.T, turns))))


class Curvilinear(Geometry):
    """Two coordinates at every point of a plane, and bilinear cells between them."""

    def __init__(self, fields: Mapping[str, Array], periodic: Sequence[bool]) -> None:
        self.names, self.periodic = tuple(fields), np.array(periodic)
        self.space = Sphere() if set(fields) == {"lat", "lon"} else Space(np.zeros(2))
        nodes = self._embed(np.stack(list(fields.values()), axis=-1))
        if not np.isfinite(nodes).all() or min(nodes.shape[:2]) < 2:
            raise InputError(
                f"the coordinates {' and '.join(fields)} need a value at every point, on land too, "
                "and two points along each dimension."
            )
        self.nodes = np.pad(nodes, [*((0, int(wraps)) for wraps in periodic), (0, 0)], "wrap")
        self._last = np.array(self.nodes.shape[:2]) - 1
        chord = max(np.linalg.norm(np.diff(self.nodes, axis=a), axis=2).max() for a in (0, 1))
        self.spacing = float(chord) * np.pi / 2  # no arc is longer

    def places(self, positions: Array) -> Array:
        points = self._patch(positions)[0]
        if isinstance(self.space, Sphere):
            points *= Sphere.RADIUS / np.linalg.norm(points, axis=1, keepdims=True)
        return points

    def coordinates(self, positions: Array) -> Array:
        if not isinstance(self.space, Sphere):
            return self.places(positions)
        x, y, z = self.places(positions).T
        angles = {"lat": np.arctan2(z, np.hypot(x, y)), "lon": np.arctan2(y, x)}
        return np.degrees(np.column_stack([angles[name] for name in self.names]))

    def locate(self, coordinates: Array) -> Array:
        """Newton's method, started in the cell whose centre is nearest and then in others."""
        targets, found = self._embed(coordinates), np.full((len(coordinates), 2), np.nan)
        left, cells = np.flatnonzero(np.isfinite(targets).all(axis=1)), self._centres
        for rank in range(1, min(4, cells.n) + 1):
            nearest = cells.query(targets[left], [rank])[1][:, 0]
            starts = np.column_stack(np.unravel_index(nearest, tuple(self._last))) + 0.5
            found[left] = self._newton(starts, targets[left])
            left = left[np.isnan(found[left, 0])]
        return _snapped(found)

    @cached_property
    def _centres(self) -> Any:
        from scipy.spatial import cKDTree

        return cKDTree(self.places(np.indices(tuple(self._last), float).reshape(2, -1).T + 0.5))

    def _newton(self, positions: Array, targets: Array) -> Array:
        moving, settled = np.arange(len(targets)), np.zeros(len(targets), bool)
        for _ in range(20):
            points, a, b = self._patch(positions[moving])
            miss = targets[moving] - points
            if isinstance(self.space, Sphere):  # only the direction from the centre matters
                up = targets[moving] / Sphere.RADIUS
                miss, a, b = (v - up * _dots(v, up)[:, None] for v in (miss, a, b))
                miss[_dots(points, up) <= 0] = np.nan
            aa, ab, bb, am, bm = map(_dots, (a, a, b, a, b), (a, b, b, miss, miss))
            with np.errstate(all="ignore"):
                step = np.column_stack([bb * am - ab * bm, aa * bm - ab * am])
                step /= ((aa * bb - ab**2) + 1e-14 * (aa + bb) ** 2)[:, None]
            wanted = positions[moving] + np.clip(np.nan_to_num(step), -1, 1)
            new = np.where(self.periodic, wanted % self._last, np.clip(wanted, 0, self._last))
            settled[moving] = np.sqrt(_dots(miss, miss)) <= _EDGE * np.sqrt(np.maximum(aa, bb))
            moved = abs(new - positions[moving]).max(axis=1) > 1e-11
            positions[moving] = new
            moving = moving[moved]
        return np.where(settled[:, None], positions, np.nan)

    def _patch(self, positions: Array) -> tuple[Array, Array, Array]:
        """The bilinear surface, and its derivatives along both dimensions."""
        cell = np.clip(np.floor(positions).astype(np.int64), 0, self._last - 1)
        s, t = (positions - cell).T[..., None]
        corners = itertools.product((0, 1), repeat=2)
        p, q, r, u = (self.nodes[cell[:, 0] + i, cell[:, 1] + j] for i, j in corners)
        low, high = p + t * (q - p), r + t * (u - r)
        return low + s * (high - low), high - low, (q - p) + s * (u - r - q + p)


def geometry_of(coordinates: Mapping[str, Array], periodic: Sequence[bool]) -> Geometry:
    """Coordinates named for latitude and longitude are degrees on the Earth."""
    named = {standard_name(name): values for name, values in coordinates.items()}
    spherical = set(named) == {"lat", "lon"}
    if spherical and (abs(named["lat"]) > 90.001).any():
        raise InputError("the grid's latitudes go beyond ±90. They must be in degrees.")
    if next(iter(named.values())).ndim == 2:
        return Curvilinear(named if spherical else coordinates, periodic)
    return LatitudeLongitude(named, periodic) if spherical else Cartesian(coordinates, periodic)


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


def _dots(a: Array, b: Array) -> Array:
    return np.asarray((a * b).sum(axis=1))


def _snapped(positions: Array) -> Array:
    """Put on a grid point what is there but for rounding, and blank whole rows."""
    whole = np.rint(positions)
    positions = np.where(abs(positions - whole) < 1e-9, whole, positions)
    return np.where(np.isnan(positions).any(axis=1, keepdims=True), np.nan, positions)
