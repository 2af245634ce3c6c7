"""Dates that a file has as text, or split over several variables. All give seconds since 1970."""

import re
from collections.abc import Callable

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.clock import DAY, UNIX, Date, seconds_in
from hpcpf.formats.netcdf import attribute, unpacked
from hpcpf.formats.observations.cf.groups import Entry
from hpcpf.formats.observations.cf.observed import Observed, Use, setting
from hpcpf.formats.observations.cf.words import matching, notes_on
from hpcpf.formats.zones import Zone
from hpcpf.kernels.arrays import Array

_PARTS = {
    r"years?|yr|yyyy": "year",
    r"months?|mon": "month",
    r"day ?of ?year|doy|yday|jday|julian ?day|year ?day": "day_of_year",
    r"days?( of month)?|dd": "day",
    r"date|yyyymmdd(hh)?|datetime|date time": "date",
    r"hours?|hr|hh": "hour",
    r"minutes?|min": "minute",
    r"seconds?|sec|datesec|(sec|seconds?) of day": "second",
    r"msec|milli ?seconds?": "millisecond",
    r"time( of day)?|hhmm(ss)?": "time",
}
_SECONDS = {"hour": 3600.0, "minute": 60.0, "second": 1.0, "millisecond": 1e-3}
_FILLERS = ("obs", "observation", "scan", "utc", "woce", "sample")
_TEXT_NAMES = re.compile(r"(\w+ )?(times?|date|date ?time|timestamp)( (utc|iso|str|string))?")
_OTHER_TIMES = {
    "creation",
    "update",
    "updated",
    "launch",
    "processing",
    "reference",
    "start",
    "end",
}
_ISO = re.compile(r"\d{4}-\d\d-\d\dT[\d:.]+Z?")
#: The least number with all the digits of a date, from the year 1000 on.
_LEAST_DATE = 1e7

ZoneOf = Callable[[Entry], str]


def seconds_from_texts(observed: Observed, zone_of: ZoneOf) -> Array | None:
    """From whole dates, or from days in one variable and times of day in another."""
    days: list[tuple[Entry, np.ndarray]] = []
    hours: list[tuple[Entry, np.ndarray]] = []
    for entry in (entry for entry in observed.others if entry.is_text):
        named = _TEXT_NAMES.fullmatch(" ".join(entry.words)) and not _OTHER_TIMES & set(entry.words)
        if observed.stated(entry) or not named:
            named = observed.column_of(entry) == "time"
        dimensions = entry.dimensions[:-1] if entry.dtype == "S1" else entry.dimensions
        if named and observed.spread.reaches(dimensions):
            texts = np.char.strip(entry.texts()[1])
            if first := next(filter(None, texts.ravel().tolist()), ""):
                found = hours if re.match(r"\d\d?:\d\d", first) else days
                found.append(
                    (entry, observed.spread(dimensions, np.arange(texts.size).reshape(texts.shape)))
                )
    if not days:
        return None
    entry, rows = max(days, key=lambda day: (bool(observed.stated(day[0])), day[1].max()))
    texts = entry.texts()[1].ravel()
    if hours:
        both = zip(texts[rows], hours[0][0].texts()[1].ravel()[hours[0][1]], strict=True)
        texts, rows = np.array([f"{d.strip()} {h.strip()}" for d, h in both]), np.arange(len(rows))
    for used, _ in ((entry, rows), *hours[:1]):
        observed.uses.append(Use(used, "time"))
        observed.understood(used, "time, as text")
    return np.asarray(seconds_of(texts, entry.name, zone_of(entry))[rows])


def seconds_of(texts: np.ndarray, name: str, zone: str = "") -> Array:
    """Blanks are NaN."""
    distinct, which = np.unique(np.char.strip(texts.astype(str)), return_inverse=True)
    try:
        if not zone and all(map(_ISO.fullmatch, distinct.tolist())):
            dates = np.char.rstrip(distinct, "Z").astype("datetime64[us]")
            return np.asarray(dates.astype(np.int64) / 1e6)[which]
    except ValueError:
        pass  # such as a leap second
    seconds = np.full(len(distinct), np.nan)
    for k, text in enumerate(distinct.tolist()):
        try:
            seconds[k] = UNIX.at(Date.of(text, zone)) if text.strip("*-") else np.nan
        except ValueError as error:
            raise InputError(
                f"its {name} holds '{text[:40]}', which is not a date, or could be one of several. "
                f"Correct it, or set {setting(name, '')}."
            ) from error
    return seconds[which]


def seconds_from_parts(observed: Observed, zone_of: ZoneOf) -> Array | None:
    entries: dict[str, Entry] = {}
    for entry in observed.numeric:
        name = observed.stated(entry) or " ".join(w for w in entry.words if w not in _FILLERS)
        if part := matching(_PARTS, name.replace("_", " ")):
            entries.setdefault(part, entry)
    parts = {p: observed.spread(e.dimensions, unpacked(e)) for p, e in entries.items()}
    if "date" not in parts and _has_dates(parts.get("time")):
        parts["date"], entries["date"] = parts.pop("time"), entries.pop("time")
    if _has_dates(parts.get("date")):
        parts |= _digits_of_dates(parts["date"])
    if "year" not in parts or not parts.keys() & {"day", "day_of_year"}:
        return None
    seconds = _midnights(parts)
    if "time" in parts and "hour" not in parts:
        seconds += _time_of_day(entries["time"], parts["time"])
    else:
        entries.pop("time", None)
        seconds += sum(parts[part] * size for part, size in _SECONDS.items() if part in parts)
    if zone := zone_of(entries.get("hour") or entries.get("time") or next(iter(entries.values()))):
        seconds -= Zone.of(zone).offsets(np.nan_to_num(seconds))
    for part, entry in entries.items():
        observed.uses.append(Use(entry, "time"))
        observed.understood(entry, f"the time's {part.replace('_', ' ')}")
    return seconds


def _has_dates(numbers: Array | None) -> bool:
    """Whether they are the digits of dates, perhaps with an hour, a minute and a second."""
    if numbers is None or not (known := numbers[numbers > 0]).size or known.min() < _LEAST_DATE:
        return False
    parts = _digits_of_dates(known)
    limits = {"year": (1600, 2300), "month": (1, 12), "day": (1, 31)}
    return all(((parts[n] >= a) & (parts[n] <= b)).all() for n, (a, b) in limits.items())


def _digits_of_dates(numbers: Array) -> dict[str, Array]:
    further = max(int(np.log10(np.nanmax(numbers) / _LEAST_DATE)) // 2, 0)
    parts = {}
    for name in reversed(("month", "day", "hour", "minute", "second")[: 2 + further]):
        numbers, parts[name] = np.divmod(numbers, 100)
    return parts | {"year": numbers}


def _midnights(parts: dict[str, Array]) -> Array:
    """A day with no month counts from the start of the year."""
    has_months = "month" in parts and "day" in parts
    days = parts["day"] if has_months else parts.get("day_of_year", parts.get("day"))
    assert days is not None
    months = 12 * (parts["year"] - 1970) + (parts["month"] - 1 if has_months else 0)
    known = (parts["year"] >= 1000) & (parts["year"] < 1e4) & (days >= 1) & ~np.isnan(months)
    if not known.any() and not np.isnan(parts["year"]).all():
        raise InputError("its years have no century, or its days count from 0. Correct them.")
    firsts = np.where(known, months, 0).astype(np.int64).astype("datetime64[M]")
    starts, ends = (own.astype("datetime64[D]").astype(np.int64) for own in (firsts, firsts + 1))
    if has_months:  # codes for none, such as 99, must not roll over into later months
        known &= (parts["month"] >= 1) & (parts["month"] <= 12) & (starts + days - 1 < ends)
    return np.where(known, (starts + days - 1) * DAY, np.nan)


def _time_of_day(entry: Entry, numbers: Array) -> Array:
    label = attribute(entry, "units")
    said = re.sub(r"[\W_]", "", f"{entry.name} {label} {notes_on(entry)}".lower())
    if "hhmmss" in said:
        return numbers // 1e4 * 3600 + numbers // 100 % 100 * 60 + numbers % 100
    if "hhmm" in said:
        return numbers // 100 * 3600 + numbers % 100 * 60
    if not (unit := seconds_in(label.partition(" ")[0])):
        raise InputError(
            f"'{entry.name}' seems to give the time of day, but not in which units. Give it units "
            f'such as "hhmmss", or say which they are, as in {setting(entry, "hour")}.'
        )
    return numbers * unit
