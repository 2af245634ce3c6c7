"""Placing the rows of a table among one field's points and levels."""

import re
from dataclasses import replace

import numpy as np

from hpcpf.geometry.coordinates import Axis, embed
from hpcpf.geometry.layout import Layout
from hpcpf.geometry.levels import COLUMNS, HEIGHT, PRESSURE, Levels
from hpcpf.geometry.points import Located
from hpcpf.intake.rows import Rows
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.observations.network import Stencils
from hpcpf.observations.status import Status

#: The dimensions along which ROMS's restart files hold a variable at successive steps.
_TIME_LEVELS = ("two", "three")
_TIMES = re.compile("time|step|period|^rec")
#: The columns that may place a row among levels, after that of their own dimension.
_ORDER = ["depth", "pressure", "height", "level"]
#: An observation this far above the sea's surface, in metres, is still at it.
_WAVE = 2.0
_NOMINAL = (
    "the levels of '{0}' in '{1}' are only nominal, or count from a zero of their own, and the "
    "observations are placed among them by their {2}. Name what gives the true ones in "
    "variables.{0}.vertical or variables.{0}.thickness, or set the first to '{1}' if these will do"
)


class Placing:
    """The rows that cannot be placed get their reason in the table."""

    def __init__(self, rows: Rows, layout: Layout) -> None:
        self.rows, self.layout, self.table, self.field = rows, layout, rows.table, rows.field
        self.at = replace(rows.located, weights=rows.located.weights.copy())
        outside = np.isnan(self.at.weights[:, 0])
        self.at.weights[outside] = 0.0
        #: by measure, the levels that the rows were placed by
        self.given = {measure: np.full(len(rows), np.nan) for measure in (HEIGHT, PRESSURE)}
        #: whether a row was placed by its pressure
        self.by_pressure = False
        #: the rows that are placed by their depth in layers of known thickness
        self._layered = np.zeros(len(rows), bool)
        self.layers, self.shares = self._layers()
        self.rows.leave_out(outside, Status.OFF_GRID)

    def stencils(self, measure: str) -> Stencils:
        """With the given levels as their heights, where those are in this `measure`."""
        stencils = Stencils.of(self.layout, self.at, self.layers, self.shares)
        if self._layered.any():
            stencils = self._in_own_columns(stencils)
        self.rows.leave_out(stencils.wet < 0.5, Status.LAND)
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
            self.rows.leave_out(np.isnan(position), Status.OFF_GRID)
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
            cure = ", or choose one time with prior.record" if _TIMES.search(name.lower()) else ""
            self.rows.refuse(
                True, f"'{self.field.name}' varies along {name}. Add that column{cure}."
            )
        self.rows.leave_out(np.isnan(self.rows.column(name)), Status.MISSING)
        return Axis(name, axis, margin=0.5).locate(self.rows.column(name))

    def _among_levels(self, name: str, axis: Array) -> Array:
        """By the first column that a row fills and the field knows, starting with its own."""
        levels, left = self.field.levels, np.ones(len(self.rows), bool)
        assert levels is not None
        position, usable, refused = np.full(len(left), np.nan), [], []
        # A buoy's table may have the depth of the water beside the height of its sensor.
        order = ["pressure", "height", "level", "depth"] if levels.in_the_air else _ORDER
        for column in dict.fromkeys([name, *order]):
            values, measure = self.rows.column(column), ""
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
            if not self.rows.holding.anywhere(rows := left & ~np.isnan(values)):
                continue
            left &= ~rows
            if measure:
                self.given[measure][rows] = values[rows]
            if levels.nominal and (measure or column in COLUMNS[:3]):
                self.rows.doubt("levels", _NOMINAL.format(self.field.name, levels.source, column))
            if measure == HEIGHT and levels.thickness is not None and len(self.field.axes) == 1:
                self._layered |= rows
                position[rows] = self._among_layers(rows) if rows.any() else np.nan
            elif measure:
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
            self.rows.refuse(
                left & ~np.isnan(self.rows.column(column)),
                f"the {column} of the levels of '{self.field.name}' is unknown{why}. Give the "
                f"column {' or '.join(usable)}, or name what gives it in "
                f"variables.{self.field.name}.vertical.",
            )
        if not set(usable) & set(self.table.columns):
            others = f", or one called {' or '.join(usable[1:])}" if usable[1:] else ""
            self.rows.refuse(
                True, f"'{self.field.name}' varies along {name}. Add that column{others}."
            )
        self.rows.leave_out(left, Status.MISSING)
        return position

    def _among_layers(self, rows: Mask) -> Array:
        """The position in the nearest column that is deep enough, or NaN above the surface."""
        upper, lower, shares = self._in_layers(rows)
        weights = np.where(np.isnan(shares), -1.0, self.at.weights[rows])
        positions = np.nan_to_num(upper + shares * (lower - upper))
        nearest = np.take_along_axis(positions, weights.argmax(axis=1)[:, None], axis=1)[:, 0]
        return np.where(self.given[HEIGHT][rows] <= _WAVE, nearest, np.nan)

    def _in_layers(self, rows: Mask) -> tuple[Indices, Indices, Array]:
        assert self.field.levels is not None
        heights, corners = self.given[HEIGHT][rows], self.at.corners[rows]
        found = [self.field.levels.in_layers(heights, points) for points in corners.T]
        upper, lower, shares = (np.column_stack(part) for part in zip(*found, strict=True))
        return upper, lower, shares

    def _in_own_columns(self, stencils: Stencils) -> Stencils:
        """Neighbouring columns of such a model may have one depth in quite different layers."""
        rows, start = self._layered, self.layout.slices[self.field.name].start
        upper, lower, shares = self._in_layers(rows)
        corners, count = self.at.corners[rows], self.field.points.size
        elements = start + np.hstack([upper * count + corners, lower * count + corners])
        weights = np.tile(self.at.weights[rows], 2) * np.nan_to_num(np.hstack([1 - shares, shares]))
        if self.layout.active is not None:
            weights *= self.layout.active[elements]
        wet = weights.sum(axis=1)
        heaviest = np.take_along_axis(elements, weights.argmax(axis=1)[:, None], axis=1)
        stencils.elements[rows] = np.where(weights > 0, elements, heaviest)
        stencils.weights[rows], stencils.wet[rows] = weights / np.maximum(wet, 1e-9)[:, None], wet
        return stencils

    def _at_single_level(self, levels: Levels) -> None:
        for column in ("pressure",) if levels.in_the_air else ("depth", "pressure"):
            measure, values = levels.measure(column, self.rows.column(column))
            self.rows.leave_out(~levels.covers(measure, values), Status.OFF_GRID)

    def _wet_corners(self, rows: Mask) -> tuple[Indices, Array]:
        """Land has no say in the levels, unless there is nothing else."""
        corners, weights = self.at.corners[rows], self.at.weights[rows]
        if self.field.wet is not None:
            wet = weights * np.asarray(self.field.wet.any(axis=0))[corners]
            ashore = rows.copy()
            ashore[rows] = ~wet.any(axis=1) & weights.any(axis=1)
            self.rows.leave_out(ashore, Status.LAND)
            weights = wet
        return corners, weights


class Unplaced(Placing):
    """Rows whose predictions are supplied, and which read nothing. They need a place alone."""

    def __init__(self, rows: Rows, layout: Layout) -> None:
        self.rows, self.layout, self.field = rows, layout, rows.field
        coordinates, periods = (
            np.column_stack([self.rows.column(n) for n in layout.names]),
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
        heights = np.fmax(self.rows.column("height"), -self.rows.column("depth"))
        self._layered = np.zeros(len(rows), bool)
        self.given = {
            HEIGHT: heights,
            PRESSURE: np.log(np.maximum(self.rows.column("pressure"), 1e-300)),
        }
        self.by_pressure = bool((~np.isnan(self.given[PRESSURE])).any())


def _numbers_levels(levels: Levels, axis: Array) -> bool:
    """Whether the axis holds the model's own level numbers, which may start anywhere."""
    return (
        bool((np.diff(axis) == 1).all() and axis[0] % 1 == 0) and levels.source != levels.dimension
    )
