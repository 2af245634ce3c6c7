"""Calendars under the names that models give them, the numbers of their days, and leap seconds."""

import re
import warnings
from functools import lru_cache

import numpy as np

from hpcpf.errors import InputError
from hpcpf.kernels.arrays import Array

DAY = 86400.0
GREGORIAN = "proleptic_gregorian"
CALENDARS = ("standard", GREGORIAN, "julian", "noleap", "all_leap", "360_day")
#: The calendar of a run whose time has no dates.
NO_CALENDAR = "none"
#: These count leap seconds too. The dates of `tai` and `gps` are ahead of UTC by them.
SCALES = ("utc", "tai", "gps")
#: They match a name in lower case, without its spaces, hyphens and underscores.
_SPELLINGS = {
    "standard": r"standard|gregorian|mixed(gregorian)?(julian)?",
    GREGORIAN: r"proleptic(gregorian)?|gregorianproleptic|iso(8601)?",
    "julian": r"(proleptic)?julian|365\.25days?(ineveryyear)?",
    "noleap": r"(gregorian)?noleap(years?)?|365(\.0)?(d|days?)?(ineveryyear)?",
    "all_leap": r"allleap|366(\.0)?(d|days?)?(ineveryyear)?",
    "360_day": r"360(\.0)?(d|days?)?(ineveryyear)?|thirtydaymonths|uniform30day",
    NO_CALENDAR: r"none|nocalendar",
    **{scale: scale for scale in SCALES},
}
#: The months, as YYYYMM, that began after a leap second.
_LEAPS = (
    *(197207, 197301, 197401, 197501, 197601, 197701, 197801, 197901, 198001, 198107, 198207),
    *(198307, 198507, 198801, 199001, 199101, 199207, 199307, 199407, 199601, 199707, 199901),
    *(200601, 200901, 201207, 201507, 201701),
)
#: The seconds by which each was ahead of UTC before the first leap second.
AHEAD_AT_FIRST = {"tai": 10.0, "gps": -9.0}


def calendar_called(name: str) -> str:
    """One of `CALENDARS` or `SCALES`, `NO_CALENDAR`, or an empty text for no name."""
    word = re.sub(r"[\s_-]", "", name[:80].lower())
    found = next((own for own, forms in _SPELLINGS.items() if re.fullmatch(forms, word)), "")
    if word and not found:
        raise InputError(
            f"the calendar '{name.strip()[:40]}' is unknown. Use one of {', '.join(CALENDARS)}, "
            "utc, tai."
        )
    return found


@lru_cache(maxsize=4096)
def day_number(year: int, month: int, day: int, calendar: str) -> int:
    """The Julian day's number. Raises ValueError for a day that the calendar lacks."""
    import cftime

    year_zero = True if year == 0 else None
    with warnings.catch_warnings(action="ignore"):
        date = cftime.datetime(year, month, day, calendar=_real(calendar), has_year_zero=year_zero)
        return int(date.toordinal())


def day_of_number(number: int, calendar: str) -> tuple[int, int, int]:
    import cftime

    with warnings.catch_warnings(action="ignore"):
        day = cftime.datetime.fromordinal(number, _real(calendar))
    return day.year, day.month, day.day


def leap_seconds(seconds: Array | float, counted: bool = False) -> Array:
    """How many came before these seconds since day 0, which may have `counted` them."""
    starts = np.array([DAY * day_number(*divmod(month, 100), 1, GREGORIAN) for month in _LEAPS])
    if counted:
        starts += np.arange(1, len(starts) + 1)
    return np.asarray(np.searchsorted(starts, seconds, side="right"), float)


def _real(calendar: str) -> str:
    return calendar if calendar in CALENDARS else GREGORIAN
