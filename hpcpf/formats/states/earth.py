"""Finding a variable's latitudes and longitudes: in other variables, or from a rotated pole."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.formats.states.mappings import named_mappings
from hpcpf.formats.states.meshes import topology_of
from hpcpf.formats.states.planes import are_lengths
from hpcpf.formats.states.roles import is_constant, is_in_radians, role, rotated_role
from hpcpf.formats.states.staggering import Overlay, overlay
from hpcpf.geometry.space import Sphere
from hpcpf.kernels.arrays import Array

#: Dimensions with these names belong to models of the Earth.
_EARTHLY = re.compile(
    r"(west_east|south_north).*|(xi|eta)_\w+|n?(lat|lon)\w*|n(cells|edges|vertices|col|od2|ele)"
    r"|[xy]axis_\d|grid_[xy]t|[xy]p1|time_counter|nav_lev|tile file|land|landpoint|gridcell"
)
_EARTHLY_ATTRIBUTES = (
    *("mesh", "grid_mapping", "CDI_grid_type"),
    *("coordinate_interpolation", "geometry", "location_index_set"),
)


@dataclass(frozen=True)
class Unrotated:
    """The true latitudes and longitudes of a grid whose axes are about a rotated pole."""

    #: the rotated latitude and longitude, by their names, which are the grid's dimensions
    axes: dict[str, Entry]
    #: `lat` and `lon` at every point
    values: dict[str, Array]
    #: for `hpcpf check`
    source: str


def named_coordinates(catalogue: Catalogue, variable: Entry) -> list[str]:
    """The coordinates that the variable's attributes name, by CF, UGRID or SGRID."""
    grid = catalogue.attributes_of(variable.text("grid"), variable)
    grid = grid or topology_of(catalogue, variable)
    own = grid.get(f"{variable.text('location')}_coordinates", "")
    mapped = [name for names in named_mappings(variable).values() for name in names]
    return [*f"{own} {variable.text('coordinates')}".split(), *mapped]


def absent_coordinates(catalogue: Catalogue, variable: Entry) -> list[str]:
    """The latitudes and longitudes that its attributes name, and that no file has."""
    named = named_coordinates(catalogue, variable)
    return [n for n in named if re.search("lat|lon", n.lower()) and not catalogue.find(n, variable)]


def latitudes_and_longitudes(
    catalogue: Catalogue, variable: Entry, staggered: bool, role: Callable[[Entry], str] = role
) -> Iterator[tuple[Overlay, Overlay]]:
    """The pairs of a latitude and a longitude that fit the variable, those that it names first."""
    named, fits = named_coordinates(catalogue, variable), dict[str, list[Overlay]](lat=[], lon=[])
    for entry in sorted(catalogue.entries(variable), key=lambda e: e.name not in named):
        if not (kind := role(entry)):
            continue
        fit = overlay(catalogue, entry, variable, staggered)
        if fit and fit.pairs and np.isfinite(entry.values).any():
            fits[kind].append(fit)
    for lat in fits["lat"]:
        partner = re.sub("lat(itude)?|gphi|^y", "", lat.entry.name.lower(), count=1)
        lons = sorted(
            (lon for lon in fits["lon"] if len(lon.pairs) == len(lat.pairs)),
            key=lambda lon: (
                len(lon.pairs) == 1 and tuple(lon.pairs) != lon.dimensions,  # not its own axis
                re.sub("lon(gitude|g)?|glam|^x", "", lon.entry.name.lower(), count=1) != partner,
                lon.entry.files[0] is not lat.entry.files[0],
            ),
        )
        if not lons or (is_constant(lat.entry) and is_constant(lons[0].entry)):
            continue
        if not are_lengths(catalogue, variable, lat.entry, lons[0].entry):
            yield lat, lons[0]


def from_rotated_pole(catalogue: Catalogue, variable: Entry) -> Unrotated | None:
    axes = (catalogue.axis(dimension, variable) for dimension in variable.sizes)
    mappings = (catalogue.attributes_of(name, variable) for name in named_mappings(variable))
    mapping = next((each for each in mappings if "grid_north_pole_latitude" in each), {})
    turned = bool(mapping)
    found = {rotated_role(a) or (role(a) if turned else ""): a for a in axes if a}
    if not {"lat", "lon"} <= set(found):
        return None
    if not turned:
        mapping = catalogue.attributes_of("rotated_pole", variable)
    if not {"grid_north_pole_latitude", "grid_north_pole_longitude"} <= set(mapping):
        return None
    pole = [float(np.ravel(mapping[f"grid_north_pole_{n}"])[0]) for n in ("latitude", "longitude")]
    spin = float(np.ravel(mapping.get("north_pole_grid_longitude", 0.0))[0])
    lat, lon = (
        np.degrees(axis.values) if is_in_radians(axis) else axis.values
        for axis in (found["lat"], found["lon"])
    )
    lat, lon = np.meshgrid(lat, lon - spin, indexing="ij")
    up = Sphere.at(*np.array(pole)) / Sphere.RADIUS
    ahead = Sphere.at(np.array(90 - pole[0]), np.array(pole[1] + 180)) / Sphere.RADIUS
    values = Sphere.degrees(Sphere.at(lat, lon) @ np.array([ahead, np.cross(up, ahead), up]))
    own = {found[kind].name: found[kind] for kind in ("lat", "lon")}
    source = f"{' and '.join(own)} about the pole at {pole[0]:g}°N {pole[1]:g}°E"
    return Unrotated(own, values, source)


def seems_earthly(catalogue: Catalogue, variable: Entry) -> bool:
    """Whether its files suggest that it lies on the Earth, so that indices are no distances."""
    dimensions = (*variable.stored, *variable.sizes)
    by_name = any(
        _EARTHLY.fullmatch(d.lower())
        for d in dimensions
        if d not in ("land", "landpoint") or not catalogue.axis(d, variable)
    )
    return (
        by_name
        or any(map(variable.text, _EARTHLY_ATTRIBUTES))
        or bool(absent_coordinates(catalogue, variable))
        or sum(bool(role(e) and e.long) for e in catalogue.entries(variable)) > 1
    )
