"""Tables of text: CSV, TSV and their relatives, as spreadsheets and loggers save them."""

import itertools
from collections.abc import Callable
from typing import TextIO, TypeVar

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.observations.cells import Cells
from hpcpf.formats.observations.choice import Choice
from hpcpf.formats.observations.dialects import dialect_of, implied_time, without_markers
from hpcpf.formats.observations.header import find_header, meaning_of, split_units
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.rows import (
    PREAMBLE,
    Rows,
    aligned,
    data_rows,
    split,
    without_totals,
)
from hpcpf.formats.observations.sheet import Numbering, Sheet, Texts
from hpcpf.formats.observations.table import Source, Table, require_few
from hpcpf.formats.text import short_lines
from hpcpf.formats.workbook import SheetText
from hpcpf.storage.tables import unescaped

_DELIMITERS = (",", ";", "\t", "|", " ")
_PIECE = 4096

T = TypeVar("T")


def read_delimited(file: TextIO, origin: str, request: Request) -> list[Table]:
    return read_sheet(file, origin, request, Choice)[1].tables()


def read_sheet(
    file: TextIO, origin: str, request: Request, choose: Callable[[Sheet], T]
) -> tuple[Sheet, T]:
    """With the columns that `choose` has asked for, and what that has returned."""
    rest = short_lines(file)
    start = list(itertools.islice(rest, PREAMBLE))
    is_sheet = isinstance(file, SheetText)
    found = find_header(start, request, (",",) if is_sheet else _DELIMITERS)
    line, delimiter, header = found.line, found.delimiter, found.cells
    notes, lines = start[: line - found.is_written], itertools.chain(start[line:], rest)
    if delimiter == " ":
        rows = aligned(lines, line, start[line - 1] if found.is_written else "", len(header), notes)
    else:
        rows = split(lines, delimiter, line)
    if is_sheet:  # its rows end early, or go on to notes beside the table
        blanks = [""] * len(header)
        rows = ((number, (row + blanks)[: len(header)]) for number, row in rows)
    rows = without_markers(rows, header)
    labels, rows = split_units(rows, header, request, is_toa5="TOA5" in "".join(notes[:1])[:6])
    ours = header[-1] == "format_version"
    headings = list(map(unescaped, header)) if ours else list(header)
    rows = data_rows(rows, header, first_is_read=bool(meaning_of(header[0], request)))
    rows = (
        rows if meaning_of(header[0], request) not in ("", "time") or ours else without_totals(rows)
    )
    if time := implied_time(notes):
        headings, labels = [*headings, "time"], [*labels, ""]
        rows = ((number, [*row[: len(header)], time]) for number, row in rows)
    size = max(1, min(_PIECE, 2**21 // len(header)))
    first = list(itertools.islice(rows, size))
    sheet = Sheet(
        Source(origin, "line"),
        request,
        headings,
        labels,
        lambda k: (row[k] for _, row in first),
        notes,
        delimiter,
    )
    if request.options.headings:
        sheet.meanings = {k: "" for k, heading in enumerate(header) if not heading.strip()}
    dialect = dialect_of(sheet)
    try:
        choice = choose(sheet)
    except InputError as error:
        if request.options.headings:
            raise InputError(f"with observations.headings, {error}") from error
        raise InputError(f"line {line or 1}: {error}") from error
    decimal = dialect.decimal if request.options.decimal == "auto" else request.options.decimal
    _fill(sheet, itertools.chain(first, rows), size, decimal)
    if ours:
        for k, texts in sheet.texts.items():
            sheet.texts[k] = Texts(list(map(unescaped, texts.distinct)), texts.which)
    dialect.apply(sheet)
    return sheet, choice


def _fill(sheet: Sheet, rows: Rows, size: int, decimal: str) -> None:
    """Read the columns that are wanted, in pieces of `size` rows."""
    delimiter, count, lines_read = sheet.delimiter, 0, [np.empty(0, np.int64)]
    strict = Cells(decimal, delimiter)
    texts = {k: Numbering() for k, wanted in sheet.wanted.items() if wanted.as_text}
    readers = {
        k: strict if wanted.strict else Cells(decimal, delimiter, strict=False)
        for k, wanted in sorted(sheet.wanted.items())
        if not wanted.as_text
    }
    parts = {k: [np.empty(0)] for k in readers}
    while piece := list(itertools.islice(rows, size)):
        require_few(count := count + len(piece))
        lines, body = zip(*piece, strict=True)
        columns = list(zip(*body, strict=False))
        lines_read.append(np.array(lines))
        for k, cells in readers.items():
            parts[k].append(cells.read(sheet.wanted[k].name, columns[k], lines))
        for k, numbering in texts.items():
            numbering.add(columns[k])
    strict.finish()
    sheet.rows = np.concatenate(lines_read)
    sheet.texts = {k: numbering.texts() for k, numbering in texts.items()}
    for k, cells in readers.items():
        sheet.numbers[k] = np.concatenate(parts.pop(k))
        if cells is not strict and not cells.is_clear(strict):
            sheet.numbers[k][:] = np.nan
