"""Each member's h(x), from the user's own operator, in files beside the observations."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats import units
from hpcpf.formats.netcdf import attribute, is_numeric, open_input, role, unpacked
from hpcpf.formats.observations.ioda import group
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.table import Table
from hpcpf.formats.paths import expand, odd_names
from hpcpf.kernels.arrays import Array
from hpcpf.options import standard

_NAMES = ("predicted", "hofx", "hx", "value")


def add_predictions(tables: Sequence[Table], request: Request) -> None:
    """Read observations.predicted: a file for each member, or one with a dimension of members.

    A file lists the set's observations in order, either in one variable or in one for each observed
    variable.
    """
    paths = expand([request.options.predicted], "observations.predicted")
    members = []
    for path in paths:
        with open_input(path) as dataset:
            try:
                members.append(_read(dataset, tables, request, len(paths) == 1))
            except InputError as error:
                raise InputError(f"{path}: {error}") from error
    ends = np.cumsum([len(table) for table in tables])[:-1]
    for table, part in zip(tables, np.split(np.concatenate(members).T, ends), strict=True):
        table.predicted = np.ascontiguousarray(part)
    tables[0].warn(*odd_names(paths, "observations.predicted"))


def _read(dataset: Any, tables: Sequence[Table], request: Request, alone: bool) -> Array:
    """A row for each member in this file."""
    variables = {**dataset.variables, **group(dataset, "hofx0"), **group(dataset, "hofx")}
    numeric = {name: v for name, v in variables.items() if is_numeric(v)}
    variables = {standard(name, numeric): v for name, v in numeric.items()}
    labels = np.concatenate([np.array([*table.names, ""], object)[table.kinds] for table in tables])
    names = list(dict.fromkeys(name for table in tables for name in table.names))
    own = {}
    for name in names:
        keys = (standard(word, numeric) for word in (name, request.variable(name) or ""))
        own[name] = next((key for key in keys if key in variables), "")
    general = [name for name in _NAMES if name in variables]
    if general[:1] in ([], ["value"]) and all(own.values()) and names:
        parts = {
            name: _rows(variables[own[name]], int((labels == name).sum()), alone) for name in names
        }
        rows = np.empty((len(parts[names[0]]), len(labels)))
        for name, part in parts.items():
            rows[:, labels == name] = part
        return _in_the_values_units(
            rows, {name: variables[own[name]] for name in names}, tables, request
        )
    others = [
        n
        for n, v in variables.items()
        if not (role(v) or request.column(n) or n in dataset.dimensions)
    ]
    if not general and len(others) != 1:
        raise InputError(
            f"cannot tell which of its variables ({', '.join(variables)[:300]}) holds the "
            "predictions. Name that one `predicted`, or give it the observed variable's name."
        )
    _require_same_places(variables, tables)
    variable = variables[(general or others)[0]]
    return _in_the_values_units(
        _rows(variable, len(labels), alone), dict.fromkeys(names, variable), tables, request
    )


def _in_the_values_units(
    rows: Array, sources: dict[str, Any], tables: Sequence[Table], request: Request
) -> Array:
    ends = np.cumsum([len(table) for table in tables])[:-1]
    for table, part in zip(tables, np.split(rows, ends, axis=1), strict=True):
        for k, name in enumerate(table.names):
            variable = request.variable(name) or ""
            label, wanted = (
                attribute(sources[name], "units"),
                table.units_of(k, variable, request.options),
            )
            try:
                convert = units.conversion(label, wanted or request.layout.units.get(variable, ""))
            except (units.UnlikeUnitsError, units.UnknownUnitsError) as error:
                raise InputError(
                    f"'{sources[name].name}' is in {label}, which cannot be converted to the units "
                    "of the observations. Correct the label."
                ) from error
            part[:, table.kinds == k] = convert(part[:, table.kinds == k])
    return rows


def _rows(variable: Any, count: int, alone: bool) -> Array:
    members = [
        k
        for k, d in enumerate(variable.dimensions)
        if d.lower().startswith(("realiz", "mem", "ens"))
    ]
    if alone and not members and variable.ndim == 2 and variable.shape.count(count) == 1:
        members = [1 - variable.shape.index(count)]
    rows = variable.shape[members[0]] if members else 1
    if variable.size != rows * count:
        raise InputError(
            f"'{variable.name}' has the shape {variable.shape}, and there are {count:,} "
            "observations. Give one prediction for each, in their order, with a fill value where "
            "there is none."
        )
    values = unpacked(variable)
    return (np.moveaxis(values, members[0], 0) if members else values).reshape(rows, count)


def _require_same_places(variables: dict[str, Any], tables: Sequence[Table]) -> None:
    """If the file says where its predictions are, that shows whether they are in order."""
    for variable in variables.values():
        if role(variable) == "lat" and all("lat" in table.columns for table in tables):
            theirs, ours = (
                unpacked(variable).ravel(),
                np.concatenate([t.columns["lat"] for t in tables]),
            )
            if theirs.shape == ours.shape and (abs(theirs - ours) > 1e-3).any():
                raise InputError(
                    "its latitudes differ from those of the observations. Put the predictions in "
                    "the same order as the observations."
                )
