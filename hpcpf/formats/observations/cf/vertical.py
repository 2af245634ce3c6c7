"""The vertical columns: from the variables that give them, alone or together."""

import re
from functools import partial

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats import units
from hpcpf.formats.netcdf import attribute, decimals
from hpcpf.formats.observations.cf import vertical_labels as labels
from hpcpf.formats.observations.cf.bystanders import is_a_bystander
from hpcpf.formats.observations.cf.candidates import best_of, is_nominal, may_place, ranked
from hpcpf.formats.observations.cf.distances import add_distances
from hpcpf.formats.observations.cf.groups import Entry
from hpcpf.formats.observations.cf.level import ATMOSPHERE, COLUMNS, Level
from hpcpf.formats.observations.cf.observed import Observed, Use, setting
from hpcpf.formats.observations.cf.sea_pressure import is_sea_pressure, prefer_sea_pressure
from hpcpf.formats.observations.cf.words import converts
from hpcpf.geometry.levels import ABOVE_GROUND, ALTITUDE, ELEVATION, PRESSURE
from hpcpf.kernels.arrays import Array
from hpcpf.observations.status import Status

_GRAVITY = 9.80665
_MOST_HECTOPASCALS = 1100.0
#: Nothing that measures where it is flies higher, in metres.
_ORBIT = 150e3
#: The weather changes a station's pressure by less than this factor.
_WEATHER = 1.15
_VERTICAL_NAMES = re.compile(r"(atmosphere|ocean)_\w+_coordinate(_g\d)?|model_level_number")
_OF_A_STATION = re.compile(r"\b(station|site|ground|launch)\b")
#: Attributes that give one level for all, of the observed variable and of the file.
_OWN_ATTRIBUTES = {"sensor_depth": "depth", "depth": "depth", "sensor_height": "height"}


def add_vertical(observed: Observed) -> None:
    found: dict[str, list[Entry]] = {}
    placing = {use.entry for use in observed.uses}
    for entry in (entry for entry in observed.numeric if entry not in placing):
        if may_place(observed, entry) and (label := _label(observed, entry)):
            found.setdefault(label, []).append(entry)
    levels = {label: _read(observed, entries, label) for label, entries in found.items()}
    _find_the_station(observed, levels, found)
    _use_a_lone_elevation(observed, levels)
    add_distances(observed, levels)
    _convert_others(observed, levels)
    prefer_sea_pressure(observed, levels)
    if not levels and not set(observed.request.place) & set(observed.request.vertical):
        levels = _from_attributes(observed)
    for label, level in levels.items():
        column = label if label in observed.request.further else observed.own_column(label)
        if column:
            observed.table.columns[column], observed.table.units[column] = level.values, level.units
    if "pressure" in levels and (source := levels["pressure"].entry):
        at_sea = "sea_water_pressure" if is_sea_pressure(observed, source) else ""
        observed.table.units["pressure kind"] = at_sea or attribute(source, "standard_name")
        _doubt_hectopascals(observed, levels["pressure"], source)
    _doubt_the_rest(observed, levels)


def _label(observed: Observed, entry: Entry) -> str:
    """A vertical label, or one of the state's further dimensions."""
    request, column = observed.request, observed.column_of(entry)
    further = column if column in request.further and column != "time" else ""
    if stated := observed.stated(entry):
        named = column if column in request.vertical and column != "time" else ""
        return named or (stated if stated in COLUMNS else "")
    if further and further not in request.signed_axes:
        return further
    label = labels.vertical_label(entry, observed.is_coordinate(entry))
    if label and is_a_bystander(observed, entry, label):
        return ""
    if label in (ALTITUDE, labels.ABOVE_ELLIPSOID, labels.FROM_SENSOR, "height"):
        size = units.metres_in(labels.plain_units(entry)) or 1.0
        if not observed.is_coordinate(entry) and np.nanmedian(decimals(entry)) * size > _ORBIT:
            return ""
    return label or further or (column if column == "level" else "")


def _read(observed: Observed, entries: list[Entry], label: str) -> Level:
    best, values = best_of(observed, entries, label, partial(_values, observed, label))
    return Level(values, labels.plain_units(best), best, observed.varying(best))


def _values(observed: Observed, label: str, entry: Entry, like: Entry) -> Array:
    values, direction = observed.values(entry), labels.direction_of(entry)
    if label.lower() == "height" and direction == "down":
        values = -values
    if label.lower() == "depth" and direction == "up" and np.nanmedian(values) < 0:
        values = -values
    if label.lower() == "depth" and not direction and _is_negative_downwards(entry):
        values = _without_level_numbers(observed, entry, values)
    own, wanted = labels.plain_units(entry), labels.plain_units(like)
    return units.conversion(own, wanted)(values) if converts(own, wanted) else values


def _is_negative_downwards(entry: Entry) -> bool:
    return (attribute(entry, "negative") or attribute(entry, "negative_value")).startswith("down")


def _without_level_numbers(observed: Observed, entry: Entry, values: Array) -> Array:
    """In ROMS's observations a depth is negative, and a positive number is that of a level."""
    if observed.stated(entry):
        return abs(values)
    numbered = (values > 0) & observed.used
    problem = f"'{entry.name}' is negative downwards, so its positive values may be level numbers"
    cure = (
        f'Set {setting(entry, "level")} if all are, or map it to "depth" if they are depths, or '
        'to "" if all are at the surface'
    )
    if numbered.any():
        observed.table.leave_out(numbered, Status.MISSING)
        if not observed.used.any():
            raise InputError(f"{problem}. {cure}.")
        observed.doubt(entry, f"{problem}, and {numbered.sum():,} were left out. {cure}")
    return -values


def _find_the_station(
    observed: Observed, levels: dict[str, Level], found: dict[str, list[Entry]]
) -> None:
    """An altitude that stays the same along a profile is that of the profile's station."""
    for label in (ABOVE_GROUND, "height"):  # below zero it is the sea's or the soil's
        level = levels.get(label)
        if level and not (level.values > 0).any() and (level.values < 0).any():
            levels["height"] = levels.pop(label)
    altitude = levels.get(ALTITUDE)
    if not altitude or not altitude.entry or ELEVATION in levels:
        return
    others = [level for label, level in levels.items() if _is_a_profile(label, level, altitude)]
    if others and not observed.stated(altitude.entry):
        levels[ELEVATION] = levels.pop(ALTITUDE)
        observed.understood(altitude.entry, f"{ELEVATION}: the altitude of the station")
    elif _OF_A_STATION.search(altitude.entry.caption) and not others:
        levels[ELEVATION] = Level(altitude.values.copy(), altitude.units)
    for entry in ranked(observed, found[ALTITUDE])[1:]:
        if ELEVATION not in levels and entry.size < altitude.entry.size and not is_nominal(entry):
            levels[ELEVATION] = _read(observed, [entry], ELEVATION)


def _use_a_lone_elevation(observed: Observed, levels: dict[str, Level]) -> None:
    """One that is the vertical coordinate says where the observations are, as an altitude does."""
    level = levels.get(ELEVATION)
    if not (level and level.entry) or levels.keys() - {ELEVATION, labels.FLOOR}:
        return
    if labels.is_marked_vertical(level.entry) and not observed.stated(level.entry):
        levels[ALTITUDE] = Level(level.values.copy(), level.units, None, level.varying)
        if (level.values < 0).any() or level.entry.dimensions == (level.entry.name,):
            del levels[ELEVATION]
            observed.understood(level.entry, ALTITUDE)


def _is_a_profile(label: str, level: Level, altitude: Level) -> bool:
    """Whether `level` says where the observations are at a station that has this `altitude`."""
    if label == ALTITUDE or not (altitude.is_constant or level.varying - altitude.varying):
        return False
    if label == "pressure":
        known = level.values[level.values > 0]
        return bool(len(known) and known.max() > _WEATHER * known.min())
    if label in (ABOVE_GROUND, labels.FROM_SENSOR, "depth"):
        return not (altitude.values < 0).all() or label != "depth"
    return label in ("height", labels.GEOPOTENTIAL) and not level.is_constant


def _convert_others(observed: Observed, levels: dict[str, Level]) -> None:
    """Measures that are no column serve where there is no better one."""
    if (level := levels.pop(labels.GEOPOTENTIAL, None)) and ALTITUDE not in levels:
        known = converts(level.units, "m2 s-2")
        values = units.conversion(level.units, "m2 s-2")(level.values) if known else level.values
        levels[ALTITUDE] = Level(values / _GRAVITY, "m", None, level.varying)
    if (level := levels.pop(labels.PRESSURE_ALTITUDE, None)) and "pressure" not in levels:
        levels["pressure"] = Level(standard_pressure(level.metres), "Pa", None, level.varying)
    level = levels.pop(labels.ABOVE_ELLIPSOID, None)
    if level and level.entry and not levels.keys() & {ALTITUDE, ABOVE_GROUND, "height"}:
        levels[ALTITUDE] = Level(level.values, level.units, None, level.varying)
        if observed.request.layout.has_levels and "pressure" not in levels:
            observed.doubt(
                level.entry,
                f"'{level.entry.name}' counts from the ellipsoid, and is taken to count from sea "
                f"level, which is up to 100 m away. To accept that, set "
                f"{setting(level.entry, ALTITUDE)}",
            )


def standard_pressure(metres: Array) -> Array:
    """That of the ICAO's standard atmosphere, which an aircraft's altimeter assumes."""
    troposphere = ATMOSPHERE * (1 - 0.0065 * np.minimum(metres, 11e3) / 288.15) ** 5.25588
    return np.asarray(troposphere * np.exp(-np.maximum(metres - 11e3, 0) / 6341.62))


def _from_attributes(observed: Observed) -> dict[str, Level]:
    given = {
        f"{observed.field.name}:{name}": (attribute(observed.field, name), label)
        for name, label in _OWN_ATTRIBUTES.items()
        if observed.stated(name) != ""
    }
    name, value = observed.of_the_file("instrument_nominal_depth", "sensor_depth")
    for source, (text, label) in (given | {f":{name}": (str(value), "depth")}).items():
        if found := re.fullmatch(r"(\d+\.?\d*) ?([a-zA-Z]*)", text.strip()):
            if not (size := units.metres_in(found[2] or "m")):
                continue
            label = ABOVE_GROUND if label == "height" else label
            observed.understood(source, f"{label} of all")
            return {label: Level(np.full(observed.field.size, float(found[1]) * size), "m")}
    return {}


def _doubt_hectopascals(observed: Observed, level: Level, entry: Entry) -> None:
    fields = observed.request.layout.analysed
    matters = any(each.levels and PRESSURE in each.levels.values for each in fields)
    if matters and not level.units and np.nanmax(level.values, initial=0) <= _MOST_HECTOPASCALS:
        observed.doubt(
            entry,
            f"'{entry.name}' has no units, so it is taken to be in pascals, though its values suit "
            "hectopascals. Give it the attribute units",
        )


def _doubt_the_rest(observed: Observed, levels: dict[str, Level]) -> None:
    """Of vertical coordinates that are not understood, unless one that is can stand for them."""
    known = {n: level for n, level in levels.items() if n not in (ELEVATION, *labels.RELATIVE)}
    unsettled = [levels[label].entry for label in labels.RELATIVE if label in levels]
    used = {use.entry for use in observed.uses}
    for entry in observed.numeric:
        named = _VERTICAL_NAMES.fullmatch(attribute(entry, "standard_name"))
        if (named or labels.is_marked_vertical(entry)) and entry not in used:
            is_other = not labels.vertical_label(entry, True) and not observed.stated(entry)
            unsettled += [entry] if is_other and observed.is_coordinate(entry) else []
    for entry in filter(None, unsettled):
        along = observed.varying(entry)
        if _has_only_a_bare_pressure(observed, known):
            raise InputError(
                f"'{entry.name}' is the vertical coordinate of '{observed.field.name}', but does "
                f"not say what it measures. Say so, as in {setting(entry, 'depth')}."
            )
        if not any(along <= level.varying for level in known.values()):
            observed.uses.append(Use(entry, "vertical"))
            observed.doubt(
                entry,
                f"'{entry.name}' is a vertical coordinate of '{observed.field.name}', but not one "
                f"that is understood, so it is ignored. Say what it is, as in "
                f'{setting(entry, "depth")}, or map it to "" if it has no bearing',
            )


def _has_only_a_bare_pressure(observed: Observed, levels: dict[str, Level]) -> bool:
    """Whether all that places it among the state's levels is a pressure that cannot."""
    state, request = observed.state, observed.request
    if list(levels) != ["pressure"] or levels["pressure"].units or request.options.predicted:
        return False
    if "pressure" in request.further or not (state and state.axes and state.levels):
        return False
    is_at_sea = "sea_water" in observed.table.units.get("pressure kind", "")
    return PRESSURE not in state.levels.values and not is_at_sea
