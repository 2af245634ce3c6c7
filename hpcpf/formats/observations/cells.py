"""From a table's cells to numbers. Messages begin with the line."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.clock import Clock, Date
from hpcpf.formats.observations.request import Request
from hpcpf.kernels.arrays import Array

_BLANKS = {"", "na", "n/a", "#n/a", "<na>", "nat", "null", "none", "missing", "-", "--"}
_FLAGS = {"true": 1, "yes": 1, "1": 1, "1.0": 1, "false": 0, "no": 0, "0": 0, "0.0": 0, "": 0}
_NUMBER = "a number or blank; for separators of thousands, set observations.decimal"
_DATE = re.compile(r"\s*(\d{4}[-/_.]\d\d?[-/_.]\d|\d\d?[- ][A-Za-z]{3}|\d{8}T)")
_PACKED = re.compile(r"\s*[12]\d{3}(0[1-9]|1[0-2])[0-3]\d( ?(\d\d){1,3})?\s*")
_OTHER = {".": ",", ",": "."}


class Cells:
    """Reads columns piece by piece, and makes sure of the decimal mark over the whole file."""

    def __init__(self, request: Request, delimiter: str, counted: bool) -> None:
        """`counted` says that the time's heading names an origin, so that its cells are numbers."""
        self.request, self.decimal, self.delimiter = request, request.options.decimal, delimiter
        self._counted = counted
        #: what the times count, if they were dates
        self.clock: Clock | None = None
        self._first_time = ""
        #: by mark, the first line and cell that have it
        self._seen: dict[str, tuple[int, str]] = {}
        #: the marks that stood where no thousands separator could
        self._certain: set[str] = set()
        self._dates: bool | None = None

    def read(self, name: str, cells: Sequence[str], lines: Sequence[int]) -> Array:
        if name == "withheld":
            return _each(lambda cell: _FLAGS[cell.strip().lower()], name, cells, lines, "1 or 0")
        if name != "time":
            return self._numbers(name, cells, lines)
        if self.request.places_in_time or self.request.options.window:
            return self._times(cells, lines)
        try:  # they serve for a warning alone
            if not self._first_time and (self._counted or self._are_dates(cells)):
                return self._times(cells, lines)
        except InputError:
            self.clock = None
        first = self._first_time = self._first_time or next(
            (c.strip() for c in cells if c.strip()), ""
        )
        return np.array([cell.strip() not in (first, "") for cell in cells], float)

    def _times(self, cells: Sequence[str], lines: Sequence[int]) -> Array:
        if self._are_dates(cells):
            clock = self.clock = self.request.clock or self.request.refuse_dates()
            at = lru_cache(4096)(lambda c: np.nan if _is_blank(c) else clock.at_or_nan(Date.of(c)))
            return _each(
                at, "time", cells, lines, "a date of the calendar, such as 2020-01-31 18:00"
            )
        if self.request.options.time_units and self._dates is False and not self._counted:
            raise InputError(
                f"line {lines[0]}: with observations.time_units, times must be dates such as "
                "2020-01-31 18:00. Write them as dates, or say in the heading what the numbers "
                "count, as in 'time (days since 2020-01-01)'. If they are model times, remove "
                "observations.time_units."
            )
        return self._numbers("time", cells, lines)

    def finish(self) -> None:
        """Refuse a file whose numbers could be read in two ways."""
        ambiguous = {",", "."} if self.delimiter == ";" else {","}
        cure = 'Set observations.decimal to the file\'s decimal mark, "," or ".".'
        if len(self._seen) > 1:
            (first, a), (second, b) = sorted(self._seen.values())
            raise InputError(
                f"line {second}: '{b}' and '{a}' of line {first} mix points and commas. {cure}"
            )
        for mark in (set(self._seen) & ambiguous) - self._certain:
            line, cell = self._seen[mark]
            raise InputError(
                f"line {line}: '{cell}' could have decimals or thousands after its '{mark}'. {cure}"
            )

    def _are_dates(self, cells: Sequence[str]) -> bool:
        if self._dates is None and (first := next((c for c in cells if not _is_blank(c)), "")):
            packed = (
                (self.request.options.time_units or not self.request.places_in_time)
                and not self._counted
                and _PACKED.fullmatch(first)
            )
            self._dates = bool(packed or _DATE.match(first))
        return bool(self._dates)

    def _numbers(self, name: str, cells: Sequence[str], lines: Sequence[int]) -> Array:
        text = "\n".join(cells)
        if self.decimal == "auto":
            self._note_marks(text, cells, lines)
        if "_" not in text and (self.decimal == "auto" or _OTHER[self.decimal] not in text):
            plain = [cell.replace(",", ".") for cell in cells] if "," in text else cells
            try:
                return np.fromiter(map(float, plain), float, len(cells))
            except ValueError:
                pass
        kind = "model time, or a date such as 2020-01-31 18:00" if name == "time" else _NUMBER
        return _each(self._number, name, cells, lines, kind)

    def _number(self, cell: str) -> float:
        if _is_blank(cell):
            return np.nan
        cell = cell.strip().lower().replace("−", "-").replace("d", "e").replace("_", "?")
        if self.decimal != "auto" and (other := _OTHER[self.decimal]) in cell:
            if not re.fullmatch(
                rf"[-+]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{self.decimal}]\d*)?", cell
            ):
                raise ValueError(cell)
            cell = cell.replace(other, "")
        return float(cell.replace(",", "."))

    def _note_marks(self, text: str, cells: Sequence[str], lines: Sequence[int]) -> None:
        for mark in ".,":
            if mark in text and mark not in self._certain:
                grouped = re.compile(rf"\s*[-+−]?[1-9]\d{{0,2}}[{mark}]\d{{3}}\s*")
                for line, cell in zip(lines, cells, strict=True):
                    if mark in cell:
                        self._seen.setdefault(mark, (line, cell.strip()[:40]))
                        if not grouped.fullmatch(cell):
                            self._certain.add(mark)
                            break


def _is_blank(cell: str) -> bool:
    return cell.strip().lower() in _BLANKS


def _each(
    read: Callable[[str], float], name: str, cells: Sequence[str], lines: Sequence[int], kind: str
) -> Array:
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            values[row] = read(cell)
        except (ValueError, KeyError) as error:
            raise InputError(
                f"line {lines[row]}: {name} is {cell[:40]!r}. Make it {kind}."
            ) from error
    return values
