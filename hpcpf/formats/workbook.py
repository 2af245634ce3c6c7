"""A sheet of an .xlsx workbook, as the text of a table with a line for each row."""

import csv
import datetime
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from hpcpf.errors import InputError
from hpcpf.options import suggest

#: Unpacked. That is about a million cells, which take openpyxl some ten seconds.
LARGEST_BYTES = 2**26
#: With the blank ones before the last of each row.
MOST_CELLS = 10**7
#: Short rows are filled with blanks, up to so many cells.
_PADDED = 100
_SAVE = "Save it as .xlsx or CSV."
_SPLIT = "Save the sheet as CSV, or leave out what is not needed."
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})"')
_FORMULA = re.compile(
    rb"<(?:\w+:)?c (?P<attributes>[^<>]*)>\s*<(?:\w+:)?f\b[^<>]*>(?:[^<]*</(?:\w+:)?f>)?\s*"
    rb"(?:<(?:\w+:)?v>(?P<result>[^<]*))?"
)
#: What openpyxl raises for a damaged file. The errors of XML's parsers are SyntaxErrors.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, SyntaxError),
    *(LookupError, ValueError, TypeError, AttributeError, RuntimeError, OverflowError),
)


class SheetText(io.StringIO):
    """Commas part its cells. Its rows may differ in length."""


def is_workbook(start: bytes) -> bool:
    """Whether a file with these first bytes may be one. `sheet_text` refuses those that are not."""
    return start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def sheet_text(path: Path, sheet: str, decimal: str, key: str) -> SheetText:
    """`key` gives the name of the `sheet`. Numbers get a comma if that is the `decimal` mark."""
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            if file.read(2) != b"PK":
                raise InputError(f"it is an old .xls workbook, or one with a password. {_SAVE}")
            archive = zipfile.ZipFile(file)
            settings = _book_in(archive)
            import openpyxl

            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            with closing(book):
                chosen = _chosen(book.worksheets, sheet, key)
                xml = archive.read(chosen._worksheet_path)
                _require_results(xml, settings)
                rows = list(_rows(chosen, decimal))
            _fill_merged(rows, xml)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"it is a damaged or truncated workbook ({str(error)[:80]}). Copy or save it again."
        ) from error
    margin = min((next(k for k, cell in enumerate(row) if cell) for row in rows if row), default=0)
    text = SheetText(newline="")
    width = min(max(map(len, rows), default=0), _PADDED)
    padded = (row + [""] * (width - len(row)) if row else row for row in rows)
    csv.writer(text, lineterminator="\n").writerows(row[margin:] for row in padded)
    text.seek(0)
    return text


def _book_in(archive: zipfile.ZipFile) -> bytes:
    """The XML that describes it as a whole."""
    names = set(archive.namelist())
    if "content.xml" in names:
        raise InputError(f"it is an OpenDocument file, such as .ods. {_SAVE}")
    if "xl/workbook.bin" in names:
        raise InputError(f"it is a binary .xlsb workbook. {_SAVE}")
    if not (books := names & {"xl/workbook.xml", "workbook.xml"}):
        raise InputError("it is a zip archive, and no .xlsx workbook. Unpack it first.")
    size = sum(each.file_size for each in archive.infolist() if "/media/" not in each.filename)
    if size > LARGEST_BYTES:
        raise InputError(f"it unpacks to over {LARGEST_BYTES >> 20} MiB, the limit. {_SPLIT}")
    return archive.read(max(books))


def _chosen(sheets: list[Any], name: str, key: str) -> Any:
    for sheet in sheets:
        sheet.reset_dimensions()  # which some programs write wrongly
    if name:
        for sheet in sheets:
            if sheet.title.strip().lower() == name.strip().lower():
                return sheet
        cure = suggest(name, [sheet.title for sheet in sheets], "It has")
        raise InputError(f"it has no sheet '{name[:40]}', which {key} names. {cure}")
    filled = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _has_data(sheet)]
    if not filled:
        raise InputError("no visible sheet of it has numbers. Check that it is the right file.")
    if len(filled) > 1:
        listed = ", ".join(sheet.title for sheet in filled)[:300]
        raise InputError(f"it has the sheets {listed}. Name one in {key}.")
    return filled[0]


def _has_data(sheet: Any) -> bool:
    """Numbers or dates, and not only notes."""
    return any(re.fullmatch(r"[-+\d.,:/ ]*\d", cell) for row in _rows(sheet, "") for cell in row)


def _require_results(xml: bytes, book: bytes) -> None:
    """Programs that cannot calculate save a formula with no result, or with 0 and a request."""
    is_stale = re.search(rb'fullCalcOnLoad="(1|true)"', book)
    for found in _FORMULA.finditer(xml):
        is_text = b't="str"' in found["attributes"]
        if not (found["result"] or is_text) or (is_stale and found["result"] == b"0"):
            cell = re.search(rb'\br="(\w+)"', found["attributes"])
            raise InputError(
                f"the formula in {cell[1].decode() if cell else 'a cell'} was never calculated. "
                "Open the workbook in a spreadsheet program, recalculate it and save it."
            )


def _rows(sheet: Any, decimal: str) -> Iterator[list[str]]:
    count = 0
    for cells in sheet.iter_rows():
        if (count := count + len(cells) + 1) > MOST_CELLS:
            raise InputError(f"the sheet '{sheet.title}' has over {MOST_CELLS:,} cells. {_SPLIT}")
        row = ["" if cell.value is None else _text(cell, decimal) for cell in cells]
        while row and not row[-1]:
            row.pop()
        yield row


def _text(cell: Any, decimal: str) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime):
        value += datetime.timedelta(milliseconds=500)
        return value.isoformat(" ", "seconds").removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02d}:{seconds:02d}"
    if cell.data_type == "n":
        if re.search(r"[0#?] ?%", cell.number_format or ""):  # 50% is stored as 0.5
            return f"{100 * value:.15g}%"
        return repr(value).replace(".", ",") if decimal == "," else repr(value)
    if cell.data_type == "e" and value != "#N/A":  # which would pass for a comment
        return f"error {value}"
    return " ".join(str(value).split())


def _fill_merged(rows: list[list[str]], xml: bytes) -> None:
    """A cell that is merged down several rows, as a year or a station may be, is in each."""
    from openpyxl.utils import column_index_from_string

    count = 0
    for letters, first, last in _MERGED.findall(xml):
        k, merged = column_index_from_string(letters.decode()) - 1, rows[int(first) - 1 : int(last)]
        if (count := count + (k + 1) * len(merged)) > MOST_CELLS:
            raise InputError(f"its merged cells span over {MOST_CELLS:,} cells. {_SPLIT}")
        if merged and k < len(merged[0]) and merged[0][k]:
            for row in filter(None, merged[1:]):
                row += [""] * (k + 1 - len(row))
                row[k] = merged[0][k]
