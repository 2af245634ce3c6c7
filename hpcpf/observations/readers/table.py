"""What a reader is asked to find, what it returns, and the checks that all formats share."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NoReturn

import numpy as np

from hpcpf.errors import InputError
from hpcpf.numerics.arrays import Array, Indices, Mask
from hpcpf.numerics.grid import Region
from hpcpf.observations.options import ObservationOptions
from hpcpf.observations.status import Status
from hpcpf.options import suggest

#: Every rank holds all observations, at up to 400 bytes each.
MOST_OBSERVATIONS = 50_000_000

_SYNONYMS = {
    "value": "obs observation observed obs_value observed_value observation_value",
    "error_std": "errorstd error_sd std sd sigma stddev std_dev standard_error standard_deviation "
    "error_standard_deviation obs_error_std",
    "error_variance": "error_var variance obs_error_variance",
    "variable": "var variable_name",
    "time": "model_time date datetime date_time timestamp",
    "withheld": "withhold",
    "lat": "latitude",
    "lon": "longitude long lng",
}


@dataclass(frozen=True)
class Request:
    region: Region
    options: ObservationOptions
    #: whether the observations need times
    cycling: bool

    @property
    def coordinates(self) -> tuple[str, ...]:
        return self.region.grid.geometry.names

    @cached_property
    def further(self) -> tuple[str, ...]:
        """The dimensions, such as depth, that some variables have beside the grid's."""
        return tuple(dict.fromkeys(d for stack in self.region.stacks.values() for d in stack.axes))

    def column(self, heading: str) -> str:
        """The column that `heading` stands for, if any."""
        return self._meanings.get(simplified(heading), "")

    def variable(self, name: str) -> str | None:
        """The variable that `name` stands for: empty if it is to be left out, None if unknown."""
        name, stacks = name.strip(), self.region.stacks
        name = self.options.types.get(name.lower(), name)
        alike = [known for known in stacks if known.lower() == name.lower()]
        return name if not name or name in stacks else alike[0] if len(alike) == 1 else None

    def choose(self, headings: Sequence[str]) -> dict[str, int]:
        """Where each column stands among `headings`. One named for a variable holds its values."""
        found: dict[str, int] = {}
        exact = {simplified(heading) for heading in headings}
        for k, heading in enumerate(headings):
            name = self.column(heading)
            if not name or (simplified(name) in exact and simplified(heading) != simplified(name)):
                continue
            if name in found:
                first = headings[found[name]]
                raise InputError(f"both '{first}' and '{heading}' give {name}. Rename one.")
            if re.search(r"[(\[]\s*(rad|%)", heading.lower()) and name != "value":
                raise InputError(f"'{heading}' must be in degrees or the variable's own units.")
            found[name] = k
        named = [k for k, heading in enumerate(headings) if self.variable(simplified(heading))]
        if "value" not in found and "variable" not in found and len(named) == 1:
            found["value"] = named[0]
        self._require(found, headings)
        return found

    def _require(self, found: dict[str, int], headings: Sequence[str]) -> None:
        for name in ("value", *self.coordinates, *["time"] * self.cycling):
            if name not in found:
                listed = ", ".join(heading.strip() for heading in headings)[:300]
                raise InputError(f"there is no column '{name}' among {listed}. Add or rename one.")
        errors = {"error_std", "error_variance"} & set(found)
        if len(errors) > 1:
            del found["error_variance"]
        for k, heading in enumerate(() if errors else headings):
            if k not in found.values() and re.search(r"(^|_)(err|uncert|std)", simplified(heading)):
                raise InputError(
                    f"'{heading}' looks like the errors, but could be a standard deviation or a "
                    "variance. Rename it error_std or error_variance."
                )

    @cached_property
    def _meanings(self) -> dict[str, str]:
        kinds = [
            name for name in _SYNONYMS if name not in ("lat", "lon") or name in self.coordinates
        ]
        meanings = {word: name for name in kinds for word in (name, *_SYNONYMS[name].split())}
        meanings |= {simplified(alias): name for alias, name in self.region.aliases.items()}
        return meanings | {simplified(name): name for name in (*self.coordinates, *self.further)}


def simplified(heading: str) -> str:
    """Lower case, with underscores for spaces and no units in brackets."""
    text = re.sub(r"[(\[].*[)\]]", "", unicodedata.normalize("NFKC", heading[:200]).lower())
    return re.sub(r"[\W_]+", "_", text).strip("_")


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
            if name in ("value", "error_std", "error_variance", "lat", "lon"):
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
        known, numbers = list(request.region.stacks), []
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


def value_name(request: Request, heading: str) -> str:
    """The variable that a column of values is named for, if it is."""
    return "" if request.column(heading) == "value" else simplified(heading)
