"""What the records of DART's observation sequences mean."""

import re

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.clock import Clock, Date
from hpcpf.formats.observations.dart_records import Records
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.table import Source, Table
from hpcpf.geometry.coordinates import Cartesian
from hpcpf.geometry.layout import Field
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.observations.status import Status

MISSING = -888888.0
_CLOCK = Clock(1.0, Date(1601, 1, 1), "proleptic_gregorian")
#: DART's vertical coordinates. Ocean models give a depth as a positive height.
_VERTICAL = {"surface": -1, "level": 1, "pressure": 2, "height": 3, "scale height": 4}
_SUBMERGED = re.compile(
    r"FLOAT|MOORING|BOTTLE|CTD|[XMD]BT|ARGO|DRIFTER|GLIDER|ADCP|APB|STD_|SALINITY|CURRENT|SEA_|SOIL"
)


def read_dart(records: Records, origin: str, request: Request) -> Table:
    data = records.columns
    for values in data.values():
        values[values == MISSING] = np.nan
    identity = data["kind"] < 0
    numbers, kinds = np.unique(np.where(identity, 0, data["kind"]), return_inverse=True)
    names = [records.types.get(int(k), f"type {k:g}") for k in np.nan_to_num(numbers)]
    names = ["" if n == "RAW_STATE_VARIABLE" and request.variable(n) is None else n for n in names]
    columns = {"value": data["value"], "error_variance": data["variance"], "time": data["seconds"]}
    columns |= _coordinates(records, request, ~identity)
    table = Table(
        [Source(origin, records.unit)],
        data["line"].astype(np.int64),
        columns,
        names,
        kinds,
        clock=_CLOCK,
    )
    if request.cycling and not request.clock:
        request.refuse_dates()
    if records.location == "loc3d":
        _add_levels(table, data, request)
    if identity.any():
        _place_identities(table, -data["kind"], identity, request)
    table.leave_out(data["flag"] > request.options.qc_threshold, Status.QUALITY_FLAG)
    if records.warning:
        table.warn(f"{origin}: {records.warning}")
    return table


def _coordinates(records: Records, request: Request, needed: Mask) -> dict[str, Array]:
    data, location, grid = records.columns, records.location, request.layout.grid
    geometry = grid.geometry if grid else None
    if location == "loc1d" and isinstance(geometry, Cartesian) and len(geometry.axes) == 1:
        axis = geometry.axes[0]
        length = axis.period or np.ptp(axis.values) + axis.spacing
        return {geometry.names[0]: axis.coordinates(np.zeros(1)) + length * data["a"]}
    if location == "loc3d" and set(request.coordinates) == {"lat", "lon"}:
        return {"lon": np.degrees(data["a"]), "lat": np.degrees(data["b"])}
    if needed.any():
        raise InputError(
            f"its locations are of DART's type {location[:20]}, and the state lies along "
            f"{', '.join(request.coordinates)}. The type loc1d needs a state on a line, and loc3d "
            "one on latitudes and longitudes."
        )
    return {name: np.full(len(needed), np.nan) for name in request.coordinates}


def _add_levels(table: Table, data: dict[str, Array], request: Request) -> None:
    which, level, columns = data["which"], data["c"], table.columns
    if request.further and request.options.vertical != "none":  # the user vouches for the axis
        own = np.where(which == _VERTICAL[request.options.vertical], level, np.nan)
        columns |= {name: own.copy() for name in request.further if name != "time"}
        return
    fields = {field.name: field for field in request.layout.analysed}

    def put(meaning: str, rows: Mask, values: Array, units: str) -> None:
        if rows.any() and (column := request.column(meaning)):
            columns.setdefault(column, np.full(len(table), np.nan))[rows] = values[rows]
            table.units[column] = units

    for k, name in enumerate(table.names):
        rows, field = table.kinds == k, fields.get(request.variable(name) or "")
        submerged = bool(_SUBMERGED.search(name)) or bool(
            field and field.levels and field.levels.submerged
        )
        heights, surface = (
            rows & (which == _VERTICAL["height"]),
            rows & (which == _VERTICAL["surface"]),
        )
        if submerged:
            put("depth", heights | surface, np.where(surface, 0.0, abs(level)), "m")
        else:
            put("height", heights | surface, level, "m")
        put("pressure", rows & (which == _VERTICAL["pressure"]), level, "Pa")
        if field and field.levels and field.levels.dimension:
            numbered = rows & (which == _VERTICAL["level"])
            axis = field.axes[field.levels.dimension]
            along = np.interp(level - 1, np.arange(len(axis)), axis, np.nan, np.nan)
            put(field.levels.dimension, numbered, along, "")
            table.leave_out(numbered & np.isnan(along), Status.OFF_GRID)
            unplaced = rows & ~np.isin(which, [-1, 1, 2, 3])
            table.leave_out(unplaced, Status.MISSING)


def _place_identities(table: Table, numbers: Array, rows: Mask, request: Request) -> None:
    """Place DART's identity observations: the type −k observes element k, counted from 1."""
    layout = request.layout
    problem = (
        f"it observes element {{}} of the state, which has only {layout.state_size:,}. Check that "
        "the state has the same variables as DART's, in the same order."
    )
    table.refuse(rows & (numbers > layout.state_size), problem, numbers)
    table.names = [
        *(name if (table.kinds[~rows] == k).any() else "" for k, name in enumerate(table.names))
    ]
    for field in layout:
        own = layout.slices[field.name]
        mine = rows & (numbers > own.start) & (numbers <= own.stop)
        if mine.any():
            table.kinds[mine] = len(table.names)
            table.names.append(field.name)
            for name, values in _place_of(
                field, numbers[mine].astype(np.int64) - 1 - own.start
            ).items():
                table.columns.setdefault(name, np.full(len(table), np.nan))[mine] = values
            for name in request.levels:
                table.columns.get(name, np.empty(len(table)))[mine] = np.nan
            table.status[mine] = Status.USED


def _place_of(field: Field, elements: np.ndarray) -> dict[str, Array]:
    layers, indices = np.divmod(elements, field.points.size)
    along = np.unravel_index(layers, [len(axis) for axis in field.axes.values()] or [1])
    axes = {
        name: axis[index] for (name, axis), index in zip(field.axes.items(), along, strict=False)
    }
    return field.points.coordinates_of(indices) | axes
