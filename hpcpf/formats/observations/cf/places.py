"""Where the observations are on the state's grid, and along its further dimensions."""

import re
from functools import partial

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats import units
from hpcpf.formats.netcdf import attribute, decimals, is_numeric
from hpcpf.formats.observations.cf.candidates import best_of, may_place
from hpcpf.formats.observations.cf.groups import Entry, referred_to
from hpcpf.formats.observations.cf.observed import Observed, Use, setting
from hpcpf.formats.observations.cf.words import matching, notes_on, words_of
from hpcpf.formats.projections import is_mapping, to_lat_lon
from hpcpf.kernels.arrays import Array

_PREFIX = r"((precise|actual|measured|nominal|deploy|deployment|station|site|obs) )?"
_NAMES = {f"{_PREFIX}lat(itude)?": "lat", f"{_PREFIX}lon(g|gitude)?": "lon"}
_REVERSED_UNITS = {r"deg(rees?)? ?(s|south)": "lat", r"deg(rees?)? ?(w|west)": "lon"}
_REVERSED = {"lat": "south", "lon": "west"}
_PROJECTED = {
    r"projection_x_(angular_)?coordinate|grid_longitude|x|xc|rlon|easting": "x",
    r"projection_y_(angular_)?coordinate|grid_latitude|y|yc|rlat|northing": "y",
}
_FULL_NAMES = {"lat": "latitude", "lon": "longitude"}


def add_places(observed: Observed) -> None:
    request, table = observed.request, observed.table
    found: dict[str, list[Entry]] = {}
    for entry in observed.numeric:
        if (column := _column(observed, entry)) and may_place(observed, entry):
            found.setdefault(column, []).append(entry)
    for column in (*request.coordinates, "withheld"):
        if column in found:
            read = partial(_values, observed, column)
            best, table.columns[column] = best_of(observed, found[column], column, read)
            table.units[column] = attribute(best, "units")
    if set(request.coordinates) == {"lat", "lon"} and not {"lat", "lon"} <= table.columns.keys():
        _from_a_projection(observed)
        _from_attributes(observed)
    _from_the_settings(observed)


def _from_the_settings(observed: Observed) -> None:
    """observations.place gives what the file lacks."""
    for column, value in observed.request.place.items():
        if column not in observed.table.columns:
            observed.table.columns[column] = np.full(observed.field.size, float(value))
            observed.understood(column, f"{value:g} for all, by observations.place")


def _column(observed: Observed, entry: Entry) -> str:
    if observed.stated(entry):
        return observed.column_of(entry)
    if attribute(entry, "standard_name").startswith("grid_l") and _mapping(observed):
        return ""
    reversed_one = matching(_REVERSED_UNITS, words_of(attribute(entry, "units")))
    if attribute(entry, "units").lower() in ("degrees", "degs"):
        reversed_one = ""
    named = reversed_one or matching(_NAMES, " ".join(entry.words))
    return observed.column_of(entry) or observed.own_column(named)


def _values(observed: Observed, column: str, entry: Entry, like: Entry) -> Array:
    values, label, wanted = observed.values(entry), *(attribute(e, "units") for e in (entry, like))
    try:
        if column not in _REVERSED:
            return values if label == wanted else units.conversion(label, wanted)(values)
        if _is_reversed_in_words(entry, _REVERSED[column]):
            observed.understood(f"{entry.path}:long_name", f"it counts to the {_REVERSED[column]}")
            values = -values
        if label != wanted:
            values = units.degrees(label)(values) / units.degrees(wanted).scale
    except (units.UnlikeUnitsError, units.UnknownUnitsError):
        return np.full(len(values), np.nan)
    return values


def _is_reversed_in_words(entry: Entry, side: str) -> bool:
    """Whether it counts to the west or south, although its units do not say which way."""
    if words_of(attribute(entry, "units")) not in ("", "deg", "degree", "degrees"):
        return False
    forms = rf"positive (to the )?{side}|{side}(ward)? (is )?positive|degrees {side}\b"
    said = attribute(entry, "positive").lower() == side
    return said or bool(re.search(rf"{forms}|^{side} l[ao]", words_of(notes_on(entry))))


def _mapping(observed: Observed) -> Entry | None:
    """That of the attribute grid_mapping, which may list several, or else the file's only one."""
    names = attribute(observed.field, "grid_mapping").split()
    names = [name.rstrip(":") for name in names if name.endswith(":")] or names
    named = [referred_to(name, observed.field, observed.visible) for name in names]
    found = [entry for entry in named if entry]
    if not names:
        found = [entry for entry in observed.visible if is_mapping(entry.attributes)]
        found = found if len(found) == 1 else []
    plain = "latitude_longitude"
    return next((e for e in found if attribute(e, "grid_mapping_name") != plain), None)


def _from_a_projection(observed: Observed) -> None:
    axes: dict[str, Entry] = {}
    for entry in observed.numeric:
        clues = attribute(entry, "standard_name"), attribute(entry, "axis"), entry.name
        if axis := next(filter(None, (matching(_PROJECTED, c.lower()) for c in clues)), ""):
            axes.setdefault(axis, entry)
    if len(axes) < 2 or not (mapping := _mapping(observed)):
        return
    x, y = (observed.spread(axes[a].dimensions, decimals(axes[a])) for a in "xy")
    lat, lon, present = np.full(len(x), np.nan), np.full(len(x), np.nan), observed.used
    label = attribute(axes["x"], "units")
    lat[present], lon[present] = to_lat_lon(mapping.attributes, x[present], y[present], label)
    observed.table.columns |= {"lat": lat, "lon": lon}
    observed.table.units |= {"lat": "", "lon": ""}
    observed.understood(mapping, "the projection, which gives lat and lon")
    for axis, entry in axes.items():
        observed.uses.append(Use(entry, axis))
        observed.understood(entry, f"{axis} in the projection")


def _from_attributes(observed: Observed) -> None:
    """A station's file may have its one place among the attributes of the whole file."""
    for column, full in _FULL_NAMES.items():
        if column in observed.table.columns or column in observed.request.place:
            continue
        names = [f"{start}{end}" for start in ("", "station_", "site_") for end in (full, column)]
        ends = [observed.of_the_file(f"geospatial_{column}_{end}") for end in ("min", "max")]
        name, value = observed.of_the_file(*names)
        if not name and str(ends[0][1]) == str(ends[1][1]):
            name, value = ends[0]
        has_own = any(is_numeric(e) and observed.column_of(e) == column for e in observed.others)
        if name and not has_own and re.fullmatch(r"[-+]?\d+\.?\d*", str(value).strip()):
            observed.table.columns[column] = np.full(observed.field.size, float(str(value)))
            observed.understood(f":{name}", f"{column} of all")


def require_coordinates(observed: Observed) -> None:
    field = observed.field
    for name in observed.request.required_coordinates:
        if name not in observed.table.columns:
            raise InputError(
                f"'{field.path}' has no coordinate '{name}' on its dimensions {field.dimensions}. "
                f"Add one, or name it as in {setting('NAME', name)}. A ragged array needs its "
                "sample_dimension or instance_dimension, and projected axes their grid_mapping."
            )
