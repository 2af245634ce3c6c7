"""When the observations were made."""

import re
from functools import partial

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.clock import UNIX, Clock, Date, has_origin, origin_in, seconds_in
from hpcpf.formats.netcdf import attribute, unpacked
from hpcpf.formats.observations.cf.candidates import best_of, may_place
from hpcpf.formats.observations.cf.dates import seconds_from_parts, seconds_from_texts
from hpcpf.formats.observations.cf.groups import Entry
from hpcpf.formats.observations.cf.observed import Observed, setting
from hpcpf.formats.observations.cf.words import sentences_on
from hpcpf.formats.zones import UnclearZoneError, Zone, zone_in
from hpcpf.kernels.arrays import Array

#: A variable with the units of dates gives the time if its name has only these words.
_WORDS = re.compile(
    r"time|times|date|juld|obs|observation|observed|measurement|sample|acquisition|scan|line"
    r"|pixel|precise|actual|nominal|base|ref|reference|delta|offset|utc|unix|epoch|valid|profile"
)
#: These are added to a time, whatever its own dimensions.
_DELAYS = ("sst_dtime", "dtime", "delta_time", "time_difference")
_ZONE_ATTRIBUTES = ("time_zone", "timezone", "time-zone", "tz", "utc_offset")
_COVERAGES = (
    ("time_coverage_start", "time_coverage_end"),
    ("start_time", "stop_time"),
    ("start_time", "end_time"),
)
#: A file that covers more, in seconds, has no one time for a run or a window.
_LONGEST_COVERAGE = 2 * 86400.0


def add_times(observed: Observed) -> None:
    with observed.request.needing_times():
        if entries := _candidates(observed):
            _from_numbers(observed, entries)
        # Without a clock, a run takes plain numbers for the model's time.
        if not observed.table.clock and (observed.request.clock or not entries):
            _from_other_forms(observed)
        if observed.table.clock:
            _add_delays(observed)


def _candidates(observed: Observed) -> list[Entry]:
    numeric = [entry for entry in observed.numeric if may_place(observed, entry)]
    named = [entry for entry in numeric if observed.column_of(entry) == "time"]
    dated = [
        entry
        for entry in numeric
        if has_origin(attribute(entry, "units"))
        and not observed.stated(entry)
        and attribute(entry, "standard_name") in ("", "time")
    ]
    alike = [e for e in dated if all(map(_WORDS.fullmatch, e.words)) or observed.is_coordinate(e)]
    found = list(dict.fromkeys([*named, *alike])) or (dated if len(dated) == 1 else [])
    stated = [entry for entry in found if observed.stated(entry)]
    clocked = [entry for entry in found if has_origin(attribute(entry, "units"))]
    is_model_time = named and not observed.request.clock and named[0] not in clocked
    return stated or (named if is_model_time else clocked or found)


def _from_numbers(observed: Observed, entries: list[Entry]) -> None:
    table = observed.table
    best, table.columns["time"] = best_of(observed, entries, "time", partial(_values, observed))
    table.units["time"] = attribute(best, "units")
    if has_origin(table.units["time"]):
        table.clock = _clock(observed, best)


def _values(observed: Observed, entry: Entry, like: Entry) -> Array:
    values = observed.values(entry)
    if attribute(entry, "units") == attribute(like, "units"):
        return values
    if not has_origin(attribute(like, "units")):
        return np.full(len(values), np.nan)
    return _clock(observed, like).convert(values, _clock(observed, entry))


def _clock(observed: Observed, entry: Entry) -> Clock:
    if attribute(entry, "month_lengths"):
        raise InputError(
            f"'{entry.name}' defines a calendar of its own by month_lengths. Convert its times to "
            "one of CF's named calendars."
        )
    label, calendar = attribute(entry, "units"), attribute(entry, "calendar")
    zone = "" if _names_a_zone(label) else zone_of(observed, entry)
    return Clock.of(label, calendar, f"the units of '{entry.name}'", zone)


def _names_a_zone(label: str) -> bool:
    try:
        return bool(Date.written(origin_in(label))[1])
    except ValueError:
        return True


def zone_of(observed: Observed, entry: Entry) -> str:
    """The user's, or else that which the variable or the file states. Nothing stands for UTC."""
    if zone := observed.request.zone:
        return zone
    own = [attribute(entry, name) for name in _ZONE_ATTRIBUTES if observed.stated(name) != ""]
    name, general = observed.of_the_file(*_ZONE_ATTRIBUTES)
    described = zone_in(f"{attribute(entry, 'long_name')} {' '.join(entry.words)}")
    described = described or _zone_in_notes(entry)
    clues = [text for text in (*own, described, str(general) if name else "") if text]
    for text in clues:
        for zone in (text, zone_in(text)):
            try:
                observed.understood("time zone", Zone.of(zone).name)
            except UnclearZoneError:
                continue
            return zone
    if clues:
        observed.doubt(
            "time zone",
            f"the times in '{entry.name}' are in the zone '{clues[0][:40]}', which is unknown or "
            "could be one of several, so they are taken for UTC. Set observations.time_zone",
        )
    elif observed.request.needs_times and "1970-01-01" not in attribute(entry, "units"):
        _doubt_offsets(observed, entry)
    return ""


def _zone_in_notes(entry: Entry) -> str:
    """In a sentence, only capitals tell a zone from a word such as "west"."""
    notes = re.sub(r"(?i)\bfrom \S+( time)? (in)?to\b", "", " ".join(sentences_on(entry)))
    zone = zone_in(notes)
    is_meant = re.search(r"(?i)\b(utc|gmt|in local( \w+)? time)\b", notes)
    is_named = zone.isupper() and re.search(rf"(^\s*|\b(in|is|are) |\(|: ){re.escape(zone)}", notes)
    return zone if is_meant or is_named or "/" in zone else ""


def _doubt_offsets(observed: Observed, time: Entry) -> None:
    """A station's zone may be given beside local times, and beside those in UTC too."""
    for entry in observed.others:
        if entry.name.lower() not in (*_ZONE_ATTRIBUTES, "gmt_offset"):
            continue
        given = entry.texts()[1] if entry.is_text else np.nan_to_num(unpacked(entry))
        if set(np.unique(given).tolist()) - {0, "", "UTC", "GMT"}:
            observed.doubt(
                entry,
                f"'{entry.name}' gives a time zone, but '{time.name}' does not say that it is in "
                "that zone, so it is taken for UTC. Set observations.time_zone to its zone, or to "
                '"UTC"',
            )


def _from_other_forms(observed: Observed) -> None:
    zone = partial(zone_of, observed)
    seconds = seconds_from_texts(observed, zone)
    if seconds is None:
        seconds = seconds_from_parts(observed, zone)
    if seconds is None and "time" not in observed.table.columns:
        seconds = _from_coverage(observed)
    if seconds is not None:
        observed.table.columns["time"], observed.table.clock = seconds, UNIX
        observed.table.units.pop("time", None)


def _from_coverage(observed: Observed) -> Array | None:
    """The middle of the period that the file's attributes give."""
    for names in _COVERAGES:
        (name, start), (_, end) = map(observed.of_the_file, names)
        try:
            first, last = (UNIX.at(Date.of(str(text))) for text in (start, end or start))
        except ValueError:
            continue
        request = observed.request
        if last - first > _LONGEST_COVERAGE:
            if not (request.cycling or request.options.window):
                return None
            observed.doubt(
                f":{name}",
                f"'{observed.field.name}' has no times, so all its values are put in the middle of "
                f"the file's period, {start} to {end}. Name the variable that has the times, as in "
                f"{setting('NAME', 'time')}",
            )
        observed.understood(f":{name}", "the middle of the file's period is the time of all")
        return np.full(observed.field.size, (first + last) / 2)
    return None


def _add_delays(observed: Observed) -> None:
    """Add what counts from a reference time, as GHRSST's sst_dtime and ARM's time_offset do."""
    table, clock = observed.table, observed.table.clock
    base = next((use.entry for use in reversed(observed.uses) if use.column == "time"), None)
    for entry in observed.numeric:
        label, name = attribute(entry, "units"), entry.name.lower()
        if not (base and clock) or entry is base or has_origin(label):
            continue
        is_finer = bool(observed.varying(entry) - observed.varying(base)) or "base" in base.words
        is_offset = name == "time_offset" or (name == "time" and bool(seconds_in(label)))
        is_hour = name == "hour" and base.name.lower() in ("date", "day")
        if not (name in _DELAYS or (is_offset and is_finer) or is_hour):
            continue
        delays = observed.spread(entry.dimensions, unpacked(entry))
        unit = seconds_in(label.partition(" ")[0]) or {"sst_dtime": 1.0, "hour": 3600.0}.get(name)
        if is_hour and (table.columns["time"] * clock.seconds % 86400 > 0).any():
            continue
        if unit:
            table.columns["time"] += np.nan_to_num(delays) * unit / clock.seconds
            observed.understood(entry, f"added to {base.name}")
            return
        if np.nan_to_num(delays).any():
            observed.doubt(
                entry,
                f"'{entry.name}' seems to count from '{base.name}', but has no unit of time, so it "
                f"is ignored. Give it units, or set {setting(entry, '')}",
            )
