"""A model time in a command or a template, which its format shows as a number or as a date."""

import re
import time
from dataclasses import dataclass
from datetime import datetime

from hpcpf.formats.calendars import DAY, day_number, day_of_number
from hpcpf.formats.clock import UNIX, Clock
from hpcpf.formats.zones import UnclearZoneError, Zone

_DIRECTIVE = re.compile(r"%(-?)(.?)")
#: Those of strftime that need neither a zone nor a calendar's weeks.
_KNOWN = "YymdejHIklMSpbBaAFTRD%"


def is_date_format(form: str) -> bool:
    """In a number's format, % is the last sign, or the one to fill with."""
    return bool(re.search(r"%-?[A-Za-z]", form))


def as_time(value: float) -> int | float:
    """A time as a program should see it: to 15 digits, and 3600 in place of 3600.0."""
    value = float(f"{value:.15g}")
    return int(value) if value.is_integer() else value


@dataclass(frozen=True, repr=False)
class Moment:
    time: float
    #: absent if the model's time has no dates
    clock: Clock | None = None
    #: that of the user's tables, if it is not UTC
    zone: str = ""

    def __repr__(self) -> str:
        return repr(as_time(self.time))

    def __format__(self, form: str) -> str:
        if not is_date_format(form):
            return format(as_time(self.time), form)
        if not (self.clock and self.clock.has_dates):
            raise ValueError("a date needs observations.time_units, to say what the time counts")
        calendar, date = self.clock.calendar, self.clock.date(self.time)
        days, seconds = divmod(round(date.seconds + self._offset(self.clock)), int(DAY))
        days += day_number(date.year, date.month, date.day, calendar)
        year, month, day = day_of_number(days, calendar)
        of_year = days - day_number(year, 1, 1, calendar) + 1
        clock = seconds // 3600, seconds // 60 % 60, seconds % 60
        parts = (year, month, day, *clock, days % 7, of_year, 0)

        def filled(found: re.Match[str]) -> str:
            if not found[2] or found[2] not in _KNOWN:
                raise ValueError(f"{found[0]} is none of %{', %'.join(_KNOWN)}")
            own = {"Y": f"{year:04d}", "F": f"{year:04d}-{month:02d}-{day:02d}"}.get(found[2])
            text = own or time.strftime(f"%{found[2]}", parts)
            return (text.lstrip("0 ") or "0") if found[1] else text

        return _DIRECTIVE.sub(filled, form)

    def _offset(self, clock: Clock) -> float:
        """The seconds by which the zone is then ahead of UTC."""
        try:
            zone = Zone.of(self.zone or "utc")
        except UnclearZoneError as error:
            raise ValueError(f"observations.time_zone, '{error}', is unclear") from error
        if zone.offset is not None:
            return zone.offset
        ahead = datetime.fromtimestamp(UNIX.at(clock.date(self.time)), zone.rules).utcoffset()
        return ahead.total_seconds() if ahead else 0.0
