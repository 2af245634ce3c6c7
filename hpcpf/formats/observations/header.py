"""Finding a table's header, and the row of units below it."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

from hpcpf.errors import InputError
from hpcpf.formats.observations.dialects import implied_header
from hpcpf.formats.observations.headings import place_meaning, simplified
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.rows import END, PREAMBLE, Rows, aligned, split, with_whole_dates
from hpcpf.formats.observations.sheet import is_blank, is_number
from hpcpf.formats.observations.stations import variable_and_place
from hpcpf.formats.observations.time_columns import part_named
from hpcpf.formats.units import is_unit

#: A header has a whole row among so many lines below it.
_FIRST_LINES = 12
_WHEN = re.compile(r"\d+([-/.:]\w+){1,2}([ T]\d\d?:[^\s,;|]+( [AP]M)?)?")


@dataclass(frozen=True)
class Header:
    #: the number of its line, or of the line above the first row
    line: int
    delimiter: str
    cells: list[str]
    #: whether the file has it
    is_written: bool = True


def find_header(lines: list[str], request: Request, delimiters: Sequence[str]) -> Header:
    """Among a table's first `lines`."""
    if request.options.headings:
        return _given(lines, request, delimiters)
    if cells := implied_header(lines):
        return Header(0, " ", cells, is_written=False)
    header = _written(lines, request, delimiters)
    return _in_two_rows(header, lines, request) or header


def _in_two_rows(header: Header, lines: list[str], request: Request) -> Header | None:
    """Places above their variables, or the reverse."""
    if not request.layout.place_names or header.delimiter == " ":
        return None
    for line in range(max(header.line - 2, 1), min(header.line + 1, len(lines) - 1) + 1):
        upper, lower = (_cells(text, header.delimiter) for text in lines[line - 1 : line + 1])
        if not (cells := _paired(upper, lower, request)):
            continue
        # pandas gives the name of its index a third row.
        third = _cells("".join(lines[line + 1 : line + 2]), header.delimiter)
        if third and meaning_of(third[0], request) == "time" and not "".join(third[1:]).strip():
            cells[0], line = third[0], line + 1
        while not cells[-1].strip():
            cells.pop()
        return Header(line + 1, header.delimiter, cells)
    return None


def _paired(upper: list[str], lower: list[str], request: Request) -> list[str]:
    """Empty if they make no header. An upper cell reaches over blanks, unless it may be a title."""
    cells, above, is_found = list[str](), "", False
    for first, second in itertools.zip_longest(upper, lower, fillvalue=""):
        above = (first.strip() or above) if cells else ""
        if meaning_of(first, request) == "time":
            if _is_datum(second):
                return []
            cells.append(first)
        elif not second.strip():
            cells.append(first)
        elif not above or meaning_of(second, request) == "time":
            cells.append(second)
        else:
            name, label = request.split(above)
            cells.append(f"{name} {second.strip()}" + (f" ({label})" if label else ""))
            is_found = is_found or bool(variable_and_place(cells[-1], request))
    return cells if is_found else []


def _given(lines: list[str], request: Request, delimiters: Sequence[str]) -> Header:
    """observations.headings go above the first row of numbers, and replace any that are there."""
    headings, width = list(request.options.headings), len(request.options.headings)
    for number, line in enumerate(lines):
        if line.lstrip().startswith(("#", "%", "!")):
            continue
        rows = {each: _row(line, each, width) for each in delimiters}
        fitting = [each for each in delimiters if _is_row(rows[each], width)]
        if fitting:
            # Semicolons beat the decimal commas between them.
            delimiter = min(fitting, key=";\t|, ".index)
            above = [_row(each.lstrip("#%! "), delimiter, width) for each in lines[:number][-2:]]
            above = [cells for cells in above if len(cells) >= width]
            _require_same_order(above, headings)
            meanings = [meaning_of(heading, request) for heading in headings]
            has_units = len(above) == 2 and _are_units(above[1][:width], meanings)
            return Header(number - has_units, delimiter, headings, is_written=False)
        cells = max(rows.values(), key=lambda cells: sum(map(_is_datum, cells)))
        if 2 * sum(map(_is_datum, cells)) > len(cells) > 1:
            raise InputError(
                f"line {number + 1}: there are {len(cells)} cells, and observations.headings has "
                f'{width}. Give one for each column, with "" for one that is not needed.'
            )
    raise InputError(
        f"no row of numbers has the {width} cells that observations.headings names. Give "
        "one heading for each column."
    )


def _row(line: str, delimiter: str, width: int) -> list[str]:
    if delimiter != " ":
        return _cells(line, delimiter)
    cells = line.split()
    return with_whole_dates(line) if len(cells) > width else cells


def _is_row(cells: list[str], width: int) -> bool:
    is_as_wide = len(cells) >= width and not "".join(cells[width:]).strip()
    return is_as_wide and any(map(_is_datum, cells))


def _is_datum(cell: str) -> bool:
    """A number, a date or a time of day."""
    return is_number(cell) or bool(_WHEN.fullmatch(cell.strip()))


def _require_same_order(above: list[list[str]], headings: list[str]) -> None:
    names = [simplified(heading) for heading in headings]
    for cells in above:
        own = [simplified(cell) for cell in cells]
        for name, heading, written in zip(names, headings, own, strict=False):
            if name and name != written and name in own and written in names:
                raise InputError(
                    f"observations.headings has '{heading}' in another column than the table's "
                    "own header has. Put them in the file's order, or remove the key."
                )


def _written(lines: list[str], request: Request, delimiters: Sequence[str]) -> Header:
    """The line and the delimiter that give the most known headings.

    One that names the values beats one that does not. In a tie, a line that is no comment wins.
    """
    best, found = (False, 0, False), None
    for (number, line), delimiter in itertools.product(enumerate(lines, 1), delimiters):
        if not (cells := _cells(line, delimiter)):
            continue
        known = {meaning_of(cell, request) for cell in set(cells) if re.match(r"\W*[^\W\d]", cell)}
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
            "other names, say what they give in observations.columns. To leave the file as it "
            "is, list its columns in observations.headings."
        )
    number, delimiter, cells = found
    while not cells[-1].strip():
        cells.pop()
    return Header(number, delimiter, cells)


def _cells(line: str, delimiter: str) -> list[str]:
    """Those of a line that may be the header."""
    line = line[: 2**16]
    if delimiter == " ":  # units in brackets stay with their headings
        cells = re.findall(r"[^\s(\[]+(?: ?[(\[][^()\[\]]*[)\]]\S*)?|\S+", line)
        return cells[1:] if cells[:1] in (["#"], ["%"], ["!"]) else cells
    try:
        return next(split(iter([line]), delimiter, 0), (0, []))[1]
    except InputError:
        return []


def meaning_of(heading: str, request: Request) -> str:
    """What a cell would give as a heading, if anything."""
    return (
        request.column(heading)
        or request.stated(heading)
        or ("value" if request.named_for(heading) else "")
        or ("" if request.place_called(heading) is None else "value")
        or ("value" if variable_and_place(heading, request) else "")
        or place_meaning(heading)
        or ("time" if part_named(heading) else "")
    )


def _heads(header: str, lines: Sequence[str], width: int) -> bool:
    """Whether rows of numbers follow, below any units, and have a cell for each heading."""
    first = itertools.takewhile(lambda line: not END.search(line), lines[:_FIRST_LINES])
    rows = aligned(first, 0, header, width, [])
    return any(
        len(row) == width and sum(is_number(cell) or is_blank(cell) for cell in row) >= width / 2
        for _, row in rows
        if row
    )


def split_units(
    rows: Rows, header: list[str], request: Request, is_toa5: bool
) -> tuple[list[str], Rows]:
    """The units in a row below the header, if there is one, and the other rows."""
    width, meanings = len(header), [meaning_of(heading, request) for heading in header]
    if request.takes_any_name:
        meanings = [meaning or "value" for meaning in meanings]
    passed: list[tuple[int, list[str]]] = []
    for number, row in itertools.islice(rows, PREAMBLE):
        cells, is_comment = [cell.strip(" #") for cell in row[:width]], "".join(row[:1])[:1] == "#"
        could_be = len(row) >= width and (not is_comment or _are_mostly_units(cells))
        # With observations.variable, a column of any name may hold the values.
        is_open = request.options.variable and not any(map(_is_datum, cells))
        meant = [meaning or "value" for meaning in meanings] if is_open else meanings
        if could_be and (is_toa5 or _are_units(cells, meant)):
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
