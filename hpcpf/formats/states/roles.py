"""What a coordinate is, by its attributes or by the habits of the common models."""

import re

import numpy as np

from hpcpf.formats.netcdf import role_by
from hpcpf.formats.projections import in_metres
from hpcpf.formats.states.catalogue import Entry
from hpcpf.kernels.arrays import Array

#: Names of latitude and longitude in WRF, ROMS, NEMO, MOM, POP, CICE, MPAS, ICON, FV3 and FVCOM.
_HABITS = {
    role: re.compile(
        rf"x{wrf}(_[uvm])?|{role}_(rho|u|v|psi|d)|nav_{role}.*|{nemo}[tuvf]|geo{role}.*"
        rf"|[tu]{role}g?|{role}(cell|edge|vertex|c)|[cevn]{role}|grid_{role}t?|{role}[hq]|s{role}"
    )
    for role, wrf, nemo in (("lat", "lat", "gphi"), ("lon", "long", "glam"))
}
#: Names, long names and units that only suggest them.
_HINTS = {
    "lat": re.compile(r"(^|[_ ]|^grid|^[agpq])lat(itude|ixy)?s?($|[_ \d])|degrees? (north|south)"),
    "lon": re.compile(r"(^|[_ ]|^grid|^[agpq])lon(gitude|gxy|g)?s?($|[_ \d])|degrees? (east|west)"),
}
_AGAINST = {"lat": "south", "lon": "west"}
_ALONG = {"lat": "y", "lon": "x"}
#: CF's standard names, and xmitgcm's, for the axes of a plane.
_PLANE = re.compile(r"(?:projection|plane)_([xy])_(?:angular_)?coordinate.*")


def units_of(entry: Entry) -> str:
    """A horizontal coordinate's units, in lower case."""
    return entry.coordinate_units or entry.text("units").lower()


def role(entry: Entry) -> str:
    """`lat` or `lon` if it is a true latitude or longitude, else nothing."""
    if not _may_be_angle(entry):
        return ""
    if found := nominal_role(entry):
        return found
    stated = entry.coordinate_units and (entry.text("axis") or entry.name).lower()
    return next((role for role, axis in _ALONG.items() if axis == stated), "")


def nominal_role(entry: Entry) -> str:
    """What its name or attributes call it, though its values may be lengths."""
    name, units = entry.name.lower(), entry.text("units").lower()
    if found := role_by(entry.name, units, entry.text("standard_name")):
        return found
    if found := next((role for role in _AGAINST if _labelled_against(entry, role)), ""):
        return found
    if units and not (units.startswith(("deg", "rad", "-", "1")) or entry.coordinate_units):
        return ""
    if re.fullmatch("[XY][CGUV]", entry.name) and not (abs(entry.values) > 360).any():  # MITgcm
        return "lon" if entry.name[0] == "X" else "lat"
    return next((role for role, habit in _HABITS.items() if habit.fullmatch(name)), "")


def likely_role(entry: Entry) -> str:
    """`role`, or else what a name such as lat2d suggests, if the values could be that."""
    if (found := role(entry)) or not _may_be_angle(entry):
        return found
    units, described = units_of(entry), entry.text("long_name").lower()
    if "rotated" in described or (units and not units.startswith(("deg", "rad", "-", "1"))):
        return ""
    described = described if len(described.split()) <= 2 else ""
    clues = entry.name.lower(), described, units, entry.text("_CoordinateAxisType").lower()
    hinted = [role for role, hint in _HINTS.items() if any(map(hint.search, clues))]
    if len(hinted) != 1 or (abs(entry.values) > (90.001 if hinted == ["lat"] else 720)).any():
        return ""
    return hinted[0]


def rotated_role(entry: Entry) -> str:
    if re.fullmatch("[cev]l(at|on)", entry.name):  # ICON gives true places these standard names
        return ""
    found = re.fullmatch(
        r"grid_(lat|lon)g?itude|s?r(lat|lon)", entry.text("standard_name") or entry.name.lower()
    )
    return (found[1] or found[2]) if found else ""


def plane_axis(entry: Entry) -> str:
    """`x` or `y` if its attributes or its name say that it runs along that axis, else nothing."""
    if found := _PLANE.fullmatch(entry.text("standard_name")):
        return found[1]
    marks = (entry.text(key).lower() for key in ("axis", "cartesian_axis", "_CoordinateAxisType"))
    name = entry.name.lower()
    clues = (
        *(mark.removeprefix("geo") for mark in marks),
        _ALONG.get(rotated_role(entry) or nominal_role(entry), ""),
        direction(name, None),
        "x" if re.search("east|lon", name) else "y" if re.search("north|lat", name) else "",
    )
    return next((clue for clue in clues if clue in ("x", "y")), "")


def in_degrees(entry: Entry) -> Array:
    """A latitude in degrees north, or a longitude in degrees east."""
    values = np.degrees(entry.values) if is_in_radians(entry) else entry.decimals
    return 0.0 - values if counts_against(entry) else values


def is_in_radians(entry: Entry) -> bool:
    units = units_of(entry)
    by_habit = not units.startswith("deg") and re.fullmatch(
        "l(at|on)(Cell|Edge|Vertex)", entry.name
    )
    return bool(units.startswith("rad") or by_habit)


def are_unlabelled_radians(lat: Entry, lon: Entry) -> bool:
    """Whether they have no units, and span just one turn or have the names of POP and CICE."""
    if units_of(lat) or units_of(lon):
        return False
    if (abs(lat.values) > np.pi / 2 + 1e-3).any() or (abs(lon.values) > 2 * np.pi + 1e-3).any():
        return False
    if re.fullmatch("[tune]lat", lat.name.lower()):
        return True
    turn = np.unique(lon.values[np.isfinite(lon.values)])
    if len(turn) < 8 or np.allclose(turn, turn.round(3), rtol=0, atol=1e-6):
        return False
    return bool(2 * np.pi - np.ptp(turn) < 1.01 * np.diff(turn).max() + 1e-3)


def counts_against(entry: Entry) -> str:
    """`west` or `south` if it counts that way, else nothing."""
    if entry.coordinate_units or _after_degrees(entry) in ("east", "north", "e", "n"):
        return ""
    described = entry.text("long_name").lower()
    for role, way in _AGAINST.items():
        if _labelled_against(entry, role) or entry.text("positive").lower().startswith(way):
            return way
        said = rf"degrees?[ _]{way}|positive (to the )?{way}|{way}(wards?)? (is )?positive"
        named = re.fullmatch(rf"{way} {role}g?itude|{role}g?itude,? \(?{way}\)?", described)
        if re.search(said, described) or (named and not (entry.values < 0).any()):
            return way
    return ""


def is_constant(entry: Entry) -> bool:
    return entry.values.size > 1 and bool(np.nanmax(entry.values) == np.nanmin(entry.values))


def only_counts(axis: Entry) -> bool:
    """Whether a coordinate variable only numbers its points."""
    values = axis.values
    numbered = values.ndim == 1 and values[0] in (0, 1) and (np.diff(values) == 1).all()
    return bool(numbered) and units_of(axis) in ("", "1", "none", "-") and not role(axis)


def direction(name: str, entry: Entry | None) -> str:
    """The axis that a coordinate lies along, such as x for x_u, by its `axis` or by its name."""
    letters = re.findall(r"(?:^|_)([xyz])", name.lower())
    return (entry.text("axis").lower() if entry else "") or "".join(letters[-1:]) or name


def _may_be_angle(entry: Entry) -> bool:
    projected = _PLANE.fullmatch(entry.text("standard_name")) and not (
        entry.coordinate_units or re.search("east|north", units_of(entry))
    )
    return not (rotated_role(entry) or in_metres(units_of(entry)) or projected)


def _after_degrees(entry: Entry) -> str:
    """What its units have after the word for degrees, such as `west`."""
    found = re.fullmatch(r"(?:deg(?:rees?)?|°)[ _]?(.*)", entry.text("units").lower())
    return found[1] if found else ""


def _labelled_against(entry: Entry, role: str) -> bool:
    return _after_degrees(entry) in (_AGAINST[role], _AGAINST[role][0])
