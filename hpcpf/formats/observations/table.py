"""What a reader returns, and the checks that all formats share."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.observations.request import Request
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.observations.status import Status
from hpcpf.options import suggest

#: Every rank holds all observations, at up to 400 bytes each.
MOST_OBSERVATIONS = 50_000_000


@dataclass
class Table:
    """Observations in the order of their file. NaN stands for what is missing."""

    origin: str
    #: what `rows` count, for messages
    unit: str
    rows: Indices
    columns: dict[str, Array]
    #: the file's own names for what is observed, and each row's index among them
    names: list[str]
    kinds: Indices
    status: Indices = field(default_factory=lambda: np.empty(0, np.int64))
    #: whether the rows have different times that are going to be ignored
    several_times: bool = False

    def __len__(self) -> int:
        return len(self.rows)

    def refuse(self, wrong: Mask, problem: str, values: Array | None = None) -> None:
        """Name the first row that is `wrong`, with its value for the {} in `problem`."""
        if wrong.any():
            row = int(wrong.argmax())
            text = problem if values is None else problem.replace("{}", f"{values[row]:g}")
            raise InputError(f"{self.origin}, {self.unit} {self.rows[row]}: {text}")

    def leave_out(self, rows: Mask, reason: Status) -> None:
        """The first reason given for a row stands."""
        if len(self.status) != len(self):
            self.status = np.zeros(len(self), np.int64)
        self.status[rows & (self.status == Status.USED)] = reason

    def settle(self, request: Request) -> "Table":
        """Check the numbers, and leave `value`, `error_std` and the state's own names."""
        self._name_variables(request)
        columns, codes = self.columns, np.array(request.options.missing_values)
        for name, values in columns.items():
            self.refuse(np.isinf(values), f"{name} is infinite. Correct it, or leave it blank.")
            if name in ("value", "error_std", "error_variance", "lat", "lon", *request.levels):
                values[np.isin(values, codes) | (abs(values) >= 1e30)] = np.nan
        for name in ("value", *request.coordinates, *["time"] * request.cycling):
            self.leave_out(np.isnan(columns[name]), Status.MISSING)
        for name, most in (("lat", 90.0001), ("lon", 720)):
            if name in columns and set(request.coordinates) == {"lat", "lon"}:
                problem = f"{name} is {{}}. Give degrees, and check the order of the columns."
                self.refuse(abs(columns[name]) > most, problem, columns[name])
        self._settle_errors(request.options.error_std)
        return self

    def _name_variables(self, request: Request) -> None:
        known, numbers = request.variables, []
        for k, name in enumerate(self.names):
            variable = request.variable(name) if name else known[0] if len(known) == 1 else None
            if variable is None:
                problem = (
                    f"the variable '{name[:60]}' is unknown" if name else "no variable is named"
                )
                rows = (self.kinds == k) & (bool(name) | ~np.isnan(self.columns["value"]))
                self.refuse(
                    rows,
                    f"{problem}. {suggest(name[:60], known, 'The state has')} A column 'variable' "
                    'names one; [observations.types] maps other names to them, or to "" for none.',
                )
            numbers.append(known.index(variable) if variable else -1)
            self.leave_out((self.kinds == k) & (variable == ""), Status.UNUSED_TYPE)
        self.names, self.kinds = known, np.array(numbers, np.int64)[self.kinds]

    def _settle_errors(self, default: float | None) -> None:
        name = next((n for n in ("error_std", "error_variance") if n in self.columns), "")
        if not name and default is None and len(self):
            raise InputError(
                f"{self.origin} gives no errors. Add error_std, or set observations.error_std."
            )
        errors = self.columns.pop(name, np.full(len(self), np.nan))
        wrong = (errors < 1e-100) & (self.status == Status.USED)
        self.refuse(wrong, f"{name} is {{}}. Errors must be greater than zero.", errors)
        errors = np.sqrt(abs(errors)) if name == "error_variance" else errors
        self.columns["error_std"] = np.where(np.isnan(errors), default or np.nan, errors)
        self.leave_out(np.isnan(self.columns["error_std"]), Status.MISSING)


class Names:
    """Numbers the distinct texts of a column as they come."""

    MOST = 1000

    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}

    def of(self, texts: Sequence[str]) -> Indices:
        numbers = {}
        for text in dict.fromkeys(texts):
            numbers[text] = self.numbers.setdefault(text.strip(), len(self.numbers))
        if len(self.numbers) > self.MOST:
            raise InputError(f"there are over {self.MOST} different variables. Check that column.")
        return np.fromiter(map(numbers.__getitem__, texts), np.int64, len(texts))


def too_many(count: int) -> NoReturn:
    raise InputError(
        f"there are {count:,} observations or more, and the limit is {MOST_OBSERVATIONS:,}. Split "
        "the file by time, or thin it."
    )
