"""JEDI's IODA files: a group for the values, one for their errors, one for flags, and MetaData."""

from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.clock import UNIX, Clock, Date
from hpcpf.formats.netcdf import attribute, decimals, is_numeric, unpacked
from hpcpf.formats.observations.ragged import Spreader
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.table import Source, Table, require_few
from hpcpf.kernels.arrays import Array
from hpcpf.observations.status import Status

#: By column, the names in MetaData, and the units that IODA's conventions give it.
_METADATA = {
    "lat": (("latitude",), "degrees_north"),
    "lon": (("longitude",), "degrees_east"),
    "depth": (("depth", "depthBelowWaterSurface"), "m"),
    "height": (("height", "geopotentialHeight", "geopotential_height"), "m"),
    "pressure": (("pressure", "air_pressure"), "Pa"),
}
_FLAGS = ("PreQC", "QualityMarker")


def is_ioda(dataset: Any) -> bool:
    return bool(group(dataset, "ObsValue"))


def group(dataset: Any, name: str) -> dict[str, Any]:
    """A group's variables. IODA's first version has no groups, but names like latitude@MetaData."""
    if name in dataset.groups:
        return dict(dataset.groups[name].variables)
    return {n.partition("@")[0]: v for n, v in dataset.variables.items() if n.endswith(f"@{name}")}


def read_ioda(dataset: Any, origin: str, request: Request) -> list[Table]:
    values = {n: v for n, v in group(dataset, "ObsValue").items() if is_numeric(v)}
    wanted = [
        name
        for name in values
        if request.variable(name) or (request.options.predicted and len(values) == 1)
    ]
    if not wanted:
        raise InputError(
            f"none of the variables in its group ObsValue ({', '.join(values)[:600]}) has the "
            f"name of one of the state's ({', '.join(request.variables)}). Map one in "
            "[observations.types]."
        )
    request.require_earth()
    require_few(sum(values[name].size for name in wanted))
    return [_table(dataset, name, origin, request) for name in wanted]


def _table(dataset: Any, name: str, origin: str, request: Request) -> Table:
    field, metadata = group(dataset, "ObsValue")[name], group(dataset, "MetaData")
    spread, count = Spreader(dataset, field), field.size
    table = Table(
        [Source(origin, "index")],
        np.arange(count),
        {"value": unpacked(field).ravel()},
        [name],
        np.zeros(count, np.int64),
    )
    columns, table.units["value"] = table.columns, attribute(field, "units")
    for meaning, (names, label) in _METADATA.items():
        source, column = (
            next((metadata[n] for n in names if n in metadata), None),
            request.column(meaning),
        )
        if source is not None and column:
            columns[column] = spread(source.dimensions, unpacked(source, lenient=True))
            table.units[column] = attribute(source, "units") or label
        elif meaning in ("lat", "lon"):
            raise InputError(f"its group MetaData has no {names[0]}. Add it.")
    if "depth" in columns and np.nanmedian(columns["depth"]) < 0:
        columns["depth"] = -columns["depth"]
    if (errors := group(dataset, "ObsError").get(name)) is not None:
        columns["error_std"], table.units["error_std"] = (
            spread(errors.dimensions, decimals(errors)),
            attribute(errors, "units"),
        )
        columns["error_std"][columns["error_std"] <= 0] = np.nan
    if (
        time := next((metadata[n] for n in ("dateTime", "datetime") if n in metadata), None)
    ) is not None:
        with request.needing_times():
            times, table.clock = _times(time)
            columns["time"] = spread(time.dimensions[:1], times)
    elif request.cycling:
        raise InputError("its group MetaData has no dateTime, which a run needs. Add it.")
    table.leave_out(np.isnan(columns["value"]), Status.MISSING)
    for flags in (
        found for kind in _FLAGS if (found := group(dataset, kind).get(name)) is not None
    ):
        marks, good = spread(flags.dimensions, unpacked(flags)), request.options.good_flags
        table.leave_out(
            ~np.isin(marks, good) if good else marks > request.options.qc_threshold,
            Status.QUALITY_FLAG,
        )
    return table


def _times(variable: Any) -> tuple[Array, Clock]:
    if is_numeric(variable):
        return unpacked(variable), Clock.of(
            attribute(variable, "units"), name="the units of dateTime"
        )
    from netCDF4 import chartostring

    texts = np.ma.filled(variable[...], b"") if variable.dtype == "S1" else variable[...]
    distinct, which = np.unique(
        chartostring(texts) if texts.dtype == "S1" else texts, return_inverse=True
    )
    try:
        return np.array([UNIX.at(Date.of(t)) if t.strip() else np.nan for t in distinct])[
            which
        ], UNIX
    except ValueError as error:
        raise InputError(
            f"its {variable.name} holds something that is not a date. Correct it."
        ) from error
