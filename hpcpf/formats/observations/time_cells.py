"""From the columns that give a table's times to numbers on a clock."""

import re
from dataclasses import dataclass

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.calendars import GREGORIAN, day_number, day_of_number
from hpcpf.formats.clock import DAY, UNIX, Clock, seconds_in
from hpcpf.formats.dates import MONTHS, UNIX_DAY, Date, time_of_day
from hpcpf.formats.observations.date_orders import (
    Number,
    check_century,
    has_short_years,
    in_its_century,
    order_of,
    year_first,
)
from hpcpf.formats.observations.headings import TIME_PARTS, simplified
from hpcpf.formats.observations.sheet import Sheet, is_blank, is_number, number_in
from hpcpf.formats.observations.table import Table
from hpcpf.formats.observations.time_columns import (
    COUNT,
    NUMBER,
    WITHIN_DAY,
    choose_times,
    refuse_rivals,
)
from hpcpf.formats.observations.time_zones import Zones
from hpcpf.kernels.arrays import Array

_A_DATE = "a date of the calendar, such as 2020-01-31 18:00"
_RANGES = {
    "year": (0, 9999),
    "month": (1, 12),
    "day": (1, 31.99999),
    "day_of_year": (1, 366.99999),
    "hour": (0, 24),
    "minute": (0, 60),
    "second": (0, 61),
}
_LENGTHS = {"hour": 3600, "minute": 60, "second": 1}
_HALVES = {"am": 0, "a": 0, "pm": 12, "p": 12}


@dataclass
class _Local:
    """Times as the file's own clocks showed them."""

    #: as YYYYMMDD
    days: Array
    seconds: Array


class Times:
    """Times that cannot be read are refused only if something depends on them."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet, self.request, self.chosen = sheet, sheet.request, choose_times(sheet)
        self.parts = self.chosen.parts
        self.zones = Zones(sheet, self.parts)
        self._found: tuple[Array, Clock | None] | None = None
        first = self.parts.get("date")
        self._as_they_are = first in sheet.instants and len(self.parts) == 1 and self.zones.are_utc
        for part, k in self.parts.items():
            numeric = (part in (NUMBER, COUNT) and sheet.holds_numbers(k)) or self._as_they_are
            name = "time" if part in (NUMBER, COUNT, "date") else sheet.name(k)
            sheet.want(k, name, as_text=not numeric, strict=self.request.needs_times)

    def finish(self, table: Table) -> None:
        if self.parts:
            self._finish(table)
        parts = {"time", *TIME_PARTS} - {*self.request.further, *self.request.coordinates}
        for k, heading in enumerate(self.sheet.headings):
            if self.request.stated(heading) in parts and k not in self.parts.values():
                problem = "was not used, since it makes no whole time with the other columns"
                self.sheet.doubt(k, f"{problem}. Check what observations.columns says of them")

    def _finish(self, table: Table) -> None:
        sheet = self.sheet
        try:
            self._found = self._found or self._read()
            table.columns["time"], table.clock = self._found
        except InputError as error:
            if self.request.needs_times:
                raise
            if any(self.request.stated(sheet.headings[k]) for k in self.parts.values()):
                warning = f"the times that observations.columns names were not read: {error}"
                sheet.account.doubt("", "time", f"{sheet.source.origin}: {warning.rstrip('.')}")
                return
            self._make_do(table)
            return
        for part, k in self.parts.items():
            meaning = {NUMBER: "model time", COUNT: f"time in {self.chosen.units}"}.get(part, part)
            sheet.understood(k, meaning.replace("_", " "))
        for k in self.chosen.lags if self.request.needs_times and table.clock else ():
            if any(is_number(cell) and re.search("[1-9]", cell) for cell in sheet.sample(k)):
                sheet.doubt(k, "was not used, and may give a time to add to the date", "second")

    def _make_do(self, table: Table) -> None:
        """For a warning, the dates alone serve, or else whether the cells differ."""
        sheet, parts = self.sheet, self.parts
        if "date" in parts and len(parts) > 1:
            self.parts = self.chosen.parts = {"date": parts["date"]}
            self.zones = Zones(sheet, self.parts)
            self._finish(table)
            return
        k = next((parts[part] for part in (NUMBER, COUNT, "date") if part in parts), None)
        if k in sheet.texts and self.request.column(sheet.headings[k]) == "time":
            numbers: dict[str, int] = {}
            table.columns["time"] = sheet.each(k, lambda c: numbers.setdefault(c, len(numbers)), "")

    def _read(self) -> tuple[Array, Clock | None]:
        sheet, request, parts = self.sheet, self.request, self.parts
        if NUMBER in parts:
            return self._model_times(parts[NUMBER]), None
        if COUNT in parts:
            return self._counted(parts[COUNT])
        clock = request.clock or request.refuse_dates()
        if self._as_they_are:
            self._doubt_others(sheet.numbers[parts["date"]] % DAY)
            return sheet.numbers[parts["date"]], UNIX
        local = self._written(parts["date"], clock) if "date" in parts else self._in_parts(clock)
        local.seconds = self._with_time_of_day(local.seconds)
        days = self._day_numbers(local.days, clock.calendar)
        real = (
            days if clock.calendar in ("", GREGORIAN) else self._day_numbers(local.days, "", False)
        )
        offsets = self.zones.offsets((real - UNIX_DAY) * DAY + local.seconds)
        return clock.on_days(days, local.seconds - offsets), clock

    def _model_times(self, k: int) -> Array:
        times = self._plain_numbers(k)
        if (
            self.request.options.time_units
            and self.request.needs_times
            and not np.isnan(times).all()
        ):
            raise InputError(
                f"{self.sheet.where(0)}: with observations.time_units, times must be dates such as "
                "2020-01-31 18:00. Write them as dates, or say in the heading what the numbers "
                "count, as in 'time (days since 2020-01-01)'. If they are a spreadsheet's "
                'serial dates, set observations.date_order = "excel". If they are model times, '
                "remove observations.time_units."
            )
        return times

    def _plain_numbers(self, k: int) -> Array:
        if k in self.sheet.numbers:
            return self.sheet.numbers[k]
        return self.sheet.each(k, number_in, "model time, or a date such as 2020-01-31 18:00")

    def _counted(self, k: int) -> tuple[Array, Clock | None]:
        times, units, clock = self._plain_numbers(k), self.chosen.units, None
        with self.request.needing_times():
            zone = self.zones.of_origin(units)
            clock = Clock.of(units, self.request.options.calendar, zone=zone)
        if clock and clock.is_uniform and len(self.parts) > 1:
            seconds = np.round(clock.origin.seconds + times * clock.seconds, 3) % DAY
            if not np.nan_to_num(seconds).any():
                return times + self._with_time_of_day(seconds) / clock.seconds, clock
        self.parts = {COUNT: k}
        return times, clock

    def _written(self, k: int, clock: Clock) -> _Local:
        order = order_of(self.sheet, k)

        def read(text: str) -> tuple[float, float, float]:
            date, zone = Date.written(year_first(text, order))
            return _packed(date.year, date.month, date.day), date.seconds, self.zones.number(zone)

        kind = _A_DATE
        if order and self.request.options.date_order == order:
            kind = f'a date that suits observations.date_order = "{order}"'
        days, seconds, zones = self.sheet.each(k, read, kind, 3).T
        if has_short_years(self.sheet, k):
            check_century(self.sheet, k, days // 10000, clock.origin.year)
        self.zones.add(zones)
        return _Local(days, seconds)

    def _in_parts(self, clock: Clock) -> _Local:
        years = self._part("year")
        is_short = simplified(self.sheet.headings[self.parts["year"]]) == "yy"
        if is_short or clock.origin.year >= 1000:
            short = years < 100
            years = np.where(short, in_its_century(years), years)
            check_century(self.sheet, self.parts["year"], years[short], clock.origin.year)
        if {"month", "day"} <= set(self.parts):
            self.parts.pop("day_of_year", None)
            days, share = np.divmod(self._part("day"), 1)
            return _Local(_packed(np.floor(years), self._part("month"), days), share * DAY)
        days, share = np.divmod(self._part("day_of_year"), 1)
        distinct, which = np.unique(1000 * np.floor(years) + days, return_inverse=True)
        dates = np.full(len(distinct), np.nan)
        for n in np.flatnonzero(~np.isnan(distinct)):
            year, day = divmod(int(distinct[n]), 1000)
            date = day_of_number(day_number(year, 1, 1, GREGORIAN) + day - 1, GREGORIAN)
            if date[0] != year and year:
                self.sheet.refuse(self.parts["day_of_year"], which == n, f"{year} has no such day.")
            dates[n] = _packed(*date)
        return _Local(dates[which], share * DAY)

    def _part(self, part: str) -> Array:
        k, (low, high) = self.parts[part], map(float, _RANGES[part])
        if self.sheet.stated(k) and part in _LENGTHS:  # such as the seconds since a launch
            low, high = -np.inf, np.inf

        def read(text: str) -> float:
            if part == "month" and text[:1].isalpha():
                return MONTHS.index(text[:3].lower()) + 1
            if (value := number_in(text)) in self.request.options.missing_values:
                return np.nan
            if not low <= value <= high:
                raise ValueError(text)
            return value

        kind = f"the {part.replace('_', ' ')}, or say what it gives in observations.columns"
        return self.sheet.each(k, read, kind)

    def _with_time_of_day(self, seconds: Array) -> Array:
        """Add it to dates that have none. Beside those that have one, it can only agree."""
        sheet, parts = self.sheet, self.parts
        if "date" in parts:
            for part in ("year", "month", "day", "day_of_year"):
                parts.pop(part, None)
        given = [part for part in WITHIN_DAY if part in parts]
        if np.nan_to_num(seconds).any():
            for part in given:
                if sheet.stated(parts[part]) and part in _LENGTHS:
                    seconds = seconds + _LENGTHS[part] * self._part(part)
                else:
                    self._compare(parts.pop(part), part, seconds)
            return seconds
        if not self.chosen.has_time_of_day:
            for part in (part for part in given if not sheet.stated(parts[part])):
                self._compare(parts[part], part, seconds)
            given = [part for part in given if sheet.stated(parts[part])]
            self._doubt_others(seconds)
        elif "time_of_day" in given:
            given = ["time_of_day", *(["second"] if "second" in given else [])]
            seconds = seconds + self._times_of_day(parts["time_of_day"])
            given = given if not np.nan_to_num(seconds % 60).any() else given[:1]
        for part in WITHIN_DAY:
            if part not in given:
                parts.pop(part, None)
            elif part in _LENGTHS:
                seconds = seconds + _LENGTHS[part] * self._part(part)
        if "am_pm" in parts:
            k = parts["am_pm"]
            halves = sheet.each(k, lambda text: _HALVES[text.lower().replace(".", "")], "AM or PM")
            seconds = np.where(seconds >= 13 * 3600, seconds, seconds % (DAY / 2) + 3600 * halves)
        return seconds

    def _times_of_day(self, k: int) -> Array:
        sheet = self.sheet
        cells = [text.strip() for text in sheet.texts[k].distinct if not is_blank(text)]
        label = sheet.label(k).lower()
        says = f"{sheet.headings[k]} {label}".lower()
        digits = [re.sub(r"\.\d*$| ?z$", "", cell.lower()) for cell in cells]
        longest = max((len(cell) for cell in digits if cell.isdigit()), default=0)
        unit = seconds_in(label.removeprefix("decimal "))
        in_digits = re.search(r"hh:?mm|hms|hr_?mn|hour_min", says) or longest > 2
        is_counted = any(is_number(cell) and re.search("[1-9]", cell) for cell in cells)
        if is_counted and not (unit or in_digits or sheet.stated(k)):
            refuse_rivals(sheet, self.parts.get("date", self.parts.get("year", k)), k)
        width = 6 if longest > 4 or "mmss" in says else 4

        def read(text: str) -> tuple[float, float]:
            if unit and is_number(text):
                return unit * number_in(text), self.zones.number("")
            found = re.fullmatch(r"(\d+)(\.\d*)?( ?z)?", text.lower())
            if found and (in_digits or not found[3]):
                if width == 4 and float(f"0{found[2] or ''}"):
                    raise ValueError(text)
                pairs = re.findall("..", found[1].zfill(width))
                text = ":".join(pairs) + (found[2] or "" if width == 6 else "") + (found[3] or "")
            seconds, zone = time_of_day(text)
            return seconds, self.zones.number(zone)

        kind = "a time of day such as 18:30, or say what it gives in observations.columns"
        seconds, zones = sheet.each(k, read, kind, 2).T
        self.zones.add(zones)
        return np.asarray(seconds)

    def _compare(self, k: int, part: str, seconds: Array) -> None:
        """Say if an hour or the like is not that of the whole date beside it."""
        sheet, texts = self.sheet, self.sheet.texts[k]
        part = "hour" if part == "time_of_day" else part
        if not self.request.needs_times or sheet.name(k).lower() in ("mm", "ss"):  # or rain, or sun
            return
        form = r"\s*(\d\d?)(?!\d)(?!.*[ap]m)" if part == "hour" else r"\s*(\d+)"
        numbers = [re.match(form, text.lower()) for text in texts.distinct]
        own = np.array([float(found[1]) if found else np.nan for found in numbers])[texts.which]
        count = 24 if part == "hour" else 60
        apart = abs((own - seconds // _LENGTHS[part] + count / 2) % count - count / 2)
        if ((apart > 1) | (own > 60)).any():
            problem = f"differs from the time that was used, and may give {part}s to add"
            sheet.doubt(k, problem, part)

    def _doubt_others(self, seconds: Array) -> None:
        """Of dates that have no time of day."""
        sheet = self.sheet
        if self.request.needs_times and not np.nan_to_num(seconds).any():
            for k in self.chosen.unclear:
                if any(re.search("[1-9]", cell) for cell in sheet.sample(k)):
                    problem = "was not used, though the dates have no hour. It may give the time"
                    sheet.doubt(
                        k, problem, "time" if len(sheet.sample(k)[0]) > 9 else "time_of_day"
                    )

    def _day_numbers(self, dates: Array, calendar: str, checked: bool = True) -> Array:
        """NaN for a real day that the calendar lacks, such as 31 March in 360_day."""
        distinct, which = np.unique(dates, return_inverse=True)
        numbers = np.full(len(distinct), np.nan)
        for n in np.flatnonzero(~np.isnan(distinct)):
            year, rest = divmod(int(distinct[n]), 10000)
            if _exists(year, rest, calendar):
                numbers[n] = day_number(year, *divmod(rest, 100), calendar)
            elif checked and not _exists(year, rest, GREGORIAN):
                k = self.parts["date"] if "date" in self.parts else self.parts["day"]
                self.sheet.refuse(k, which == n, f"Make it {_A_DATE}.")
        return np.asarray(numbers[which])


def _exists(year: int, month_and_day: int, calendar: str) -> bool:
    try:
        day_number(year, *divmod(month_and_day, 100), calendar)
    except ValueError:
        return False
    return True


def _packed(year: Number, month: Number, day: Number) -> Number:
    return 10000 * year + 100 * month + day
