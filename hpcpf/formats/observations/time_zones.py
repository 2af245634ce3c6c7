"""The zone of a table's times, wherever it is written."""

import re
from collections.abc import Collection

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.clock import has_origin, origin_in, seconds_in
from hpcpf.formats.dates import Date
from hpcpf.formats.observations.headings import simplified
from hpcpf.formats.observations.sheet import Sheet, is_blank
from hpcpf.formats.zones import UnclearZoneError, Zone, zone_in
from hpcpf.kernels.arrays import Array, Indices, Mask

_NOTE = re.compile(
    r"(?:time[ _]?zone|\btz|(?:utc|gmt)[ _]offset)\b(?P<after_key>.*)"
    r"|\b(?:times?|dates?|time ?stamps?)"
    r"(?: (?:are|is|all|given|reported|recorded|in|as|reference:?|standard:|basis:))+ (.*)",
    re.IGNORECASE,
)
_SECONDS_AHEAD = re.compile(r"\W*utc_offset_seconds\s*[:=,]\s*([-+]?\d{1,5})\W*", re.IGNORECASE)
#: The words of a heading or a note that speaks of zones, with underscores between them.
_OF_ZONES = re.compile(
    r"time_?zone|(^|_)(tz|dst)(_|$)|daylight_sav|(standard|daylight|summer)_time|is_(local|utc)"
    r"|(utc|gmt)_(offset|diff|shift)|(from|to|minus|behind|ahead_of|offset|diff)_(utc|gmt)"
)
#: What a time's brackets may hold beside a zone and a unit: its form, or what it marks.
_FORM = re.compile(
    r"[ymdhnstfz]+|(hh)?mi(ss)?|mon|mmm+|iso|rfc|am|pm|[ap]|jj|tt|aaaa|jjjj|date|time|datetime|ns"
    r"|timestamp|string|text|format|decimal|dec|fraction(al)?|frac|of|the|in|years?|months?|doy"
    r"|m?jd|julian|unix|epoch|posix|start|end|middle|interval|period|ending|beginning|clock"
    r"|yr|mo|hrmn|none|na|unitless|dimensionless|number"
)
_CURE = 'Set observations.time_zone to an offset from UTC, as in "-06:00", or to a name such as '
_CURE += '"America/Chicago"'


class Zones:
    """A cell's own zone comes first, then a heading's, a column's, the key's and a note's.

    The key beats an abbreviation in a heading, since people write CET for their summer's time too.
    """

    def __init__(self, sheet: Sheet, parts: dict[str, int]) -> None:
        self.sheet, self.key, self.column = sheet, sheet.request.zone, parts.get("time_zone")
        columns = [k for part, k in parts.items() if part != "time_zone"]
        self.heading = next(filter(None, (zone_of_heading(sheet, k) for k in columns[::-1])), "")
        if self.heading.isalpha() and self.key and not _is_utc(self.heading):
            self.heading = ""
        self.note = "" if self.key else next(filter(None, map(_noted, sheet.notes)), "")
        is_named = self.heading or self.key or not sheet.request.needs_times
        #: what else may speak of the zone
        self._hint = "" if is_named else _hint(sheet, parts.values())
        self._numbers = {"": 0}
        #: each row's index among those, if any cell has a zone
        self._own: Indices | None = None

    @property
    def are_utc(self) -> bool:
        named = self.heading or self.key or self.note or self._hint or "utc"
        return self.column is None and _is_utc(named)

    def number(self, zone: str) -> int:
        """What stands for a cell's zone in `add`."""
        return self._numbers.setdefault(zone, len(self._numbers))

    def add(self, numbers: Array) -> None:
        own = np.nan_to_num(numbers).astype(np.int64)
        if own.any():
            self._own = own if self._own is None else np.where(own > 0, own, self._own)

    def of_origin(self, units: str) -> str:
        """The zone in which CF's units count from a date that has none."""
        try:
            date, own = Date.written(origin_in(units))
        except ValueError:
            return ""
        if own or date == Date(1970, 1, 1):
            return ""
        zone = self._usual()
        return zone.name if zone else ""

    def offsets(self, local: Array) -> Array:
        """The seconds by which these times, in seconds since 1970, are ahead of UTC."""
        sheet, offsets = self.sheet, np.zeros(len(local))
        left = ~np.isnan(local)
        sources = [] if self._own is None else [(list(self._numbers), self._own)]
        if self.column is not None and not _is_clear(self.heading):
            texts = sheet.texts[self.column]
            sources.append((texts.distinct, texts.which))
        for names, which in sources:
            for number in np.unique(which[left]):
                rows, name = left & (which == number), names[number].strip()
                if not is_blank(name) and (zone := self._in_cell(name, rows)):
                    offsets[rows], left = zone.offsets(local[rows]), left & ~rows
        if left.any() and (zone := self._usual()):
            offsets[left] = zone.offsets(local[left])
        elif left.any():
            sheet.account.understood("", "time zone", "UTC, since none is named")
        if (unclear := np.isnan(offsets)).any():
            if not sheet.request.needs_times:
                return np.nan_to_num(offsets)
            sheet.account.doubt(
                "",
                "time zone",
                f"{sheet.source.origin}, {sheet.where(int(unclear.argmax()))}: daylight saving "
                f"repeats or skips this time, so {unclear.sum():,} such count as missing. Write "
                "them with their offset, or if the clock kept one offset all year, give that in "
                "observations.time_zone",
            )
        return offsets

    def _in_cell(self, name: str, rows: Mask) -> Zone | None:
        try:
            if re.fullmatch(r"[-+]?\d{3}", name):  # minutes, or hours and minutes
                raise UnclearZoneError(name)
            return Zone.of(name)
        except UnclearZoneError:
            if not self.key:
                self._refuse(f"{self.sheet.where(int(rows.argmax()))}: the time's", name)
            return None

    def _usual(self) -> Zone | None:
        """That of the rows that have none of their own."""
        sheet = self.sheet
        places = {"the heading": self.heading, "observations.time_zone": self.key}
        for place, name in (places | {"a note in the file": self.note}).items():
            if _is_clear(name):
                sheet.account.understood("", "time zone", f"{Zone.of(name).name}, from {place}")
                return Zone.of(name)
        if self.heading:
            self._refuse("the heading's time", self.heading)
        elif (self.note or self._hint) and sheet.request.needs_times:
            problem = f"{self._hint} may speak of a time zone"
            if self.note:
                problem = f"a note gives the time zone as '{self.note}', which is unclear"
            warning = f"{sheet.source.origin}: {problem}, and the times were taken for UTC. {_CURE}"
            sheet.account.doubt("", "time zone", warning)
        return None

    def _refuse(self, whose: str, name: str) -> None:
        """A day's error at most does not spoil a warning."""
        if self.sheet.request.needs_times:
            raise InputError(
                f"{whose} zone is '{name[:40]}', which is unknown or could be one of several. "
                f"{_CURE}."
            )


def zone_of_heading(sheet: Sheet, k: int) -> str:
    """Or of its units. One that follows the origin of CF's units belongs to that."""
    texts = (re.sub(r"\ssince\s.*", "", text) for text in (sheet.headings[k], sheet.labels[k]))
    return zone_in(" ".join(texts))


def _hint(sheet: Sheet, used: Collection[int]) -> str:
    """A time's brackets, an unused column or a note that may tell a zone, and is not understood."""
    for k in used:
        text = " ".join([*re.findall(r"[(\[].*", sheet.headings[k][:200]), sheet.labels[k]])
        words = re.findall(r"[^\W\d_]+", text.lower())
        is_known = all(_FORM.fullmatch(word) or seconds_in(word) for word in words)
        if not (is_known or has_origin(sheet.label(k)) or zone_in(text)):
            return f"'{text.strip()[:60]}' in the heading of the times"
    for k in sheet.free():
        if k not in used and _OF_ZONES.search(simplified(sheet.headings[k])):
            cells = {cell.lower() for cell in sheet.sample(k)} - {"false", "no", "n"}
            if not all(map(_is_utc, cells)):
                return f"the column '{sheet.name(k)}'"
    lines = (line[:300].strip(" #\t\r\n,;") for line in sheet.notes)
    return next((f"the note '{line[:60]}'" for line in lines if _speaks_of_zones(line)), "")


def _speaks_of_zones(line: str) -> bool:
    """The zone of a date in the line, such as that of a download, is not that of the rows."""
    words = re.sub(r"[\W_]+", "_", line.lower())
    if re.search(r"\d{4}-\d\d-\d|\d:\d\d:\d\d", line):
        return False
    if _OF_ZONES.search(words):
        return not _is_utc(re.split(r"[:=]", line, maxsplit=1)[-1])
    zone = "local" if re.search(r"(^|_)local(_|$)", words) else zone_in(line)
    is_of_time = re.search(r"time|(^|_)(dates?|hours?|clocks?|utc|gmt)(_|$)", words)
    return bool(is_of_time and _is_meant(zone) and not _is_utc(zone))


def _is_meant(zone: str) -> bool:
    """In a sentence, "wet" and "West" are no zones."""
    return bool(zone) and (not zone.isalpha() or zone.isupper() or zone.lower() == "local")


def _noted(line: str) -> str:
    """The zone in a line such as "Time zone: CET" or "All times are local"."""
    if found := _SECONDS_AHEAD.fullmatch(line[:300]):
        return f"{int(found[1]) / 3600:+g}"
    if not (found := _NOTE.search(line[:300])):
        return ""
    if found["after_key"] is not None:
        rest = found["after_key"].strip(" \t\r\n:=,;\"'")
        is_stated = found["after_key"].lstrip()[:1] in (":", "=")
        return zone_in(rest) or (rest[:40] if is_stated else "")
    zone = zone_in(found[2])
    if spelled_out := re.match(r"\w+ (standard|daylight|summer) time", found[2], re.IGNORECASE):
        return zone if zone.isupper() else spelled_out[0]
    return zone if _is_meant(zone) else ""


def _is_clear(name: str) -> bool:
    try:
        return bool(name and Zone.of(name))
    except UnclearZoneError:
        return False


def _is_utc(name: str) -> bool:
    return _is_clear(name) and Zone.of(name).offset == 0
