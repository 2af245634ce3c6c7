"""What a reader returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NoReturn

import numpy as np

from hpcpf.account import Account
from hpcpf.errors import InputError
from hpcpf.formats.clock import Clock
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.observations.options import SetOptions
from hpcpf.observations.status import Status
from hpcpf.parallel.holding import UNDIVIDED, Holding
from hpcpf.parallel.memory import available_memory

MOST_OBSERVATIONS = 50_000_000
#: An observation takes the rank that holds it about this many bytes.
OBSERVATION_BYTES = 600


@dataclass(frozen=True)
class Source:
    origin: str
    #: what its rows count, for messages
    unit: str
    #: the number of its observation set
    set: int = 0


@dataclass
class Table:
    """Observations in the order of their files. NaN stands for what is missing.

    A reader gives the columns as they stand, with `units`. `conversion.convert` does the rest.
    If its rows are divided among ranks, all else is the same on each, and they `refuse` together.
    """

    sources: list[Source]
    rows: Indices
    columns: dict[str, Array]
    #: the names of what is observed, and each row's index among them
    names: list[str]
    kinds: Indices
    #: by column, where the file states them
    units: dict[str, str] = field(default_factory=dict)
    #: those of the values for each of `names`, where they differ
    value_units: list[str] = field(default_factory=list)
    #: what the column `time` counts, if it holds dates
    clock: Clock | None = None
    #: each member's h(x), with a row for each observation, where the user supplies it
    predicted: Array | None = None
    status: Indices = field(default_factory=lambda: np.empty(0, np.int64))
    #: each row's index among `sources`
    files: Indices = field(default_factory=lambda: np.empty(0, np.int64))
    #: how its files were understood. A reader's subjects are empty, or name what is observed
    account: Account = field(default_factory=Account)
    #: by the file's name for what is observed, CF's standard name, where the reader knows it
    standard_names: dict[str, str] = field(default_factory=dict)
    #: once converted: pairs of the file's name and the standard name, and each row's index there
    quantities: list[tuple[str, str]] = field(default_factory=list)
    quantity: Indices = field(default_factory=lambda: np.empty(0, np.int64))
    #: the variables of which some values or the state have no units
    unlabelled: set[str] = field(default_factory=set)
    holding: Holding = UNDIVIDED

    def __post_init__(self) -> None:
        for name in ("status", "files", "quantity"):
            if len(getattr(self, name)) != len(self):
                setattr(self, name, np.zeros(len(self), np.int64))

    @classmethod
    def of_variable(cls, origin: str, name: str, columns: dict[str, Array]) -> "Table":
        """A row for each element of one of a file's variables, which is the column `value`."""
        count = len(columns["value"])
        kinds = np.zeros(count, np.int64)
        return cls([Source(origin, "index")], np.arange(count), columns, [name], kinds)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def origin(self) -> str:
        origins = list(dict.fromkeys(source.origin for source in self.sources))
        return origins[0] + (f" and {len(origins) - 1} more" if origins[1:] else "")

    @property
    def sets(self) -> Indices:
        return np.array([source.set for source in self.sources])[self.files]

    @property
    def warnings(self) -> list[str]:
        return self.account.warnings

    def warn(self, *warnings: str) -> None:
        """Of its values, and not of one of its columns."""
        for warning in warnings:
            self.account.doubt("", "", warning)

    def emptied(self) -> "Table":
        """The same table with no rows."""
        columns = {name: column[:0] for name, column in self.columns.items()}
        return replace(self, rows=self.rows[:0], columns=columns, kinds=self.kinds[:0])

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Table":
        """With `change` applied to each array in turn, which may give it other rows."""
        return replace(
            self,
            rows=change(self.rows),
            columns={name: change(column) for name, column in self.columns.items()},
            kinds=change(self.kinds),
            predicted=None if self.predicted is None else change(self.predicted),
            status=change(self.status),
            files=change(self.files),
            quantity=change(self.quantity),
            holding=UNDIVIDED,
        )

    def units_of(self, kind: int, variable: str, options: SetOptions) -> str:
        """The units of the values of `names[kind]`, which stands for the state's `variable`."""
        stated = (self.value_units[kind] if self.value_units else "") or self.units.get("value", "")
        return options.units_for(self.names[kind], variable) or stated

    def where(self, row: int) -> str:
        source = self.sources[self.files[row]]
        return f"{source.origin}, {source.unit} {self.rows[row]}"

    def refuse(self, wrong: Mask, problem: str, values: Array | None = None) -> None:
        """Name the first row that is `wrong`, with its value for the {} in `problem`."""

        def describe(row: int) -> str:
            text = problem if values is None else problem.replace("{}", f"{values[row]:.10g}")
            return f"{self.where(row)}: {text}"

        if message := self.holding.first(wrong, describe):
            raise InputError(message)

    def leave_out(self, rows: Mask, reason: Status) -> None:
        """Mark `rows` as not used. A row that is already left out keeps its first reason."""
        self.status[rows & (self.status == Status.USED)] = reason


def joined(tables: Sequence[Table]) -> Table:
    """Concatenate tables that `conversion.convert` has converted."""
    if len(tables) == 1:
        return tables[0]
    names = list(dict.fromkeys(name for table in tables for name in table.names))
    sources = list(dict.fromkeys(source for table in tables for source in table.sources))
    numbers = {source: k for k, source in enumerate(sources)}
    quantities = list(dict.fromkeys(pair for table in tables for pair in table.quantities))
    whole = Table(
        sources,
        np.concatenate([table.rows for table in tables]),
        {
            name: np.concatenate(
                [t.columns[name] if name in t.columns else np.full(len(t), np.nan) for t in tables]
            )
            for name in dict.fromkeys(name for table in tables for name in table.columns)
        },
        names,
        np.concatenate([np.array([*map(names.index, t.names), -1])[t.kinds] for t in tables]),
        status=np.concatenate([table.status for table in tables]),
        files=np.concatenate([np.array([numbers[s] for s in t.sources])[t.files] for t in tables]),
        account=Account(item for table in tables for item in table.account),
        quantities=quantities,
        quantity=np.concatenate(
            [np.array([*map(quantities.index, t.quantities), -1])[t.quantity] for t in tables]
        ),
        unlabelled=set().union(*(table.unlabelled for table in tables)),
    )
    whole.clock = (
        tables[0].clock if all(table.clock for table in tables if "time" in table.columns) else None
    )
    if supplied := [table for table in tables if table.predicted is not None]:
        widths = {t.predicted.shape[1]: t.origin for t in supplied if t.predicted is not None}
        if len(widths) > 1:
            counts = " and ".join(f"{n} members for {origin}" for n, origin in widths.items())
            raise InputError(
                f"there are predictions of {counts}. Give every file a prediction from each member."
            )
        blanks = (np.full((len(table), min(widths)), np.nan) for table in tables)
        parts = (
            blank if t.predicted is None else t.predicted
            for t, blank in zip(tables, blanks, strict=True)
        )
        whole.predicted = np.concatenate(list(parts))
    return whole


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
            raise InputError(
                f"there are over {self.MOST} different variables or units. Check that the columns "
                "'variable' and 'units' hold names."
            )
        return np.fromiter(map(numbers.__getitem__, texts), np.int64, len(texts))


def with_units(table: Table, units: Names, which: Indices) -> None:
    """Apply a column of units: each pair of a name and a unit becomes an entry of `names`."""
    pairs, table.kinds = np.unique(table.kinds * Names.MOST + which, return_inverse=True)
    labels = list(units.numbers)
    table.names = [table.names[pair // Names.MOST] for pair in pairs]
    table.value_units = [labels[pair % Names.MOST] for pair in pairs]


def require_few(count: int, share: float = 1.0) -> None:
    """This node is to hold that `share` of them."""
    if count > MOST_OBSERVATIONS:
        _too_many(count, f"the limit is {MOST_OBSERVATIONS:,}")
    if count > 10**5 and count > (room := int(available_memory(1) / (share * OBSERVATION_BYTES))):
        _too_many(count, f"memory holds about {room:,}")


def _too_many(count: int, limit: str) -> NoReturn:
    raise InputError(
        f"there are {count:,} observations or more, and {limit}. Split them by time or region."
    )
