"""Tables by their headings: in memory, or as a text file's reader has collected them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.clock import UNIX, Clock, Date, has_origin
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.table import Names, Source, Table, require_few, with_units
from hpcpf.kernels.arrays import Array
from hpcpf.observations.status import Status


def take_columns(columns: Mapping[str, Any], request: Request) -> Table:
    columns = getattr(columns, "variables", columns)  # a dataset's coordinates too
    keys = list(columns)
    places = request.choose(list(map(str, keys)))
    count = int(np.size(columns[keys[places["value"]]]))
    require_few(count)
    arrays, units, clock = {}, {}, None
    for name, k in places.items():
        given = columns[keys[k]]
        units[name] = request.label(str(keys[k])) or str(
            getattr(given, "attrs", {}).get("units", "")
        )
        try:
            if name == "time" and np.asarray(given).dtype.kind in "MOUS":
                values, clock = _dates(given, request)
            else:
                values = (
                    np.asarray(given, str)
                    if name in ("variable", "units")
                    else np.ma.asarray(given, float)
                )
            arrays[name] = np.broadcast_to(np.ma.filled(values, np.nan).ravel(), count).copy()
        except (ValueError, TypeError) as error:
            if name != "time" or request.places_in_time:
                raise InputError(
                    f"'{keys[k]}' must hold numbers: one for each of the {count} observations, or "
                    "one for all."
                ) from error
    names, default = Names(), request.named_for(str(keys[places["value"]]))
    kinds = names.of(arrays.pop("variable").tolist() if "variable" in arrays else [default] * count)
    labels = arrays.pop("units", None)
    table = Table(
        [Source("the observations", "index")],
        np.arange(count),
        arrays,
        list(names.numbers),
        kinds,
        units,
        clock=clock,
    )
    if labels is not None:
        with_units(table, seen := Names(), seen.of(labels.tolist()))
    return completed(table, request)


def completed(table: Table, request: Request) -> Table:
    """Finish a table: move the predicted_N columns aside, apply the flags, and read the clock."""
    numbers = sorted(int(name[10:]) for name in table.columns if name.startswith("predicted_"))
    if numbers and not request.cycling:
        if numbers[0] > 1 or numbers != list(range(numbers[0], numbers[0] + len(numbers))):
            lacking = min(set(range(1, numbers[-1])) - set(numbers))
            raise InputError(f"there is no column predicted_{lacking}. Give one for each member.")
        table.predicted = np.column_stack([table.columns[f"predicted_{k}"] for k in numbers])
    for number in numbers:
        del table.columns[f"predicted_{number}"]
    if request.options.good_flags:
        if "flag" not in table.columns:
            raise InputError(
                "observations.good_flags needs a column qc or flag. Add or rename one."
            )
        table.leave_out(
            ~np.isin(table.columns.pop("flag"), request.options.good_flags), Status.QUALITY_FLAG
        )
    if not table.clock and has_origin(label := table.units.get("time", "")):
        with request.needing_times():
            table.clock = Clock.of(label, request.options.calendar)
    return table


def _dates(given: Any, request: Request) -> tuple[Array, Clock]:
    if not request.clock:
        request.refuse_dates()
    values = np.asarray(given)
    if values.dtype.kind == "M":
        return (values - np.datetime64("1970-01-01")) / np.timedelta64(1, "s"), UNIX
    distinct, which = np.unique(values.astype(str), return_inverse=True)
    blank = ("", "NaT", "nan", "None")
    times = [
        np.nan if text in blank else request.clock.at_or_nan(Date.of(text)) for text in distinct
    ]
    return np.array(times)[which], request.clock
