"""Dates, and CF's units of time, in every CF calendar."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.calendars import (
    AHEAD_AT_FIRST,
    CALENDARS,
    DAY,
    GREGORIAN,
    NO_CALENDAR,
    SCALES,
    calendar_called,
    day_number,
    day_of_number,
    leap_seconds,
)
from hpcpf.formats.dates import Date
from hpcpf.formats.zones import UnclearZoneError
from hpcpf.kernels.arrays import Array

__all__ = [
    "CALENDARS",
    "DAY",
    "UNIX",
    "Clock",
    "Date",
    "duration",
    "has_origin",
    "origin_in",
    "seconds_in",
]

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
_MONTHS = {r"(calendar_)?(months?|mons?)": 1, r"(calendar_)?(years?|yrs?)": 12}
_MEAN_MONTH = 365.2425 * DAY / 12
_YEAR_DAYS = {"noleap": 365, "all_leap": 366, "360_day": 360}
_SINCE = r"(?i)\s(?:since|after|from)\s"
_UNITS = re.compile(r"(\d+\.?\d*)? *([a-z_]+) +(?:since|after|from) +(.+)")
#: Counts that have names. Julian days start in 4713 BC, which astronomers call the year -4712.
_NAMED = {
    r"mjd|modified[ _]julian[ _](days?|dates?)( \(mjd\))?": "days since 1858-11-17",
    r"jd|julian[ _](days?|dates?)|days since -4712-0?1-0?1[ t]12[:0.]*( ?z| utc)?": (
        "days since -4713-01-01 12:00"
    ),
    r"(decimal|fractional)[ _]years?|year as %y\.%f": "calendar_years since 0001-01-01",
}
#: CDO's absolute times: the digits of a date, and a fraction of its day or month.
_DIGITS = {"day as %y%m%d.%f": "day", "month as %y%m.%f": "month"}
#: So many different days or months are converted, and any others count as missing.
_MOST_DAYS = 100_000


@dataclass(frozen=True)
class Clock:
    """Time as a number of units since an origin."""

    #: the length of one unit; its mean, if that varies
    seconds: float
    origin: Date
    #: empty for that of whatever it is compared with
    calendar: str = ""
    #: what to call it in messages
    name: str = "the time's units"
    #: the calendar's months in one unit, if it counts those
    months: int = 0
    #: what it reads at the origin, if it counts months
    first: int = 0
    #: "day" or "month", if its numbers are the digits of one
    digits: str = ""
    #: one of `SCALES`, if it counts leap seconds
    scale: str = ""

    @classmethod
    def of(
        cls, units: str, calendar: str = "", name: str = "the time's units", zone: str = ""
    ) -> "Clock":
        """`zone` is that of an origin that names none."""
        calendar, text = calendar_called(calendar), units.strip().lower()[:200]
        scale, calendar = (calendar, GREGORIAN) if calendar in SCALES else ("", calendar)
        if text in _DIGITS:
            return cls(DAY, Date(1, 1, 1), calendar or "standard", name, digits=_DIGITS[text])
        if named := _named(text):
            counts_years = named.startswith("calendar_years")
            calendar = calendar if counts_years else "standard"
            return replace(cls._counting(named, calendar, name, zone), first=int(counts_years))
        if suffix := re.search(r" (tai|gps)$", text):
            text, scale = text[: suffix.start()], suffix[1]
        try:
            return replace(cls._counting(text, calendar, name, zone), scale=scale)
        except UnclearZoneError as error:
            raise InputError(
                f"{name} have the time zone '{error}', which is unknown or could be one of "
                'several. Write its offset, as in "hours since 2020-01-01 00:00 -06:00".'
            ) from error
        except ValueError as error:
            raise InputError(
                f'{name} must be a unit of time of fixed length and a starting date, as in "6 '
                f'hours since 2020-01-01", not "{units[:60]}".'
            ) from error

    @classmethod
    def _counting(cls, units: str, calendar: str, name: str, zone: str) -> "Clock":
        if not (parts := _UNITS.fullmatch(units)) or not (count := float(parts[1] or 1)):
            raise ValueError(units)
        unit, origin = parts[2], Date.of(parts[3], zone)
        if length := seconds_in(unit):
            return cls(count * length, origin, calendar, name)
        months = next((n for form, n in _MONTHS.items() if re.fullmatch(form, unit)), 0)
        alike = calendar == "360_day" or (months == 12 and calendar in _YEAR_DAYS)
        if months and alike and not unit.startswith("calendar"):
            return cls(count * (_YEAR_DAYS[calendar] * DAY * months / 12), origin, calendar, name)
        if not months or count % 1:
            raise ValueError(units)
        months *= int(count)
        return cls(months * _MEAN_MONTH, origin, calendar, name, months)

    @property
    def is_uniform(self) -> bool:
        """Whether all its units are equally long."""
        return not (self.months or self.digits)

    @property
    def has_dates(self) -> bool:
        return self.calendar != NO_CALENDAR

    def at(self, date: Date) -> float:
        """The time of `date` on this clock. Raises ValueError for a day that the calendar lacks."""
        days = day_number(date.year, date.month, date.day, self.calendar)
        return float(self.on_days(days, date.seconds))

    def on_days(self, days: Any, seconds: Any) -> Array:
        """The times that are `seconds` after the start of the days that have these numbers."""
        return self._reading((days - self._first_day) * DAY + (seconds - self.origin.seconds))

    def convert(self, values: Array, source: "Clock") -> Array:
        """Times on the clock `source`, as times on this one.

        If the calendars differ, a date keeps its year, month and day. One that this calendar lacks
        becomes NaN.
        """
        theirs = source.calendar if source.has_dates else self.calendar
        source = replace(source, calendar=theirs or "standard")
        mine = replace(self, calendar=self.calendar or source.calendar)
        seconds = source.origin.seconds + source._elapsed(values)
        shift: Any = source._first_day
        if mine.calendar != source.calendar:
            days = np.floor(np.where(abs(seconds) < 3e11, seconds, 0.0) / DAY)
            shift = _each(lambda day: mine._same_day(source._day(day)), days) - days
        return mine._reading((shift - mine._first_day) * DAY - mine.origin.seconds + seconds)

    def date(self, value: float) -> Date:
        elapsed = float(self._elapsed(np.asarray(value)))
        days, seconds = divmod(round(self.origin.seconds + elapsed, 3), DAY)
        return replace(self._day(days), seconds=seconds)

    def text(self, value: float) -> str:
        try:
            date = self.date(value)
        except (OverflowError, ValueError):
            return f"{value:g}"
        return f"{date} {timedelta(seconds=round(date.seconds))}"

    def _elapsed(self, values: Array) -> Array:
        """The seconds from the origin's date to these readings, with 86,400 to each day."""
        if not self.is_uniform:
            whole = np.floor(values)
            start, end = _each(self._start, whole), _each(self._end, whole)
            return np.asarray((start + (values - whole) * (end - start)) * DAY)
        elapsed = values * self.seconds
        if self.scale:
            elapsed = elapsed + self._leaps_at_origin
            elapsed = elapsed - leap_seconds(self._origin_seconds + elapsed, counted=True)
        return elapsed

    def _reading(self, elapsed: Any) -> Array:
        """The inverse of `_elapsed`."""
        if not self.is_uniform:
            whole = _each(self._unit_of, np.floor((self.origin.seconds + elapsed) / DAY))
            start, end = _each(self._start, whole), _each(self._end, whole)
            return np.asarray(whole + (elapsed / DAY - start) / (end - start))
        if self.scale:
            elapsed = elapsed + leap_seconds(self._origin_seconds + elapsed) - self._leaps_at_origin
        return np.asarray(elapsed / self.seconds)

    def _start(self, unit: int, later: int = 0) -> int:
        """The days from the origin to the start of a unit, or of one that is so many `later`."""
        if self.digits == "day":
            year, month, day = unit // 10000, unit // 100 % 100, unit % 100
            return day_number(year, month, day, self.calendar) + later - self._first_day
        if self.digits:
            months = 12 * (unit // 100) + unit % 100 - 1 + later
        else:
            months = 12 * self.origin.year + self.origin.month - 1
            months += self.months * (unit - self.first + later)
        first = day_number(months // 12, months % 12 + 1, 1, self.calendar)
        following = day_number((months + 1) // 12, (months + 1) % 12 + 1, 1, self.calendar)
        return min(first + self.origin.day, following) - 1 - self._first_day

    def _end(self, unit: int) -> int:
        return self._start(unit, 1)

    def _unit_of(self, days: int) -> int:
        """The unit in which the day falls that is so many after the origin."""
        date = self._day(days)
        if self.digits:
            month = 100 * date.year + date.month
            return 100 * month + date.day if self.digits == "day" else month
        months = 12 * (date.year - self.origin.year) + date.month - self.origin.month
        unit = months // self.months + self.first
        return unit - 1 if days < self._start(unit) else unit

    @property
    def _origin_seconds(self) -> float:
        return self._first_day * DAY + self.origin.seconds

    @property
    def _leaps_at_origin(self) -> float:
        """What makes its count one that agrees with UTC until the first leap second."""
        if self.scale in AHEAD_AT_FIRST:
            return -AHEAD_AT_FIRST[self.scale]
        return float(leap_seconds(self._origin_seconds))

    @cached_property
    def _first_day(self) -> int:
        origin = self.origin
        try:
            return day_number(origin.year, origin.month, origin.day, self.calendar)
        except ValueError as error:
            raise InputError(
                f"{self.name} counts from {origin}, a day that the {self.calendar or GREGORIAN} "
                "calendar lacks. Choose another origin."
            ) from error

    def _day(self, days: float) -> Date:
        return Date(*day_of_number(self._first_day + int(days), self.calendar))

    def _same_day(self, date: Date) -> float:
        return day_number(date.year, date.month, date.day, self.calendar)


UNIX = Clock(1.0, Date(1970, 1, 1), GREGORIAN)


def has_origin(units: str) -> bool:
    """Whether they are the units of dates, and not of a mere length of time."""
    text = units.strip().lower()
    return bool(re.search(_SINCE, text) or text in _DIGITS or _named(text))


def origin_in(units: str) -> str:
    """The date that they count from, as it is written."""
    return re.split(_SINCE, units)[-1]


def seconds_in(unit: str) -> float:
    """The length of a unit of time, or 0 if it is none."""
    return next((n for form, n in _SECONDS.items() if re.fullmatch(form, unit.lower())), 0.0)


def duration(text: str, key: str) -> float:
    """The seconds in a text such as "1 day" or "-90 min", which `key` has."""
    found = re.fullmatch(r"([-+]? ?\d{1,12}\.?\d*) *([a-z]+)", text.strip().lower())
    if not found or not (unit := seconds_in(found[2])):
        raise InputError(
            f'{key} must be a number, or a length of time such as "1 day" or "-6 hours", not '
            f'"{text[:40]}".'
        )
    return float(found[1].replace(" ", "")) * unit


def _named(units: str) -> str:
    return next((meant for form, meant in _NAMED.items() if re.fullmatch(form, units)), "")


def _each(function: Callable[[int], float], numbers: Array) -> Array:
    """A function of whole numbers, of which few differ. It is NaN where that has no value."""
    distinct, which = np.unique(numbers, return_inverse=True)
    results = np.full(len(distinct), math.nan)
    for k, number in enumerate(distinct[:_MOST_DAYS].tolist()):
        with suppress(ValueError, OverflowError):
            results[k] = function(int(number))
    return np.asarray(results[which].reshape(np.shape(numbers)))
