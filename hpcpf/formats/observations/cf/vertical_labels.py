"""What a variable says that it measures in the vertical, and from where."""

import re
from typing import Any

from hpcpf.formats import units
from hpcpf.formats.netcdf import attribute
from hpcpf.formats.observations.cf.words import converts, matching, words_of
from hpcpf.geometry.levels import ABOVE_GROUND, ALTITUDE, ELEVATION

#: These are not columns of a table, but give one after some arithmetic.
GEOPOTENTIAL, PRESSURE_ALTITUDE = "geopotential", "pressure altitude"
ABOVE_ELLIPSOID, ABOVE_FLOOR = "height above the ellipsoid", "height above the sea floor"
FROM_SENSOR, FLOOR = "distance from the sensor", "depth of the sea floor"
#: Those that need the place of something else.
RELATIVE = (FROM_SENSOR, ABOVE_FLOOR)

_STANDARD_NAMES = {
    r"depth(_below_(geoid|sea_surface|land|surface))?": "depth",
    r"height(_above_(ground|surface|ground_level))?": ABOVE_GROUND,
    r"(platform_)?altitude|geopotential_height": ALTITUDE,
    r"height_above_(mean_sea_level|sea_level|geoid|geopotential_datum)": ALTITUDE,
    r"height_above_reference_ellipsoid": ABOVE_ELLIPSOID,
    r"height_above_sea_floor": ABOVE_FLOOR,
    r"sea_floor_depth(_below_\w+)?": FLOOR,
    r"(surface|ground_level|station)_altitude|surface_height|(station_)?elevation": ELEVATION,
    r"geopotential": GEOPOTENTIAL,
    r"barometric_altitude": PRESSURE_ALTITUDE,
    r"(surface_)?air_pressure|pressure|sea_water_pressure(_due_to_sea_water)?": "pressure",
}
#: Words in a name that leave open what it measures.
_QUALIFIERS = (
    r"nominal|actual|measured|precise|planned|target|deploy(ment)?|sensor|instrument|obs"
    r"|observation|measurement|sample|bin|gate|gps|gnss|geometric|platform|aircraft|of|each|the|m|km"
)
_DATUM = r"(above )?(the )?(agl|a?msl|asl|ground|surface|station|(mean )?sea)( level)?"
_NAMES = {
    r"depth|deph|depth below (sea |water )?surface": "depth",
    r"(station|site|stn|sta|surface|ground|terrain) (alt(itude)?|elev(ation)?|height)": ELEVATION,
    rf"(elev|elevation)( {_DATUM})?": ELEVATION,
    rf"(alt|altitude|geopotential height|gph)( {_DATUM})?|a?msl": ALTITUDE,
    rf"(height|heights|hgt)( {_DATUM})?|agl|z {_DATUM}": "height",
    r"(pressure|barometric) alt(itude)?": PRESSURE_ALTITUDE,
    r"range|height above|(distance|dist|range) from": FROM_SENSOR,
    r"height above (sea ?floor|sea ?bed|bottom)": ABOVE_FLOOR,
    r"(bottom|sea ?floor) depth": FLOOR,
    r"pres|press|pressure( levels?)?|(air|sea|sea water) pressure|pres rel|plev": "pressure",
}
#: What a description may say that a height counts from.
_ORIGINS = {
    r"\bm?agl\b|above (the |local )?(ground|surface|terrain|station|site)": ABOVE_GROUND,
    r"\bm?(a?msl|asl)\b|\ba s l\b|above (the )?((mean )?sea ?level|geoid)": ALTITUDE,
    r"above (the )?(\w+ )*ellipsoid": ABOVE_ELLIPSOID,
    r"(above|from) (the )?(sea ?floor|sea ?bed|bottom)": ABOVE_FLOOR,
    r"(above|from) (the )?(sensor|instrument|transducer|lidar|radar|antenna)": FROM_SENSOR,
}
_OF_A_STATION = re.compile(
    r"\b(station|site) (alt|elev|height)|\b(altitude|elevation|height) of (the )?(station|site)"
)
OF_SOMETHING_ELSE = re.compile(
    r"\b(cloud|wave|snow|tide|boundary layer|mixed layer|tropopause|canopy|thickness|optical"
    r"|vapou?r|partial|reduced|sea level pressure|at (mean )?sea level|surface height)\b"
)
_OF_THE_FLOOR = re.compile(r"\bbathymetr|\b(bottom|floor) depth|depth (of|to) (the )?(sea|bottom)")
#: Names that leave it to the long name to say what they measure.
_BARE = re.compile(r"z|h|levels?|lev")
HEIGHTS = ("height", ALTITUDE, ABOVE_GROUND)


def direction_of(variable: Any) -> str:
    return attribute(variable, "positive").lower()


def is_marked_vertical(variable: Any) -> bool:
    return direction_of(variable) in ("up", "down") or attribute(variable, "axis").upper() == "Z"


def plain_units(variable: Any) -> str:
    """Its units without a datum, as in "m AGL"."""
    datum = r"(?i)(?<=[a-z])[ _(]*(a\.?g\.?l|a?\.?m\.?s\.?l|a\.?s\.?l|above\b.*|below\b.*)\.?\)?$"
    return re.sub(datum, "", attribute(variable, "units"))


def vertical_label(variable: Any, is_coordinate: bool) -> str:
    """A vertical column, one of the constants above, or nothing.

    `is_coordinate` says that the observed variable names it as one, or lies along it.
    """
    standard = attribute(variable, "standard_name").lower()
    described = words_of(f"{variable.name} {attribute(variable, 'long_name')}")
    label = matching(_STANDARD_NAMES, standard)
    if not (label or is_marked_vertical(variable)):
        if _OF_THE_FLOOR.search(described):
            return FLOOR
        if OF_SOMETHING_ELSE.search(
            words_of(standard) if is_coordinate else f"{described} {words_of(standard)}"
        ):
            return ""
    if not is_coordinate and re.search(r"\b(satellite|spacecraft|orbit)\b", described):
        return ""
    label = label or _named(variable.name)
    long_name = attribute(variable, "long_name")
    if is_coordinate or is_marked_vertical(variable) or _BARE.fullmatch(words_of(variable.name)):
        label = label or _named(long_name)
    unit = plain_units(variable)
    if not label and (is_coordinate or is_marked_vertical(variable)):
        label = _by_units(variable, unit, described)
    if not label or not units.is_unit(unit):
        return _refined(label, variable)
    if converts(unit, "Pa"):
        return "pressure" if label in ("pressure", "depth") or is_coordinate else ""
    if converts(unit, "m2 s-2"):
        return GEOPOTENTIAL if label in (GEOPOTENTIAL, *HEIGHTS) else ""
    if label == GEOPOTENTIAL:
        label = ALTITUDE
    return _refined(label, variable) if converts(unit, "m") and label != "pressure" else ""


def _named(name: str) -> str:
    words = [word for word in words_of(name).split() if not re.fullmatch(_QUALIFIERS, word)]
    return matching(_NAMES, " ".join(words))


def _by_units(variable: Any, unit: str, described: str) -> str:
    """CF tells a vertical coordinate by units of pressure, or by its direction."""
    if converts(unit, "Pa"):
        return "pressure"
    if not converts(unit, "m") or attribute(variable, "formula_terms"):
        return ""
    if direction_of(variable):
        return {"down": "depth", "up": "height"}.get(direction_of(variable), "")
    if "depth" in described.split():
        return "depth"
    return "height" if _origin(variable) or "height" in described.split() else ""


def _origin(variable: Any) -> str:
    """What the first of its descriptions that names only one origin says."""
    texts = [attribute(variable, name) for name in ("units", "long_name", "description")]
    for text in (*texts, variable.name, attribute(variable, "comment")):
        found = [label for form, label in _ORIGINS.items() if re.search(form, words_of(text))]
        if len(found) == 1:
            return found[0]
    return ""


def _refined(label: str, variable: Any) -> str:
    """Words such as "above sea level" beat a standard name, which is often chosen loosely."""
    if label not in HEIGHTS:
        return label
    if _OF_A_STATION.search(words_of(f"{variable.name} {attribute(variable, 'long_name')}")):
        label = ALTITUDE
    return "depth" if direction_of(variable) == "down" else _origin(variable) or label
