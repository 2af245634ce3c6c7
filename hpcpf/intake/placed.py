"""Given observations, placed on the grid and in time."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.observations.formats import read_sets
from hpcpf.formats.observations.request import Request, unmet_columns
from hpcpf.formats.observations.table import Table
from hpcpf.geometry.layout import Layout
from hpcpf.intake.bounds import doubt_bounds
from hpcpf.intake.circular import settle_directions
from hpcpf.intake.heights import settle_heights
from hpcpf.intake.independence import batches_and_stations
from hpcpf.intake.placing import Placing, Unplaced
from hpcpf.intake.rows import Rows
from hpcpf.intake.stacks import numbered
from hpcpf.intake.temperatures import dried, settle_temperatures
from hpcpf.intake.thinning import beside_leaders, leaders_of, reduce, without_outliers
from hpcpf.intake.vectors import turned
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.observations.likelihood import stations_of
from hpcpf.observations.missing import looks_like_a_code
from hpcpf.observations.network import Network, Stencils
from hpcpf.observations.options import ObservationOptions, SetOptions
from hpcpf.observations.status import NAMES, Status, in_words, named
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.holding import UNDIVIDED, Holding, OnRoot, Spread

T = TypeVar("T")


class PlacedObservations:
    """The usable rows of a table, sorted so that the file's own order changes no bit.

    The others get their reason in the table. `steps` has a model step for each row.
    `options` say how the errors are correlated, and `times` are those of a single analysis.
    If the table is divided, each rank has its own rows, and all call every method together.
    """

    def __init__(
        self,
        table: Table,
        layout: Layout,
        steps: Indices,
        sets: Sequence[SetOptions] = (),
        options: ObservationOptions | None = None,
        times: Array | None = None,
    ) -> None:
        self.table = table
        self._times = times if options and options.error_length else None
        #: if that is the root's, the other ranks have `emptied` ones
        self.holding: Holding = UNDIVIDED
        variables = [field.name for field in layout.analysed]
        for number, each in enumerate(sets):
            observed = []
            if isinstance(each.units, dict):
                kinds = table.kinds[(table.sets == number) & (table.kinds >= 0)]
                observed = [table.names[kind] for kind in table.holding.distinct(kinds)]
            each.require_clear_case(variables, observed)
        #: by set, whether it observes the state's values themselves
        self._direct = tuple(each.operator == "identity" for each in sets) or (True,)
        settle_heights(table, layout, table.columns.get("time", times))
        settle_temperatures(table, layout, self._direct)
        turns = settle_directions(table, layout)
        self._place(layout, steps)
        if any(each.thin or each.average for each in sets):
            self._reduce(layout, steps, sets, turns)
        require_some(table, table.status)
        doubt_bounds(table, layout, sets)
        #: whether any value looks like a code for none
        self.has_codes = table.holding.anywhere(looks_like_a_code(self.values))
        self._correlated = bool(options and options.error_length)
        if options and self._correlated and len(self.rows):
            batches, stations = batches_and_stations(self, layout, options, self._times)
            self.stencils: Stencils = replace(self.stencils, batches=batches, stations=stations)

    def _place(self, layout: Layout, steps: Indices) -> None:
        table, columns = self.table, self.table.columns
        rows_of = [
            np.flatnonzero((table.kinds == k) & (table.status == Status.USED))
            for k in range(len(table.names))
        ]
        fields = layout.analysed
        # What is no variable of the state needs a place alone.
        plainest = min(fields, key=lambda field: len(field.axes))
        other = Placing if table.predicted is None else Unplaced
        placings = [
            Placing(Rows(table, fields[k], rows), layout)
            if k < len(fields)
            else other(Rows(table, fields[0] if other is Unplaced else plainest, rows), layout)
            for k, rows in enumerate(rows_of)
            if k == 0 or table.holding.total(len(rows))
        ]
        self.by_pressure = any(placing.by_pressure for placing in placings)
        measure = layout.measure(self.by_pressure)
        rows = np.concatenate([placing.rows.numbers for placing in placings])
        stencils = Stencils.joined([self._stencils(placing, measure) for placing in placings])
        stencils = replace(stencils, sets=table.sets[rows])
        depth = max(len(field.axes) for field in fields)
        layers, shares = map(np.concatenate, zip(*(p.padded(depth) for p in placings), strict=True))
        withheld = np.nan_to_num(columns.get("withheld", np.zeros(len(table))))[rows] != 0
        values, std = columns["value"][rows], columns["error_std"][rows]
        keys = [
            steps[rows],
            layers[:, 0],
            *stencils.positions.T,
            *shares.T[1:],
            values,
            std,
            withheld,
        ]
        if len(table.names) > len(fields) and table.predicted is None:
            keys.insert(1, table.kinds[rows])
        if layout.grid is None or depth or not layout.point_sets[0].regular:
            keys += [*stencils.places.T, stencils.heights]
        if len(table.sources) > 1 or table.predicted is not None:
            keys += [stencils.sets, table.kinds[rows]]
        if self._times is not None:
            keys.append(self._times[rows])
        used = np.flatnonzero(table.status[rows] == Status.USED)
        order = used[np.lexsort([key[used] for key in reversed(keys)])]
        #: the table's row for each observation
        self.rows = rows[order]
        self.steps, self.stencils = steps[self.rows], stencils[order]
        none = np.broadcast_to(np.int64(0), len(order))  # which takes no room
        self.stencils = replace(self.stencils, batches=none, stations=none)
        self.layers, self.shares = layers[order], shares[order]
        self.values, self.std, self.withheld = values[order], std[order], withheld[order]
        if table.holding.is_divided:  # on one rank, a tie goes by the field and then by the row
            keys = [key[order] for key in (*keys, table.kinds[rows])]
            self.holding = Spread.sorted_by(table.holding.comm, keys)

    def _stencils(self, placing: Placing, measure: str) -> Stencils:
        stencils = placing.stencils(measure)
        if isinstance(placing, Unplaced):
            return stencils
        for widened in (turned, dried):
            stencils = widened(stencils, placing.rows, placing.layout, measure, self._direct)
        return stencils

    def _reduce(
        self, layout: Layout, steps: Indices, sets: Sequence[SetOptions], turns: Array
    ) -> None:
        """A super-observation whose mean place is on land takes that of its leader.

        `turns` has the period of each of the table's rows that is a direction.
        """
        table, stencils = self.table, self.stencils
        nearest = np.take_along_axis(self.layers, self.shares.argmax(axis=1)[:, None], axis=1)
        groups = np.column_stack(
            [nearest, table.kinds[self.rows], self.steps, self.withheld, stencils.sets]
        )
        free = table.kinds[self.rows] >= len(layout.analysed)
        groups = np.column_stack([groups, np.nan_to_num(stencils.heights) * free])
        # A row that reads two fields does not observe what one does that reads the first alone.
        own = (
            layout.layer_fields[layout.split(stencils.elements)[0]]
            == layout.layer_fields[self.layers[:, :1]]
        )
        groups = np.column_stack([groups, ~free & ~own.all(axis=1)])
        reaches = np.array([each.thin or each.average for each in sets])[stencils.sets]
        leaders = leaders_of(layout.space, stencils.places, groups, self.std, reaches)
        averaged = np.array([each.average > 0 for each in sets])[stencils.sets]
        values = beside_leaders(self.values, leaders, turns[self.rows])
        leaders = without_outliers(leaders, values, self.std, averaged)
        table.columns["value"][self.rows[averaged]] = values[averaged]
        if table.predicted is not None:
            table.predicted[self.rows[averaged]] += (values - self.values)[averaged, None]
        places = {
            n: column.copy()
            for n, column in table.columns.items()
            if n not in ("value", "error_std")
        }
        periods = dict(zip(layout.names, layout.space.periods.tolist(), strict=False)) | {
            "lon": 360.0
        }
        reduce(table, sets, self.rows, leaders, periods)
        kept = table.status == Status.USED
        self._place(layout, steps)
        if (lost := kept & (table.status != Status.USED)).any():
            table.status[lost] = Status.USED
            for name, column in places.items():
                table.columns[name][lost] = column[lost]
            self._place(layout, steps)

    def emptied(self) -> "PlacedObservations":
        none = copy(self)
        none.table, none.stencils = self.table.emptied(), self.stencils[:0]
        for name, values in vars(self).items():
            if isinstance(values, np.ndarray):
                setattr(none, name, values[:0])
        return none

    def between(self, first: int, last: int) -> slice:
        """Those after the step `first`, up to `last`."""
        return slice(*np.searchsorted(self.steps, [first + 1, last + 1]).tolist())

    def at(self, step: int) -> slice:
        return self.between(step - 1, step)

    def network(self, layout: Layout, part: slice | Indices) -> Network:
        return Network(layout, self.stencils[part].pruned(self.table.holding), self.by_pressure)

    def holding_of(self, part: slice) -> Holding:
        """All ranks call this together."""
        if isinstance(self.holding, Spread):
            return self.holding.run(part)
        return replace(self.holding, count=self.holding.total(len(self.rows[part])))

    def of_table(self, comm: Communicator, action: Callable[[], T]) -> T:
        """What `action` finds in the whole table: on all ranks together, or else on the root."""
        return action() if self.table.holding.is_divided else comm.on_root(action)

    def alike(self, a: slice, b: slice) -> bool:
        """Whether two parts differ in nothing but their values. All ranks call this together."""
        if isinstance(holding := self.holding, Spread):
            held_alike = np.array_equal(holding.run(a).numbers, holding.run(b).numbers)
            return not holding.comm.anyone(not (held_alike and self._alike(a, b)))
        return holding.jointly(lambda _: self._alike(a, b))

    def _alike(self, a: slice, b: slice) -> bool:
        fields = (
            self.stencils.places,
            self.stencils.heights,
            self.stencils.sets,
            self.stencils.weights,
            self.layers,
            self.shares,
            self.std,
        )
        for field in fields:
            if field[a].tobytes() != field[b].tobytes():
                return False
        if not self._correlated:
            return True
        batches, stations = self.stencils.batches, self.stencils.stations
        one, other = ((numbered(batches[part]), stations_of(stations[part])[1]) for part in (a, b))
        return np.array_equal(one, other)

    def digest(self, part: slice) -> bytes:
        """That of the root is of all of them. All ranks call this together."""
        holding = self.holding.run(part) if isinstance(self.holding, Spread) else UNDIVIDED
        fields = (
            self.steps,
            self.stencils.positions,
            self.layers,
            self.shares,
            self.values,
            self.std,
        )
        digest = hashlib.sha256()
        for field in (*fields, self.withheld):
            for piece in holding.pieces(field[part]):
                digest.update(piece.tobytes())
        return digest.digest()


def read_and_place(
    requests: Sequence[Request],
    place: Callable[[Table], PlacedObservations],
    comm: Communicator,
    divide: bool,
    columns: Mapping[str, Any] | None = None,
    for_root: Callable[[Table], bool] = lambda table: False,
) -> PlacedObservations:
    """Unless the ranks may `divide` them, each gets all.

    A cluster that is thinned or averaged may have rows from anywhere, so the root keeps those. It
    also takes a divided table that is found to be `for_root`.
    """
    reduces = any(request.options.thin or request.options.average for request in requests)
    table = read_sets(requests, columns, comm, divide and not reduces)
    table.warn(*unmet_columns(requests))
    if table.holding.is_divided and for_root(table):
        table = table.mapped(table.holding.whole)
    if table.holding.is_divided:
        return place(table)
    return read_on_root(comm, lambda: place(table), divide)


def read_on_root(
    comm: Communicator, read: Callable[[], PlacedObservations], keep: bool
) -> PlacedObservations:
    """The other ranks get a copy, unless the root may `keep` them.

    Supplied predictions become part of every state, so those are never kept.
    """
    whole: list[PlacedObservations] = []

    def for_the_others() -> tuple[bool, PlacedObservations]:
        whole.append(given := read())
        kept = keep and given.table.predicted is None
        return kept, given.emptied() if kept else given

    kept, sent = comm.from_root(for_the_others)
    given = whole[0] if whole else sent
    given.holding = OnRoot(comm) if kept else UNDIVIDED
    return given


def tally(table: Table, statuses: Indices) -> dict[str, int]:
    """How many of the whole table's rows have each status."""
    return named(table.holding.comm.sum_counts(np.bincount(statuses, minlength=len(NAMES))))


def require_some(table: Table, statuses: Indices) -> None:
    counted = tally(table, statuses)
    if (count := sum(counted.values())) and not counted["used"] + counted["withheld"]:
        cure = "Check that their coordinates, times and units are those of the state."
        if counted["quality_flag"] + counted["missing"] + counted["unused_type"] == count:
            cure = (
                "Their own quality flags say that they are bad."
                if counted["quality_flag"]
                else "Check its columns, and observations.types."
            )
        elif counted["gross_error"]:
            cure += " If they are right, raise observations.gross_error."
        raise InputError(f"{table.origin}: no observation is usable ({in_words(counted)}). {cure}")
