"""The angle from east to a grid's x axis, by which its winds and currents are turned."""

import math
import re
from contextlib import suppress

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.formats.states.laying import on_points
from hpcpf.formats.states.mappings import mapping_of, unprojected
from hpcpf.geometry.points import PointSet
from hpcpf.geometry.space import Sphere
from hpcpf.kernels.arrays import Array

_STANDARD_NAME = "angle_of_rotation_from_east_to_x"
_ALONG_X = re.compile(r"r?lon.*|n?[xi](_\w+|[hqtuv]|p1)?|xi_\w+|west_east.*|.*_x\w*|xaxis_\d")


def angle_of(
    catalogue: Catalogue, variable: Entry, points: PointSet, names: tuple[str, ...]
) -> tuple[Array | None, str]:
    """In radians, at each point or one for all, and its source. None if it cannot be known.

    `names` are those of the model's own variable, or of its sine and its cosine.
    """
    if found := _stated(catalogue, variable, points, names):
        return found
    if not points.regular or len(points.shape) != 2:
        return (None if isinstance(points.space, Sphere) else np.zeros(1)), ""
    if not isinstance(points.space, Sphere):
        return _on_a_plane(catalogue, variable, points)
    if all(values.ndim == 1 for values in points.coordinates.values()):
        return np.zeros(1), ""
    places = points.places.reshape(*points.shape, 3)
    return _from_places(catalogue, variable, points, places), "the grid's latitudes and longitudes"


def _stated(
    catalogue: Catalogue, variable: Entry, points: PointSet, names: tuple[str, ...]
) -> tuple[Array, str] | None:
    entries = [entry for name in names if (entry := catalogue.find(name, variable))]
    if not names or len(entries) < len(names):
        every = catalogue.entries(variable)
        entries = [entry for entry in every if entry.text("standard_name") == _STANDARD_NAME][:1]
    if not entries:
        return None
    if len(entries) == 2:
        parts = [entry.values for entry in entries]
    else:
        values, units = entries[0].values, entries[0].text("units").lower()
        in_degrees = units.startswith("deg") or np.nanmax(abs(values)) > 2.01 * math.pi
        radians = np.radians(values) if in_degrees else values
        parts = [np.sin(radians), np.cos(radians)]
    sine, cosine = (on_points(catalogue, entries[0], variable, points, "", part) for part in parts)
    if sine is None or cosine is None or not np.nan_to_num(np.hypot(sine, cosine)).any():
        return None
    return np.arctan2(sine[0], cosine[0]), " and ".join(entry.name for entry in entries)


def _on_a_plane(
    catalogue: Catalogue, variable: Entry, points: PointSet
) -> tuple[Array | None, str]:
    """A plane that is no projection has no other east than its x axis."""
    if mapping_of(catalogue, variable) is None:
        return np.zeros(1), ""
    axes = {d: axis for d in points.dimensions if (axis := catalogue.axis(d, variable))}
    if len(axes) == 2:
        grids = np.meshgrid(*(axis.values for axis in axes.values()), indexing="ij")
        with suppress(InputError):
            found, mapping = unprojected(
                catalogue, variable, dict(zip(axes, grids, strict=True)), axes
            )
            places = Sphere.at(found["lat"], found["lon"])
            return _from_places(catalogue, variable, points, places), str(mapping)
    return None, ""


def _from_places(catalogue: Catalogue, variable: Entry, points: PointSet, places: Array) -> Array:
    """From the way in which x rises. `places` are on the sphere, in the shape of the points."""
    along_x = [bool(_ALONG_X.fullmatch(d.lower())) for d in points.dimensions]
    number = 0 if along_x == [True, False] else 1
    if places.shape[number] == 1:
        return np.zeros(1)
    steps = np.asarray(np.gradient(places, axis=number))
    axis = catalogue.axis(points.dimensions[number], variable)
    if axis and (np.diff(axis.values) < 0).all():
        steps = -steps
    east = np.cross([0.0, 0.0, 1.0], places)
    north = np.cross(places / Sphere.RADIUS, east)
    return np.asarray(np.arctan2((steps * north).sum(-1), (steps * east).sum(-1)).ravel())
