"""Placing the rows of a table among one field's points and levels."""

from dataclasses import replace

import numpy as np

from hpcpf.formats.observations.table import Table
from hpcpf.geometry.coordinates import Axis, embed
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.levels import ALTITUDE, COLUMNS, HEIGHT, PRESSURE, Levels
from hpcpf.geometry.points import Located
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.observations.network import Stencils
from hpcpf.observations.status import Status

#: The dimensions along which ROMS's restart files hold a variable at successive steps.
_TIME_LEVELS = ("two", "three")


class Placing:
    """The rows that cannot be placed get their reason in the table."""

    def __init__(self, table: Table, layout: Layout, field: Field, rows: Indices) -> None:
        self.table, self.layout, self.field, self.rows = table, layout, field, rows
        points = field.points
        if ALTITUDE in table.columns and ALTITUDE not in field.axes:
            table.columns.setdefault("height", table.columns.pop(ALTITUDE))
        self.at = points.locate(np.column_stack([table.columns[n][rows] for n in points.names]))
        outside = np.isnan(self.at.weights[:, 0])
        self.at.weights[outside] = 0.0
        #: by measure, the levels that the rows were placed by
        self.given = {measure: np.full(len(rows), np.nan) for measure in (HEIGHT, PRESSURE)}
        #: whether a row was placed by its pressure
        self.by_pressure = False
        self.layers, self.shares = self._layers()
        self._leave_out(outside, Status.OFF_GRID)

    def stencils(self, measure: str) -> Stencils:
        """With the given levels as their heights, where those are in this `measure`."""
        stencils = Stencils.of(self.layout, self.at, self.layers, self.shares)
        self._leave_out(stencils.wet < 0.5, Status.LAND)
        return replace(stencils, heights=self.given.get(measure, stencils.heights))

    def padded(self, depth: int) -> tuple[Indices, Array]:
        """`layers` and `shares` as if the field had this many further dimensions."""
        copies = 2**depth // self.layers.shape[1]
        shares = np.pad(self.shares, ((0, 0), (0, 2**depth - self.shares.shape[1])))
        return np.tile(self.layers, copies), shares

    def _layers(self) -> tuple[Indices, Array]:
        """The layers that each row reads and their shares, between levels and the like."""
        field, count = self.field, len(self.rows)
        layers, shares = (
            np.full((count, 1), self.layout.first_layer(field.name)),
            np.ones((count, 1)),
        )
        if field.levels and not field.levels.dimension:
            self._at_single_level(field.levels)
        stride = field.layers
        for name, axis in field.axes.items():
            is_level = field.levels and field.levels.dimension == name
            position = self._among_levels(name, axis) if is_level else self._along(name, axis)
            self._leave_out(np.isnan(position), Status.OFF_GRID)
            position, stride = np.nan_to_num(position)[:, None], stride // len(axis)
            ends = (end(position).astype(np.int64) * stride for end in (np.floor, np.ceil))
            layers = np.hstack([layers + end for end in ends])
            shares = np.hstack([shares * (1 - position % 1), shares * (position % 1)])
        return layers, shares

    def _along(self, name: str, axis: Array) -> Array:
        """The first and the last entry stand for half a spacing beyond them."""
        if name not in self.table.columns and name in _TIME_LEVELS:
            return np.zeros(len(self.rows))
        if name not in self.table.columns:
            cure = ", or choose one time with prior.record" if "time" in name.lower() else ""
            self._refuse(True, f"'{self.field.name}' varies along {name}. Add that column{cure}.")
        self._leave_out(np.isnan(self._column(name)), Status.MISSING)
        return Axis(name, axis, margin=0.5).locate(self._column(name))

    def _among_levels(self, name: str, axis: Array) -> Array:
        """By the first column that a row fills and the field knows, starting with its own."""
        levels, left = self.field.levels, np.ones(len(self.rows), bool)
        assert levels is not None
        position, usable, refused = np.full(len(left), np.nan), [], []
        for column in dict.fromkeys([name, "depth", "pressure", "height", "level"]):
            values, measure = self._column(column), ""
            # ICON numbers its levels along `height`, and has their heights in a field.
            elsewhere = (
                column in COLUMNS[:3]
                and name not in levels.source.split("; ")
                and levels.measure(column, values)[0] in levels.values
            )
            if column == name == "depth" and axis.max() <= 0 and not elsewhere:  # counts upwards
                values = -abs(values)
            if column not in (name, "level") or elsewhere:
                measure, values = levels.measure(column, values)
            if measure and measure not in levels.values:
                refused.append(column)
                continue
            usable.append(column)
            if not (rows := left & ~np.isnan(values)).any():
                continue
            left &= ~rows
            if measure:
                self.given[measure][rows] = values[rows]
                position[rows] = levels.locate(measure, values[rows], *self._wet_corners(rows))
            else:
                numbers = (
                    axis
                    if column == name or _numbers_levels(levels, axis)
                    else np.arange(len(axis), dtype=float)
                )
                position[rows] = Axis(name, numbers, margin=0.5).locate(values[rows])
            if column == name and levels.reaches_surface and levels.source == name:
                above = rows & (values * axis.mean() >= 0) & (abs(values) < abs(axis).min())
                position[above] = abs(axis).argmin()
            self.by_pressure |= measure == PRESSURE or (
                column == name and list(levels.values) == [PRESSURE]
            )
        for column in refused:
            why = f" ({levels.source})" if not levels.values else ""
            self._refuse(
                left & ~np.isnan(self._column(column)),
                f"the {column} of the levels of '{self.field.name}' is unknown{why}. Give the "
                f"column {' or '.join(usable)}, or name what gives it in "
                f"variables.{self.field.name}.vertical.",
            )
        if not set(usable) & set(self.table.columns):
            others = f", or one called {' or '.join(usable[1:])}" if usable[1:] else ""
            self._refuse(True, f"'{self.field.name}' varies along {name}. Add that column{others}.")
        self._leave_out(left, Status.MISSING)
        return position

    def _at_single_level(self, levels: Levels) -> None:
        for column in ("depth", "pressure"):
            measure, values = levels.measure(column, self._column(column))
            self._leave_out(~levels.covers(measure, values), Status.OFF_GRID)

    def _wet_corners(self, rows: Mask) -> tuple[Indices, Array]:
        """Land has no say in the levels, unless there is nothing else."""
        corners, weights = self.at.corners[rows], self.at.weights[rows]
        if self.field.wet is not None:
            wet = weights * np.asarray(self.field.wet.any(axis=0))[corners]
            ashore = rows.copy()
            ashore[rows] = ~wet.any(axis=1) & weights.any(axis=1)
            self._leave_out(ashore, Status.LAND)
            weights = wet
        return corners, weights

    def _column(self, name: str) -> Array:
        columns = self.table.columns
        return columns[name][self.rows] if name in columns else np.full(len(self.rows), np.nan)

    def _in_table(self, rows: Mask | bool) -> Mask:
        whole = np.zeros(len(self.table), bool)
        whole[self.rows] = rows
        return whole

    def _leave_out(self, rows: Mask, reason: Status) -> None:
        self.table.leave_out(self._in_table(rows), reason)

    def _refuse(self, rows: Mask | bool, problem: str) -> None:
        self.table.refuse(self._in_table(rows), problem)


class Unplaced(Placing):
    """Rows whose predictions are supplied, and which read nothing. They need a place alone."""

    def __init__(self, table: Table, layout: Layout, rows: Indices) -> None:
        self.table, self.layout, self.rows = table, layout, rows
        coordinates, periods = (
            np.column_stack([self._column(n) for n in layout.names]),
            layout.space.periods,
        )
        places = embed(layout.space, layout.names, coordinates)
        origin = layout.point_sets[0].places.min(axis=0)
        places = np.where(
            periods > 0, origin + (places - origin) % np.where(periods, periods, 1), places
        )
        self.at = Located(
            coordinates,
            places,
            np.zeros((len(rows), 1), np.int64),
            np.zeros((len(rows), 1)),
            np.zeros(len(rows)),
        )
        self.layers, self.shares = np.zeros((len(rows), 1), np.int64), np.ones((len(rows), 1))
        heights = np.fmax(self._column("height"), -self._column("depth"))
        self.given = {
            HEIGHT: heights,
            PRESSURE: np.log(np.maximum(self._column("pressure"), 1e-300)),
        }
        self.by_pressure = bool((~np.isnan(self.given[PRESSURE])).any())


def _numbers_levels(levels: Levels, axis: Array) -> bool:
    """Whether the axis holds the model's own level numbers, which may start anywhere."""
    return (
        bool((np.diff(axis) == 1).all() and axis[0] % 1 == 0) and levels.source != levels.dimension
    )
