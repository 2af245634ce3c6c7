"""Tables with a row for each time and a column for each variable: forcing, and programs' output."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TextIO

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.observations.delimited import read_sheet
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.sheet import Sheet, is_number
from hpcpf.formats.observations.table import Table
from hpcpf.formats.observations.time_cells import Times
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array
from hpcpf.models.table_keys import TableKeys
from hpcpf.observations.options import SetOptions
from hpcpf.options import meant, suggest


@dataclass(frozen=True)
class TimeSeries:
    sheet: Sheet
    #: in model time; absent if they were not asked for
    times: Array | None
    #: each variable's column of the `sheet`
    columns: dict[str, int]


def request_for(keys: TableKeys, dates: SetOptions, names: Sequence[str]) -> Request:
    """`dates` say what the model's time counts."""
    options = SetOptions(
        headings=keys.headings,
        missing_values=keys.missing_values,
        decimal=keys.decimal,
        date_order=keys.date_order,
        columns={keys.time_column: "time"} if keys.time_column else {},
        time_units=dates.time_units,
        calendar=dates.calendar,
        time_zone=dates.time_zone,
        error_kind="model",
    )
    return Request(Layout.of(Grid((), variables=names)), options, cycling=True)


def with_keys_of(section: str, message: str) -> str:
    """A message of the observations' reader, with the keys that such a table has."""
    message = re.sub(
        r"observations\.(?=date_order|decimal|missing|headings)", f"{section}.", message
    )
    return message.replace("observations.columns", f"{section}.time_column")


def read_time_series(
    text: TextIO,
    origin: str,
    request: Request,
    section: str,
    wanted: Sequence[str] = (),
    timed: bool = True,
) -> TimeSeries:
    """The `wanted` columns, or else all that hold numbers. The table's keys are in `section`."""
    choose = partial(_Columns, section=section, wanted=wanted, timed=timed)
    try:
        sheet, columns = read_sheet(text, origin, request, choose)
        if not columns.times:
            return TimeSeries(sheet, None, columns.values)
        table = Table([sheet.source], sheet.rows, {}, [], np.zeros(len(sheet.rows), np.int64))
        columns.times.finish(table)
    except InputError as error:
        raise InputError(with_keys_of(section, str(error))) from error
    times = table.columns["time"]
    if table.clock and table.clock != (clock := request.clock or request.refuse_dates()):
        times = clock.convert(times, table.clock)
    return TimeSeries(sheet, times, columns.values)


class _Columns:
    def __init__(self, sheet: Sheet, section: str, wanted: Sequence[str], timed: bool) -> None:
        self.times = Times(sheet) if timed else None
        if self.times and not self.times.parts:
            listed = ", ".join(map(sheet.name, range(len(sheet.headings))))[:300]
            other = (
                f' If it has one row for each step, set {section}.stamp = "none".' if wanted else ""
            )
            raise InputError(
                f"there is no column 'time' among {listed}. Add or rename one, or name it in "
                f"{section}.time_column.{other}"
            )
        self.values: dict[str, int] = {}
        for k, heading in enumerate(sheet.headings):
            is_skipped = bool(sheet.request.options.headings) and not heading.strip()
            if is_skipped or (self.times and k in self.times.parts.values()):
                continue
            if not wanted and 2 * sum(map(is_number, sheet.sample(k))) < len(sheet.sample(k)):
                continue
            name = re.sub(r"\s*[(\[].*", "", heading).strip(" #") or sheet.name(k)
            if self.values.setdefault(name, k) != k:
                raise InputError(f"two columns are called '{name}'. Rename one.")
        if wanted:
            self.values = {name: self._called(name, section) for name in wanted}
        for name, k in self.values.items():
            sheet.want(k, name)

    def _called(self, name: str, section: str) -> int:
        if (found := meant(name, self.values, f"{section}.variables")) is None:
            cure = suggest(name, self.values, "It has")
            raise InputError(f"there is no column '{name}', which {section}.variables has. {cure}")
        return self.values[found]
