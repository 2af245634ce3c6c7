"""Conversions between units, as files and headings spell them."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import product

import numpy as np

from hpcpf.formats.spellings import both_scalings, readings, spelled, substance
from hpcpf.formats.udunits import Unit, UnknownUnitsError, parsed
from hpcpf.kernels.arrays import Array

#: Those that may end a heading with no brackets, as in depth_m.
SUFFIXES = r"k|c|f|deg_?[ckf]|kelvin|celsius|m|km|cm|ft|pa|hpa|mb|mbar|dbar|psu|percent|pct|rad|deg"
#: What a fraction may be a fraction of, each with its unit.
MASS, MOLE, VOLUME = "mass", "mole", "volume"
_BASES = {MASS: "kg", MOLE: "mol", VOLUME: "m3"}
#: Factors are rounded to so many digits, so that 0.01 is not 0.010000000000000002.
_DIGITS = 14


class UnlikeUnitsError(Exception):
    """Two units measure different things."""


class UnlikeThingsError(UnlikeUnitsError):
    """They do so although they have the same dimensions. The message says why."""


class AmbiguousUnitsError(UnknownUnitsError):
    """A label may stand for either of two units, which the message names."""


@dataclass(frozen=True)
class Conversion:
    scale: float = 1.0
    offset: float = 0.0

    def __call__(self, values: Array) -> Array:
        return values if self == Conversion() else values * self.scale + self.offset

    def slope(self, values: Array) -> Array | float:
        """What a small error of each of `values` is multiplied by."""
        return abs(self.scale)


@dataclass(frozen=True)
class Curve(Conversion):
    """`function` lies between the conversion `first` and its own. It gives NaN for no result."""

    first: Conversion = field(kw_only=True)
    function: Callable[[Array], Array] = field(kw_only=True)
    derivative: Callable[[Array], Array] = field(kw_only=True)

    def __call__(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            results = self.function(self.first(values)) * self.scale + self.offset
        return np.where(np.isfinite(results), results, np.nan)

    def slope(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return abs(self.derivative(self.first(values)) * self.scale * self.first.scale)


@lru_cache(maxsize=256)
def conversion(source: str, target: str, power: int = 1, salinity: bool = False) -> Conversion:
    """From `source` to `target` raised to `power`. No change if either label says nothing."""
    texts = spelled(source), spelled(target)
    if not all(texts) or (texts[0] == texts[1] and power == 1):
        return Conversion()
    if len(named := {substance(source), substance(target)} - {""}) > 1:
        raise UnlikeThingsError(f"{' and '.join(sorted(named))} are different substances")
    salinity = salinity or "psu" in texts
    convert = between(meanings(source, salinity), meanings(target, salinity), power)
    of_differences = source.startswith("delta_") or target.startswith("delta_")
    return replace(convert, offset=0.0) if of_differences else convert


def meanings(label: str, salinity: bool = False) -> list[Unit]:
    """The units that a label may stand for, the likeliest first.

    As salinities, psu, 1, 1e-3, ppt and g/kg are all the same: practical salinity has the unit 1,
    and is near g/kg.
    """
    if both := both_scalings(label):
        raise AmbiguousUnitsError(f'{label[:40]} may mean "{both[0]}" or "{both[1]}"')
    found = []
    for text in readings(label):
        with suppress(UnknownUnitsError):
            per_mille = salinity and text.lower() in ("1", "ppt")
            found.append(parsed("1e-3" if per_mille else text.replace("psu", "(1e-3)")))
    if not found:
        raise UnknownUnitsError(spelled(label))
    return [replace(unit, factors=frozenset()) for unit in found] if salinity else found


def between(sources: list[Unit], targets: list[Unit], power: int = 1) -> Conversion:
    """The conversion for the first pair that has one."""
    for source, target in product(sources, targets):
        if target.base and power != 1:
            continue
        try:
            target **= power
        except OverflowError:
            continue
        if source.dimensions == target.dimensions:
            if {basis(source), basis(target)} in ({MASS, MOLE}, {MASS, VOLUME}):
                raise UnlikeThingsError(
                    f"a {basis(source)} fraction is not a {basis(target)} fraction"
                )
            return _conversion(source, target)
    raise UnlikeUnitsError


def basis(unit: Unit) -> str:
    """MASS for g/kg, and so on. It is empty for a plain number, and for what is no fraction."""
    alike = (name for name, base in _BASES.items() if unit.factors == parsed(base).factors)
    return "" if any(unit.powers) else next(alike, "")


def _conversion(source: Unit, target: Unit) -> Conversion:
    if source.base and target.base:
        step = target.scale * math.log(target.base)
        shift = math.log(source.reference / target.reference)
        return _rounded(source.scale * math.log(source.base) / step, shift / step)
    if source.base:
        last = _rounded(source.reference / target.scale, -target.origin)
        first = Conversion(source.scale * math.log(source.base))
        return Curve(last.scale, last.offset, first=first, function=np.exp, derivative=np.exp)
    if target.base:
        first = _conversion(source, Unit(target.reference))
        scale = 1 / (target.scale * math.log(target.base))
        return Curve(scale, first=first, function=np.log, derivative=lambda x: 1 / x)
    scale = source.scale / target.scale
    if not scale or not math.isfinite(scale):
        raise UnlikeUnitsError
    return _rounded(scale, source.origin * scale - target.origin)


def _rounded(scale: float, offset: float) -> Conversion:
    return Conversion(float(f"{scale:.{_DIGITS}g}"), float(f"{offset:.{_DIGITS}g}"))


def is_unit(label: str) -> bool:
    """Whether it is one without any guess at what else it may mean."""
    try:
        return spelled(label) == "psu" or bool(parsed(readings(label)[0]))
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
        convert = conversion(label, unit)
    except (UnknownUnitsError, UnlikeUnitsError):
        return None
    return convert.scale if spelled(label) and convert == Conversion(convert.scale) else None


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
