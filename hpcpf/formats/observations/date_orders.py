"""Dates that do not begin with a whole year: 03/08/2020, 24.12.85, 24-Dec-85, and Excel's."""

import re
from datetime import datetime, timedelta
from typing import TypeVar

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.clock import DAY
from hpcpf.formats.dates import MONTHS
from hpcpf.formats.observations.sheet import Sheet, is_blank, is_number, number_in
from hpcpf.kernels.arrays import Array

Number = TypeVar("Number", int, Array)

EXCEL = "excel"
_IN_ANY_ORDER = re.compile(r"(\d\d?)([-/.: ])(\d\d?|[A-Za-z]{3,9})\2(\d{4}|\d\d)(?!\d)(.*)")
#: A year of two digits is in the 20th century from this one on.
_PIVOT = 50
#: Excel counts a 29 February 1900, so this is its day 0 for the numbers after that day's.
_EXCEL_ORIGIN, _EXCEL_FIRST = datetime(1899, 12, 30), 61


def order_of(sheet: Sheet, k: int) -> str:
    """What the key or the heading says, or the only order that suits all of a column's dates."""
    texts = [text.strip() for text in sheet.texts[k].distinct]
    if (order := sheet.request.options.date_order) != "auto":
        return order
    dates = [found for text in texts if (found := _in_any_order(text))]
    if not dates:
        return ""
    label = f"{sheet.headings[k]} {sheet.labels[k]}".lower()
    form = re.search(r"\b([dmy])\1*\W([dmy])\2*\W([dmy])\3*\b", label)
    if form and len(set(form.groups())) == 3:
        return "".join(form.groups())
    orders = ["dmy", "mdy", "ymd"]
    for date in dates:
        possible = [order for order in orders if _parts(date, order)]
        if not possible:
            _refuse_misfit(sheet, k, date, orders)
        orders = possible
    for date in dates:
        if len({_parts(date, order) for order in orders}) > 1:
            listed = " or ".join(f'"{order}"' for order in orders)
            cure = f"That can be read in several ways. Set observations.date_order to {listed}."
            sheet.refuse(k, sheet.texts[k].which == texts.index(date[0]), cure)
    sheet.account.understood("", "date_order", f"{orders[0]}, the only one that suits all dates")
    return orders[0]


def _refuse_misfit(sheet: Sheet, k: int, date: re.Match[str], orders: list[str]) -> None:
    cure = "Make it a date of the calendar."
    if any(_parts(date, order) for order in ("dmy", "mdy", "ymd")):
        cure = f"The dates above it are in the order {' or '.join(orders)}. Write all in one order."
    texts = [text.strip() for text in sheet.texts[k].distinct]
    sheet.refuse(k, sheet.texts[k].which == texts.index(date[0]), cure)


def year_first(text: str, order: str) -> str:
    """A date that is written in this `order`, in that of ISO. Others stay as they are."""
    if order == EXCEL and is_number(text):
        if (days := number_in(text)) < _EXCEL_FIRST:
            raise ValueError(text)
        return (_EXCEL_ORIGIN + timedelta(seconds=round(days * DAY))).isoformat()
    if not (order and (found := _in_any_order(text))):
        return text
    if order == EXCEL or not (parts := _parts(found, order)):
        raise ValueError(text)
    return "{:04d}-{}-{}".format(*parts) + found[5]


def has_short_years(sheet: Sheet, k: int) -> bool:
    first = next((text.strip() for text in sheet.texts[k].distinct if not is_blank(text)), "")
    return bool((found := _in_any_order(first)) and len(found[4]) == 2)


def in_its_century(year: Number) -> Number:
    return (year - _PIVOT) % 100 + _PIVOT + 1900


def check_century(sheet: Sheet, k: int, years: Array, origin: int) -> None:
    """Of `years` that had two digits. `origin` is the year from which the run's time counts."""
    years = years[~np.isnan(years)]
    if not (len(years) and sheet.request.needs_times):
        return
    cure = f"Years of two digits lie from 19{_PIVOT} to 20{_PIVOT - 1}. Write all four digits"
    if {1900 + _PIVOT, 1999 + _PIVOT} <= set(np.unique(years)):
        raise InputError(
            f"the years of '{sheet.name(k)}' go from {_PIVOT - 1} to {_PIVOT}. {cure}."
        )
    if origin > 1900 and abs(years.min() - 100 - origin) < abs(years.min() - origin) - 50:
        sheet.doubt(k, f"starts in {years.min():.0f}, and the model's time in {origin}. {cure}")


def _in_any_order(text: str) -> re.Match[str] | None:
    """A month's name before a whole year leaves no doubt."""
    found = _IN_ANY_ORDER.fullmatch(text)
    return None if found and found[3].isalpha() and len(found[4]) == 4 else found


def _parts(date: re.Match[str], order: str) -> tuple[int, int, int] | None:
    """Its year, month and day, if it can be in this order."""
    given = dict(zip(order, (date[1], date[3], date[4]), strict=True))
    year, month, day = given["y"], given["m"], given["d"]
    if month[:3].lower() in MONTHS:
        month = str(MONTHS.index(month[:3].lower()) + 1)
    if not (f"{year}{month}{day}".isdigit() and 0 < int(month) < 13 and 0 < int(day) < 32):
        return None
    return int(year) if len(year) == 4 else in_its_century(int(year)), int(month), int(day)
