"""From a table's cells to numbers. Messages begin with the line."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.observations.sheet import is_blank
from hpcpf.kernels.arrays import Array

_FLAGS = {"true": 1, "yes": 1, "1": 1, "1.0": 1, "false": 0, "no": 0, "0": 0, "0.0": 0, "": 0}
_NUMBER = "a number or blank; for separators of thousands, set observations.decimal"
_OTHER = {".": ",", ",": "."}


class Cells:
    """Reads columns piece by piece, and makes sure of the decimal mark over the whole file."""

    def __init__(self, decimal: str, delimiter: str, strict: bool = True) -> None:
        """Unless it is `strict`, a cell that is no number counts as blank."""
        self.decimal, self.delimiter, self.strict = decimal, delimiter, strict
        #: by mark, the first line and cell that have it
        self._seen: dict[str, tuple[int, str]] = {}
        #: the marks that stood where no thousands separator could
        self._certain: set[str] = set()

    def read(self, name: str, cells: Sequence[str], lines: Sequence[int]) -> Array:
        if name == "withheld":
            return self._each(_flag, name, cells, lines, "1 or 0")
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
        return self._each(self._number, name, cells, lines, kind)

    def is_clear(self, others: "Cells") -> bool:
        """Whether its numbers can be read in only one way, given those that the `others` read."""
        self._certain |= others._certain
        try:
            self.finish()
        except InputError:
            return False
        return len({*self._seen, *others._seen}) < 2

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

    def _number(self, cell: str) -> float:
        if is_blank(cell):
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

    def _each(
        self,
        read: Callable[[str], float],
        name: str,
        cells: Sequence[str],
        lines: Sequence[int],
        kind: str,
    ) -> Array:
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            try:
                values[row] = read(cell)
            except (ValueError, KeyError) as error:
                if self.strict:
                    raise InputError(
                        f"line {lines[row]}: {name} is {cell[:40]!r}. Make it {kind}."
                    ) from error
        return values


def _flag(cell: str) -> float:
    return _FLAGS[cell.strip().lower()]
