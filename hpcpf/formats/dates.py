"""Dates and times of day, as people and programs write them."""

import re
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from hpcpf.formats.calendars import DAY, GREGORIAN, day_number
from hpcpf.formats.zones import UnclearZoneError, Zone

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
#: The number of 1 January 1970.
UNIX_DAY = 2440588
_DAYS = (
    r"(?P<d>\d\d?)\.?[- /]?(?P<m>[a-z]{3})[a-z]*[.,]?[- /]?(?P<y>\d{4})",
    r"(?P<d>)(?P<m>[a-z]{3})[a-z]*\.?[- ](?P<y>\d{4})",
    r"(?P<m>[a-z]{3})[a-z]*\.? (?P<d>\d\d?),? (?P<y>\d{4})",
    r"(?P<y>\d{4})[- /](?P<m>[a-z]{3})[a-z]*[- /](?P<d>\d\d?)",
    r"(?P<y>\d{4}) +(?P<m>\d\d?) +(?P<d>\d\d?)",
    r"(?P<y>-?\d{1,4})(?:[-/_.](?P<m>\d\d?)(?:[-/_.](?P<d>\d\d?))?)?",
)
_SECOND = r"(?P<s>\d\d?(?:[.,]\d*)?)"
_HOUR = rf"(?P<h>\d\d?)(?:[:_](?P<n>\d\d?)(?:[:_]{_SECOND})?)?"
_PACKED_HOUR = r"(?P<h>\d\d)(?::?(?P<n>\d\d)(?::?(?P<s>\d\d(?:\.\d*)?))?)?"
_PACKED = rf"(?P<y>\d{{4}})(?P<m>\d\d)(?P<d>\d\d)(?:[t _]?{_PACKED_HOUR})?"
_HALF = r"(?: ?(?P<half>[ap])\.?m\.?(?![a-z]))?"
#: An offset needs no sign after the minutes, as in CF's "0:0:0 0:00".
_OFFSET = r"(?:(?:z|utc|gmt) *)?[-+] ?\d\d?:?(?:\d\d)?|(?:z|utc|gmt) +\d\d?:?(?:\d\d)?"
_ZONE = rf" *(?P<zone>{_OFFSET}|(?<= )\d\d?:?(?:\d\d)?|\(?[a-z][-+a-z_/ ]*\)?)?"
_FORMS = [
    re.compile(start + _HALF + _ZONE)
    for start in (
        _PACKED,
        *(
            rf"{day}(?:(?:t|_|(?<=-\d\d)-(?=\d\d:)|,? +){hour})?"
            for hour in (_HOUR, _PACKED_HOUR)
            for day in _DAYS
        ),
    )
]
_TIME_OF_DAY = re.compile(_HOUR + _HALF + _ZONE)


@dataclass(frozen=True)
class Date:
    """A date in no particular calendar."""

    year: int
    month: int
    day: int
    #: since midnight in UTC, which may be that of another day
    seconds: float = 0.0

    @classmethod
    def of(cls, text: str, zone: str = "") -> "Date":
        """Parse a date. The year comes first, unless the month is named.

        If it has no zone, it is in `zone`, or else in UTC.
        """
        date, own = cls.written(text)
        if not (own or zone):
            return date
        offset = (found := Zone.of(own or zone)).offset
        if offset is None:
            days = day_number(date.year, date.month, date.day, GREGORIAN) - UNIX_DAY
            offset = float(found.offsets(np.array([days * DAY + date.seconds]))[0])
        if np.isnan(offset):
            raise UnclearZoneError(found.name)
        return replace(date, seconds=date.seconds - offset)

    @classmethod
    def written(cls, text: str) -> "tuple[Date, str]":
        """The date on the writer's own clock, and that clock's zone if the text names it."""
        text = text.strip().lower()[:80]
        matches = (form.fullmatch(text) for form in _FORMS)
        if not (found := next(filter(_is_whole, matches), None)):
            date = datetime.fromisoformat(text.upper())  # such as a week's date
            zone = date.strftime("%z")[:5]
            return cls.written(date.replace(tzinfo=None).isoformat())[0], zone
        month = found["m"] or "1"
        month = MONTHS.index(month) + 1 if month.isalpha() else int(month)
        day = int(found["d"] or 1)
        if not (0 < month < 13 and 0 < day < 32):
            raise ValueError(text)
        return cls(int(found["y"]), month, day, _seconds(found)), _zone(found)

    def __str__(self) -> str:
        return f"{self.year:04d}-{self.month:02d}-{self.day:02d}"


def time_of_day(text: str) -> tuple[float, str]:
    """The seconds since midnight of a text such as "6:30 PM EST", and its zone."""
    if not _is_whole(found := _TIME_OF_DAY.fullmatch(text.strip().lower()[:80])):
        raise ValueError(text)
    assert found
    return _seconds(found), _zone(found)


def _is_whole(found: re.Match[str] | None) -> bool:
    """Whether it matched, and took no part of the time for a zone."""
    if not found:
        return False
    zone = found["zone"] or ""
    if zone[:1].isdigit():
        return bool(found["n"]) or (bool(found["h"]) and not int(zone.replace(":", "")))
    return bool(found["h"]) or not zone or bool(found["d"]) or zone in ("z", "utc", "gmt")


def _zone(found: re.Match[str]) -> str:
    return (found["zone"] or "").strip("() :")


def _seconds(found: re.Match[str]) -> float:
    hour, minute, second = (float((found[k] or "0").replace(",", ".")) for k in "hns")
    if hour > (12 if found["half"] else 24) or minute >= 60 or second >= 61:
        raise ValueError(found[0])
    if found["half"]:
        hour = hour % 12 + (12 if found["half"] == "p" else 0)
    return 3600 * hour + 60 * minute + second
