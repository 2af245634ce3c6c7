"""Dates, and CF's units of time, in every CF calendar."""

import re
import warnings
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.kernels.arrays import Array

DAY = 86400.0
CALENDARS = ("standard", "proleptic_gregorian", "julian", "noleap", "all_leap", "360_day")
_ALIASES = {
    "gregorian": "standard",
    "365_day": "noleap",
    "366_day": "all_leap",
    "no_leap": "noleap",
}
_ALIASES |= {"360d": "360_day", "thirty_day_months": "360_day", "gregorian_noleap": "noleap"}
_SECONDS = {
    r"ns|nanosec(ond)?s?": 1e-9,
    r"us|microsec(ond)?s?": 1e-6,
    r"ms|msecs?|millisec(ond)?s?": 1e-3,
    r"s|secs?|seconds?": 1.0,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": DAY,
    r"weeks?": 7 * DAY,
    r"common_years?": 365 * DAY,
}
_YEAR_DAYS = {"noleap": 365, "all_leap": 366, "360_day": 360}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_UNITS = re.compile(r"(\d+\.?\d*)? *([a-z_]+) +(?:since|after|from) +(.+)")
_DAY = r"(?P<y>-?\d{1,4})(?:[-/_.](?P<m>\d\d?)(?:[-/_.](?P<d>\d\d?))?)?"
_NAMED = r"(?P<d>\d\d?)[- ](?P<m>[a-z]{3})[a-z]*[- ](?P<y>\d{4})"
_HOUR = r"(?:(?:t|_|,? +)(?P<h>\d\d?)(?:[:_](?P<n>\d\d?)(?:[:_](?P<s>\d\d?(?:\.\d*)?))?)?)?"
_PACKED = r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)"
_PACKED += r"(?:[t _]?(?P<h>\d\d)(?::?(?P<n>\d\d)(?::?(?P<s>\d\d(?:\.\d*)?))?)?)?"
_ZONE = r" *(?:z|utc|gmt)? *(?:(?P<sign>[-+ ]) ?(?P<zh>\d\d?):?(?P<zn>\d\d)?)?"
_DATES = [re.compile(start + _ZONE) for start in (_PACKED, _NAMED + _HOUR, _DAY + _HOUR)]


@dataclass(frozen=True)
class Date:
    """A date in no particular calendar."""

    year: int
    month: int
    day: int
    #: since midnight in UTC, which may be that of another day
    seconds: float = 0.0

    @classmethod
    def of(cls, text: str) -> "Date":
        """Parse a date. The year comes first, unless the month is named. With no zone, UTC."""
        text = text.strip().lower()[:80]
        if not (found := next(filter(None, (form.fullmatch(text) for form in _DATES)), None)):
            date = datetime.fromisoformat(text.upper())  # such as a week's date
            return cls.of(date.isoformat())
        month = found["m"] or "1"
        month = _MONTHS.index(month) + 1 if month.isalpha() else int(month)
        hour, minute, second, zone_hour, zone_minute = (
            float(found[k] or 0) for k in ("h", "n", "s", "zh", "zn")
        )
        day = int(found["d"] or 1)
        if not (
            0 < month < 13
            and 0 < day < 32
            and hour <= 24
            and minute < 60
            and second < 61
            and zone_hour < 15
        ):
            raise ValueError(text)
        zone = (3600 * zone_hour + 60 * zone_minute) * (-1 if found["sign"] == "-" else 1)
        return cls(int(found["y"]), month, day, 3600 * hour + 60 * minute + second - zone)

    def __str__(self) -> str:
        return f"{self.year:04d}-{self.month:02d}-{self.day:02d}"


@dataclass(frozen=True)
class Clock:
    """Time as a number of units since an origin."""

    #: the length of one unit
    seconds: float
    origin: Date
    #: empty for that of whatever it is compared with
    calendar: str = ""
    #: what to call it in messages
    name: str = "the time's units"

    @classmethod
    def of(cls, units: str, calendar: str = "", name: str = "the time's units") -> "Clock":
        calendar = _ALIASES.get(calendar.strip().lower(), calendar.strip().lower())
        if calendar not in ("", *CALENDARS):
            raise InputError(
                f"the calendar '{calendar[:40]}' is unknown. Use one of {', '.join(CALENDARS)}."
            )
        parts = _UNITS.fullmatch(units.strip().lower()[:200])
        lengths = dict(_SECONDS)
        if calendar in _YEAR_DAYS:
            lengths |= {r"years?": _YEAR_DAYS[calendar] * DAY} | (
                {r"months?": 30 * DAY} if calendar == "360_day" else {}
            )
        try:
            length = next(v for k, v in lengths.items() if parts and re.fullmatch(k, parts[2]))
            if parts and float(parts[1] or 1):
                return cls(float(parts[1] or 1) * length, Date.of(parts[3]), calendar, name)
        except (ValueError, StopIteration):
            pass
        raise InputError(
            f'{name} must be a unit of time of fixed length and a starting date, as in "6 hours '
            f'since 2020-01-01", not "{units[:60]}".'
        )

    def at(self, date: Date) -> float:
        """The time of `date` on this clock. Raises ValueError for a day that the calendar lacks."""
        days = _number(date.year, date.month, date.day, self.calendar or "proleptic_gregorian")
        return (
            (days - self._first_day) * DAY + (date.seconds - self.origin.seconds)
        ) / self.seconds

    def at_or_nan(self, date: Date) -> float:
        """`at`, with NaN for a real day that this calendar lacks, such as 31 March in 360_day."""
        try:
            return self.at(date)
        except ValueError:
            UNIX.at(date)
            return np.nan

    def convert(self, values: Array, source: "Clock") -> Array:
        """Times on the clock `source`, as times on this one.

        If the calendars differ, a date keeps its year, month and day. One that this calendar lacks
        becomes NaN.
        """
        source = replace(source, calendar=source.calendar or "standard")
        mine = replace(self, calendar=self.calendar or source.calendar)
        seconds = source.origin.seconds + values * source.seconds
        shift: Any = source._first_day
        if mine.calendar != source.calendar:
            days = np.floor(np.where(abs(seconds) < 3e11, seconds, 0.0) / DAY)
            distinct, which = np.unique(days, return_inverse=True)
            numbers = [mine._same_day(source._day(day)) for day in distinct[:100_000]]
            numbers += [np.nan] * (len(distinct) - len(numbers))
            shift = np.array(numbers, float)[which] - days
        return np.asarray(
            ((shift - mine._first_day) * DAY - mine.origin.seconds + seconds) / mine.seconds
        )

    def date(self, value: float) -> Date:
        days, seconds = divmod(round(self.origin.seconds + value * self.seconds, 3), DAY)
        return replace(self._day(days), seconds=seconds)

    def text(self, value: float) -> str:
        try:
            date = self.date(value)
        except (OverflowError, ValueError):
            return f"{value:g}"
        return f"{date} {timedelta(seconds=round(date.seconds))}"

    @cached_property
    def _first_day(self) -> int:
        origin, calendar = self.origin, self.calendar or "proleptic_gregorian"
        try:
            return _number(origin.year, origin.month, origin.day, calendar)
        except ValueError as error:
            raise InputError(
                f"{self.name} counts from {origin}, a day that the {calendar} calendar lacks. "
                "Choose another origin."
            ) from error

    def _day(self, days: float) -> Date:
        import cftime

        with warnings.catch_warnings(action="ignore"):
            day = cftime.datetime.fromordinal(
                self._first_day + int(days), self.calendar or "proleptic_gregorian"
            )
        return Date(day.year, day.month, day.day)

    def _same_day(self, date: Date) -> float:
        try:
            return _number(date.year, date.month, date.day, self.calendar)
        except ValueError:
            return np.nan


UNIX = Clock(1.0, Date(1970, 1, 1), "proleptic_gregorian")


def has_origin(units: str) -> bool:
    return bool(re.search(r"\s(since|after|from)\s", units.lower()))


@lru_cache(maxsize=4096)
def _number(year: int, month: int, day: int, calendar: str) -> int:
    import cftime

    with warnings.catch_warnings(action="ignore"):
        return int(
            cftime.datetime(
                year, month, day, calendar=calendar, has_year_zero=True if year == 0 else None
            ).toordinal()
        )
