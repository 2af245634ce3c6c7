"""Finding where a variable's points lie, by the CF, UGRID and SGRID conventions and by habit."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.states.catalogue import TILE, Catalogue, Entry
from hpcpf.formats.states.earth import (
    absent_coordinates,
    from_rotated_pole,
    latitudes_and_longitudes,
    named_coordinates,
    seems_earthly,
)
from hpcpf.formats.states.meshes import centres, corners_of, topology_of, triangles_of
from hpcpf.formats.states.roles import (
    direction,
    in_degrees,
    nemo_point,
    only_counts,
    preference,
    role,
)
from hpcpf.formats.states.staggering import Overlay, overlay, repeat_axes, shifted
from hpcpf.formats.states.times import account_for_time
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.points import PointSet, Rectangle, Scattered
from hpcpf.geometry.space import Sphere
from hpcpf.kernels.arrays import Array, Indices

#: Dimensions with these names are not horizontal.
_UPRIGHT = {"z", "depth", "height", "altitude", "pressure", "plev", "lev", "level", "layer", "time"}


@dataclass
class Placement:
    points: PointSet
    #: for `hpcpf check`
    source: str
    #: the entries behind the coordinates, by the coordinates' names
    entries: Mapping[str, Entry] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class Places:
    """Finds the points of one variable after another. Those that share points get one set."""

    def __init__(self, catalogue: Catalogue) -> None:
        self.catalogue = catalogue
        self._found: list[Placement] = []

    def of(self, variable: Entry, chosen: Sequence[str]) -> Placement:
        key = f"variables.{variable.name}.coordinates" if chosen else "prior.coordinates"
        chosen = chosen or self.catalogue.reading.coordinates
        found = self._chosen(variable, chosen, key) if chosen else self._on_the_earth(variable)
        found = found or self._plain(variable)
        first = self._found[0].points if self._found else found.points
        if set(first.names) != set(found.points.names):
            raise InputError(
                f"'{variable.name}' lies along {', '.join(found.points.names)}, and the first "
                f"variable along {', '.join(first.names)}. All need the same kind of coordinates: "
                f"name this one's in {_key(variable)}."
            )
        if TILE in variable.sizes and not _tiles_differ(found.points):
            raise InputError(
                f"'{variable.name}' is in several of a member's files, whose coordinates do not "
                "tell them apart. Name only one of them in prior.files, or give each tile's "
                "latitudes and longitudes in prior.grid_files."
            )
        known = (other.points for other in self._found if _same(other.points, found.points))
        found.points = next(known, found.points)
        self._found.append(found)
        account_for_time(self.catalogue, variable)
        return found

    def _chosen(self, variable: Entry, names: Sequence[str], key: str) -> Placement:
        laid: dict[str, Overlay | str] = {}
        for name in names:
            if name in variable.sizes and not self.catalogue.axis(name, variable):
                laid[name] = name
                continue
            self.catalogue.named(name, variable, key)
            fits = (
                overlay(self.catalogue, entry, variable, staggered)
                for staggered in (False, True)
                for entry in self.catalogue.all(name, variable)
            )
            if not (fit := next((fit for fit in fits if fit and fit.pairs), None)):
                raise InputError(
                    f"{key}: '{name}' does not lie along the dimensions of '{variable.name}', "
                    f"{tuple(variable.sizes)}. Name coordinates that do in {_key(variable)}."
                )
            laid[role(fit.entry) or name] = fit
        found = self._placement(variable, laid)
        counts_points = any(isinstance(fit, str) for fit in laid.values())
        if counts_points and seems_earthly(self.catalogue, variable):
            found.warnings.append(
                f"{key} makes the distances of '{variable.name}' count grid points, though it "
                "seems to lie on the Earth. For kilometres, name its latitude and longitude there"
            )
        return found

    def _on_the_earth(self, variable: Entry) -> Placement | None:
        if found := self._on_a_mesh(variable):
            return found
        catalogue, letter = self.catalogue, nemo_point(variable)
        pairs = list(latitudes_and_longitudes(catalogue, variable, staggered=False))
        named = named_coordinates(catalogue, variable)
        if letter and any(re.match("nav_lat|gphi", lat.entry.name) for lat, _ in pairs):
            own = [pair for pair in pairs if pair[0].entry.name == f"gphi{letter}"]
            lat, lon = (own or pairs)[0]
            return self._placement(variable, {"lat": lat, "lon": lon}, "" if own else letter)
        fields = [(lat, lon) for lat, lon in pairs if lat.dimensions == lon.dimensions]
        axes = [pair for pair in pairs if pair not in fields]
        if not fields and (turned := from_rotated_pole(catalogue, variable)):
            points = self._points(tuple(turned.axes), turned.values)
            return Placement(points, turned.source, turned.axes)
        if (
            axes
            and fields
            and fields[0][0].entry.name not in named
            and repeat_axes(axes[0], fields[0], variable)
        ):
            fields = []
        fields.sort(
            key=lambda pair: (pair[0].entry.name not in named, preference(pair[0].entry, variable))
        )
        pairs = (
            fields or axes or list(latitudes_and_longitudes(catalogue, variable, staggered=True))
        )
        if not pairs:
            return None
        found = self._placement(variable, dict(zip(("lat", "lon"), pairs[0], strict=True)))
        absent = absent_coordinates(catalogue, variable)
        if absent and not fields:
            found.warnings.append(
                f"'{variable.name}' names the coordinates {' and '.join(absent)}, which no file "
                f"has, so {found.source} are used instead. Add the file that has them to "
                "prior.grid_files"
            )
        return found

    def _on_a_mesh(self, variable: Entry) -> Placement | None:
        """UGRID: at the nodes, or at faces or edges, whose centres are worked out if need be."""
        mesh, location = topology_of(self.catalogue, variable), variable.text("location")
        if not (mesh and location and variable.text("mesh")):
            return None
        own = str(mesh.get(f"{location}_coordinates", "")).split()
        if len(own) >= 2 and all(self.catalogue.find(name, variable) for name in own[:2]):
            return self._chosen(variable, own[:2], f"the mesh of '{variable.name}'")
        names = str(mesh.get("node_coordinates", "")).split()[:2]
        nodes = [entry for name in names if (entry := self.catalogue.find(name, variable))]
        table = str(mesh.get(f"{location}_node_connectivity"))
        corners = (
            None
            if len(nodes) < 2
            else corners_of(self.catalogue, variable, table, nodes[0].values.size)
        )
        along = [d for d, n in variable.sizes.items() if corners is not None and n == len(corners)]
        if corners is None or not along:
            return None
        entries = {role(entry) or name: entry for entry, name in zip(nodes, "xy", strict=True)}
        values = centres(corners, {name: in_degrees(entry) for name, entry in entries.items()})
        return Placement(Scattered(along[-1:], values), f"the centres of {table}", entries)

    def _plain(self, variable: Entry) -> Placement:
        """Points that are not on the Earth, along the last two dimensions that are not vertical.

        A variable that has the first variable's horizontal dimensions gets that one's points.
        """
        sizes = variable.sizes
        first = self._found[0] if self._found else None
        if first and all(
            sizes.get(d) == n
            for d, n in zip(first.points.dimensions, first.points.shape, strict=True)
        ):
            return Placement(first.points, first.source)
        axes = {d: self.catalogue.axis(d, variable) for d in sizes}

        def upright(name: str) -> bool:
            axis = axes[name]
            marked = axis and (axis.text("axis") in ("Z", "T") or axis.text("positive"))
            return bool(marked) or name.lower() in _UPRIGHT

        long = list(variable.long) or list(sizes)
        named = [d for d in long if d.lower() in ("x", "y")]
        level = named if len(named) == 2 else ([d for d in long if not upright(d)] or long)[-2:]
        counted = [d for d in level if not (axis := axes[d]) or only_counts(axis)]
        if not level or (counted and (first or seems_earthly(self.catalogue, variable))):
            raise InputError(
                f"cannot find where '{variable.name}' lies along {tuple(sizes)}. Add the file that "
                "has its latitudes and longitudes to prior.grid_files, or name its coordinates in "
                f"{_key(variable)}."
            )
        laid = {d: Overlay(a, {d: (d, 0.0)}) if (a := axes[d]) else d for d in level}
        found = self._placement(variable, laid)
        fixed = {role(e) for e in self.catalogue.entries(variable) if not e.long}
        fixed -= {"", *found.points.names}
        if fixed and any(axis and role(axis) for axis in axes.values()):
            found.warnings.append(
                f"'{variable.name}' is a section at a single {min(fixed)}, so its distances are "
                f"in the units of {found.source}, and each observation's {min(fixed)} is ignored. "
                f"For distances in kilometres, give {min(fixed)} a dimension of length 1"
            )
        return found

    def _placement(
        self, variable: Entry, laid: Mapping[str, Overlay | str], half_step: str = ""
    ) -> Placement:
        """Make the points. `laid` has each coordinate's variable, or the dimension that it counts.

        `half_step` is u or v for NEMO's velocities, which lie half a cell from the given points.
        """
        along = {n: (fit,) if isinstance(fit, str) else fit.dimensions for n, fit in laid.items()}
        order = list(variable.sizes)
        names = sorted(laid, key=lambda name: [order.index(d) for d in along[name]])
        fits = {n: fit for n in names if isinstance(fit := laid[n], Overlay)}
        entries = {name: fit.entry for name, fit in fits.items()}
        source = " and ".join(entries[n].name if n in entries else f"the index {n}" for n in names)
        dimensions = tuple(dict.fromkeys(d for name in names for d in along[name]))
        sizes, triangles = {d: variable.sizes[d] for d in dimensions}, None
        derived = half_step or any(s for fit in fits.values() for _, s in fit.pairs.values())
        if len(dimensions) == len(names) == sum(map(len, along.values())):
            values = {
                n: fits[n].on(sizes, in_degrees(entries[n])).ravel()
                if n in fits
                else np.arange(float(variable.sizes[n]))
                for n in names
            }
        elif len(fits) != 2 or len(names) != 2:
            raise InputError(
                f"the coordinates of '{variable.name}' must be an axis for each horizontal "
                "dimension, or two variables with a value at every point. Correct "
                f"{_key(variable)}."
            )
        elif derived and set(names) == {"lat", "lon"}:  # by way of vectors, for the date line
            nodes = Sphere.at(*(in_degrees(entries[name]) for name in ("lat", "lon")))
            nodes = np.stack(
                [fits["lat"].on(sizes, part) for part in np.moveaxis(nodes, -1, 0)], -1
            )
            if half_step:
                axis = len(sizes) - 1 - "uv".index(half_step)
                nodes = shifted(nodes, axis, 0.5, nodes.shape[axis])
            values = Sphere.degrees(nodes)
        else:
            shape = tuple(sizes.values())
            values = {
                n: np.broadcast_to(fits[n].on(sizes, in_degrees(entries[n])), shape) for n in names
            }
            triangles = (
                triangles_of(self.catalogue, variable, entries[names[0]])
                if len(shape) == 1
                else None
            )
        if set(names) != {"lat", "lon"}:
            dimensions, values = self._like_the_first(dimensions, values, entries)
        points = self._points(dimensions, values, triangles)
        return Placement(points, f"midway between {source}" if derived else source, entries)

    def _like_the_first(
        self, dimensions: tuple[str, ...], values: dict[str, Array], entries: Mapping[str, Entry]
    ) -> tuple[tuple[str, ...], dict[str, Array]]:
        """Give plain coordinates the first variable's names and order, such as x for x_u."""
        if not self._found or len(first := self._found[0].points.names) != len(values):
            return dimensions, values
        theirs = [direction(name, self._found[0].entries.get(name)) for name in first]
        mine = [direction(name, entries.get(name)) for name in values]
        if sorted(mine) != sorted(theirs) or len(set(mine)) < len(mine):
            return dimensions, values
        order, arrays = [mine.index(each) for each in theirs], list(values.values())
        if arrays[0].ndim == 1 and len(dimensions) == len(values):
            dimensions = tuple(dimensions[k] for k in order)
        return dimensions, {name: arrays[k] for name, k in zip(first, order, strict=True)}

    def _points(
        self,
        dimensions: Sequence[str],
        values: Mapping[str, Array],
        triangles: Indices | None = None,
    ) -> PointSet:
        arrays = list(values.values())
        if set(values) == {"lat", "lon"} and (abs(values["lat"]) > 90.001).any():
            if arrays[0].ndim == 1 or (abs(values["lat"]) < 990).all():
                raise InputError("the grid's latitudes go beyond ±90. They must be in degrees.")
            values = {
                n: np.where(abs(values["lat"]) > 90.001, np.nan, v) for n, v in values.items()
            }
        if len(dimensions) != len(values):
            return Scattered(dimensions, values, triangles)
        shape = arrays[0].shape if arrays[0].ndim > 1 else tuple(map(len, arrays))
        periodic = [d in self.catalogue.reading.periodic for d in dimensions]
        first = self._found[0].points if self._found else None
        if first and first.names == tuple(values) and not isinstance(first.space, Sphere):
            periodic = list(map(bool, np.logical_or(periodic, first.space.periods)))
        points = Rectangle(Grid(shape, dimensions, periodic, coordinates=values))
        points.grid.geometry  # noqa: B018 - refuses bad coordinates while the file can be named
        return points


def _key(variable: Entry) -> str:
    return f"variables.{variable.name}.coordinates"


def _tiles_differ(points: PointSet) -> bool:
    if TILE not in points.dimensions:
        return False
    tiles = np.moveaxis(points.places.reshape(*points.shape, -1), points.dimensions.index(TILE), 0)
    return not any(np.array_equal(tiles[0], other) for other in tiles[1:])


def _same(a: PointSet, b: PointSet) -> bool:
    return (a.dimensions, a.names, a.shape) == (b.dimensions, b.names, b.shape) and all(
        np.array_equal(a.coordinates[name], b.coordinates[name], equal_nan=True) for name in a.names
    )
