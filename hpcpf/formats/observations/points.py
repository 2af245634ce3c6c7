"""CF's files: points, profiles and trajectories, ragged arrays of them, and gridded products."""

import re
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats import units
from hpcpf.formats.clock import Clock, has_origin
from hpcpf.formats.netcdf import attribute, decimals, is_numeric, role, unpacked
from hpcpf.formats.observations.cf.vertical_labels import vertical_label
from hpcpf.formats.observations.flags import flagged, is_flag, numbers_in
from hpcpf.formats.observations.ragged import Spreader
from hpcpf.formats.observations.request import (
    ERRORS,
    Request,
    looks_like_errors,
    refuse_if_like_errors,
)
from hpcpf.formats.observations.table import Names, Source, Table, require_few
from hpcpf.observations.status import Status


def read_points(dataset: Any, origin: str, request: Request) -> list[Table]:
    """A table for each variable that is observed."""
    numeric = {name: v for name, v in dataset.variables.items() if is_numeric(v)}
    fields = [v for n, v in numeric.items() if request.named_for(n)]
    fields = fields or [v for name, v in numeric.items() if request.column(name) == "value"][:1]
    if not fields:
        groups = ""
        if dataset.groups:
            groups = f", and its groups ({', '.join(dataset.groups)}) are not IODA's"
        raise InputError(
            f"none of its variables ({', '.join(numeric)[:600]}) is called value, or has the name "
            f"of one of the state's ({', '.join(request.variables)}){groups}. Map one of its "
            "variables to one of the state's in [observations.types]."
        )
    require_few(sum(field.size for field in fields))
    return [_table(dataset, field, origin, request) for field in fields]


def _table(dataset: Any, field: Any, origin: str, request: Request) -> Table:
    spread = Spreader(dataset, field)
    sources = _sources(dataset, field, spread, request)
    for name in request.required_coordinates:
        if name not in sources:
            raise InputError(
                f"'{field.name}' has no coordinate '{name}' on its dimensions {field.dimensions}. "
                "Add one; a ragged array needs its sample_dimension or instance_dimension."
            )
    columns = {"value": unpacked(field).ravel()}
    columns |= {
        name: spread(source.dimensions, decimals(source)) for name, source in sources.items()
    }
    names, kinds = _labels(dataset, field, spread, request)
    table = Table([Source(origin, "index")], np.arange(field.size), columns, names, kinds)
    table.units = {name: attribute(v, "units") for name, v in {"value": field, **sources}.items()}
    for name, source in sources.items():
        if name == "pressure":
            table.units["pressure kind"] = attribute(source, "standard_name")
        if (name, attribute(source, "positive").lower()) == ("height", "down"):
            columns[name] = -columns[name]
        if (name, attribute(source, "positive").lower()) == ("depth", "up") and np.nanmedian(
            columns[name]
        ) < 0:
            columns[name] = -columns[name]
    if "time" in sources and has_origin(table.units["time"]):
        with request.needing_times():
            time = sources["time"]
            table.clock = Clock.of(
                table.units["time"], attribute(time, "calendar"), f"the units of '{time.name}'"
            )
    if table.clock and (lag := dataset.variables.get("sst_dtime")) is not None:  # GHRSST's pixels
        columns["time"] += (
            np.nan_to_num(spread(lag.dimensions, unpacked(lag))) / table.clock.seconds
        )
    table.leave_out(np.isnan(columns["value"]), Status.MISSING)
    places = [
        v
        for name, v in sources.items()
        if name not in ERRORS and (name != "time" or request.cycling)
    ]
    for owner in (field, *places):
        for flag in _flags_of(dataset, owner, owner is field):
            if spread.reaches(flag.dimensions):
                bad = flagged(flag, numbers_in(flag), request.options.good_flags, owner is field)
                table.leave_out(spread(flag.dimensions, bad), Status.QUALITY_FLAG)
    return table


def _flags_of(dataset: Any, owner: Any, is_value: bool) -> list[Any]:
    names = attribute(owner, "ancillary_variables").replace(",", " ").split()
    names += [f"{owner.name}_{end}" for end in ("qc", "flag", "quality_control", "quality_flag")]
    if is_value:
        names += ["quality_level", "quality_flag", "qc"]
    elif role(owner):
        names.append("position_qc")
    wanted = set(map(str.lower, names))
    found = (v for name, v in dataset.variables.items() if name.lower() in wanted)
    return [v for v in found if (is_numeric(v) or v.dtype in ("S1", str)) and is_flag(v)]


def _sources(dataset: Any, field: Any, spread: Spreader, request: Request) -> dict[str, Any]:
    """The variable behind each column. Those that `field` names come first, and synonyms last.

    A variable with a value for each observation is preferred to one with a value for each profile
    or station.
    """
    numeric = {name: v for name, v in dataset.variables.items() if is_numeric(v) and not is_flag(v)}
    own = f"{attribute(field, 'coordinates')} {attribute(field, 'ancillary_variables')}".split()
    names = [*own, *(name for name in numeric if name.startswith(f"{field.name}_")), *numeric]
    names = [n for n in names if n in numeric and spread.reaches(numeric[n].dimensions)]
    names.sort(
        key=lambda n: (
            not spread.is_direct(numeric[n].dimensions),
            field.size == 1 and not set(numeric[n].dimensions) <= set(field.dimensions),
        )
    )
    sources: dict[str, Any] = {}
    errors = []
    for name in (name for name in names if name != field.name):
        source, short = numeric[name], name.removeprefix(f"{field.name}_")
        standard = attribute(source, "standard_name")
        column = (
            request.column(role(source) or short)
            or request.column(standard)
            or _upright(source, request)
        )
        if column in (*request.signed_axes, *request.levels):
            column = _upright(source, request) or column
        if name in own and standard.endswith(" standard_error"):
            column = short = "error_std"
        if (
            not column
            and _in_its_units(source, field)
            and (name in own or looks_like_errors(name) or not request.options.has_errors)
        ):
            column = "error_std"
        if column in ERRORS:
            errors.append((short not in ERRORS, column, source))
        elif column not in ("", "value", "variable", "units"):
            sources.setdefault(column, source)
    if errors:
        _, column, source = min(errors, key=lambda error: error[0])
        return sources | {column: source}
    for name in names:
        if (
            name in own
            or name.startswith(field.name)
            or not request.options.has_errors
            or len(numeric) < 8
        ):
            refuse_if_like_errors(name)
    return sources


def _in_its_units(source: Any, field: Any) -> bool:
    """Whether it is plainly a standard deviation: an error in the units of the value."""
    label = units.spelled(attribute(source, "units"))
    alike = label not in ("", "1") and label == units.spelled(attribute(field, "units"))
    words = f"{source.name} {attribute(source, 'long_name')}".lower()
    return (
        alike
        and "varia" not in words
        and bool(looks_like_errors(source.name) or re.search("standard.(deviation|error)", words))
    )


def _upright(source: Any, request: Request) -> str:
    """The vertical column that `source` gives, whatever its name."""
    return request.column(vertical_label(source, False))


def _labels(
    dataset: Any, field: Any, spread: Spreader, request: Request
) -> tuple[list[str], np.ndarray]:
    source = next(
        (v for n, v in dataset.variables.items() if request.column(n) == "variable"), None
    )
    if request.column(field.name) != "value" or source is None:
        return [request.named_for(field.name)], np.zeros(field.size, np.int64)
    from netCDF4 import chartostring

    texts = np.ma.filled(source[...], b"") if source.dtype == "S1" else np.asarray(source[...])
    texts, names = chartostring(texts) if texts.dtype == "S1" else texts, Names()
    kinds = names.of(list(map(str, texts.ravel().tolist()))).reshape(texts.shape)
    return list(names.numbers), spread(source.dimensions[: texts.ndim], kinds)
