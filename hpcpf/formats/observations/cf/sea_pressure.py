"""The depth that a pressure under water gives."""

import re

import numpy as np

from hpcpf.formats import units
from hpcpf.formats.netcdf import attribute
from hpcpf.formats.observations.cf import vertical_labels as labels
from hpcpf.formats.observations.cf.candidates import is_nominal
from hpcpf.formats.observations.cf.groups import Entry
from hpcpf.formats.observations.cf.level import ATMOSPHERE, Level
from hpcpf.formats.observations.cf.observed import Observed, Use

#: A sensor on a mooring comes this near to its planned depth: so many metres, or this part of it.
_NEAR, _NEAR_PART = 10.0, 0.2


def is_sea_pressure(observed: Observed, entry: Entry) -> bool:
    standard = attribute(entry, "standard_name")
    if "air" in standard or re.search(r"\b(air|atmos\w*|barometric)\b", entry.caption):
        return "sea_water" in standard
    in_the_sea = re.search("sea_water", f"{standard} {attribute(observed.field, 'standard_name')}")
    named = re.search(r"\b(sea ?water|sea|water|hydrostatic) pres", entry.caption)
    is_profile = labels.is_marked_vertical(entry) or observed.is_coordinate(entry)
    in_decibars = units.spelled(labels.plain_units(entry)) == "dbar"
    return bool(in_decibars or named or "sea_water" in standard or (in_the_sea and is_profile))


def is_under_water(observed: Observed, levels: dict[str, Level]) -> bool:
    entry = levels["pressure"].entry
    return bool(entry and is_sea_pressure(observed, entry) and "lat" in observed.table.columns)


def prefer_sea_pressure(observed: Observed, levels: dict[str, Level], always: bool = False) -> None:
    """A measured pressure beats a mooring's nominal depth, which fills its gaps."""
    if "pressure" not in levels or not is_under_water(observed, levels):
        return
    pressure, depth = levels["pressure"], levels.get("depth")
    assert pressure.entry is not None
    is_absolute = "absolute" in pressure.entry.caption
    planned = depth and depth.entry and _is_planned(observed, depth.entry, pressure.entry)
    if not (planned or (not depth and (always or is_absolute))):
        return
    import gsw

    pascals = pressure.values * (units.pascals_in(pressure.units) or 1e4)
    decibars = (pascals - ATMOSPHERE * is_absolute) / 1e4
    measured = -gsw.z_from_p(decibars, observed.table.columns["lat"])
    if depth and depth.entry:
        misses = abs(measured - depth.metres) - np.maximum(_NEAR, _NEAR_PART * depth.metres)
        if not is_nominal(depth.entry) and not (misses < 0).any():  # that of another instrument
            return
        measured = np.where(np.isnan(measured), depth.metres, measured)
        meaning = f"depth, where {pressure.entry.name} is missing"
        observed.understood(depth.entry, meaning)
        known = ~np.isnan(pressure.values)
        observed.uses = [use for use in observed.uses if use.entry is not pressure.entry]
        observed.uses.append(Use(pressure.entry, "depth", known))
    levels["depth"] = Level(measured, "m", None, pressure.varying)


def _is_planned(observed: Observed, depth: Entry, pressure: Entry) -> bool:
    """Whether `depth` says that it is, or stays the same at a fixed place as `pressure` varies."""
    own, measured = observed.varying(depth), observed.varying(pressure)
    if observed.stated(depth) or is_nominal(pressure) or not own <= measured:
        return False
    moves = any(use.column == "lat" and observed.varying(use.entry) for use in observed.uses)
    return is_nominal(depth) or (own < measured and not moves)
