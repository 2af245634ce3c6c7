"""Text as editors and spreadsheets save it. Imports nothing heavy."""

import codecs
from collections.abc import Iterator
from typing import TextIO

from hpcpf.errors import InputError

LONGEST_LINE = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(start: bytes) -> str:
    """Guess a file's encoding from its first bytes."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def short_lines(file: TextIO) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: file.readline(LONGEST_LINE), ""), 1):
        if len(line) == LONGEST_LINE:
            raise InputError(
                f"line {number}: it has over a million characters. Check the line ends."
            )
        yield line


def _as_windows_writes(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


#: The handler of bytes that are not of the file's encoding, as in a °C from an old spreadsheet.
LENIENT = "hpcpf.lenient"
codecs.register_error(LENIENT, _as_windows_writes)
