"""The series that a program simulates within one run, from its table of output."""

import io
import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.clock import Clock
from hpcpf.formats.fortran import spelled_out, why_no_number
from hpcpf.formats.states.bounds import with_keys
from hpcpf.formats.states.settings import Variables, VariableSettings
from hpcpf.formats.text import LENIENT, encoding_of
from hpcpf.formats.time_series import TimeSeries, read_time_series, request_for
from hpcpf.geometry.layout import Bounds, Field, Layout
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.observations.options import SetOptions
from hpcpf.options import meant
from hpcpf.programs.settings import SeriesSettings
from hpcpf.storage.files import reason

_SECTION = "model.series"
#: A time this near a step's end, in steps, is that end with fewer digits.
_ROUNDED = 0.02
_DATUM = re.compile(r"""["']?(?:[-+]?\.?\d|\*\*|[-+]?(?:nan|inf|infinity)\b)""", re.IGNORECASE)
_OVERFLOW = re.compile(r"\*{2,}")


def with_series(stored: Layout, settings: SeriesSettings, keys: Variables) -> Layout:
    """The state: what the restart has, and then those of the series' variables that it lacks."""
    if stored.names:
        raise InputError(
            f"[model.series] is for a state at one place, and this one lies along "
            f"{', '.join(stored.names)}. Remove that table, and observe the restart's variables."
        )
    fields = list(stored)
    for name in settings.variables:
        if (own := meant(name, stored.variables, f"{_SECTION}.variables")) is None:
            given = keys.get(name.lower(), VariableSettings())
            bounds = with_keys(name, Bounds(), given)
            sources = {"coordinates": f"none, as a column of {settings.file}"}
            new = Field(name, fields[0].points, {}, units=given.units, sources=sources)
            standard = "" if given.standard_name == "none" else given.standard_name
            fields.append(
                replace(new, bounds=bounds, period=given.period or 0.0, standard_name=standard)
            )
        elif stored[own].size > 1:
            raise InputError(
                f"{_SECTION}.variables has '{name}', of which the restart has {stored[own].size} "
                "values. Give that column another name, in model.series.headings."
            )
    return Layout(fields, stored.aliases, stored.units, stored.account)


class SeriesFile:
    """Reads the table that a run of the program has left in a member's folder."""

    def __init__(
        self, settings: SeriesSettings, layout: Layout, dates: SetOptions, start: float, dt: float
    ) -> None:
        """The `layout` is from `with_series`, and `start` is the model time of step 0."""
        self.settings, self._start, self._dt = settings, start, dt
        #: the variables as the state spells them, and their elements
        self.names = [str(meant(name, layout.variables, "")) for name in settings.variables]
        self.elements = np.array([layout.slices[name].start for name in self.names])
        self._request = request_for(settings, dates, settings.variables)
        #: that of the model, and that of the table if its times are numbers
        self._clock, self._counted = self._request.clock, None
        if settings.time_units:
            if not self._clock:
                raise InputError(
                    f"{_SECTION}.time_units needs observations.time_units, which says what the "
                    "model's time counts. Set that, or remove this."
                )
            self._counted = Clock.of(settings.time_units, dates.calendar, f"{_SECTION}.time_units")
            self._request = request_for(settings, SetOptions(), settings.variables)

    def read(self, path: Path, steps: range, wanted: Collection[int]) -> Array:
        """A row for the end of each step, or NaN. Those `wanted`, and the last, need values."""
        try:
            data = path.read_bytes()
        except FileNotFoundError as error:
            raise InputError(f"{path.name} is missing, which model.series.file names") from error
        except OSError as error:
            raise InputError(f"{path.name} cannot be read: {reason(error)}") from error
        text = self._rows_of(spelled_out(data.decode(encoding_of(data), LENIENT)))
        try:
            if not any(map(_is_row, text.splitlines())):
                raise InputError(f"it has no rows, so none for {self._when(steps[-1])}")
            table = self._table(text, path.name)
            rows = self._row_of_each_step(table, steps)
            values = np.column_stack([table.sheet.numbers[k] for k in table.columns.values()])
            known = (rows >= 0)[:, None] & table.sheet.known(values)[rows]
            for step in sorted({*wanted, steps[-1]}):
                if not known[k := step - steps.start].all():
                    raise InputError(self._lacking(table, step, int(rows[k]), known[k]))
        except InputError as error:
            raise InputError(f"in {path.name}, {error}") from error
        return np.where(known, values[rows], np.nan)

    def _rows_of(self, text: str) -> str:
        """What else the program has printed after its first row becomes blank lines."""
        lines = text.splitlines()
        first = next((k for k, line in enumerate(lines) if _is_row(line)), len(lines))
        kept = (line if k < first or _is_row(line) else "" for k, line in enumerate(lines))
        return "".join(f"{line}\n" for line in kept)

    def _table(self, text: str, name: str) -> TimeSeries:
        settings = self.settings
        try:
            file, timed = io.StringIO(text), settings.stamp != "none"
            table = read_time_series(file, name, self._request, _SECTION, settings.variables, timed)
        except InputError as error:
            where = re.match(r"line (\d+)", str(error))
            if where and (stars := _OVERFLOW.search(text.splitlines()[int(where[1]) - 1])):
                raise InputError(f"{where[0]} has {why_no_number(stars[0])}") from error
            cure = f"If they are the program's own count, say that in {_SECTION}.time_units."
            raise InputError(re.sub("If they are model times.*", cure, str(error))) from error
        if self._clock and self._counted and table.times is not None:
            return replace(table, times=self._clock.convert(table.times, self._counted))
        return table

    def _row_of_each_step(self, table: TimeSeries, steps: range) -> Indices:
        """−1 for none."""
        count, lines = len(steps), table.sheet.rows
        if table.times is None:
            if len(lines) != count:
                raise InputError(
                    f"there are {len(lines)} rows for the {count} steps from "
                    f"{self._when(steps.start - 1)} to {self._when(steps[-1])}. With "
                    f'{_SECTION}.stamp = "none" it needs one row for each'
                )
            return np.arange(count)
        if not (rising := np.diff(table.times, prepend=-np.inf) > 0).all():
            raise InputError(
                f"line {lines[rising.argmin()]} has no time, or none later than the row above"
            )
        exact = (table.times - self._start) / self._dt - (steps.start - 1)
        ends, spacing = np.round(exact), np.diff(exact).min(initial=1)
        near = min(_ROUNDED, spacing / 2)
        is_on_step = abs(exact - ends) < near
        if self.settings.stamp == "start":  # a row counts if it lasts until its step's end
            ends = np.where(is_on_step, ends, np.floor(exact)) + 1
            late, counts = ends > count, exact + spacing > ends - near
        else:
            late, counts = exact >= count + near, is_on_step
        if late.any():
            raise InputError(
                f"line {lines[late.argmax()]} is of {self._text(table.times[late.argmax()])}, and "
                f"the run ends at {self._when(steps[-1])}. Tell the program how far to go, set "
                f"forcing.closing_row = false if it takes a step for every row of that, or check "
                f"{_SECTION}.stamp"
            )
        rows, own = np.full(count, -1), np.flatnonzero(counts & (ends >= 1))
        rows[ends[own].astype(np.int64) - 1] = own
        return rows

    def _lacking(self, table: TimeSeries, step: int, row: int, known: np.ndarray) -> str:
        if row >= 0:
            return (
                f"line {table.sheet.rows[row]} has no finite value of "
                f"'{self.names[known.argmin()]}', for {self._when(step)}"
            )
        assert table.times is not None
        span = f"Its rows run from {self._text(table.times[0])} to {self._text(table.times[-1])}"
        if self.settings.stamp == "start":
            return (
                f"there is no row that ends the step from {self._when(step - 1)} to "
                f"{self._when(step)}. {span}. Have the program write that step"
            )
        return (
            f"there is no row for {self._when(step)}. {span}. Have the program write that time, or "
            f'set {_SECTION}.stamp = "start" if a row has the time at which its step begins'
        )

    def _when(self, step: int) -> str:
        return self._text(self._start + step * self._dt)

    def _text(self, time: float) -> str:
        return self._clock.text(time) if self._clock else f"time {time:.10g}"


def _is_row(line: str) -> bool:
    """Whether it begins with a number or a date, or has more of those than words."""
    if _DATUM.match(line.lstrip()):
        return True
    cells = re.findall(r"[^\s,;|]+", line)
    return 2 * sum(bool(_DATUM.match(cell)) for cell in cells) > len(cells)
