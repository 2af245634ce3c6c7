"""What names say of a quantity that points somewhere: a direction, or a component of a vector."""

import math
import re
from dataclasses import dataclass

import numpy as np

from hpcpf.kernels.arrays import Array

_DIRECTION = re.compile(r"(from|to)_direction|^direction_of|azimuth_angle|_(course|orientation)$")
_DIRECTION_WORDS = re.compile(
    r"(?<![xyz] )(?<![xyz]-)direction|azimuth|heading|bearing|(tid\w+|wave) phase|phase (lag|angle)"
)
_DIRECTION_NAMES = re.compile(r"(\w*_)?(wind_?|wave_?|[wmp]|mw|vm|vp)?di?r(_?\d+m?)?|m?wd|dp|th1m")
#: Angles that do not go round.
WIDTHS = re.compile(r"spread|width|deviation|variance|error|difference|shear|tendency|uncertain")
_ALONG_GRID = re.compile(r"(?:^|_)([xy])_|grid_(east|north)ward")
_ON_THE_EARTH = re.compile(r"(east|north)ward")


def period_of(name: str, standard_name: str, units: str, long_name: str = "") -> float:
    """A full turn in `units` if the quantity is a direction, and else zero."""
    name, units, words = name.lower(), units.lower(), long_name.lower()
    turn = 2 * math.pi if units.startswith("rad") else 360.0
    is_angle = bool(re.fullmatch(r"rad(ians?)?|(°|deg(rees?)?)[ _]?(t|true|n|north)?", units))
    if WIDTHS.search(f"{name} {standard_name} {words}"):
        return 0.0
    if _DIRECTION.search(standard_name) or _DIRECTION.search(name):
        return turn
    named = _DIRECTION_NAMES.fullmatch(name) or _DIRECTION_WORDS.search(f"{name} {words}")
    return turn if is_angle and (named or units.endswith(("t", "true"))) else 0.0


def beside(values: Array, centres: Array, period: float) -> Array:
    """Directions, moved by whole turns to lie within half a turn of their `centres`."""
    return np.asarray(values - period * np.rint((values - centres) / period))


@dataclass(frozen=True)
class Component:
    """It has no `axis` if the quantity is no horizontal component."""

    #: 0 for x or east, and 1 for y or north
    axis: int | None = None
    along_grid: bool = False


def component_of(standard_name: str) -> Component:
    if not re.search("wind|velocity|stress|transport|current|drift", standard_name):
        return Component()
    if "derivative" in standard_name or "shear" in standard_name:
        return Component()
    if found := _ALONG_GRID.search(standard_name):
        return Component(int((found[1] or found[2]) in ("y", "north")), True)
    if found := _ON_THE_EARTH.search(standard_name):
        return Component(int(found[1] == "north"))
    return Component()
