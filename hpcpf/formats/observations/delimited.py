"""Tables with a header: CSV, TSV and their relatives, as spreadsheets and loggers save them."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import TextIO, TypeVar

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.observations.cells import Cells
from hpcpf.formats.observations.choice import Choice
from hpcpf.formats.observations.dialects import dialect_of, implied_header, implied_time
from hpcpf.formats.observations.headings import place_meaning
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.sheet import Numbering, Sheet, Texts, is_blank, is_number
from hpcpf.formats.observations.table import Source, Table, require_few
from hpcpf.formats.observations.time_columns import part_named
from hpcpf.formats.text import short_lines
from hpcpf.formats.units import is_unit
from hpcpf.storage.tables import unescaped

#: The header is looked for in this many lines.
PREAMBLE = 200
_DELIMITERS = (",", ";", "\t", "|", " ")
_PIECE = 4096
_RULE = re.compile(r"[-=_+|#*\s]*[-=]{3}[-=_+|#*\s]*")
#: What stands below the last row of one of Wyoming's soundings.
_END = re.compile(r"</PRE>|Station information and sounding indices", re.IGNORECASE)
#: A header has a whole row among so many lines below it.
_FIRST_LINES = 12
_TOTALS = {"Total", "TOTAL", "total", "Totals", "Sum", "SUM", "Mean", "Average"}

T = TypeVar("T")
Rows = Iterator[tuple[int, list[str]]]


def read_delimited(file: TextIO, origin: str, request: Request) -> list[Table]:
    return read_sheet(file, origin, request, Choice)[1].tables()


def read_sheet(
    file: TextIO, origin: str, request: Request, choose: Callable[[Sheet], T]
) -> tuple[Sheet, T]:
    """With the columns that `choose` has asked for, and what that has returned."""
    rest = short_lines(file)
    start = list(itertools.islice(rest, PREAMBLE))
    if header := implied_header(start):
        line, delimiter = 0, " "
    else:
        line, delimiter, header = _find_header(start, request)
    notes, lines = start[: max(line - 1, 0)], itertools.chain(start[line:], rest)
    if delimiter == " ":
        rows = _aligned(lines, line, start[line - 1] if line else "", len(header), notes)
    else:
        rows = _split(lines, delimiter, line)
    labels, rows = _labels(rows, header, request, is_toa5="TOA5" in "".join(notes[:1])[:6])
    ours = header[-1] == "format_version"
    headings = list(map(unescaped, header)) if ours else list(header)
    rows = _data(rows, header, first_is_read=bool(_meaning(header[0], request)))
    rows = (
        rows if _meaning(header[0], request) not in ("", "time") or ours else _without_totals(rows)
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
    dialect = dialect_of(sheet)
    try:
        choice = choose(sheet)
    except InputError as error:
        raise InputError(f"line {line or 1}: {error}") from error
    _fill(sheet, itertools.chain(first, rows), size, delimiter)
    if ours:
        for k, texts in sheet.texts.items():
            sheet.texts[k] = Texts(list(map(unescaped, texts.distinct)), texts.which)
    dialect.apply(sheet)
    return sheet, choice


def _fill(sheet: Sheet, rows: Rows, size: int, delimiter: str) -> None:
    """Read the columns that are wanted, in pieces of `size` rows."""
    decimal, count, lines_read = sheet.request.options.decimal, 0, [np.empty(0, np.int64)]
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


def _find_header(lines: list[str], request: Request) -> tuple[int, str, list[str]]:
    """The header's line number, delimiter and cells: those that give the most known headings.

    One that names the values beats one that does not. In a tie, a line that is no comment wins.
    """
    best, found = (False, 0, False), None
    for (number, line), delimiter in itertools.product(enumerate(lines, 1), _DELIMITERS):
        if not (cells := _cells(line, delimiter)):
            continue
        known = {_meaning(cell, request) for cell in set(cells) if re.match(r"\W*[^\W\d]", cell)}
        known -= {""}
        if delimiter == " " and known:
            is_title = len(known) < len(cells) / 2 and not _heads(line, lines[number:], len(cells))
            if is_title or set(re.sub(r"[(\[].*?[)\]]", "", line[: 2**12])) & set(",;|"):
                continue
        score = (known > {"value"}, len(known), not line.startswith("#"))
        if known and score > best:
            best, found = score, (number, delimiter, cells)
    if found is None:
        wanted = ",".join([*request.coordinates, "value", "error_std"])
        if request.cycling:
            wanted = f"time,{wanted}"
        raise InputError(
            f"there is no header. Begin the table with a line such as {wanted}. If it has one with "
            "other names, say what they give in observations.columns."
        )
    number, delimiter, cells = found
    while not cells[-1].strip():
        cells.pop()
    return number, delimiter, cells


def _cells(line: str, delimiter: str) -> list[str]:
    """Those of a line that may be the header."""
    line = line[: 2**16]
    if delimiter == " ":  # units in brackets stay with their headings
        cells = re.findall(r"[^\s(\[]+(?: ?[(\[][^()\[\]]*[)\]]\S*)?|\S+", line)
        return cells[1:] if cells[:1] in (["#"], ["%"], ["!"]) else cells
    try:
        return next(_split(iter([line]), delimiter, 0), (0, []))[1]
    except InputError:
        return []


def _meaning(heading: str, request: Request) -> str:
    """What a cell would give as a heading, if anything."""
    return (
        request.column(heading)
        or request.stated(heading)
        or ("value" if request.named_for(heading) else "")
        or ("" if request.place_called(heading) is None else "value")
        or place_meaning(heading)
        or ("time" if part_named(heading) else "")
    )


def _heads(header: str, lines: Sequence[str], width: int) -> bool:
    """Whether rows of numbers follow, below any units, and have a cell for each heading."""
    first = itertools.takewhile(lambda line: not _END.search(line), lines[:_FIRST_LINES])
    rows = _aligned(first, 0, header, width, [])
    return any(
        len(row) == width and sum(is_number(cell) or is_blank(cell) for cell in row) >= width / 2
        for _, row in rows
        if row
    )


def _labels(
    rows: Rows, header: list[str], request: Request, is_toa5: bool
) -> tuple[list[str], Rows]:
    """The units in a row below the header, if there is one, and the other rows."""
    width, meanings = len(header), [_meaning(heading, request) for heading in header]
    if request.takes_any_name:
        meanings = [meaning or "value" for meaning in meanings]
    passed: list[tuple[int, list[str]]] = []
    for number, row in itertools.islice(rows, PREAMBLE):
        cells, is_comment = [cell.strip(" #") for cell in row[:width]], "".join(row[:1])[:1] == "#"
        could_be = len(row) >= width and (not is_comment or _are_mostly_units(cells))
        if could_be and (is_toa5 or _are_units(cells, meanings)):
            if is_toa5:  # how each was made, such as Avg
                next(rows, None)
            labels = [re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell).strip() for cell in cells]
            return labels, itertools.chain(passed, rows)
        passed.append((number, row))
        if any(cells) and not is_comment and row[:width] != header:
            break
    return [""] * width, itertools.chain(passed, rows)


def _are_mostly_units(cells: list[str]) -> bool:
    """And not the words of a comment, or its numbers."""
    words = [cell for cell in cells if not cell[:1].isdigit()]
    units = [w for w in words if is_blank(w) or w.startswith("deg") or part_named(w) or is_unit(w)]
    return len(units) > len(cells) / 2


def _are_units(row: list[str], meanings: list[str]) -> bool:
    """Whether the row below the header holds units, as in the files of some servers."""
    if any(re.match(r"[-+.]?\d\d|\d[.,]", cell) for cell in row):
        return False
    if "degree" in "".join(row).lower():
        return True
    if any(re.match(r"-?\d", cell) and (cell != "1" and "/" not in cell) for cell in row):
        return False
    labels = [
        cell.strip("()[]")
        for cell, name in zip(row, meanings, strict=True)
        if name not in ("", "variable", "units")
    ]
    labels = [label for label in labels if not re.match(r"[-+.\d]|nan|inf", label.lower())]
    if "time" in meanings and not row[meanings.index("time")] and set(row) <= {"", "-"}:
        return "-" in row
    if "1" in row:  # the unit of a fraction, or a row of data
        labels = [label for label in labels if not is_blank(label)]
    return any(is_unit(label) or is_unit(label.lower()) or label == "UTC" for label in labels)


def _aligned(lines: Iterator[str], before: int, header: str, width: int, notes: list[str]) -> Rows:
    """Rows with spaces between their cells. One that has gaps must line up with the `header`."""
    ends = [found.end() for found in re.finditer(r"\S+", header)][-width:]
    for number, line in enumerate(lines, before + 1):
        row = line.split()
        if len(row) == width and row[0][:3] not in ("#", "---", "==="):
            yield number, row
            continue
        if _END.search(line):
            notes += _last_notes(lines, number)
            return
        if _RULE.fullmatch(line):
            continue
        if row[:1] == ["#"] and len(row) == width + 1 and number == before + 1:
            row = [f"#{row[1]}", *row[2:]]
        elif len(row) > width:
            row = re.findall(r"\d\S*[-/.]\S*\d +\d\d?:\d\S*(?: [AP]M)?|\S+", line)
        elif row and row[0][0] != "#" and line.endswith(("\n", "\r")):
            row = _under(line, ends, loosely=not any(map(is_number, row))) or row
        yield number, row


def _under(line: str, ends: list[int], loosely: bool) -> list[str]:
    """A row's cells, if each ends where a heading does. Units need only be near theirs."""
    cells = [""] * len(ends)
    for found in re.finditer(r"\S+", line):
        k = min(range(len(ends)), key=lambda k: abs(ends[k] - found.end()), default=None)
        if k is None or cells[k] or abs(ends[k] - found.end()) > (2 if loosely else 0):
            return []
        cells[k] = found[0]
    return cells


def _last_notes(lines: Iterator[str], before: int) -> list[str]:
    notes = list(itertools.islice(lines, PREAMBLE))
    if implied_time(notes) or any(line.strip() for line in lines):
        raise InputError(
            f"line {before}: the table ends here, and more follows. Give each table a file."
        )
    return notes


def _split(lines: Iterator[str], delimiter: str, before: int) -> Rows:
    reader, last = (
        csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True),
        before,
    )
    try:
        for row in reader:
            yield last + 1, row
            last = before + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"line {last + 1}: {error}. Check its quotes, and that the file is whole."
        ) from error


def _data(rows: Rows, header: list[str], first_is_read: bool) -> Rows:
    """Leave out blank rows, comments and repeated headers, and refuse rows of the wrong length."""
    width = len(header)
    for line, row in rows:
        if len(row) == width and row[0][:1] not in "# \t\xa0" and row != header:
            yield line, row
            continue
        whole = len(row) >= width and not "".join(row[width:]).strip()
        if not "".join(row).strip(" \t\xa0\x1a") or row[:width] == header:
            continue
        first = row[0].strip().upper()
        if first == "END_DATA":
            return
        if first.startswith("#") and first != "#N/A" and (first_is_read or not whole):
            continue
        if not whole:
            cause = "truncated" if len(row) < width else "using its delimiter in unquoted cells"
            raise InputError(
                f"line {line}: there are {len(row)} cells where the header has {width}. Check "
                f"that the file is not {cause}."
            )
        yield line, row


def _without_totals(rows: Rows) -> Rows:
    """Leave out a spreadsheet's sums: a last row that is the only one to be labelled so."""
    for pair in rows:
        if pair[1][0] in _TOTALS:
            if following := next(rows, None):
                yield from (pair, following)
                yield from rows
            return
        yield pair
