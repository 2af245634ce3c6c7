"""Where a field without levels lies: at the surface, unless a coordinate puts it elsewhere."""

import re
from collections.abc import Iterator

import numpy as np

from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.formats.states.measures import counted_from, measured
from hpcpf.geometry.levels import (
    GROUND,
    HEIGHT,
    PRESSURE,
    SEA_FLOOR,
    SOIL_DEPTH,
    SURFACE_DEPTH,
    Levels,
)
from hpcpf.geometry.points import PointSet

#: The heights above the ground that models' names for their fields imply.
_HEIGHTS = {
    2.0: re.compile(r"(t|th|q|rh|td|d)_?2_?m?|2[td]|tas|huss|hurs|trefht|qrefht"),
    10.0: re.compile(r"[uv]_?10_?m?|10[uv]|[uv]as|sfcwind|si10|ws10m?"),
}
_AT_THE_SURFACE = re.compile(r"sea_surface_\w+|surface_temperature|sst|sss|tos|tsk|skt")
_THE_SURFACE_ITSELF = re.compile(r"sea_surface_(height|(wind_|swell_)?wave)|(zos|ssh|swh)$")
_AT_THE_FLOOR = re.compile(r"at.(the.)?sea.?(floor|bed)|\bbottom (\w+ )?(temperature|salinity)")
_AT_A_PRESSURE = re.compile(r"^[tuvzq](925|850|700|500|250|200) |\bat (\d{2,4}) ?(?:hpa|mb)")
_AT_A_HEIGHT = re.compile(
    r"^(?:[uv]|ws)_?(50|80|100)m? |\b(\d{1,3}) ?(?:m|met(?:re|er)s?) (?:[uv] )?wind"
)
_SOIL = re.compile(r"soil|^(swvl|stl)\d$|^(smois|tslb|tsl|mrsos?|tsk|skt)$|^surface_temperature")
_SURFACE = {HEIGHT: (-SURFACE_DEPTH, np.inf)}
#: A pressure level stands for this much of ln p on either side.
_PRESSURE_MARGIN = 0.03


def single_level(catalogue: Catalogue, variable: Entry, points: PointSet) -> Levels:
    for entry in _scalar_coordinates(catalogue, variable, points):
        if not (found := measured([entry], entry.values.reshape(1, 1))):
            continue
        measure, centre = found.measure, float(found.values[0, 0])
        if measure == HEIGHT and centre > 0:  # as of a screen temperature
            return _at_height(centre, counted_from(entry), entry.name)
        half = _PRESSURE_MARGIN if measure == PRESSURE else max(SURFACE_DEPTH, -0.1 * centre)
        in_soil = measure == HEIGHT and is_of_soil(variable.name, variable.text("standard_name"))
        if in_soil:
            half = max(SOIL_DEPTH / 2, -centre / 2)
        low, high = centre - half, centre + half
        edges = catalogue.find(entry.text("bounds"), variable)
        if edges and (known := measured([entry], edges.values.reshape(-1, 1))):
            low, high = float(known.values.min()), float(known.values.max())
        if measure == HEIGHT and centre >= -SURFACE_DEPTH and not in_soil:
            low, high = low if edges else min(low, -SURFACE_DEPTH), np.inf
        return Levels(None, {measure: found.values}, entry.name, {measure: (low, high)})
    return _by_names(variable)


def _by_names(variable: Entry) -> Levels:
    names = variable.name.lower(), variable.text("standard_name")
    words = f"{' '.join(names)} {variable.text('long_name').lower()}"
    if any(map(_THE_SURFACE_ITSELF.match, names)):  # a depth beside it is that of the water
        return Levels(None, source="the sea's surface, by its name", above=GROUND, height=0.0)
    if _AT_THE_FLOOR.search(words):
        return Levels(None, source="at the sea floor, by its name", above=SEA_FLOOR)
    if found := _AT_A_PRESSURE.search(words):
        centre = np.log(100 * float(found[1] or found[2]))
        extent = {PRESSURE: (centre - _PRESSURE_MARGIN, centre + _PRESSURE_MARGIN)}
        return Levels(None, {}, f"at {found[1] or found[2]} hPa, by its name", extent)
    if found := _AT_A_HEIGHT.search(words):
        return _at_height(float(found[1] or found[2]), GROUND, "its name")
    for height, pattern in _HEIGHTS.items():
        if pattern.fullmatch(names[0]):
            return _at_height(height, GROUND, "its name")
    if any(map(_AT_THE_SURFACE.fullmatch, names)):
        return _at_height(0.0, GROUND, "its name")
    return Levels(None, extents=_SURFACE)


def _at_height(height: float, above: str, source: str) -> Levels:
    where = f"{height:g} m" if height else "the surface"
    return Levels(None, {}, f"at {where}, by {source}", _SURFACE, above=above, height=height)


def is_of_soil(*names: str) -> bool:
    return any(_SOIL.search(name.lower()) for name in names)


def _scalar_coordinates(catalogue: Catalogue, variable: Entry, points: PointSet) -> Iterator[Entry]:
    named = f"{variable.text('coordinates')} {variable.text('scalar_coordinates')}".split()
    for name in (*named, *variable.sizes):
        entry = catalogue.find(name, variable)
        if not entry or entry.long or name in points.dimensions or entry.text("formula_terms"):
            continue
        if entry.text("standard_name") != "surface_altitude":
            yield entry
