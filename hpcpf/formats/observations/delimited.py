"""Tables with a header: CSV, TSV and their relatives, as spreadsheets save them."""

import csv
import itertools
import re
from collections.abc import Iterator
from typing import TextIO

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.clock import has_origin
from hpcpf.formats.observations.cells import Cells
from hpcpf.formats.observations.columns import completed
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.table import Names, Source, Table, require_few, with_units
from hpcpf.formats.text import short_lines
from hpcpf.formats.units import is_unit
from hpcpf.storage.tables import unescaped

#: The header is looked for in this many lines.
PREAMBLE = 200
_DELIMITERS = (",", ";", "\t", "|", " ")
_PIECE = 4096

Rows = Iterator[tuple[int, list[str]]]


def read_delimited(file: TextIO, origin: str, request: Request) -> Table:
    rest = short_lines(file)
    start = list(itertools.islice(rest, PREAMBLE))
    line, delimiter, header = _find_header(start, request)
    ours = header[-1] == "format_version"
    headings = list(map(unescaped, header)) if ours else header
    try:
        places = request.choose(headings)
    except InputError as error:
        raise InputError(f"line {line}: {error}") from error
    rows = _split(itertools.chain(start[line:], rest), delimiter, line)
    rows = _data(rows, header, 0 in places.values())
    units = {name: request.label(headings[k]) for name, k in places.items()}
    first = list(itertools.islice(rows, 1))
    if first and _are_units(first[0][1], places["value"]):
        units |= {n: text for n, k in places.items() if (text := first[0][1][k].strip(" ()[]"))}
        first = []
    texts = {name: (places.pop(name), Names()) for name in ("variable", "units") if name in places}
    default = Names()
    default.of([request.named_for(header[places["value"]])])
    cells, count = Cells(request, delimiter, has_origin(units.get("time", ""))), 0
    parts = {name: [np.empty(0)] for name in places}
    numbers = {name: [np.empty(0, np.int64)] for name in ("line", *texts)}
    rows = itertools.chain(first, rows)
    while piece := list(itertools.islice(rows, max(1, min(_PIECE, 2**21 // len(header))))):
        require_few(count := count + len(piece))
        lines, body = zip(*piece, strict=True)
        columns = list(zip(*body, strict=False))
        for name, k in places.items():
            parts[name].append(cells.read(name, columns[k], lines))
        numbers["line"].append(np.array(lines))
        for name, (k, names) in texts.items():
            numbers[name].append(names.of(list(map(unescaped, columns[k])) if ours else columns[k]))
    cells.finish()
    whole = {name: np.concatenate(parts.pop(name)) for name in places}
    indices = {name: np.concatenate(pieces) for name, pieces in numbers.items()}
    names, kinds = (
        texts.get("variable", (0, default))[1],
        indices.get("variable", np.zeros(count, np.int64)),
    )
    table = Table(
        [Source(origin, "line")],
        indices["line"],
        whole,
        [*names.numbers],
        kinds,
        units,
        clock=cells.clock,
    )
    if "units" in texts:
        with_units(table, texts["units"][1], indices["units"])
    return completed(table, request)


def _find_header(lines: list[str], request: Request) -> tuple[int, str, list[str]]:
    """The header's line number, delimiter and cells: those that give the most known headings.

    In a tie, a line that is not a comment wins.
    """
    best, found = (0, False), None
    for (number, line), delimiter in itertools.product(enumerate(lines, 1), _DELIMITERS):
        # With spaces between the headings, units in brackets stay with theirs.
        text = re.sub(r" (?=[(\[])", "", line[: 2**16]) if delimiter == " " else line[: 2**16]
        try:
            cells = next(_split(iter([text]), delimiter, 0), (0, []))[1]
        except InputError:
            continue
        known = {request.column(cell) for cell in set(cells) if re.match(r"\W*[^\W\d]", cell)} - {
            ""
        }
        if delimiter == " " and (len(known) < len(cells) / 2 or set(line) & set(",;|")):
            continue  # a title that happens to name some columns
        if known and (score := (len(known), not line.startswith("#"))) > best:
            best, found = score, (number, delimiter, cells)
    if found is None:
        wanted = ",".join([*request.coordinates, "value", "error_std"])
        if request.cycling:
            wanted = f"time,{wanted}"
        raise InputError(f"there is no header. Begin the table with a line such as {wanted}.")
    number, delimiter, cells = found
    while not cells[-1].strip():
        cells.pop()
    if delimiter == " " and cells[0] == "#":
        cells = cells[1:]
    return number, delimiter, cells


def _are_units(row: list[str], value: int) -> bool:
    """Whether the row below the header holds units, as in the files of some servers."""
    if any(re.match(r"\s*[-+.]?\d\d|\s*\d[.,]", cell) for cell in row):
        return False
    label = row[value].strip(" ()[]")
    return "degree" in "".join(row).lower() or (
        not re.match(r"[-+.\d]|nan|inf", label.lower())
        and not any(re.match(r"\s*-?\d", c) for c in row)
        and is_unit(label)
    )


def _split(lines: Iterator[str], delimiter: str, before: int) -> Rows:
    if delimiter == " ":
        yield from enumerate(map(str.split, lines), before + 1)
        return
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
        if first.startswith("#") and first != "#N/A" and (first_is_read or not whole):
            continue
        if not whole:
            cause = "truncated" if len(row) < width else "using its delimiter in unquoted cells"
            raise InputError(
                f"line {line}: there are {len(row)} cells where the header has {width}. Check "
                f"that the file is not {cause}."
            )
        yield line, row
