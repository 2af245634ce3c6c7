"""From dates to model time."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from hpcpf.errors import InputError
from hpcpf.kernels.arrays import Array

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400}
_PATTERN = rf"(\d+\.?\d*)? *({'|'.join(_SECONDS)})s? +since +(.+)"


@dataclass(frozen=True)
class Clock:
    #: the length of one unit of model time
    seconds: float
    origin: datetime

    @classmethod
    def of(cls, units: str) -> "Clock":
        """Read observations.time_units."""
        parts = re.fullmatch(_PATTERN, units.strip(), re.IGNORECASE)
        try:
            if parts and float(parts[1] or 1):
                return cls(float(parts[1] or 1) * _SECONDS[parts[2].lower()], parse_date(parts[3]))
        except ValueError:
            pass
        raise InputError(
            "the times are dates, so observations.time_units must say what one unit of model time "
            'is and when it starts, as in "6 hours since 2020-01-01".'
        )

    def at(self, date: datetime) -> float:
        return (date - self.origin).total_seconds() / self.seconds

    def convert(self, values: Array, units: str, calendar: str) -> Array:
        """From CF's units, such as `days since 1950-01-01`."""
        import netCDF4

        dates: Any = netCDF4.num2date([0, 1], units, calendar)
        seconds: Any = netCDF4.date2num(dates, f"seconds since {self.origin}", calendar)
        return (float(seconds[0]) + values * float(seconds[1] - seconds[0])) / self.seconds


def parse_date(text: str) -> datetime:
    """ISO 8601. A date without a zone is in UTC."""
    date = datetime.fromisoformat(text.strip())
    try:
        return date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date
    except OverflowError as error:
        raise ValueError(text) from error
