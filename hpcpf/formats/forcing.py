"""Files of forcing: reading a table or NetCDF, and writing a member's part in the same form."""

import csv
import io
import re
import stat
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.clock import Clock, has_origin
from hpcpf.formats.netcdf import attribute, is_numeric, open_input, stored, unpacked
from hpcpf.formats.observations.formats import naming
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.sheet import Sheet
from hpcpf.formats.observations.unread import refuse_folder, refuse_others, require_text
from hpcpf.formats.signatures import starts_as_netcdf
from hpcpf.formats.text import LENIENT, encoding_of
from hpcpf.formats.time_series import read_time_series, request_for, with_keys_of
from hpcpf.formats.workbook import SheetText, is_workbook, sheet_text
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.models.forcing import ForcingSettings, Series
from hpcpf.observations.options import SetOptions
from hpcpf.storage.names import netcdf_at

#: Every rank holds all of the forcing.
LARGEST_BYTES = 2**31
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_RANGES = ("valid_min", "valid_max", "valid_range", "actual_range")


class ForcingFile(ABC):
    def __init__(self, path: Path, series: Series, order: Indices) -> None:
        self.warnings: list[str] = []
        #: `order` has the file's own row for each of the series'
        self.path, self.series, self._order = path, series, order
        #: that of a program's copy
        self.name = path.name
        #: by variable, its column if that has a place, and its units if it states any
        self.form: dict[str, tuple[int, str]] = {}

    @abstractmethod
    def write(self, target: Path, rows: slice, changed: Mapping[str, Array]) -> None:
        """Those rows of the series, with other values for some variables."""


def read_forcing(settings: ForcingSettings, dates: SetOptions, layout: Layout) -> ForcingFile:
    """`dates` say what the model's time counts. Fields are put in the order of its `layout`."""
    path = Path(settings.file)
    request = request_for(settings, dates, ["the forcing"])
    with naming(str(path)):
        if not stat.S_ISREG(path.stat().st_mode):
            refuse_folder(path)
        with path.open("rb") as file:
            start = file.read(256)
        if starts_as_netcdf(start):
            with open_input(path) as dataset:
                return _NetCDF.read(path, dataset, request, settings.time_column, layout)
        if is_workbook(start):
            sheet = sheet_text(path, settings.sheet, settings.decimal, "forcing.sheet")
            return _Text.read(path, sheet, request)
        refuse_others(path, start)
        require_text(path, start)
        _require_small(4 * path.stat().st_size)
        text = path.read_bytes().decode(encoding_of(start), LENIENT)
        return _Text.read(path, io.StringIO(text, newline=""), request)


def _require_small(size: int) -> None:
    if size > LARGEST_BYTES:
        raise InputError(
            "it would take over 2 GiB of every rank's memory. Keep only the times and variables "
            "that the run needs."
        )


def _in_order(
    path: Path, times: Array, values: dict[str, Array], request: Request, rows: list[str]
) -> tuple[Series, Indices]:
    """`rows` say where each stands in the file."""
    if not (len(times) and values):
        raise InputError("it has no times with numbers beside them. Add the forcing's values.")
    if not np.isfinite(times).all():
        row = rows[np.isfinite(times).argmin()]
        raise InputError(f"{row}: there is no time, or none of the calendar. Correct it.")
    order = np.argsort(times, kind="stable")
    codes = request.options.missing_values
    values = {
        name: np.where((abs(own) < 1e30) & ~np.isin(own, codes), own, np.nan)[order]
        for name, own in values.items()
    }
    series = Series(str(path), times[order], values, request.clock)
    if (twice := np.diff(series.times) == 0).any():
        first, second = order[twice.argmax() :][:2]
        raise InputError(
            f"{rows[second]}: {series.when(times[first])} is also that of {rows[first]}. Give one "
            "row for each time, with a column for each place if there are several."
        )
    return series, order


class _Text(ForcingFile):
    """A program's copy is UTF-8 text, with the lines before the first row as they are."""

    sheet: Sheet
    columns: dict[str, int]
    lines: list[str]

    @classmethod
    def read(cls, path: Path, text: io.StringIO, request: Request) -> "_Text":
        table = read_time_series(text, str(path), request, "forcing")
        sheet, times = table.sheet, table.times
        assert times is not None
        values = {name: sheet.numbers[k] for name, k in table.columns.items()}
        file = cls(
            path, *_in_order(path, times, values, request, [f"line {n}" for n in sheet.rows])
        )
        file.warnings = [with_keys_of("forcing", warning) for warning in sheet.account.warnings]
        file.sheet, file.columns = sheet, table.columns
        file.form = {name: (k, sheet.label(k)) for name, k in table.columns.items()}
        text.seek(0)
        file.lines = text.readlines()
        if isinstance(text, SheetText):
            file.name = path.with_suffix(".csv").name
        return file

    def write(self, target: Path, rows: slice, changed: Mapping[str, Array]) -> None:
        lines, mark = self.lines[: self.sheet.rows[0] - 1], self._decimal_mark()
        for k, number in enumerate(self.sheet.rows[self._order[rows]]):
            line = self.lines[number - 1]
            cells = {
                self.columns[name]: repr(float(values[k])).replace(".", mark)
                for name, values in changed.items()
                if np.isfinite(values[k])
            }
            body = line.rstrip("\r\n")
            lines.append((self._with(body, cells) if cells else body) + (line[len(body) :] or "\n"))
        target.write_bytes("".join(lines).encode())

    def _with(self, line: str, cells: Mapping[int, str]) -> str:
        if (delimiter := self.sheet.delimiter) == " ":
            parts = re.findall(r"\s*(?:\d\S*[-/.]\S*\d +\d\d?:\d\S*(?: [AP]M)?|\S+)", line)
            if len(parts) != len(self.sheet.headings):
                parts = re.findall(r"\s*\S+", line)
            if len(parts) != len(self.sheet.headings):
                raise InputError(
                    f"{self.path} has a row with blank cells, which cannot be perturbed. Fill them."
                )
            return "".join(f" {cells[k]}" if k in cells else part for k, part in enumerate(parts))
        row, text = next(csv.reader([line], delimiter=delimiter)), io.StringIO()
        row = [cells.get(k, cell) for k, cell in enumerate(row)]
        csv.writer(text, delimiter=delimiter, lineterminator="").writerow(row)
        return text.getvalue()

    def _decimal_mark(self) -> str:
        sheet, decimal = self.sheet, self.sheet.request.options.decimal
        cells = [cell for k in self.columns.values() for cell in sheet.sample(k)]
        has_commas = any("," in cell for cell in cells) and not any("." in cell for cell in cells)
        return "," if decimal == "," or (decimal == "auto" and has_commas) else "."


class _NetCDF(ForcingFile):
    dimension: str

    @classmethod
    def read(
        cls, path: Path, dataset: Any, request: Request, name: str, layout: Layout
    ) -> "_NetCDF":
        axis = _time_axis(dataset, name)
        times, (dimension,), units = unpacked(axis), axis.dimensions, attribute(axis, "units")
        if has_origin(units):
            clock = request.clock or request.refuse_dates()
            times = clock.convert(times, Clock.of(units, attribute(axis, "calendar")))
        elif request.clock:
            raise InputError(
                f"with observations.time_units, '{axis.name}' must count from a date. Give it "
                "units such as 'days since 2020-01-01'."
            )
        skipped = axis.name, attribute(axis, "bounds")
        variables = [
            each
            for each in dataset.variables.values()
            if dimension in each.dimensions and each.name not in skipped and is_numeric(each)
        ]
        _require_small(sum(8 * int(np.prod(each.shape)) for each in variables))
        values = {}
        for each in variables:
            own = np.moveaxis(unpacked(each), each.dimensions.index(dimension), 0)
            along = [d for d in each.dimensions if d != dimension]
            own = _on_grid(own, along, dataset, layout.grid) if layout.state_size else own
            values[each.name] = own.reshape(len(own)) if own.size == len(own) else own
        rows = [f"record {k}" for k in range(len(times))]
        file = cls(path, *_in_order(path, times, values, request, rows))
        file.dimension = dimension
        file.form = {each.name: (-1, attribute(each, "units")) for each in variables}
        return file

    def write(self, target: Path, rows: slice, changed: Mapping[str, Array]) -> None:
        """A changed variable of whole numbers is written as doubles, so that it has room."""
        records = self._order[rows]
        with open_input(self.path) as old, netcdf_at(target, "w", format=old.file_format) as new:
            new.setncatts({name: old.getncattr(name) for name in old.ncattrs()})
            for name, dimension in old.dimensions.items():
                length = len(records) if name == self.dimension else len(dimension)
                new.createDimension(name, None if dimension.isunlimited() else length)
            for name, variable in old.variables.items():
                self._copy(variable, new, records, changed.get(name))

    def _copy(self, variable: Any, new: Any, records: Indices, changed: Array | None) -> None:
        attributes = {name: variable.getncattr(name) for name in variable.ncattrs()}
        span = slice(records.min(), records.max() + 1)
        index = tuple(span if d == self.dimension else slice(None) for d in variable.dimensions)
        values, kind = stored(variable, index or ...), variable.datatype
        if self.dimension in variable.dimensions:
            axis = variable.dimensions.index(self.dimension)
            values = values.take(records - span.start, axis)
        if changed is not None:
            changed = np.moveaxis(changed.reshape(np.moveaxis(values, axis, 0).shape), 0, axis)
            if values.dtype.kind != "f" or {"scale_factor", "add_offset"} & attributes.keys():
                attributes = {k: v for k, v in attributes.items() if k not in _PACKING}
                values, kind = changed, np.float64
            else:
                values = np.where(np.isnan(changed), values, changed)
            attributes = {k: v for k, v in attributes.items() if k not in _RANGES}
        fill = attributes.pop("_FillValue", None)
        copy = new.createVariable(variable.name, kind, variable.dimensions, fill_value=fill)
        copy.set_auto_maskandscale(False)
        copy.setncatts(attributes)
        copy[tuple(slice(length) for length in values.shape) or ...] = values


def _on_grid(values: Array, along: list[str], dataset: Any, grid: Grid | None) -> Array:
    """With its places in the model's order. Its first axis is the time."""
    if grid is None:
        return values
    for axis, dimension in enumerate(along, 1):
        labels = _labels(dataset, dimension)
        if grid.place_names and (labels.dtype.kind == "U" or dimension in grid.dimensions):
            known = [_label(each) for each in labels.tolist()]
            for name in (n for n in grid.place_names if known and n.lower() not in known):
                raise InputError(f"its '{dimension}' lacks the model's place '{name}'. Add that.")
            if known:
                values = values.take([known.index(n.lower()) for n in grid.place_names], axis)
        elif labels.dtype.kind == "f" and dimension in grid.coordinates:
            own = grid.coordinates[dimension]
            if own.shape == labels.shape and np.allclose(np.sort(own), np.sort(labels)):
                values = values.take(np.argsort(labels)[np.argsort(np.argsort(own))], axis)
    if sorted(along) == sorted(grid.dimensions):
        values = values.transpose(0, *(1 + along.index(d) for d in grid.dimensions))
    return values


def _labels(dataset: Any, dimension: str) -> np.ndarray:
    """The values of a dimension's coordinate, as numbers or texts, if it has one."""
    if (variable := dataset.variables.get(dimension)) is None:
        return np.empty(0)
    if is_numeric(variable):
        return np.asarray(unpacked(variable), float)
    texts = np.asarray(variable[:])
    if texts.ndim > 1:  # a row of characters for each
        texts = np.array([b"".join(row).decode(errors="replace") for row in texts.astype("S1")])
    return texts.astype(str)


def _label(value: str | float) -> str:
    return value.strip().lower() if isinstance(value, str) else f"{value:.15g}"


def _time_axis(dataset: Any, name: str) -> Any:
    lines = [v for v in dataset.variables.values() if len(v.dimensions) == 1 and is_numeric(v)]
    found = [v for v in lines if v.name.lower() == (name or "time").lower()]
    found = found or [v for v in lines if not name and has_origin(attribute(v, "units"))]
    if len(found) != 1:
        raise InputError(
            f"it has no one variable '{name or 'time'}' with the times. Name that in "
            "forcing.time_column."
        )
    return found[0]
