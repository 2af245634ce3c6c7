"""Finding where a variable's points lie, by the CF, UGRID and SGRID conventions and by habit."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.states.accounting import account_for, is_upright, refuse_aggregation
from hpcpf.formats.states.catalogue import TILE, Catalogue, Entry
from hpcpf.formats.states.cells import nemo_point, point_of, preference, steps_from
from hpcpf.formats.states.earth import (
    absent_coordinates,
    from_rotated_pole,
    latitudes_and_longitudes,
    named_coordinates,
    seems_earthly,
)
from hpcpf.formats.states.indexed import listed_points
from hpcpf.formats.states.mappings import FILE, NONE, is_defined_by_key, mapping_of
from hpcpf.formats.states.meshes import centres, corners_of, topology_of
from hpcpf.formats.states.placement import Maker, Placement
from hpcpf.formats.states.planes import cartesian_pair, idealised_wrf, stated_shape
from hpcpf.formats.states.roles import in_degrees, likely_role, only_counts, role
from hpcpf.formats.states.staggering import Overlay, overlay, repeat_axes
from hpcpf.geometry.coordinates import standard_name
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.nowhere import Nowhere
from hpcpf.geometry.points import PointSet, Scattered
from hpcpf.geometry.space import Sphere
from hpcpf.kernels.arrays import Array

#: Ways of giving positions that CF has, and that need plain coordinates beside them here.
_UNREAD = ("coordinate_interpolation", "geometry", "location_index_set")

#: A latitude and a longitude.
Pair = tuple[Overlay, Overlay]


class Places:
    """Finds the points of one variable after another. Those that share points get one set."""

    def __init__(self, catalogue: Catalogue) -> None:
        self.catalogue = catalogue
        self._found: list[Placement] = []

    def of(self, variable: Entry, chosen: Sequence[str]) -> Placement:
        refuse_aggregation(variable)
        first = self._found[0] if self._found else None
        if variable.files[0].has_one_place and (not first or not first.points.names):
            self._found.append(first or Placement(Nowhere(Grid(())), "none, as a text file's"))
            return self._found[-1]
        found = _Search(self.catalogue, variable, first).find(chosen)
        if first and set(first.points.names) != set(found.points.names):
            raise InputError(
                f"'{variable.name}' lies along {', '.join(found.points.names)}, and the first "
                f"variable along {', '.join(first.points.names)}. All need the same kind of "
                f"coordinates: name this one's in {_key(variable)}."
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
        account_for(self.catalogue, variable, found)
        return found


class _Search(Maker):
    """The search for one variable's coordinates."""

    def find(self, chosen: Sequence[str]) -> Placement:
        catalogue, variable = self.catalogue, self.variable
        key = _key(variable) if chosen else "prior.coordinates"
        chosen = chosen or catalogue.reading.coordinates
        projection, defined = catalogue.reading.projection.strip(), is_defined_by_key(catalogue)
        found = self._chosen(chosen, key) if chosen else self._on_a_mesh()
        found = found or (None if defined else self._on_the_earth()) or self._listed()
        if not found and (shared := self._on_the_firsts_points()):
            return shared
        found = found or self._plain()
        if (found.on_earth and not defined) or projection.lower() == NONE:
            return found
        mapped = mapping_of(catalogue, variable)
        if projection or (mapped and self.first and self.first.on_earth):
            return self.projected(found)
        if not self.first:
            catalogue.alternative = {"projection": FILE} if mapped else self._other_fields(found)
        return found

    def _chosen(self, names: Sequence[str], key: str) -> Placement:
        """Each of `names` may say what it is, as in "lat = gy"."""
        catalogue, variable = self.catalogue, self.variable
        laid: dict[str, Overlay | str] = {}
        stated = False
        for kind, _, name in (map(str.strip, text.rpartition("=")) for text in names):
            if (kind := standard_name(kind.lower())) not in ("", "lat", "lon", "x", "y"):
                raise InputError(f"{key}: write lat, lon, x or y before '=', not '{kind}'.")
            if name in variable.sizes and not (kind or catalogue.axis(name, variable)):
                laid[name] = name
                continue
            catalogue.named(name, variable, key)
            fits = (
                overlay(catalogue, entry, variable, staggered)
                for staggered in (False, True)
                for entry in catalogue.all(name, variable)
            )
            if not (fit := next((fit for fit in fits if fit and fit.pairs), None)):
                raise InputError(
                    f"{key}: '{name}' does not lie along the dimensions of '{variable.name}', "
                    f"{tuple(variable.sizes)}. Name coordinates that do in {_key(variable)}."
                )
            laid[kind or role(fit.entry) or _on_a_plane(name, fit.entry)] = fit
            stated |= bool(kind)
        likely = {likely_role(fit.entry): fit for fit in laid.values() if isinstance(fit, Overlay)}
        hinted = len(laid) == 2 and set(likely) == {"lat", "lon"} and not stated
        found = self.placement(likely if hinted else laid)
        counts_points = any(isinstance(fit, str) for fit in laid.values())
        if counts_points and seems_earthly(catalogue, variable):
            found.warnings.append(
                f"{key} makes the distances of '{variable.name}' count grid points, though it "
                "seems to lie on the Earth. For kilometres, name its latitude and longitude there"
            )
        return found

    def _on_the_earth(self, role: Callable[[Entry], str] = role) -> Placement | None:
        catalogue, variable = self.catalogue, self.variable
        named = named_coordinates(catalogue, variable)
        fields, axes = self._pairs(False, role)
        if nemo := [pair for pair in fields if re.match("nav_lat|gphi", pair[0].entry.name)]:
            own = [pair for pair in nemo if pair[0].entry.name == f"gphi{nemo_point(variable)}"]
            fields = own or fields
        if not fields and (turned := from_rotated_pole(catalogue, variable)):
            points = self.points(tuple(turned.axes), turned.values)
            return Placement(points, turned.source, turned.axes)
        unnamed = fields and fields[0][0].entry.name not in named
        if axes and unnamed and repeat_axes(axes[0], fields[0], variable):
            fields = []
        elif not fields:
            beside, beside_axes = self._pairs(True, role)
            # The axes of a curvilinear grid are only nominal.
            fields = [pair for pair in beside if not axes or _is_curvilinear(pair[0].entry)]
            axes = axes or beside_axes
        if not (pairs := fields or axes):
            return None
        lat, lon = pairs[0]
        steps = () if lat.entry.name in named else steps_from(lat.entry, variable)
        found = self.placement({"lat": lat, "lon": lon}, steps)
        self._check_rivals(fields, found, named)
        absent = absent_coordinates(catalogue, variable)
        if absent and (not fields or any(start for _, start in lat.pairs.values())):
            found.warnings.append(
                f"'{variable.name}' names the coordinates {' and '.join(absent)}, which no file "
                f"has, so {found.source} are used instead. Add the file that has them to "
                "prior.grid_files"
            )
        return found

    def _pairs(
        self, staggered: bool, role: Callable[[Entry], str]
    ) -> tuple[list[Pair], list[Pair]]:
        """The pairs that are fields, the best first, and those that are axes."""
        catalogue, variable = self.catalogue, self.variable
        named = named_coordinates(catalogue, variable)
        pairs = list(latitudes_and_longitudes(catalogue, variable, staggered, role))
        fields = [(lat, lon) for lat, lon in pairs if lat.dimensions == lon.dimensions]
        if not staggered:
            fields.sort(key=lambda pair: self._rank(pair[0].entry, named))
        return fields, [pair for pair in pairs if pair not in fields]

    def _rank(self, latitude: Entry, named: Sequence[str]) -> tuple[bool, int]:
        return latitude.name not in named, preference(latitude, self.variable)

    def _check_rivals(self, fields: list[Pair], found: Placement, named: Sequence[str]) -> None:
        """Doubt a choice between two pairs of one file that nothing tells apart."""

        def marks(lat: Overlay) -> tuple[object, ...]:
            entry = lat.entry
            return self._rank(entry, named), point_of(entry.name), entry.files[0], lat.pairs

        def places(pair: Pair) -> Array:
            return Sphere.at(*(in_degrees(fit.entry).ravel() for fit in pair))

        for rival in fields[1:]:
            used, other = fields[0][0].entry, rival[0].entry
            if marks(rival[0]) != marks(fields[0][0]) or standard_name(used.name) == "lat":
                continue
            gaps = np.linalg.norm(places(rival) - places(fields[0]), axis=-1)
            if np.median(np.nan_to_num(gaps)) > 0.1 * found.points.usual_spacing:
                self.catalogue.doubt(
                    self.variable,
                    other.name,
                    f"'{used.name}' is taken for the latitude of '{self.variable.name}', but "
                    f"'{other.name}' fits as well",
                    f"Name the right pair in {_key(self.variable)}",
                )
                return

    def _on_a_mesh(self) -> Placement | None:
        """UGRID: at the nodes, or at faces or edges, whose centres are worked out if need be."""
        catalogue, variable = self.catalogue, self.variable
        mesh, location = topology_of(catalogue, variable), variable.text("location")
        if not (mesh and location and variable.text("mesh")):
            return None
        own = str(mesh.get(f"{location}_coordinates", "")).split()
        if len(own) >= 2 and all(catalogue.find(name, variable) for name in own[:2]):
            return self._chosen(own[:2], f"the mesh of '{variable.name}'")
        names = str(mesh.get("node_coordinates", "")).split()[:2]
        nodes = [entry for name in names if (entry := catalogue.find(name, variable))]
        table = str(mesh.get(f"{location}_node_connectivity"))
        corners = (
            None if len(nodes) < 2 else corners_of(catalogue, variable, table, nodes[0].values.size)
        )
        along = [d for d, n in variable.sizes.items() if corners is not None and n == len(corners)]
        if corners is None or not along:
            return None
        entries = {role(entry) or name: entry for entry, name in zip(nodes, "xy", strict=True)}
        values = centres(corners, {name: in_degrees(entry) for name, entry in entries.items()})
        points = Scattered(along[-1:], values)
        points.corners = corners
        return Placement(points, f"the centres of {table}", entries)

    def _listed(self) -> Placement | None:
        if not (found := listed_points(self.catalogue, self.variable)):
            return None
        return Placement(self.points([found.dimension], found.values), found.source, found.entries)

    def _on_the_firsts_points(self) -> Placement | None:
        """For a variable that has the first variable's horizontal dimensions."""
        if not self.first:
            return None
        points, sizes = self.first.points, self.variable.sizes
        fits = all(sizes.get(d) == n for d, n in zip(points.dimensions, points.shape, strict=True))
        return Placement(points, self.first.source) if fits else None

    def _plain(self) -> Placement:
        """Points that are not on the Earth, along the last two dimensions that are not vertical."""
        catalogue, variable = self.catalogue, self.variable
        axes = {d: catalogue.axis(d, variable) for d in variable.sizes}
        long = list(variable.long) or list(variable.sizes)
        named = [d for d in long if d.lower() in ("x", "y")]
        level = [d for d in long if not is_upright(d, axes[d])] or long
        level = named if len(named) == 2 else level[-2:]
        counted = [d for d in level if not (axis := axes[d]) or only_counts(axis)]
        if not level or (counted and (self.first or seems_earthly(catalogue, variable))):
            return self._without_axes()
        laid: dict[str, Overlay | str] = {}
        for dimension in level:
            axis = axes[dimension]
            name = _on_a_plane(dimension, axis) if axis else dimension
            laid[name] = Overlay(axis, {dimension: (dimension, 0.0)}) if axis else dimension
        found = self.placement(laid)
        fixed = {role(e) for e in catalogue.entries(variable) if not e.long}
        fixed -= {"", *found.points.names}
        if fixed and any(axis and role(axis) for axis in axes.values()):
            found.warnings.append(
                f"'{variable.name}' is a section at a single {min(fixed)}, so its distances are "
                f"in the units of {found.source}, and each observation's {min(fixed)} is ignored. "
                f"For distances in kilometres, give {min(fixed)} a dimension of length 1"
            )
        return found

    def _without_axes(self) -> Placement:
        """For a grid whose indices are no distances, and whose latitudes are not plain to see."""
        catalogue, variable = self.catalogue, self.variable
        if not is_defined_by_key(catalogue) and (found := self._on_the_earth(likely_role)):
            return found
        dimensions, axes = idealised_wrf(catalogue, variable)
        if dimensions:
            return Placement(self.points(dimensions, axes), "DX and DY, in metres from the corner")
        stated = stated_shape(catalogue, variable)
        flat = stated[0] if stated else not absent_coordinates(catalogue, variable)
        named = named_coordinates(catalogue, variable)
        if (flat or mapping_of(catalogue, variable) or catalogue.reading.coordinate_units) and (
            laid := cartesian_pair(catalogue, variable, named)
        ):
            return self.placement(laid)
        if not (variable.sizes or self.first):
            return Placement(Nowhere(Grid(())), "no coordinates, as single numbers")
        unread = [a for a in _UNREAD if a in variable.attributes]
        raise InputError(
            f"cannot find where '{variable.name}' lies along {tuple(variable.sizes)}"
            + (f", since its {unread[0]} is not read" if unread else "")
            + ". Add the file that has its latitudes and longitudes to prior.grid_files, or name "
            f"its coordinates in {_key(variable)}."
        )

    def _other_fields(self, plane: Placement) -> dict[str, Any]:
        """The key that would place it by unlabelled latitudes, or by lengths and not indices."""
        catalogue, variable = self.catalogue, self.variable
        if {role(entry) for entry in plane.entries.values()} == {"lat", "lon"}:
            return {"coordinate_units": "degrees"}  # though the file says that it is flat
        fields, axes = self._pairs(False, likely_role)
        laid = dict(zip(("lat", "lon"), (fields or axes)[0], strict=True)) if fields or axes else {}
        if not laid and all(map(only_counts, plane.entries.values())):
            laid = cartesian_pair(catalogue, variable, named_coordinates(catalogue, variable)) or {}
        names = tuple(f"{kind} = {fit.entry.name}" for kind, fit in laid.items())
        return {"coordinates": names} if names else {}


def _key(variable: Entry) -> str:
    return f"variables.{variable.name}.coordinates"


def _on_a_plane(name: str, entry: Entry) -> str:
    """What to call a coordinate. A length that the file calls `lat` must not pass for one."""
    return name if role(entry) else {"lat": "y", "lon": "x"}.get(standard_name(name), name)


def _is_curvilinear(latitude: Entry) -> bool:
    values = latitude.values.reshape(*latitude.long.values(), 1)[..., 0]
    return values.ndim == 2 and all((abs(np.diff(values, axis=k)) > 1e-4).any() for k in (0, 1))


def _tiles_differ(points: PointSet) -> bool:
    if TILE not in points.dimensions:
        return False
    tiles = np.moveaxis(points.places.reshape(*points.shape, -1), points.dimensions.index(TILE), 0)
    return not any(np.array_equal(tiles[0], other) for other in tiles[1:])


def _same(a: PointSet, b: PointSet) -> bool:
    return (a.dimensions, a.names, a.shape) == (b.dimensions, b.names, b.shape) and all(
        np.array_equal(a.coordinates[name], b.coordinates[name], equal_nan=True) for name in a.names
    )
