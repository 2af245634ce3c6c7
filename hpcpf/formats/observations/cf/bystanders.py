"""Heights, depths and pressures in a file that are not those of the observed variable."""

import re

from hpcpf.formats.netcdf import attribute
from hpcpf.formats.observations.cf import vertical_labels as labels
from hpcpf.formats.observations.cf.groups import Entry, is_above
from hpcpf.formats.observations.cf.observed import Observed
from hpcpf.formats.observations.cf.ownership import is_of_another_group
from hpcpf.formats.observations.cf.words import words_of
from hpcpf.geometry.levels import ABOVE_GROUND, ELEVATION

#: The words for an instrument, and then the further ones for what it measures.
_INSTRUMENTS = {
    r"winds?|wnd|wspd|anemo\w*": r"[uv](10|wnd)?|ws|wdir|speed|direction|gust",
    r"thermometer|temp|temperature": r"t|ta|tas|t2m?|air|atmp|sst|humidity|rh|dew\w*",
    r"barometer": r"pres\w*|ps?|m?slp|msl|baro",
}


def is_a_bystander(observed: Observed, entry: Entry, label: str) -> bool:
    """`label` is what `entry` measures. A coordinate of the observed variable never is one."""
    if observed.is_coordinate(entry):
        return False
    if _is_in_another_group(observed, entry):
        return True
    if label in (ELEVATION, labels.FLOOR):
        return False
    needs_one = observed.request.layout.has_levels
    if needs_one and observed.request.column(entry.name):
        return False
    if label in labels.HEIGHTS and _is_of_another_instrument(observed, entry, label):
        return True
    if needs_one and observed.column_of(entry):
        return False
    return _is_listed_by_others(observed, entry) or _is_a_map(observed, entry)


def _is_in_another_group(observed: Observed, entry: Entry) -> bool:
    """One below the observed variable's that has no coordinates holds a product's inputs."""
    folder, own = entry.folder, observed.field.folder
    if is_above(folder, observed.field) or any(u.entry.folder == folder for u in observed.uses):
        return False
    is_named = bool(labels.OF_SOMETHING_ELSE.search(words_of(folder)))
    return folder.startswith(own) or is_named or is_of_another_group(observed, entry)


def _is_of_another_instrument(observed: Observed, entry: Entry, label: str) -> bool:
    field, state = observed.field, observed.state
    standard = attribute(field, "standard_name") or (state.standard_name if state else "")
    if label == ABOVE_GROUND and standard.startswith("sea_surface"):
        return True
    own = words_of(f"{field.caption} {standard} {state.name if state else ''}")
    named = {name for name in _INSTRUMENTS if re.search(rf"\b({name})\b", entry.caption)}
    used = {name for name, more in _INSTRUMENTS.items() if re.search(rf"\b({name}|{more})\b", own)}
    return bool(named and (used or standard)) and not named & used


def _is_listed_by_others(observed: Observed, entry: Entry) -> bool:
    """Whether it is the one level of some other variable."""
    return entry.size == 1 and any(
        entry.name in attribute(other, "coordinates").split() for other in observed.others
    )


def _is_a_map(observed: Observed, entry: Entry) -> bool:
    """Whether it is just another field of a gridded product, with one value for each cell."""
    places = [use.entry for use in observed.uses if use.column in ("lat", "lon", "x", "y")]
    axes = {place.dimensions[0] for place in places if place.ndim == 1} & set(entry.dimensions)
    times = {d for use in observed.uses if use.column == "time" for d in use.entry.dimensions}
    is_flat = len(axes) == 2 and observed.varying(entry) <= axes | times
    return is_flat and not labels.is_marked_vertical(entry)
