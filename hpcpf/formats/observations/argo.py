"""Argo's profile files, core and biogeochemical."""

from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.clock import Clock
from hpcpf.formats.netcdf import attribute, decimals, unpacked
from hpcpf.formats.observations.flag_values import numbers_in
from hpcpf.formats.observations.naming import of_argo
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.table import Table, require_few
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.observations.status import Status

#: Good, and probably good.
_GOOD = (1, 2)
_MEANINGS = {
    "LATITUDE": "lat",
    "LONGITUDE": "lon",
    "JULD": "time",
    "PRES": "the sea's pressure in data mode R, which gives the depth",
    "PRES_ADJUSTED": "the same in data modes A and D",
    "DATA_MODE": "whether the adjusted values count",
    "PARAMETER_DATA_MODE": "whether the adjusted values count",
} | dict.fromkeys(("POSITION_QC", "JULD_QC", "PRES_QC", "PRES_ADJUSTED_QC"), "flags")


def is_argo(dataset: Any) -> bool:
    return {"N_PROF", "N_LEVELS"} <= set(dataset.dimensions) and {"JULD", "PRES"} <= set(
        dataset.variables
    )


def read_argo(dataset: Any, origin: str, request: Request) -> list[Table]:
    measured = [
        n for n in dataset.variables if f"{n}_QC" in dataset.variables and dataset[n].ndim == 2
    ]
    measured = [name for name in measured if not name.endswith("_ADJUSTED") and name != "PRES"]
    wanted = {
        n: label for n in measured for label in (f"{n}_ADJUSTED", n) if request.variable(label)
    }
    if not wanted:
        if any(request.variable(name) == "" for name in measured):
            return []
        raise InputError(
            f"none of its parameters ({', '.join(measured)}) has the name of one of the state's "
            f"variables ({', '.join(request.variables)}). Map one in [observations.types], as in "
            f'TEMP = "{request.variables[0]}".'
        )
    request.require_earth()
    shape, good = dataset["PRES"].shape, request.options.good_flags or _GOOD
    require_few(len(wanted) * dataset["PRES"].size)

    def per_value(values: np.ndarray) -> np.ndarray:
        return np.repeat(values, shape[1])

    pressure, pressure_flags = _best(dataset, "PRES")[:2]
    places = {"lat": "LATITUDE", "lon": "LONGITUDE", "time": "JULD"}
    shared = {name: per_value(unpacked(dataset[source])) for name, source in places.items()}
    shared["pressure"] = pressure
    sound = np.isin(pressure_flags, good)
    for name in ("POSITION_QC", "JULD_QC"):
        sound &= per_value(np.isin(numbers_in(dataset[name]), good))
    tables = []
    for name, label in wanted.items():
        values, flags, errors = _best(dataset, name)
        columns = {"value": values, **{key: column.copy() for key, column in shared.items()}}
        if not request.options.has_errors:  # the file's are the instrument's alone
            columns["error_std"] = np.where(errors > 0, errors, np.nan)
        table = Table.of_variable(origin, label, columns)
        table.units = {"value": attribute(dataset[name], "units"), "pressure": "dbar"}
        table.clock = Clock.of(attribute(dataset["JULD"], "units"), name="the units of JULD")
        table.leave_out(
            np.isnan(unpacked(dataset[name], lenient=True)).ravel() & np.isnan(values),
            Status.MISSING,
        )
        table.leave_out(~(sound & np.isin(flags, good)), Status.QUALITY_FLAG)
        table.leave_out(np.isnan(pressure), Status.MISSING)
        if "error_std" in columns:
            problem = f"{name} has no error of its own. Set observations.error_std."
            table.refuse(
                np.isnan(columns["error_std"]) & ~np.isnan(values) & (table.status == Status.USED),
                problem,
            )
        _write_account(table, dataset, name)
        if stated := [each for each in dataset.variables if request.stated(each) is not None]:
            table.warn(
                f"observations.columns names {', '.join(stated)}, but has no effect on Argo's "
                "files. Choose among their values with observations.types and good_flags"
            )
        tables.append(table)
    return tables


def _write_account(table: Table, dataset: Any, name: str) -> None:
    if standard := of_argo(name) or attribute(dataset[name], "standard_name"):
        table.standard_names[table.names[0]] = standard
        table.account.understood(name, "quantity", standard)
    meanings = _MEANINGS | {
        name: "the value in data mode R",
        f"{name}_ADJUSTED": "the value in data modes A and D",
        f"{name}_QC": "flags",
        f"{name}_ADJUSTED_QC": "flags",
    }
    if "error_std" in table.columns:
        meanings[f"{name}_ADJUSTED_ERROR"] = "error_std"
    for source, meaning in meanings.items():
        if source in dataset.variables:
            table.account.understood(name, source, meaning)
    table.account.unused(name, dataset.variables)


def _best(dataset: Any, name: str) -> tuple[Array, Array, Array]:
    """A parameter's values, flags and errors: the adjusted ones where its data mode is A or D."""
    values, flags = (
        _values(dataset[name]),
        numbers_in(dataset[f"{name}_QC"]) if f"{name}_QC" in dataset.variables else 1.0,
    )
    errors, adjusted = np.full(values.shape, np.nan), _adjusted(dataset, name)[:, None]
    if f"{name}_ADJUSTED" in dataset.variables:
        values = np.where(adjusted, _values(dataset[f"{name}_ADJUSTED"]), values)
        flags = np.where(adjusted, numbers_in(dataset[f"{name}_ADJUSTED_QC"]), flags)
    if f"{name}_ADJUSTED_ERROR" in dataset.variables:
        errors = np.where(adjusted, decimals(dataset[f"{name}_ADJUSTED_ERROR"]), np.nan)
    return values.ravel(), np.broadcast_to(flags, values.shape).ravel(), errors.ravel()


def _values(variable: Any) -> Array:
    """The flags say what is valid: a good pressure at the surface may be a little below zero."""
    return unpacked(variable, lenient=True)


def _adjusted(dataset: Any, name: str) -> Mask:
    """Whether each profile's data mode is A or D. Biogeochemical files have one per parameter."""

    def letters(variable: str) -> np.ndarray:
        dataset[variable].set_auto_chartostring(False)
        return np.asarray(np.ma.filled(dataset[variable][...], b" "))

    if "PARAMETER_DATA_MODE" not in dataset.variables:
        return np.isin(letters("DATA_MODE"), [b"A", b"D"])
    listed = np.ascontiguousarray(letters("STATION_PARAMETERS"))
    own = np.char.strip(listed.view(f"S{listed.shape[-1]}")[..., 0]) == name.encode()
    return np.asarray((own & np.isin(letters("PARAMETER_DATA_MODE"), [b"A", b"D"])).any(axis=1))
