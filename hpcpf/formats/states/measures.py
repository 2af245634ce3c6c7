"""What a vertical coordinate holds: heights or pressures, in which units, and from where."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcpf.formats.states.catalogue import Entry
from hpcpf.formats.units import metres_in, pascals_in
from hpcpf.geometry.levels import GROUND, HEIGHT, PRESSURE, SEA_LEVEL
from hpcpf.kernels.arrays import Array

GRAVITY = 9.81
#: The names of vertical coordinates and their dimensions.
NAMES = re.compile(
    r"z\w{0,5}|.*(lev|depth|dept|height|layer|soil|sigma|pres).*|bottom_top.*|s_(rho|w)|n?[kz]\d?|s[tw]_ocean"
)
#: Those of them that count downwards, and in which units those are that may have none.
_DOWN = re.compile(r"zs|gdep.*|.*(depth|dept[ht]).*|lev(so|gr|lak|dcmp).*")
_UNITS = {"p": "Pa", "pb": "Pa", "ph": "m2 s-2", "phb": "m2 s-2", "pres": "Pa", "pressure": "Pa"}
_UNITS |= {"phis": "m2 s-2"}
#: The usual labels of axes that only count, which need no look at the table of units.
_NO_MEASURE = re.compile(r"|1|level|layer|index|sigma_level")
_NOMINAL = re.compile(r"hybrid|sigma|terrain.following|^ref\w* .*pressure|layer (z-rho|adaptive)")
_OTHER_ZEROS = re.compile(
    r"(above|below).(the.)?(sea.?)?(floor|bed|bottom)|ellipsoid|barometric|pressure.difference"
)
_FROM_THE_GROUND = re.compile(
    r"(above|below).?(the.?)?(local.?|model.?)?(ground|surface|terrain|topogr|orogr|land)|\bagl\b|_agl"
)
_FROM_THE_SEA = re.compile(
    r"sea.?(level|surface)|(\b|_)a?(msl|asl)\b|geoid|ellipsoid|geopotential|altitude"
)


@dataclass(frozen=True)
class Measured:
    measure: str
    #: heights in metres, or ln p
    values: Array
    #: whether the file leaves open which way is up
    unsigned: bool = False


def measured(
    entries: Sequence[Entry], values: Array, assume_metres: bool = False
) -> Measured | None:
    """Convert `values`, the sum of `entries`. None if they are neither heights nor pressures."""
    first = entries[0]
    name, standard = first.name.lower(), first.text("standard_name")
    positive = first.text("positive").lower()
    units = _units(first) if assume_metres else _bare(first.text("units"))
    if pascals := _pascals(units):
        return Measured(PRESSURE, np.log(np.where(values > 0, values, np.nan) * pascals))
    down = positive == "down" or (
        not positive and bool(_DOWN.fullmatch(standard or name) or name == "nav_lev")
    )
    down |= first.name in ("Layer", "Interface")  # MOM6 calls these positive up
    up = positive == "up" or bool(
        re.search("height|alt|geopot|^ph(_[12])?$|zgrid|^z_[mi]", f"{name} {standard}".strip())
    )
    unlabelled = not units and (assume_metres or "depth" in name or name in ("height", "altitude"))
    if not (metres := 1.0 if unlabelled else _metres(units)) or not np.isfinite(values).any():
        return None
    if not (down or up or assume_metres or first.text("axis") == "Z" or NAMES.fullmatch(name)):
        return None
    values = values * metres
    below = np.nanmedian(values) < 0
    unsigned = not (down or up or below or _is_geopotential(units))
    return Measured(HEIGHT, -values if down and not below else values, unsigned)


def counted_from(entry: Entry) -> str:
    """What a height counts from, if the file says. Plain words beat a standard name."""
    for words in (f"{entry.text('units')} {entry.text('long_name')}", entry.name):
        if _FROM_THE_GROUND.search(words.lower()):
            return GROUND
        if _FROM_THE_SEA.search(words.lower()) and "altitude" not in words.lower():
            return SEA_LEVEL
    standard = entry.text("standard_name")
    if standard == "height":
        return GROUND
    return SEA_LEVEL if _FROM_THE_SEA.search(f"{standard} {entry.name.lower()}") else ""


def is_nominal(axis: Entry) -> bool:
    """Whether it says that the true levels follow the terrain, the floor or the density.

    So it is if it counts from a zero that no observation's column has.
    """
    standard, words = axis.text("standard_name"), axis.text("long_name").lower()
    other_zero = _OTHER_ZEROS.search(f"{standard} {words}")
    return bool(standard.endswith("_coordinate") or _NOMINAL.search(words) or other_zero)


def in_metres(entry: Entry) -> float | None:
    """How many metres its unit is. None if it is no length or geopotential."""
    units = _units(entry)
    return _metres(units) if units else 1.0


def in_pascals(entry: Entry) -> float | None:
    return _pascals(_bare(entry.text("units")))


def _units(entry: Entry) -> str:
    """Its own, or else those that models give a variable of its name."""
    usual = _UNITS.get(re.sub(r"_[12]$", "", entry.name.lower()), "")
    return _bare(entry.text("units") or usual)


def _metres(units: str) -> float | None:
    if _is_geopotential(units):
        return 1 / GRAVITY
    return None if _NO_MEASURE.fullmatch(units) else metres_in(units)


def _pascals(units: str) -> float | None:
    return None if _NO_MEASURE.fullmatch(units) else pascals_in(units)


def _is_geopotential(units: str) -> bool:
    return re.sub(r"[\s*^.{}]", "", units) in ("m2s-2", "m2/s2")


def _bare(units: str) -> str:
    """In lower case, and without what it counts from, as in "m MSL"."""
    return re.sub(r"[\s_(,]+(a?msl|asl|agl|above|below|bsl)\b.*", "", units.lower()).strip()
