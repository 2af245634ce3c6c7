"""Point data in NetCDF, following the CF conventions.

The values stand in variables named for the state's, or in `value` beside a text `variable`.
"""

from pathlib import Path
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.netcdf import attribute, decimals, is_numeric, open_input, role, unpacked
from hpcpf.formats.observations.clock import Clock
from hpcpf.formats.observations.request import ERRORS, Request, refuse_if_like_errors
from hpcpf.formats.observations.table import MOST_OBSERVATIONS, Names, Table, too_many
from hpcpf.kernels.arrays import Array


def read_points(path: Path, request: Request) -> Table:
    with open_input(path) as dataset:
        numeric = {name: v for name, v in dataset.variables.items() if is_numeric(v)}
        fields = [v for n, v in numeric.items() if request.named_for(n)]
        fields = fields or [v for name, v in numeric.items() if request.column(name) == "value"][:1]
        if not fields:
            raise InputError(
                f"none of its variables ({', '.join(numeric)}) is called value, or named for one "
                f"of the state's ({', '.join(request.variables)}). Map one to those in "
                "[observations.types]."
            )
        if (count := sum(field.size for field in fields)) > MOST_OBSERVATIONS:
            too_many(count)
        parts, names = [_columns(numeric, field, request) for field in fields], Names()
        kinds = [names.of(_labels(dataset, field, request)) for field in fields]
        rows = np.concatenate([np.arange(field.size) for field in fields])
    columns = {
        name: np.concatenate([part.get(name, part["value"] * np.nan) for part in parts])
        for name in dict.fromkeys(name for part in parts for name in part)
    }
    table = Table(str(path), "index", rows, columns, list(names.numbers), np.concatenate(kinds))
    if not request.cycling and "time" not in request.further and "time" in columns:
        table.several_times = len(np.unique(columns.pop("time"))) > 1
    return table


def _columns(numeric: dict[str, Any], field: Any, request: Request) -> dict[str, Array]:
    sources = _sources(numeric, field, request)
    for name in (*request.coordinates, *["time"] * request.cycling):
        if name not in sources:
            raise InputError(
                f"'{field.name}' has no coordinate '{name}' on its dimensions {field.dimensions}. "
                "Add one; ragged arrays must be flattened into points."
            )
    request.check_units(field.name, request.variable(field.name) or "", attribute(field, "units"))
    columns = {"value": unpacked(field).ravel()}
    for name, source in sources.items():
        request.check_units(source.name, name, attribute(source, "units"))
        columns[name] = _spread_over(field, source.dimensions, decimals(source))
    if "error_variance" in columns:  # the fields may differ in this; the sign keeps it wrong
        variance = columns.pop("error_variance")
        columns.setdefault("error_std", np.sign(variance) * np.sqrt(abs(variance)))
    if request.cycling and request.options.time_units:
        units, calendar = (attribute(sources["time"], name) for name in ("units", "calendar"))
        if "since" in units:
            clock = Clock.of(request.options.time_units)
            columns["time"] = clock.convert(columns["time"], units, calendar or "standard")
    return columns


def _sources(numeric: dict[str, Any], field: Any, request: Request) -> dict[str, Any]:
    """The variable behind each column. Those that `field` names come first, and synonyms last."""
    own = f"{attribute(field, 'coordinates')} {attribute(field, 'ancillary_variables')}".split()
    names = [*own, *(name for name in numeric if name.startswith(f"{field.name}_")), *numeric]
    names = [n for n in names if n in numeric and _dimensions(numeric[n]) <= set(field.dimensions)]
    sources: dict[str, Any] = {}
    errors = []
    for name in names:
        source, short = numeric[name], name.removeprefix(f"{field.name}_")
        standard = attribute(source, "standard_name")
        column = request.column(role(source) or short) or request.column(standard)
        if standard.endswith(" standard_error") and name in own:
            column = short = "error_std"
        if column in ERRORS:
            errors.append((short not in ERRORS, column, source))
        elif column not in ("", "value", "variable"):
            sources.setdefault(column, source)
    for name in () if errors else names:
        refuse_if_like_errors(name)
    return sources | dict(error[1:] for error in sorted(errors, key=lambda error: error[0])[:1])


def _labels(dataset: Any, field: Any, request: Request) -> list[str]:
    if request.column(field.name) != "value":
        return [request.named_for(field.name)] * field.size
    source = next(
        (v for n, v in dataset.variables.items() if request.column(n) == "variable"), None
    )
    if source is None:
        return [""] * field.size
    from netCDF4 import chartostring

    texts = np.ma.filled(source[...], b"") if source.dtype == "S1" else np.asarray(source[...])
    texts = chartostring(texts) if texts.dtype == "S1" else texts
    return list(map(str, _spread_over(field, source.dimensions[: texts.ndim], texts).tolist()))


def _dimensions(variable: Any) -> set[str]:
    return {d for d, n in zip(variable.dimensions, variable.shape, strict=True) if n != 1}


def _spread_over(field: Any, dimensions: tuple[str, ...], values: np.ndarray) -> np.ndarray:
    """`values` at each element of `field`."""
    lengths = dict(zip(dimensions, values.shape, strict=True))
    rank = {d: k for k, d in enumerate(field.dimensions)}
    values = values.transpose(sorted(range(values.ndim), key=lambda k: rank.get(dimensions[k], 0)))
    shaped = values.reshape([lengths.get(d, 1) for d in field.dimensions])
    return np.broadcast_to(shaped, field.shape).flatten()
