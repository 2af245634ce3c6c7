"""Our CSV files. Each has a column `format_version`, and blanks for NaN."""

import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hpcpf.errors import InputError
from hpcpf.parallel.communicator import Communicator
from hpcpf.storage.files import FORMAT_VERSION, replacing, writing

if TYPE_CHECKING:
    from pandas import DataFrame

Columns = Mapping[str, np.ndarray]

_PIECE = 2**14
#: Stands for a comma within a text while NaN is being blanked.
_COMMA = "\0"


def write_table(path: Path, columns: Columns, digits: int, more: Iterable[bytes] = ()) -> None:
    """`more` rows may follow, as text."""
    with replacing(path) as partial, partial.open("wb") as file:
        file.write(_header(columns))
        file.writelines(_rows(columns, f"%.{digits}g"))
        file.writelines(more)


def write_table_together(path: Path, columns: Columns, digits: int, comm: Communicator) -> None:
    """Each rank turns its own rows into text, which is the slow part, and the root writes all."""
    if comm.is_root:
        theirs = (text for rank in range(1, comm.size) for text in _texts_from(rank, comm))
    else:
        for text in (*_rows(columns, f"%.{digits}g"), b""):
            comm.transfer({0: np.array([len(text)])}, {})
            comm.transfer({0: np.frombuffer(text, np.uint8)}, {})

    def write() -> None:
        try:
            write_table(path, columns, digits, theirs)
        finally:
            for _ in theirs:  # after a failure, so that no rank is left waiting
                pass

    comm.on_root(write)


def _texts_from(rank: int, comm: Communicator) -> Iterator[bytes]:
    length = np.ones(1, np.int64)
    while length[0]:
        comm.transfer({}, {rank: length})
        comm.transfer({}, {rank: (text := np.empty(length[0], np.uint8))})
        yield text.tobytes()


def read_table(path: Path, texts: Collection[str]) -> "DataFrame":
    """The columns in `texts` come back as they were written, and blanks in any as NaN.

    So do the names of places, and dates unless NumPy can hold them.
    """
    import pandas as pd

    with path.open("rb") as file:
        headings = pd.read_csv(file, nrows=0).columns
        texts = {*texts, *(name for name in headings if name.endswith("_name"))}
        file.seek(0)
        table = pd.read_csv(
            file,
            low_memory=False,
            dtype=dict.fromkeys(texts, str),
            keep_default_na=False,
            na_values=[""],
        )
    for name in set(texts) & set(table):
        cells = table[name].dropna().unique()
        if escaped := {cell: unescaped(cell) for cell in cells if unescaped(cell) != cell}:
            table[name] = table[name].replace(escaped)
    for name in {"date", "stated_date"} & set(table.select_dtypes(exclude="number")):
        with suppress(ValueError):
            table[name] = pd.to_datetime(table[name], format="%Y-%m-%d %H:%M:%S").dt.as_unit("ns")
    return table.drop(columns="format_version").rename(columns=unescaped)


def unescaped(cell: str) -> str:
    """A cell's text without the apostrophe that keeps a spreadsheet from running it."""
    return cell[1:] if cell.startswith("'") and _needs_apostrophe(cell[1:]) else cell


class GrowingTable:
    """A table that a run appends to, in full precision. Its file is hidden until `finish`."""

    def __init__(self, path: Path) -> None:
        self.path, self._hidden = path, path.with_name(f".{path.name}.growing")
        #: the bytes written so far
        self.length = 0

    def append(self, columns: Columns) -> None:
        with writing(self.path), self._hidden.open("ab" if self.length else "wb") as file:
            file.write(b"" if self.length else _header(columns))
            file.writelines(_rows(columns, "%r"))
            self.length = file.tell()

    def sync(self) -> None:
        with writing(self.path), self._hidden.open("rb") as file:
            os.fsync(file.fileno())

    def resume_at(self, length: int) -> None:
        """Refuse a file that is shorter. It stays as it is until `rewind`."""
        path = self.path if self.path.exists() else self._hidden
        if not path.exists() or path.stat().st_size < length:
            raise InputError(
                f"cannot resume: {self.path} is missing or cut short. Put it back, or start again "
                "with --overwrite."
            )
        self.length = length

    def rewind(self) -> None:
        with writing(self.path):
            if self.path.exists():
                self.path.replace(self._hidden)
            os.truncate(self._hidden, self.length)

    def finish(self) -> None:
        with writing(self.path):
            self._hidden.replace(self.path)


def _header(columns: Columns) -> bytes:
    return f"{','.join(map(_quoted, columns))},format_version\n".encode()


def _rows(columns: Columns, number: str) -> Iterator[bytes]:
    """One template for a whole row is twice as fast as the csv module."""
    kinds = [number if values.dtype.kind == "f" else "%s" for values in columns.values()]
    template = f"{','.join(kinds)},{FORMAT_VERSION}\n"
    for start in range(0, min(map(len, columns.values())), _PIECE):
        cells = [_cells(values[start : start + _PIECE]) for values in columns.values()]
        text = "".join(map(template.__mod__, zip(*cells, strict=True)))
        text = text.replace(",nan,", ",,").replace(",nan,", ",,").replace(_COMMA, ",")
        yield text.encode(errors="replace")


def _cells(values: np.ndarray) -> list:
    cells = values.tolist()
    if values.dtype.kind not in "OU":
        return cells
    return list(
        map({text: _quoted(text).replace(",", _COMMA) for text in set(cells)}.__getitem__, cells)
    )


def _needs_apostrophe(text: str) -> bool:
    """A formula does, and so does one with apostrophes of its own, which would else be lost."""
    bare = text.lstrip("'")
    number = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", bare)
    return bool(re.match(r"\s*[-=+@]|[\t\r]", bare)) and not number


def _quoted(text: str) -> str:
    """A cell's text for CSV. What a spreadsheet would take for a formula gets an apostrophe."""
    text = text.replace(_COMMA, "")
    if _needs_apostrophe(text):
        text = f"'{text}"
    return (
        '"{}"'.format(text.replace('"', '""'))
        if set(text) & set(',;"\n\r\t') or text == "nan"
        else text
    )
