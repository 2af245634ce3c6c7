"""A table on its way in, from a text file or from memory.

First its columns are chosen, by their headings and a few of their cells. Then those are read.
"""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

from hpcpf.account import Account
from hpcpf.errors import InputError
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.table import Source
from hpcpf.kernels.arrays import Array, Indices, Mask

#: So many of a column's cells that are not blank tell what it holds.
SAMPLE = 50
_BLANKS = {"", "na", "n/a", "#n/a", "<na>", "nat", "null", "none", "missing", "-", "--", "---"}
_BLANKS |= {"nan", "m", "mm", "///", "////", "/////", "***", "****", "*****"}
_NUMBER = re.compile(r"[-+−]?((\d+([.,]\d{3})*([.,]\d*)?|[.,]\d+)([ed][-+−]?\d+)?|inf(inity)?)")


@dataclass(frozen=True)
class Wanted:
    #: what to call it in messages
    name: str
    as_text: bool
    #: whether a cell that is no number is refused, and does not just count as blank
    strict: bool


@dataclass(frozen=True)
class Texts:
    distinct: list[str]
    #: each row's index among them
    which: Indices


@dataclass
class Sheet:
    source: Source
    request: Request
    headings: list[str]
    #: each column's units, where they stand apart from its heading
    labels: list[str]
    #: the first cells of a column
    cells: Callable[[int], Iterable[str]]
    #: the lines before the header and after the rows
    notes: list[str] = field(default_factory=list)
    #: what parts the cells of a text file
    delimiter: str = ""
    #: by column, what the file's own conventions say it gives; "" if no time, place or level
    meanings: dict[int, str] = field(default_factory=dict)
    #: the columns of NumPy's dates, whose numbers are seconds since 1970
    instants: set[int] = field(default_factory=set)
    #: those whose type says that they hold numbers
    numeric: set[int] = field(default_factory=set)
    wanted: dict[int, Wanted] = field(default_factory=dict)
    account: Account = field(default_factory=Account)
    #: once it is read: each row's line or index, and the `wanted` columns
    rows: Indices = field(default_factory=lambda: np.empty(0, np.int64))
    numbers: dict[int, Array] = field(default_factory=dict)
    texts: dict[int, Texts] = field(default_factory=dict)
    _samples: dict[int, list[str]] = field(default_factory=dict)

    def want(self, k: int, name: str, as_text: bool = False, strict: bool = True) -> None:
        self.wanted[k] = Wanted(name, as_text, strict)

    def free(self) -> list[int]:
        """The columns that nothing has claimed: no reader, no key and no variable of the state."""
        return [
            k
            for k, heading in enumerate(self.headings)
            if k not in self.wanted
            and self.stated(k) is None
            and not self.request.named_for(heading)
        ]

    def stated(self, k: int) -> str | None:
        """What the user, or else the kind of file, says that a column gives."""
        stated = self.request.stated(self.headings[k])
        return self.meanings.get(k) if stated is None else stated

    def label(self, k: int) -> str:
        return self.labels[k] or self.request.label(self.headings[k])

    def sample(self, k: int) -> list[str]:
        if k not in self._samples:
            filled = (cell.strip() for cell in self.cells(k) if not is_blank(cell))
            self._samples[k] = list(itertools.islice(filled, SAMPLE))
        return self._samples[k]

    def first_cell(self, k: int) -> str:
        """The first that is not blank, or an empty text."""
        return next(iter(self.sample(k)), "")

    def holds_numbers(self, k: int) -> bool:
        return k in self.numeric or all(map(is_number, self.sample(k)))

    def name(self, k: int) -> str:
        return self.headings[k].strip(" #")[:60] or f"column {k + 1}"

    def understood(self, k: int, meaning: str) -> None:
        self.account.understood("", self.name(k), meaning)

    def doubt(self, k: int, problem: str, column: str = "") -> None:
        """`column` is what it might give. Without one, the `problem` has its own cure."""
        name, cure = self.name(k), ""
        if column:
            cure = (
                f'. If it does, write observations.columns = {{ "{name}" = "{column}" }}, and if '
                'it has no bearing, give it ""'
            )
        self.account.doubt("", name, f"{self.source.origin}: the column '{name}' {problem}{cure}")

    def each(self, k: int, read: Callable[[str], object], kind: str, width: int = 1) -> Array:
        """Read a column of texts, with `width` numbers for each cell, and NaN for a blank."""
        texts = self.texts[k]
        values = np.full((len(texts.distinct), width), np.nan)
        for number, text in enumerate(texts.distinct):
            try:
                if not is_blank(text):
                    values[number] = read(text.strip())
            except (ValueError, KeyError, OverflowError):
                self.refuse(k, texts.which == number, f"Make it {kind}.")
        return np.asarray(values[texts.which, 0] if width == 1 else values[texts.which])

    def refuse(self, k: int, wrong: Mask, cure: str) -> NoReturn:
        row = int(wrong.argmax())
        texts = self.texts.get(k)
        cell = texts.distinct[texts.which[row]] if texts else f"{self.numbers[k][row]:.10g}"
        raise InputError(f"{self.where(row)}: {self.wanted[k].name} is {cell[:40]!r}. {cure}")

    def where(self, row: int) -> str:
        return f"{self.source.unit} {self.rows[row]}"

    def known(self, values: Array) -> Mask:
        """Which are neither blank nor a code for that."""
        return np.asarray(
            (abs(values) < 1e30) & ~np.isin(values, self.request.options.missing_values)
        )


class Numbering:
    """Collects a column of texts, piece by piece."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}
        self._pieces = [np.empty(0, np.int64)]

    def add(self, cells: Sequence[str]) -> None:
        numbers = self._numbers
        for cell in dict.fromkeys(cells):
            numbers.setdefault(cell, len(numbers))
        self._pieces.append(np.fromiter(map(numbers.__getitem__, cells), np.int64, len(cells)))

    def texts(self) -> Texts:
        return Texts(list(self._numbers), np.concatenate(self._pieces))


def is_blank(cell: str) -> bool:
    return cell.strip().lower() in _BLANKS


def is_number(cell: str) -> bool:
    """With either decimal mark, and perhaps separators of thousands."""
    return bool(_NUMBER.fullmatch(cell.strip().lower()))


def number_in(cell: str) -> float:
    """Of a cell that cannot have thousands, such as an hour."""
    return float(cell.replace(",", ".").replace("−", "-").replace("_", "?"))
