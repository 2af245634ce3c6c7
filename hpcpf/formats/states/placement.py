"""Making a variable's points, once its coordinates have been found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.projections import in_metres
from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.formats.states.mappings import unprojected
from hpcpf.formats.states.meshes import cells_of, triangles_of
from hpcpf.formats.states.planes import periods_of
from hpcpf.formats.states.roles import (
    are_unlabelled_radians,
    direction,
    in_degrees,
    plane_axis,
    units_of,
)
from hpcpf.formats.states.staggering import Overlay, shifted
from hpcpf.geometry.coordinates import gaps_in, standard_name, unwrapped
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.points import PointSet, Rectangle, Scattered
from hpcpf.geometry.space import Sphere
from hpcpf.kernels.arrays import Array, Indices

#: How the source of coordinates begins that are worked out from those of other points.
MIDWAY = "midway between"

#: For each coordinate, its variable or else the dimension that it counts.
Laid = Mapping[str, Overlay | str]


@dataclass
class Placement:
    points: PointSet
    #: for `hpcpf check`
    source: str
    #: the entries behind the coordinates, by the coordinates' names
    entries: Mapping[str, Entry] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def on_earth(self) -> bool:
        return isinstance(self.points.space, Sphere)


@dataclass(frozen=True)
class Maker:
    catalogue: Catalogue
    variable: Entry
    #: that of the state's first variable, unless this is it
    first: Placement | None

    def placement(self, laid: Laid, steps: Sequence[float] = ()) -> Placement:
        """The variable may lie some `steps` from the given points, along its last dimensions."""
        variable, laid = self.variable, _with_radians(laid)
        along = {n: (fit,) if isinstance(fit, str) else fit.dimensions for n, fit in laid.items()}
        order = list(variable.sizes)
        names = sorted(laid, key=lambda name: [order.index(d) for d in along[name]])
        fits = {n: fit for n in names if isinstance(fit := laid[n], Overlay)}
        entries = {name: fit.entry for name, fit in fits.items()}
        source = " and ".join(entries[n].name if n in entries else f"the index {n}" for n in names)
        dimensions = tuple(dict.fromkeys(d for name in names for d in along[name]))
        sizes, triangles = {d: variable.sizes[d] for d in dimensions}, None
        derived = steps or any(start for fit in fits.values() for _, start in fit.pairs.values())
        if len(dimensions) == len(names) == sum(map(len, along.values())):
            values = {
                n: _axis(n, fits[n], sizes) if n in fits else np.arange(float(sizes[along[n][0]]))
                for n in names
            }
        elif len(fits) != 2 or len(names) != 2:
            raise InputError(
                f"the coordinates of '{variable.name}' must be an axis for each horizontal "
                "dimension, or two variables with a value at every point. Correct "
                f"variables.{variable.name}.coordinates."
            )
        elif derived and set(names) == {"lat", "lon"}:
            values = _between(fits["lat"], fits["lon"], sizes, steps)
        else:
            shape = tuple(sizes.values())
            values = {
                n: np.broadcast_to(fits[n].on(sizes, _values(n, entries[n])), shape) for n in names
            }
            if len(shape) == 1:
                triangles = triangles_of(self.catalogue, variable, entries[names[0]])
        scales = None
        if set(names) != {"lat", "lon"}:
            dimensions, values, own = self._like_the_first(dimensions, values, entries)
            scales = self._scales([entries.get(name) for name in own])
        elif (axes := _as_axes(values)) and gaps_in(unwrapped(axes["lon"])):
            values = axes
        points = self.points(dimensions, values, triangles, scales)
        if isinstance(points, Scattered) and names[0] in entries:
            points.corners = cells_of(self.catalogue, variable, entries[names[0]])
        # An observation's true latitude must not pass for a y that the file calls so.
        entries = {_unless_misnamed(name, entry): entry for name, entry in entries.items()}
        return Placement(points, f"{MIDWAY} {source}" if derived else source, entries)

    def projected(self, plane: Placement) -> Placement:
        """The points of a `plane`, put on the Earth by the variable's grid mapping."""
        points, coordinates = plane.points, dict(plane.points.coordinates)
        entries = {plane_axis(entry): entry for entry in plane.entries.values()}
        entries |= plane.entries
        if any(values.shape != points.shape for values in coordinates.values()):
            fields = np.meshgrid(*coordinates.values(), indexing="ij")
            coordinates = dict(zip(coordinates, fields, strict=True))
        values, mapping = unprojected(self.catalogue, self.variable, coordinates, entries)
        triangles = points.triangles if isinstance(points, Scattered) else None
        on_earth = self.points(points.dimensions, _as_axes(values) or values, triangles)
        if isinstance(points, Scattered) and isinstance(on_earth, Scattered):
            on_earth.corners = points.corners
        on_earth.leaves_the_earth = bool(np.isnan(values["lat"]).any())
        entries = {entry.name: entry for entry in plane.entries.values()}
        return Placement(on_earth, f"{plane.source}, by {mapping}", entries, plane.warnings)

    def points(
        self,
        dimensions: Sequence[str],
        values: Mapping[str, Array],
        triangles: Indices | None = None,
        scales: Array | None = None,
    ) -> PointSet:
        if set(values) == {"lat", "lon"}:
            values = _within_the_poles(values)
        arrays = list(values.values())
        if len(dimensions) != len(values):
            periods = periods_of(self.variable, list(values))
            for axis, period in zip(arrays, periods, strict=True):
                if triangles is not None and period:  # some join the opposite edges
                    triangles = triangles[np.ptp(axis[triangles], axis=1) < period / 2]
            return Scattered(dimensions, values, triangles, periods)
        shape = arrays[0].shape if arrays[0].ndim > 1 else tuple(map(len, arrays))
        periodic = [d in self.catalogue.reading.periodic for d in dimensions]
        if self.first and self.first.points.names == tuple(values) and not self.first.on_earth:
            periodic = list(map(bool, np.logical_or(periodic, self.first.points.space.periods)))
        if scales is not None:
            values = {n: values[n] * scale for n, scale in zip(values, scales, strict=True)}
        points = Rectangle(Grid(shape, dimensions, periodic, coordinates=values), scales)
        points.grid.geometry  # noqa: B018 - refuses bad coordinates while the file can be named
        return points

    def _like_the_first(
        self, dimensions: tuple[str, ...], values: dict[str, Array], entries: Mapping[str, Entry]
    ) -> tuple[tuple[str, ...], dict[str, Array], list[str]]:
        """Give plain coordinates the first variable's names and order, such as x for x_u.

        Also returns their own names, in that order.
        """
        own = list(values)
        if not self.first or len(first := self.first.points.names) != len(values):
            return dimensions, values, own
        theirs = [direction(name, self.first.entries.get(name)) for name in first]
        mine = [direction(name, entries.get(name)) for name in values]
        if sorted(mine) != sorted(theirs) or len(set(mine)) < len(mine):
            return dimensions, values, own
        order = [mine.index(each) for each in theirs]
        if values[own[0]].ndim == 1 and len(dimensions) == len(values):
            dimensions = tuple(dimensions[k] for k in order)
        own = [own[k] for k in order]
        return dimensions, {name: values[old] for name, old in zip(first, own, strict=True)}, own

    def _scales(self, entries: Sequence[Entry | None]) -> Array | None:
        """What takes lengths in different units to those of x, in which distances are measured."""
        lengths = {e: size for e in entries if e and (size := in_metres(units_of(e)))}
        if len(lengths) < len(entries) or len(set(lengths.values())) == 1:
            return None
        x = max(reversed(lengths), key=lambda entry: plane_axis(entry) == "x")
        if len(x.long) == 1 and any(x.long == e.long for e in lengths if e is not x):
            raise InputError(
                f"the coordinates of '{self.variable.name}' are in different units. Convert one."
            )
        if self.catalogue.reading.projection.strip().lower() in ("", "none"):
            other = next(entry for entry in lengths if lengths[entry] != lengths[x])
            self.catalogue.doubt(
                self.variable,
                "units",
                f"'{x.name}' is in {units_of(x)} and '{other.name}' in {units_of(other)}, so "
                f"distances, such as filter.radius, are in {units_of(x)}",
                "Give them the same units",
            )
        return np.array(list(lengths.values())) / lengths[x]


def _values(name: str, entry: Entry) -> Array:
    return in_degrees(entry) if standard_name(name) in ("lat", "lon") else entry.decimals


def _axis(name: str, fit: Overlay, sizes: Mapping[str, int]) -> Array:
    values = _values(name, fit.entry)
    if name == "lon" and any(start for _, start in fit.pairs.values()):
        values = unwrapped(values.ravel())
    return fit.on(sizes, values).ravel()


def _between(
    lat: Overlay, lon: Overlay, sizes: Mapping[str, int], steps: Sequence[float]
) -> dict[str, Array]:
    """By way of vectors, for the sake of the date line."""
    nodes = Sphere.at(in_degrees(lat.entry), in_degrees(lon.entry))
    nodes = np.stack([lat.on(sizes, part) for part in np.moveaxis(nodes, -1, 0)], -1)
    for axis, step in enumerate(steps, len(sizes) - len(steps)):
        nodes = shifted(nodes, axis, step, nodes.shape[axis])
    return Sphere.degrees(nodes)


def _with_radians(laid: Laid) -> Laid:
    lat, lon = laid.get("lat"), laid.get("lon")
    if not (isinstance(lat, Overlay) and isinstance(lon, Overlay)):
        return laid
    if not are_unlabelled_radians(lat.entry, lon.entry):
        return laid
    return {
        name: replace(fit, entry=replace(fit.entry, coordinate_units="radians"))
        for name, fit in (("lat", lat), ("lon", lon))
    }


def _unless_misnamed(name: str, entry: Entry) -> str:
    misnamed = name in ("x", "y") and standard_name(entry.name) in ("lat", "lon")
    return standard_name(entry.name) if misnamed else name


def _as_axes(values: Mapping[str, Array]) -> dict[str, Array] | None:
    """Fields of `lat` and `lon` as two axes, if each varies along one dimension alone."""
    if values["lat"].ndim != 2:
        return None
    for names in (("lat", "lon"), ("lon", "lat")):
        down, across = values[names[0]], values[names[1]]
        if abs(down - down[:, :1]).max() < 1e-9 and abs(across - across[:1]).max() < 1e-9:
            return dict(zip(names, (down[:, 0], across[0]), strict=True))
    return None


def _within_the_poles(values: Mapping[str, Array]) -> Mapping[str, Array]:
    """A field's latitudes that are far too large are codes for missing ones."""
    size = abs(values["lat"])
    if not (beyond := size > 90.001).any():
        return values
    varied = len(np.unique(size[beyond])) > 2 and beyond.mean() > 0.5
    if size.ndim == 1 or (size < 990).all() or varied:
        raise InputError(
            "the grid's latitudes go beyond ±90. They must be in degrees. If they are lengths on "
            'a plane, set prior.coordinate_units to "m" or "km".'
        )
    return {name: np.where(beyond, np.nan, own) for name, own in values.items()}
