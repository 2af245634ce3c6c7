"""Which of a table's columns give its times: whole, or as a date and a time of day, or in parts."""

import re
from dataclasses import dataclass, field

from hpcpf.errors import InputError
from hpcpf.formats.clock import UNIX, Date, has_origin
from hpcpf.formats.observations.date_orders import EXCEL
from hpcpf.formats.observations.headings import TIME_PARTS, UNIX_TIMES, simplified, words_of
from hpcpf.formats.observations.sheet import Sheet, number_in
from hpcpf.formats.observations.time_zones import zone_of_heading
from hpcpf.formats.zones import ZONE_WORDS, UnclearZoneError, Zone

#: A column of plain numbers, and one of numbers that count from a date.
NUMBER, COUNT = "number", "count"
WITHIN_DAY = ("time_of_day", "hour", "minute", "second")
_NAMES = {
    "time": r"|time|model_time|dates?|date_?time|time_?stamp|valid|(mess_)?datum|zeit(stempel)?"
    r"|fecha|(yy)?yy_?mm_?dd(_?hh(_?mm(_?ss)?)?)?|ymd|unix(_?time)?|epoch(_time)?",
    "year": r"year|yyyy|yr|yy|jahr",
    "month": r"month|mon|mo|monat",
    "day": r"day|day_month|dy|dd|tag",
    "day_of_year": r"doy|day_?(of)?_?year|y(ea)?r?_?day|jday|jd|julian(_?(day|date))?|ordinal_day",
    "time_of_day": r"hh(24)?_?m[mi](_?ss)?|hms|hr_?mn|hour_min(ute)?|time_day|tod|uhrzeit|heure"
    r"|hora",
    "hour": r"hours?|hour_day|hr|hh|(hour|hr|hh)_?24|stunde",
    "minute": r"minutes?|min|mn|mi|mm",
    "second": r"seconds?|sec|ss",
    "am_pm": r"am_?pm|meridie[mn]",
    "time_zone": r"(time_?)?zone|tz(_cd|_?name|_offset)?|(time_?zone|zone)_offset"
    r"|time_?zone_(name|id)",
    COUNT: r"mjd|modified_julian_(day|date)|(decimal|dec|fractional)_?(year|date)|year_decimal",
}
#: These count only beside another part: DD may be a wind's direction, and min a minimum.
_SHORT = {"yr", "yy", "mon", "mo", "tag", "dy", "dd", "hr", "hh", "min", "mn", "mi", "mm", "ss"}
_FILLERS = {"obs", "observation", "observed", "sample", "sampling", "measurement", "of", "the"}
_FILLERS |= {"string", "str", "iso", "iso8601", "standard", "daylight", "in", ""}
_LIKE_TIME = re.compile(
    r"time|date|hour|minute|(^|_)(utc|gmt|when|hh|hhmm|zeit|secs?|seconds)(_|$)"
)
_OF_ELSE = re.compile(r"creat|modif|updat|process|receiv|install|deploy|calibr|issue|publi|load")
#: How long something lasted, such as sun_hours.
_DURATION = re.compile(
    r"duration|sunshine|hours_of_(?!(the_)?day$)|^(?!.*(time|dec|frac|utc|gmt|local)).+_hours$"
)
#: Such a date may be that of a station's first or last report.
_LIFETIME = re.compile(r"start|begin|(^|_)end|open|clos|first|last|establish|commission")
_LAG = re.compile(
    r"elapsed|dtime|(^|_)(lead|lag)(_|$)|time_(offset|diff|delta|since)|(offset|delta)_t"
)
_DATE = re.compile(
    r"\d{4}[-/_. ]\d\d?[-/_. ]\d|\d\d?\.?[- /]?[a-z]{3}|\d{8}(t| \d\d:)|\d{4}[- /][a-z]{3}"
    r"|[a-z]{3,9}\.? \d\d?,? \d{4}|\d\d?([-/.])\d\d?\2\d\d|\d\d?:\d\d?:\d{4}"
    r"|\d{4}[-/]\d\d$|[a-z]{3,9}\.?[- ]\d{4}$",
    re.IGNORECASE,
)
_PACKED = re.compile(r"[12]\d{3}(0[1-9]|1[0-2])[0-3]\d( ?(\d\d){1,3})?")
_TIME_OF_DAY = re.compile(
    r"\d\d?:\d\d(?!:\d{4})|\d\d? ?([ap]\.?m\b|utc$)|\d{2,6} ?z$", re.IGNORECASE
)
_WITH_HOUR = re.compile(r"\d[ T_]\d\d?[:_]\d\d|^\d{10}")
_MIDNIGHT = re.compile(r"[ T]0?0:00(:00)?$")
#: Larger numbers are Julian days and not days of a year, and so on for seconds since 1970.
_FIRST_JULIAN_DAY, _FIRST_STAMP, _LAST_STAMP = 2.2e6, 1e8, 1e11


@dataclass
class TimeColumns:
    #: the index of the column for each of `TIME_PARTS`, `NUMBER` and `COUNT` that is there
    parts: dict[str, int] = field(default_factory=dict)
    #: the units of a `COUNT`
    units: str = ""
    #: those that may bear on the time if it has no time of day, and those that may anyway
    unclear: list[int] = field(default_factory=list)
    lags: list[int] = field(default_factory=list)

    @property
    def has_date(self) -> bool:
        given = set(self.parts)
        return (
            "date" in given or {"year", "day_of_year"} <= given or {"year", "month", "day"} <= given
        )

    @property
    def has_time_of_day(self) -> bool:
        return "time_of_day" in self.parts or "hour" in self.parts


def part_named(heading: str) -> str:
    """What a heading would give, by its name alone. "time" could be a date or a time of day."""
    words = words_of(re.split(r",|/(?=[A-Z]{3})", heading[:200])[0])
    if set(words) & ZONE_WORDS and ("offset" in words or words[:-1] == ["hours", "from"]):
        return "time_zone"
    kept = [word for word in words if word not in _FILLERS and word not in ZONE_WORDS]
    if not kept and not {"utc", "gmt", "lst"} & set(words):
        return ""
    name = "_".join(kept).removeprefix("valid_")
    return next((part for part, forms in _NAMES.items() if re.fullmatch(forms, name)), "")


def choose_times(sheet: Sheet) -> TimeColumns:
    request, candidates = sheet.request, _candidates(sheet)
    zones = dict.fromkeys(_zone_of(sheet, k) for k in candidates)
    choices = [_in_zone(sheet, candidates, zone) for zone in zones]
    chosen = max(choices, key=lambda each: _merit(sheet, each), default=TimeColumns())
    _settle_numbers(sheet, chosen)
    others = [k for k in sheet.free() if k not in chosen.parts.values()]
    names = {k: "_".join(words_of(sheet.headings[k])) for k in others}
    timely = [k for k in others if _may_be_a_time(sheet, k, names[k])]
    if not (chosen.has_date or {NUMBER, COUNT} & set(chosen.parts)):
        dated = [k for k in timely if _DATE.match(sheet.first_cell(k))]
        if len(dated) != 1 or (request.cycling and not request.clock):
            return TimeColumns()
        chosen.parts["date"] = dated[0]
    chosen.lags = [k for k in others if _LAG.search(names[k])]
    chosen.unclear = [k for k in timely if k not in chosen.parts.values() and k not in chosen.lags]
    return chosen


def _may_be_a_time(sheet: Sheet, k: int, name: str) -> bool:
    """That of the observation, and not of its station or its processing."""
    if not _LIKE_TIME.search(name) or _OF_ELSE.search(name) or _DURATION.search(name):
        return False
    if _LIFETIME.search(name) and _DATE.match(sheet.first_cell(k)):
        return sheet.request.needs_times and _has_hours(sheet, k)
    return True


def _candidates(sheet: Sheet) -> dict[int, str]:
    """The part that each column could give, with the likeliest columns first."""
    free, named = set(sheet.free()), {}
    for k, heading in enumerate(sheet.headings):
        if sheet.stated(k) in ("time", *TIME_PARTS) and k not in sheet.wanted:
            named[k] = sheet.stated(k) or ""
        elif k in free:
            named[k] = "time" if _is_called_time(sheet, k) else part_named(heading)
    named = {k: part for k, part in named.items() if part}
    for k in [k for k in named if k in free and simplified(sheet.headings[k]) in _SHORT]:
        word = simplified(sheet.headings[k])
        if word in ("mm", "mn") and named.get(k - 1) != "hour":
            named[k] = "month"
        if not {k - 1, k + 1} & set(named) or (word == "min" and named.get(k - 1) != "hour"):
            del named[k]

    def rank(k: int) -> tuple[bool, ...]:
        name = simplified(sheet.headings[k])
        known = _is_called_time(sheet, k) or name in UNIX_TIMES
        return k in free, not _has_hours(sheet, k), name != "time", not known, name in _SHORT

    parts = {k: _by_content(sheet, k, named[k]) for k in sorted(named, key=rank)}
    if stated := {part for k, part in parts.items() if k not in free} & {"date", NUMBER, COUNT}:
        whole = {"date", COUNT} | ({NUMBER} if stated != {"date"} else set())
        parts = {k: part for k, part in parts.items() if k not in free or part not in whole}
    return {k: part for k, part in parts.items() if part}


def _by_content(sheet: Sheet, k: int, part: str) -> str:
    request, first = sheet.request, sheet.first_cell(k)
    if part == "time_zone":
        is_utm = simplified(sheet.headings[k]) == "zone" and first.lower() not in ZONE_WORDS
        return "" if is_utm and "/" not in first and not sheet.stated(k) else part
    if k in sheet.instants:
        return "date"
    if request.options.date_order == EXCEL and part in ("time", "date") and _size(first) > 60:
        return "date"
    if counting_units(sheet, k, part) and not _DATE.match(first):
        return COUNT
    if part in ("time", "date", "day"):
        is_model_time = part == "time" and request.places_in_time and not request.options.time_units
        if is_model_time and request.clock and simplified(sheet.headings[k]) != "time":
            is_model_time = False
        is_packed = _PACKED.fullmatch(first) and not is_model_time
        if is_packed or (_DATE.match(first) and not _TIME_OF_DAY.match(first)):
            return "date"
    if part in ("time", "hour") and _TIME_OF_DAY.match(first):
        return "time_of_day"
    if part == "hour" and _has_minutes(sheet, k):
        return "time_of_day"
    if part == "time" and not first and not _is_called_time(sheet, k):
        return ""
    return NUMBER if part == "time" else part


def _has_minutes(sheet: Sheet, k: int) -> bool:
    """Whether hours are written as 0030 or 130."""
    return any(re.fullmatch(r"[0-2]?\d[0-5]\d", cell) for cell in sheet.sample(k))


def counting_units(sheet: Sheet, k: int, part: str) -> str:
    """The units of a column whose numbers count from a date, or else an empty text."""
    name, label = "_".join(words_of(sheet.headings[k])), sheet.label(k)
    if simplified(sheet.headings[k]) in UNIX_TIMES and "(" not in sheet.headings[k]:
        label = sheet.labels[k]
    first = sheet.first_cell(k)
    if has_origin(label) and part in ("time", "day", "hour", "minute", "second", "month", COUNT):
        return label
    size = _size(first)
    is_stamp = name == "timestamp" and size > _FIRST_STAMP and not _PACKED.fullmatch(first)
    if re.match("unix|epoch", name) or (is_stamp and sheet.request.clock):
        is_fine = label.lower().startswith(("ms", "milli")) or size > _LAST_STAMP
        return f"{'ms' if is_fine else 'seconds'} since 1970-01-01"
    if part == COUNT:
        return "mjd" if name.startswith("m") else "decimal year"
    is_julian = part == "day_of_year" and name.startswith("j") and size > _FIRST_JULIAN_DAY
    return "julian days" if is_julian else ""


def _size(cell: str) -> float:
    return number_in(cell) if re.fullmatch(r"\d+([.,]\d*)?([eE]\+?\d+)?", cell) else 0.0


def _zone_of(sheet: Sheet, k: int) -> str:
    return zone_of_heading(sheet, k).lower()


def _in_zone(sheet: Sheet, candidates: dict[int, str], zone: str) -> TimeColumns:
    """The columns whose headings name this zone, and then those that name none."""
    chosen = TimeColumns()
    for wanted in (zone, ""):
        for k, part in candidates.items():
            if _zone_of(sheet, k) == wanted or part == "time_zone":
                chosen.parts.setdefault(part, k)
    if COUNT in chosen.parts:
        k = chosen.parts[COUNT]
        chosen.units = counting_units(sheet, k, part_named(sheet.headings[k]) or "time")
    return chosen


def _merit(sheet: Sheet, chosen: TimeColumns) -> tuple[int, ...]:
    """Of the same times in several zones, the most complete win, and then the clearest."""
    columns = [k for part, k in chosen.parts.items() if part != "time_zone"]
    is_number = NUMBER in chosen.parts and _is_called_time(sheet, chosen.parts[NUMBER])
    counts = is_number or COUNT in chosen.parts
    dates = sheet.sample(chosen.parts["date"]) if "date" in chosen.parts else []
    hours = chosen.has_time_of_day or any(map(_WITH_HOUR.search, dates))
    clarity = 0
    if zone := next(filter(None, (_zone_of(sheet, k) for k in columns)), ""):
        try:
            clarity = 2 if Zone.of(zone).offset == 0 else 1
        except UnclearZoneError:
            clarity = -1
    stated = sum(bool(sheet.stated(k)) for k in columns)
    return stated, chosen.has_date or counts, hours or counts, clarity


def _settle_numbers(sheet: Sheet, chosen: TimeColumns) -> None:
    """Decide between a column of numbers and a date, where a table has both."""
    request, parts = sheet.request, chosen.parts
    if COUNT in parts and NUMBER in parts and _is_called_time(sheet, parts[NUMBER]):
        del parts[COUNT]
    if COUNT in parts:
        is_dated = "date" in parts and _is_called_time(sheet, parts["date"])
        if is_dated and not _is_called_time(sheet, parts[COUNT]) and _prefers_date(sheet, chosen):
            del parts[COUNT]
        else:
            chosen.parts = {part: k for part, k in parts.items() if part in (COUNT, *WITHIN_DAY)}
    if NUMBER not in chosen.parts:
        return
    k = parts[NUMBER]
    in_model_time = request.places_in_time and not request.options.time_units
    if chosen.has_date and not (in_model_time and _is_called_time(sheet, k)):
        del parts[NUMBER]
        if not chosen.has_time_of_day and not _has_hours(sheet, parts.get("date")):
            parts["time_of_day"] = k
        return
    if request.cycling and _is_called_time(sheet, k) and not sheet.stated(k):
        for j in sheet.free():
            is_part = simplified(sheet.headings[j]) in ("time", "date", "day", "hour", "minute")
            if j != k and is_part:
                refuse_rivals(sheet, j, k)
    chosen.parts = {NUMBER: k} if _is_called_time(sheet, k) else {}


def _prefers_date(sheet: Sheet, chosen: TimeColumns) -> bool:
    """Not if it lacks the hour, or differs from the seconds since 1970, as a local time does."""
    first = sheet.first_cell(chosen.parts[COUNT])
    if _size(first) < (_FIRST_STAMP if "1970" in chosen.units else 1):  # as in epoch 1, 2, 3
        return True
    if not _has_hours(sheet, chosen.parts["date"]):
        return chosen.has_time_of_day and "1970" not in chosen.units
    if not chosen.units.startswith("seconds since 1970"):
        return True
    try:
        date, count = (sheet.sample(chosen.parts[part])[0] for part in ("date", COUNT))
        return abs(UNIX.at(Date.of(date)) - number_in(count)) <= 60
    except (ValueError, IndexError):
        return False


def _has_hours(sheet: Sheet, k: int | None) -> bool:
    """Whether a column holds dates that are not all at midnight."""
    dates = [] if k is None else sheet.sample(k)
    return any(_WITH_HOUR.search(date) and not _MIDNIGHT.search(date) for date in dates)


def _is_called_time(sheet: Sheet, k: int) -> bool:
    return sheet.request.column(sheet.headings[k]) == "time"


def refuse_rivals(sheet: Sheet, first: int, second: int) -> None:
    raise InputError(
        f"both '{sheet.name(first)}' and '{sheet.name(second)}' seem to give the time. Say what "
        'each gives in observations.columns, as "date", "hour" or "time_of_day", or "" for one '
        "that is not needed. In a run, dates need observations.time_units."
    )
