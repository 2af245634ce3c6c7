"""The times of a file's records, by the CF conventions and by the common models' own codes."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.calendars import calendar_called
from hpcpf.formats.clock import DAY, Clock, Date, has_origin, seconds_in
from hpcpf.formats.states.files import File
from hpcpf.kernels.arrays import Array

#: A date, as a clock of days since it, or else a model's time.
Moment = Clock | float

#: These are dimensions of time only if a variable gives times along them.
_UNUSUAL = re.compile(r"(n_?)?(t|rec|record|step|date|day|hour|month|year|lead|frame|snap)\w*|tau")
#: Variables of texts: WRF's and FVCOM's, and MPAS's.
_TEXTS = ("Times", "xtime")
#: A date as yyyymmdd and the seconds since its midnight, in CAM's and CLM's files.
_DAYS_AND_SECONDS = (
    ("date", "datesec"),
    ("mcdate", "mcsec"),
    ("rst_curr_ymd", "rst_curr_tod"),
    ("timemgr_rst_curr_ymd", "timemgr_rst_curr_tod"),
)
#: Global attributes: a year, a month, a day, and parts of it with their seconds. CICE's and POP's.
_GLOBAL = (
    (("myear", "mmonth", "mday"), {"msec": 1}),
    (("iyear", "imonth", "iday"), {"ihour": 3600, "iminute": 60, "isecond": 1}),
)
#: The same in CICE 5, whose `nyr` counts from the namelist's year_init
_CICE_5 = ("nyr", "month", "mday", "sec")
#: A count of years that reaches this is taken for the calendar's year.
_EARLIEST_YEAR = 1800
_CALENDAR_NAMES = ("calendar", "calendar_type", "config_calendar_type")
_MONTH_LENGTHS = {
    (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31): "noleap",
    (31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31): "all_leap",
    (30,) * 12: "360_day",
}
_UNREADABLE = (InputError, ValueError, OverflowError)


@dataclass(frozen=True)
class Times:
    #: the variables or attributes that give them
    source: str
    sizes: Mapping[str, int]
    #: flat numbers that rise with time
    order: Array
    #: the moment at a flat index. It raises one of `_UNREADABLE` if there is no such date.
    decode: Callable[[int], Moment]

    def tell_apart(self, dimension: str) -> bool:
        """Whether they show which record along `dimension` is the newest."""
        known = self.order[np.isfinite(self.order)]
        return dimension in self.sizes and (len(known) == 1 or len(np.unique(known)) > 1)

    def moment(self, index: int) -> tuple[Moment | None, str]:
        """What can be made of one time, and why it is no date, if it should have been one."""
        if not self.order.size or not np.isfinite(self.order[index]):
            return None, f"{self.source} is missing or is no date"
        try:
            return self.decode(index), ""
        except _UNREADABLE as error:
            return float(self.order[index]), f"{self.source}: {str(error).rstrip('.')[:200]}"


def dimensions_of_time(file: File, also_unusual: bool) -> set[str]:
    """Those with unusual names count only in a file that has no other with several records."""
    sizes = {d: n for name in file.variables for d, n in file.dimensions(name).items()}
    usual = {dimension for dimension in sizes if _is_time(file, dimension)}
    if not also_unusual or any(sizes[dimension] > 1 for dimension in usual):
        return usual
    likely = (d for d in sizes if _UNUSUAL.fullmatch(d.lower()) or file.is_unlimited(d))
    return usual | {d for d in likely if any(d in each.sizes for each in all_times(file, [d]))}


def newest_record(file: File, dimension: str) -> int | None:
    if any(file.dimensions(name).get(dimension) == 1 for name in file.variables):
        return 0
    for times in all_times(file, [dimension]):
        if times.tell_apart(dimension):
            return int(np.nanargmax(times.order))
    return None


def all_times(file: File, along: Sequence[str], named: Sequence[str] = ()) -> Iterator[Times]:
    """The times that vary `along` these dimensions or not at all, the most trusted first.

    `named` are the coordinates of the variable that they are wanted for.
    """

    def fits(sizes: Mapping[str, int]) -> bool:
        return all(d in along or length == 1 for d, length in sizes.items())

    few = [name for name in file.variables if fits(file.dimensions(name))]
    usual = dict.fromkeys([*along, *named, "valid_time", "time"])
    # XIOS's own axis has the middle of the interval, also for the values at its end.
    likely = sorted((n for n in usual if n in few), key=lambda name: name != "time_instant")
    starts = [n for n in (*likely, *few) if _is_start(file, n)]
    valid = [n for n in likely if n not in starts and _is_time(file, n)]
    stated = [n for n in few if n not in starts and file.text(n, "standard_name") == "time"]
    yield from (times for name in _TEXTS if (times := _texts(file, name)) and fits(times.sizes))
    if {"Itime", "Itime2"} <= set(few):  # FVCOM's `time` is too coarse in single precision
        yield _sum(file, "Itime", "Itime2", 1e-3)
    yield from (_counted(file, name) for name in valid if has_origin(_units(file, name)))
    for start in starts[:1]:
        for name in (n for n in few if _is_period(file, n)):
            yield _sum(file, start, name, seconds_in(file.text(name, "units")))
    yield from (_counted(file, name) for name in stated if has_origin(_units(file, name)))
    yield from _coded(file, few)
    others = [n for n in few if set(along) & set(file.dimensions(n)) or n in ("time", "XTIME")]
    yield from (_counted(file, name) for name in others if has_origin(_units(file, name)))
    yield from (_counted(file, name) for name in valid)


def clock_of(file: File, name: str) -> Clock:
    """The clock that a variable's values are on."""
    return Clock.of(_units(file, name), calendar_of(file, name) or "standard")


def calendar_of(file: File, name: str = "") -> str:
    """The calendar that a variable's attributes give, or else the file's. Empty if neither do."""
    attributes = file.attributes[name]
    if "month_lengths" in attributes:
        calendar = _MONTH_LENGTHS.get(tuple(np.ravel(attributes["month_lengths"]).tolist()), "")
        leap = [int(np.ravel(attributes.get(key, 2))[0]) for key in ("leap_year", "leap_month")]
        if calendar and "leap_year" not in attributes:
            return calendar
        if calendar == "noleap" and leap[0] % 4 == 0 and leap[1] == 2:
            return "julian"
        raise InputError("its month_lengths and leap_year are those of no known calendar.")
    for key in (key for key in _CALENDAR_NAMES if file.text(name, key)):
        try:
            return calendar_called(file.text(name, key))
        except InputError:
            if name:  # a global attribute may be mere prose
                raise
    return calendar_of(file) if name else ""


def _is_time(file: File, name: str) -> bool:
    return (
        "time" in name.lower()
        or name in ("t", "T", "MT", "record")
        or "T" in (file.text(name, "axis"), file.text(name, "cartesian_axis"))
        or file.text(name, "standard_name") == "time"
        or has_origin(file.text(name, "units"))
    )


def _is_start(file: File, name: str) -> bool:
    """Whether it is the time at which a forecast began."""
    said = f"{name} {file.text(name, 'standard_name')}"
    return bool(re.search("reference|reftime", said)) and has_origin(_units(file, name))


def _is_period(file: File, name: str) -> bool:
    said = name in ("step", "forecast_period", "leadtime", "lead_time")
    said |= file.text(name, "standard_name") == "forecast_period"
    return said and bool(seconds_in(file.text(name, "units")))


def _units(file: File, name: str) -> str:
    units, origin = file.text(name, "units"), file.text(name, "time_origin")
    if name == "XTIME" and not has_origin(units):  # older versions of WRF
        units, origin = "minutes", file.text("", "SIMULATION_START_DATE")
    if not (origin and seconds_in(units)):
        return units
    year_first = re.sub(r"^(\d{4})-([A-Za-z]{3})-(\d\d)", r"\3-\2-\1", origin)  # as in NEMO
    return f"{units} since {year_first}"


def _values(file: File, name: str) -> Array:
    return file.read(name, (...,), False).ravel()


def _counted(file: File, name: str) -> Times:
    values = _values(file, name)

    def decode(index: int) -> Moment:
        if not has_origin(_units(file, name)) or not (clock := clock_of(file, name)).has_dates:
            return float(values[index])
        return Clock(DAY, clock.date(float(values[index])), clock.calendar)

    return Times(name, file.dimensions(name), values, decode)


def _sum(file: File, start: str, period: str, unit: float) -> Times:
    """The times that lie a `period`, whose `unit` is so many seconds, after a `start`."""
    first = _counted(file, start)
    starts, seconds = np.broadcast_arrays(
        np.arange(len(first.order))[:, None], unit * _values(file, period)
    )
    sizes = {**first.sizes, **file.dimensions(period)}
    if set(first.sizes) & set(file.dimensions(period)):
        starts, seconds = starts.diagonal(), seconds.diagonal()
    starts, seconds = starts.ravel(), seconds.ravel()
    length = seconds_in(_units(file, start).partition(" ")[0]) or DAY

    def decode(index: int) -> Moment:
        begun, days = first.decode(int(starts[index])), float(seconds[index]) / DAY
        if isinstance(begun, Clock):
            return replace(begun, origin=begun.date(days))
        return begun + days * DAY / length

    return Times(f"{start} + {period}", sizes, first.order[starts] + seconds / length, decode)


def _texts(file: File, name: str) -> Times | None:
    def parsed(text: str) -> Date | None:
        try:
            return Date.of(text)
        except ValueError:
            return None

    sizes, texts = file.texts(name)
    return _dated(file, name, sizes, list(map(parsed, texts))) if texts else None


def _coded(file: File, few: Sequence[str]) -> Iterator[Times]:
    """Dates in the models' own numbers. `few` are the variables that could hold them."""

    def beside(name: str, other: str) -> Array:
        own = _values(file, name)
        fits = other in few and len(_values(file, other)) == len(own)
        return np.nan_to_num(_values(file, other)) if fits else np.zeros(len(own))

    if "ndastp" in few:
        hours, minutes = np.divmod(beside("ndastp", "ntime"), 100)
        elapsed = beside("ndastp", "adatrj")
        seconds = (3600 * hours + 60 * minutes + np.rint(elapsed % 1 * DAY)) % DAY
        # NEMO writes the day of its last step, which is the day before if that ended at midnight.
        seconds[(seconds == 0) & (elapsed > 0)] = DAY
        dates = list(map(_from_digits, _values(file, "ndastp"), seconds))
        yield _dated(file, "ndastp", file.dimensions("ndastp"), dates)
    for day, second in _DAYS_AND_SECONDS:
        if day in few and second in few:
            dates = list(map(_from_digits, _values(file, day), beside(day, second)))
            yield _dated(file, f"{day} and {second}", file.dimensions(day), dates)
    for names, parts in _GLOBAL:
        if all(file.text("", name) for name in names):
            year, month, day_of_month = (_global_number(file, name) for name in names)
            since = sum(_global_number(file, name) * length for name, length in parts.items())
            date = _from_digits(10000 * year + 100 * month + day_of_month, since)
            yield _dated(file, ", ".join([*names, *parts]), {}, [date])
    if all(file.text("", name) for name in _CICE_5):
        yield _dated(file, ", ".join(_CICE_5), {}, [_date_of_cice_5(file)])


def _date_of_cice_5(file: File) -> Date | None:
    """The calendar's year is in the file's name, unless the count of years is plainly that."""
    year, month, day, seconds = (_global_number(file, name) for name in _CICE_5)
    if named := re.search(rf"(?<!\d)(\d{{4}})-{month:02.0f}-{day:02.0f}-\d{{5}}", file.name):
        year = int(named[1])
    elif year < _EARLIEST_YEAR:
        return None
    return _from_digits(10000 * year + 100 * month + day, seconds)


def _global_number(file: File, name: str) -> float:
    try:
        return float(np.ravel(file.attributes[""].get(name, 0))[0])
    except (ValueError, IndexError):
        return math.nan


def _from_digits(number: float, seconds: float) -> Date | None:
    if not (0 <= number < 1e10 and 0 <= seconds <= DAY):
        return None
    year, month, day = int(number) // 10000, int(number) // 100 % 100, int(number) % 100
    return Date(year, month, day, float(seconds)) if 0 < month < 13 and 0 < day < 32 else None


def _dated(file: File, source: str, sizes: Mapping[str, int], dates: list[Date | None]) -> Times:
    def rank(date: Date) -> float:
        return (372 * date.year + 31 * date.month + date.day) * DAY + date.seconds

    def decode(index: int) -> Moment:
        date, calendar = dates[index], calendar_of(file)
        assert date is not None
        if not calendar and date.month == 2 and date.day == 30:
            calendar = "360_day"
        clock = Clock(DAY, date, calendar, source)
        clock.date(0)  # refuses a day that the calendar lacks
        return clock

    return Times(source, sizes, np.array([rank(d) if d else np.nan for d in dates]), decode)
