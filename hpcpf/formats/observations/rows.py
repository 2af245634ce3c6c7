"""From the lines of a table to its rows of cells."""

import csv
import itertools
import re
from collections.abc import Iterator

from hpcpf.errors import InputError
from hpcpf.formats.observations.dialects import implied_time
from hpcpf.formats.observations.sheet import is_number

#: The header is looked for in this many lines.
PREAMBLE = 200
#: What stands below the last row of one of Wyoming's soundings.
END = re.compile(r"</PRE>|Station information and sounding indices", re.IGNORECASE)
_RULE = re.compile(r"[-=_+|#*\s]*[-=]{3}[-=_+|#*\s]*")
_TOTALS = {"Total", "TOTAL", "total", "Totals", "Sum", "SUM", "Mean", "Average"}

#: Each has the number of its line.
Rows = Iterator[tuple[int, list[str]]]


def aligned(lines: Iterator[str], before: int, header: str, width: int, notes: list[str]) -> Rows:
    """Rows with spaces between their cells. One that has gaps must line up with the `header`."""
    ends = [found.end() for found in re.finditer(r"\S+", header)][-width:]
    for number, line in enumerate(lines, before + 1):
        row = line.split()
        if len(row) == width and row[0][:3] not in ("#", "---", "==="):
            yield number, row
            continue
        if END.search(line):
            notes += _last_notes(lines, number)
            return
        if _RULE.fullmatch(line):
            continue
        if row[:1] == ["#"] and len(row) == width + 1 and number == before + 1:
            row = [f"#{row[1]}", *row[2:]]
        elif len(row) > width:
            row = with_whole_dates(line)
        elif row and row[0][0] != "#" and line.endswith(("\n", "\r")):
            row = _under(line, ends, loosely=not any(map(is_number, row))) or row
        yield number, row


def with_whole_dates(line: str) -> list[str]:
    """The cells between its spaces, with each date and its time of day as one."""
    return re.findall(r"\d\S*[-/.]\S*\d +\d\d?:\d\S*(?: [AP]M)?|\S+", line)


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


def split(lines: Iterator[str], delimiter: str, before: int) -> Rows:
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


def data_rows(rows: Rows, header: list[str], first_is_read: bool) -> Rows:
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


def without_totals(rows: Rows) -> Rows:
    """Leave out a spreadsheet's sums: a last row that is the only one to be labelled so."""
    for pair in rows:
        if pair[1][0] in _TOTALS:
            if following := next(rows, None):
                yield from (pair, following)
                yield from rows
            return
        yield pair
