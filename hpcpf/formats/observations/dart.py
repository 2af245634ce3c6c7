"""What the records of DART's observation sequences mean."""

import re

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.clock import Clock, Date
from hpcpf.formats.observations.dart_records import Records
from hpcpf.formats.observations.naming import of_dart
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.table import Source, Table
from hpcpf.geometry.coordinates import Cartesian
from hpcpf.geometry.layout import Field
from hpcpf.geometry.levels import ABOVE_GROUND, ALTITUDE, ELEVATION
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.observations.status import Status

MISSING = -888888.0
_CLOCK = Clock(1.0, Date(1601, 1, 1), "proleptic_gregorian")
#: DART's vertical coordinates. Ocean models give a depth as a positive height.
_VERTICAL = {"surface": -1, "level": 1, "pressure": 2, "height": 3, "scale height": 4}
#: The flag that DART's filter adds, and its values for a bad incoming flag and for an outlier.
_OWN_FLAG, _BAD_INCOMING, _OUTLIER = "DART quality control", 6, 7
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
    _apply_flags(table, data, request)
    _name_quantities(table, request)
    if records.warning:
        table.warn(f"{origin}: {records.warning}")
    return table


def _apply_flags(table: Table, data: dict[str, Array], request: Request) -> None:
    """DART's own verdicts are those of another ensemble, so only some bear on this one."""
    options, verdicts = request.options, data["verdict"]
    table.leave_out(data["flag"] > options.qc_threshold, Status.QUALITY_FLAG)
    if not np.isnan(data["flag"]).all():
        table.account.understood("", "incoming flag", f"up to {options.qc_threshold:g} passes")
    if np.isnan(verdicts).all() or (stated := request.stated(_OWN_FLAG)) == "":
        return
    rejected = np.isin(verdicts, (_BAD_INCOMING, _OUTLIER))
    if stated == "flag":
        table.leave_out(rejected, Status.QUALITY_FLAG)
        table.account.understood("", _OWN_FLAG, "what it rejected is left out")
        return
    table.leave_out((verdicts == _BAD_INCOMING) & np.isnan(data["flag"]), Status.QUALITY_FLAG)
    table.account.understood("", _OWN_FLAG, "an earlier run's verdict, so its outliers are used")


def _name_quantities(table: Table, request: Request) -> None:
    for name in table.names:
        standard = of_dart(name, _is_submerged(name, request.field_for(name)))
        if standard and request.variable(name):
            table.standard_names[name] = standard
            table.account.understood(name, "quantity", standard)


def _is_submerged(name: str, field: Field | None) -> bool:
    return bool(_SUBMERGED.search(name) or (field and field.levels and field.levels.submerged))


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
    spelled = {column.lower(): column for column in request.vertical}

    def put(meaning: str, rows: Mask, values: Array, units: str) -> None:
        if rows.any() and (column := spelled.get(meaning.lower())):
            table.account.understood("", column, "from each record's vertical coordinate")
            columns.setdefault(column, np.full(len(table), np.nan))[rows] = values[rows]
            table.units[column] = units

    for k, name in enumerate(table.names):
        rows, field = table.kinds == k, request.field_for(name)
        heights, surface = (
            rows & (which == _VERTICAL["height"]),
            rows & (which == _VERTICAL["surface"]),
        )
        if _is_submerged(name, field):
            put("depth", heights | surface, np.where(surface, 0.0, abs(level)), "m")
        else:
            put(ALTITUDE, heights, level, "m")
            put(ELEVATION, surface, level, "m")
            if field and field.levels and field.levels.dimension and field.levels.above:
                put(ABOVE_GROUND, surface, np.zeros(len(table)), "m")
            else:
                put(ALTITUDE, surface, level, "m")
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
