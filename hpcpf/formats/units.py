"""Units as files and headings spell them, and conversions between them, through UDUNITS."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from hpcpf.kernels.arrays import Array

_DEGREE = r"(?:°|º|deg(?:rees?)?)[ _.]*"
#: Spellings that UDUNITS lacks, or reads otherwise: to it C is the coulomb, and mb the millibarn.
_SPELLINGS = {
    rf"(?:{_DEGREE}|o)?(c|celsius|centigrade|celcius)": "degC",
    rf"(?:{_DEGREE})?(f|fahrenheit)": "degF",
    rf"(?:{_DEGREE})?(k|kelvins?)": "K",
    r"psu|pss[- ]?(78)?|practical[ _]salinity[ _]units?|‰|per[ _]?mil+e?": "psu",
    r"hpa|mb|mbars?|millibars?": "hPa",
    r"db|dbars?|decibars?": "dbar",
    r"pa": "Pa",
    r"kts?|kn": "knot",
    r"ms\^?-1|mps": "m/s",
    r"mph": "mile/hour",
    r"kph|kmh": "km/hour",
    r"gpm|m[ _]?(asl|amsl|msl|agl)": "m",
    r"percent|pct|per cent": "%",
    r"fraction|0 ?- ?1|\(0 - 1\)|dimensionless|unitless|nondimensional": "1",
    r"-+|none|n/?a|unknown|\?": "",
}
#: As salinities these are all the same: practical salinity has the unit 1, and is near g/kg.
_SALINITIES = {"psu", "1", "1e-3", "1e-03", "1.e-3", "0.001", "ppt", "g/kg", "g kg-1", "g kg^-1"}
#: Those that may end a heading with no brackets, as in depth_m.
SUFFIXES = r"k|c|f|deg_?[ckf]|kelvin|celsius|m|km|cm|ft|pa|hpa|mb|mbar|dbar|psu|percent|pct|rad|deg"


class UnknownUnitsError(Exception):
    """A label is no unit that is known."""


class UnlikeUnitsError(Exception):
    """Two units measure different things."""


@dataclass(frozen=True)
class Conversion:
    scale: float = 1.0
    offset: float = 0.0

    def __call__(self, values: Array) -> Array:
        return values if self == Conversion() else values * self.scale + self.offset


def spelled(units: str) -> str:
    """A label in UDUNITS's spelling. It is empty if the label says nothing, as "unknown" does."""
    text = unicodedata.normalize(
        "NFKC", units[:100].replace("º", "°").replace("²", "2").replace("³", "3")
    ).strip()
    return next((v for k, v in _SPELLINGS.items() if re.fullmatch(k, text.lower())), text)


@lru_cache(maxsize=256)
def conversion(source: str, target: str, power: int = 1, salinity: bool = False) -> Conversion:
    """From `source` to `target` raised to `power`. No change if either label says nothing."""
    source, target = spelled(source), spelled(target)
    if not source or not target or (source == target and power == 1):
        return Conversion()
    if salinity or "psu" in (source, target):
        source, target = (
            "g/kg" if u.lower() in _SALINITIES else u.replace("psu", "(g/kg)")
            for u in (source, target)
        )
    first, second = _parsed(source), _parsed(target)
    second = second if power == 1 else second**power
    # UDUNITS would also take reciprocals, and radians for plain numbers.
    if not first.is_convertible(second) or not (first / second).is_dimensionless():
        raise UnlikeUnitsError
    offset = float(first.convert(0.0, second))
    scale = (float(first.convert(1e6, second)) - offset) / 1e6
    return Conversion(float(f"{scale:.14g}"), float(f"{offset:.14g}"))


def is_unit(label: str) -> bool:
    try:
        return bool(spelled(label)) and (spelled(label) == "psu" or bool(_parsed(spelled(label))))
    except UnknownUnitsError:
        return False


def metres_in(label: str) -> float | None:
    """How many metres one of this unit is, or None if it is no length."""
    return _size(label, "m")


def pascals_in(label: str) -> float | None:
    """How many pascals one of this unit is, or None if it is no pressure."""
    return _size(label, "Pa")


def _size(label: str, unit: str) -> float | None:
    try:
        return conversion(label, unit).scale if spelled(label) else None
    except (UnknownUnitsError, UnlikeUnitsError):
        return None


def degrees(units: str) -> Conversion:
    """The conversion of a latitude or a longitude to degrees north or east."""
    word = re.sub(r"[^a-z]", "", units.lower())
    if word.startswith("rad"):
        return conversion("radian", "degree")
    if re.fullmatch(r".*(south|west)|(deg|degrees?)?[sw]", word) and word not in (
        "degrees",
        "degs",
    ):
        return Conversion(-1.0)
    if word in ("m", "km", "meter", "meters", "metre", "metres"):
        raise UnlikeUnitsError
    return Conversion()


def _parsed(units: str) -> Any:
    import cf_units

    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(units.replace("μ", "u"))
    except ValueError as error:
        raise UnknownUnitsError(units) from error
    if unit.is_unknown() or unit.is_no_unit() or unit.is_time_reference():
        raise UnknownUnitsError(units)
    return unit
