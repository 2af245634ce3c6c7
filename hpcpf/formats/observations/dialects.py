"""What some providers' tables leave unsaid: their headings, units and codes for no value."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from hpcpf.formats.observations.sheet import Sheet
from hpcpf.geometry.levels import ALTITUDE

#: NDBC's columns: their units, and the run of nines that means no value.
_NDBC = {
    "WDIR WD MWD GDR": ("degree", (999,)),
    "WSPD GST GSP": ("m/s", (99,)),
    "WVHT": ("m", (99,)),
    "DPD APD": ("s", (99,)),
    "PRES BAR BARO": ("hPa", (9999,)),
    "ATMP WTMP DEWP OTMP": ("degC", (99, 999)),
    "O2% RH": ("%", (999,)),
    "DEPTH HEIGHT SRAD1 SWRAD LWRAD": ("", (9999,)),
}
_NINES = (99, 999, 9999)
#: The files of NOAA's Integrated Surface Database, in its short form, have no header.
_ISD_LITE = re.compile(r"\d{4}( \d\d){3}(?=.{48}$)( +-?\d+){8}")
#: Its columns, their units, and how many of its numbers make one of those.
_ISD_COLUMNS = {
    **dict.fromkeys(("year", "month", "day", "hour"), ("", 1)),
    "air_temperature": ("degC", 10),
    "dew_point_temperature": ("degC", 10),
    "air_pressure_at_mean_sea_level": ("hPa", 10),
    "wind_from_direction": ("degree", 1),
    "wind_speed": ("m/s", 10),
    "sky_cover_code": ("", 1),
    "precipitation_1h": ("mm", 10),
    "precipitation_6h": ("mm", 10),
}
_ISD_MISSING, _ISD_TRACE = -9999, -1
#: Why the USGS has no value: ice, a fault of the equipment, a gauge that is seasonal, and so on.
_USGS_GAPS = {"ice", "eqp", "ssn", "dis", "rat", "mnt", "bkw", "fld", "pr", "tst"}
_USGS_DISCHARGE = re.compile(r"\d+_00060(_\d{5})?")
_GRDC_UNITS = re.compile(r"#\s*Unit of measure:\s*(\S+)")
_SOUNDING_TITLE = re.compile(r"Observations at (\d\d)Z (\d\d? \w{3} \d{4})")


@dataclass
class Dialect:
    name: str = ""
    #: by column, the numbers that stand for others
    codes: dict[int, dict[float, float]] = field(default_factory=dict)
    #: by column, what its numbers must be divided by
    divisors: dict[int, float] = field(default_factory=dict)
    #: its decimal mark, if that is always the same
    decimal: str = "auto"

    def apply(self, sheet: Sheet) -> None:
        """To the columns that have been read."""
        for k, values in sheet.numbers.items():
            for code, meant in self.codes.get(k, {}).items():
                values[values == code] = meant
            if k in self.divisors:
                values /= self.divisors[k]
        if self.name:
            sheet.account.understood("", "format", self.name)


def implied_header(lines: Sequence[str]) -> list[str]:
    """The headings of a table that is known to have none."""
    is_isd = lines and all(_ISD_LITE.fullmatch(line.rstrip()) for line in lines[:3])
    return list(_ISD_COLUMNS) if is_isd else []


def without_markers(
    rows: Iterator[tuple[int, list[str]]], header: Sequence[str]
) -> Iterator[tuple[int, list[str]]]:
    """The USGS's tables have a row of their columns' widths, and words in place of some values."""
    if header[0].strip(" #") != "agency_cd":
        return rows
    return (
        (number, ["" if cell.strip().lower() in _USGS_GAPS else cell for cell in row])
        for number, row in rows
        if not (row and all(re.fullmatch(r"\d*[sdn]", cell) for cell in row))
    )


def implied_time(notes: Sequence[str]) -> str:
    """That in the title of one of the University of Wyoming's soundings."""
    found = next(filter(None, map(_SOUNDING_TITLE.search, notes)), None)
    return f"{found[2]} {found[1]}:00Z" if found else ""


def dialect_of(sheet: Sheet) -> Dialect:
    """Tell it by the headings, and add to the sheet what it says of them."""
    headings = [heading.strip(" #") for heading in sheet.headings]
    if headings[-1] == "format_version" and {"time", "date"} <= set(headings):
        return _feedback(sheet, headings)
    if headings == list(_ISD_COLUMNS):
        return _isd_lite(sheet)
    if re.search(r"(^| )(YY){1,2} MM DD hh", " ".join(headings)):
        return _ndbc(sheet, headings)
    if {"EXPOCODE", "CTDPRS"} <= set(headings):
        if "DEPTH" in headings:  # that of the sea floor
            sheet.meanings[headings.index("DEPTH")] = ""
        pressure = headings.index("CTDPRS")
        sheet.meanings[pressure], sheet.labels[pressure] = "pressure", "dbar"
        if "TIME" in headings:
            sheet.meanings[headings.index("TIME")] = "time_of_day"
        return Dialect("WHP-Exchange")
    if headings[0] == "agency_cd":
        for k in (k for k, name in enumerate(headings) if _USGS_DISCHARGE.fullmatch(name)):
            sheet.labels[k] = "ft3/s"
        return Dialect("the USGS's RDB")
    if headings[:2] == ["YYYY-MM-DD", "hh:mm"]:
        return _grdc(sheet)
    if headings[:3] == ["PRES", "HGHT", "TEMP"]:
        sheet.meanings[1] = ALTITUDE
        return Dialect("a sounding, as the University of Wyoming lists them")
    return Dialect()


def _feedback(sheet: Sheet, headings: Sequence[str]) -> Dialect:
    """A dated run's feedback.csv has each time in several forms."""
    used = "date" if sheet.request.options.time_units else "time"
    for name in {"time", "date", "stated_date"} & set(headings) - {used}:
        sheet.meanings[headings.index(name)] = ""
    return Dialect()


def _grdc(sheet: Sheet) -> Dialect:
    """Its daily means have --:-- for their time of day, and a note gives their units."""
    if set(sheet.sample(1)) <= {"--:--"}:
        sheet.meanings[1] = ""
    if found := next(filter(None, map(_GRDC_UNITS.match, sheet.notes)), None):
        label = "m3/s" if re.fullmatch(r"m.{1,2}/?s", found[1]) else found[1]  # ³ is often garbled
        sheet.labels[2:3] = [label] * len(sheet.labels[2:3])
    return Dialect("GRDC", decimal=".")


def _isd_lite(sheet: Sheet) -> Dialect:
    dialect = Dialect("ISD-Lite")
    for k, (name, (label, divisor)) in enumerate(_ISD_COLUMNS.items()):
        sheet.labels[k], dialect.divisors[k] = label, divisor
        dialect.codes[k] = {_ISD_MISSING: np.nan}
        if name.startswith("precipitation"):
            dialect.codes[k][_ISD_TRACE] = 0.0
    return dialect


def _ndbc(sheet: Sheet, headings: Sequence[str]) -> Dialect:
    """A wind may blow from 99 degrees, and a pressure be 999 hPa."""
    dialect, known = Dialect("NDBC"), {n: v for names, v in _NDBC.items() for n in names.split()}
    for k, heading in enumerate(headings):
        is_direction = "DIR" in heading or sheet.labels[k] == "degT"
        label, codes = known.get(heading, ("degree", (999,)) if is_direction else ("", _NINES))
        if heading not in ("LAT", "LON"):
            dialect.codes[k] = dict.fromkeys(codes, np.nan)
        sheet.labels[k] = label if is_direction else sheet.labels[k] or label
        if heading in ("PRES", "HEIGHT"):  # at sea level, and of the water column
            sheet.meanings[k] = ""
    return dialect
