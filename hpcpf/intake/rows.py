"""The usable rows of a table that observe one field."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcpf.account import Account
from hpcpf.formats.observations.table import Table
from hpcpf.geometry.coordinates import embed
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.points import Located
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.observations.status import Status
from hpcpf.parallel.holding import Holding


@dataclass(frozen=True, eq=False)
class Rows:
    """Arrays and masks have an entry for each of them.

    If the table is divided, these are this rank's, which may be none. All ranks then take the same
    steps, so whatever decides on those must ask the `holding`.
    """

    table: Table
    field: Field
    #: their indices in the table
    numbers: Indices

    @classmethod
    def of_each_field(cls, table: Table, layout: Layout) -> Iterator["Rows"]:
        """Of the fields that have any. Rows with supplied predictions read no field."""
        usable = table.status == Status.USED
        if table.predicted is not None:
            usable &= np.isnan(table.predicted[:, 0])
        for kind, field in enumerate(layout.analysed):
            if table.holding.anywhere(own := usable & (table.kinds == kind)):
                yield cls(table, field, np.flatnonzero(own))

    @property
    def holding(self) -> Holding:
        return self.table.holding

    def __len__(self) -> int:
        return len(self.numbers)

    def subset(self, kept: Mask) -> "Rows":
        return Rows(self.table, self.field, self.numbers[kept])

    def of_sets(self, wanted: Sequence[bool]) -> "Rows":
        return self.subset(np.array(wanted)[self.table.sets[self.numbers]])

    def by_quantity(self) -> Iterator[tuple[str, str, "Rows"]]:
        """Split by the file's name for what is observed, and by its standard name."""
        which = self.table.quantity[self.numbers]
        for number in self.holding.distinct(which):
            name, standard = self.table.quantities[number]
            yield name, standard, self.subset(which == number)

    @property
    def usable(self) -> Mask:
        """Those that have not been left out since."""
        return np.asarray(self.table.status[self.numbers] == Status.USED)

    def column(self, name: str) -> Array:
        """NaN if the table lacks it."""
        columns = self.table.columns
        return columns[name][self.numbers] if name in columns else np.full(len(self), np.nan)

    @cached_property
    def coordinates(self) -> Array:
        columns = [self.column(name) for name in self.field.points.names]
        return np.column_stack(columns or [np.zeros(len(self))])

    @cached_property
    def places(self) -> Array:
        points = self.field.points
        return embed(points.space, points.names, self.coordinates)

    @cached_property
    def located(self) -> Located:
        return self.field.points.locate(self.coordinates, self.holding.comm.any)

    def interpolated(self, values: Array) -> Array:
        """From a value at each of the field's points, or one for all. NaN off the grid."""
        if len(values) == 1:
            return np.full(len(self), values[0])
        corners = values[self.located.corners]
        weights = self.located.weights * np.isfinite(corners)
        with np.errstate(invalid="ignore"):
            return np.asarray((weights * np.nan_to_num(corners)).sum(axis=1) / weights.sum(axis=1))

    @cached_property
    def ground(self) -> Array:
        """The height of the model's ground below each, or NaN."""
        ground = self.field.ground
        return np.full(len(self), np.nan) if ground is None else self.interpolated(ground)

    def in_table(self, some: Mask | bool) -> Mask:
        whole = np.zeros(len(self.table), bool)
        whole[self.numbers] = some
        return whole

    def leave_out(self, some: Mask, reason: Status) -> None:
        self.table.leave_out(self.in_table(some), reason)

    def refuse(self, some: Mask | bool, problem: str) -> None:
        self.table.refuse(self.in_table(some), problem)

    def where(self, some: Mask) -> str:
        """The file and the line of the first of `some`."""
        return self.holding.first(some, lambda k: self.table.where(self.numbers[k]))

    def side_by_side(self, judge: Callable[["Rows", Array], None], column: Array) -> None:
        """Have the root `judge` all of them and their `column`. It may leave some out, and warn."""
        table, holding = self.table, self.holding
        if not holding.is_divided:
            judge(self, column)
            return
        whole, column = (
            table.mapped(lambda own: holding.whole(own[self.numbers])),
            holding.whole(column),
        )

        def account() -> Account:
            judge(Rows(whole, self.field, np.arange(len(whole))), column)
            return whole.account

        table.account = holding.comm.from_root(account)
        table.status[self.numbers] = holding.part(whole.status, len(self))

    def understood(self, name: str, meaning: str) -> None:
        self.table.account.understood(self._subject, name, meaning)

    def doubt(self, name: str, warning: str) -> None:
        self.table.account.doubt(self._subject, name, warning)

    @property
    def _subject(self) -> str:
        return f"the observations of {self.field.name}"
