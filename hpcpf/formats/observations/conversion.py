"""From a table as it was read to one in the state's names, units and time."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats import units
from hpcpf.formats.observations.request import ERRORS, Request
from hpcpf.formats.observations.table import Table
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.observations.missing import code_warning, codes_among, looks_like_a_code
from hpcpf.observations.status import Status
from hpcpf.options import suggest


def convert(table: Table, request: Request) -> Table:
    """Check the numbers, and leave `value`, `error_std` and the state's own names."""
    columns, codes = table.columns, np.array(request.options.missing_values)
    for name, values in columns.items():
        table.refuse(np.isinf(values), f"{name} is infinite. Correct it, or leave it blank.")
        if name in ("value", *ERRORS, "lat", "lon", *request.levels):
            values[np.isin(values, codes) | (abs(values) >= 1e30)] = np.nan
        if name in ("lat", "lon", *ERRORS):
            values[
                looks_like_a_code(values)
                & (values < 0 if name in ERRORS else abs(values) > (99 if name == "lat" else 720))
            ] = np.nan
    variables = _variables(table, request)
    table.quantities = [(name, _standard_name(table, name, request)) for name in table.names]
    table.quantity = table.kinds.copy()
    _drop_codes(table)
    _convert_places(table, request)
    _convert_times(table, request)
    for name in ("value", *request.required_coordinates):
        table.leave_out(np.isnan(columns[name]), Status.MISSING)
    for name, most in (("lat", 90.0001), ("lon", 720)):
        if name in columns and set(request.coordinates) == {"lat", "lon"}:
            problem = f"{name} is {{}}. Give degrees, and check the order of the columns."
            table.refuse(abs(columns[name]) > most, problem, columns[name])
    _convert_values(table, request, variables)
    if table.predicted is not None:
        table.predicted[~(abs(table.predicted) < 1e30) | np.isin(table.predicted, codes)] = np.nan
        table.leave_out(np.isnan(table.predicted.sum(axis=1)), Status.MISSING)
    table.names = list(dict.fromkeys([*request.variables, *filter(None, variables)]))
    numbers = [table.names.index(variable) if variable else -1 for variable in variables]
    table.kinds = np.array(numbers, np.int64)[table.kinds]
    return table


def _standard_name(table: Table, name: str, request: Request) -> str:
    stated = {key.lower(): value for key, value in request.options.standard_names.items()}
    return stated.get(name.lower(), table.standard_names.get(name, "")).strip().lower()


def _drop_codes(table: Table) -> None:
    """Blank values such as -999 that stand out from the file's others as codes for "missing".

    The comparison with the forecast may find more of them later.
    """
    values = table.columns["value"]
    suspect, codes = looks_like_a_code(values), np.zeros(len(table), bool)
    for kind in np.unique(table.kinds[suspect]):
        codes[table.kinds == kind] = codes_among(values[table.kinds == kind])
    if table.predicted is not None:
        table.predicted[codes_among(table.predicted)] = np.nan
    if (told := codes & (table.status == Status.USED)).any():
        first = int(told.argmax())
        table.warn(code_warning(table.where(first), values[first], int(told.sum())))
    values[codes] = np.nan


def _variables(table: Table, request: Request) -> list[str]:
    """The state's variable for each of the table's names, or an empty text to leave its rows out.

    With supplied predictions, a name that the state lacks stands for itself.
    """
    known, variables = request.variables, []
    for k, name in enumerate(table.names):
        variable = request.variable(name) if name else known[0] if len(known) == 1 else None
        if table.predicted is not None and (variable is None or not name):
            variable = name or "predicted"
        if variable is None:
            problem = f"the variable '{name[:60]}' is unknown" if name else "no variable is named"
            table.refuse(
                (table.kinds == k) & (bool(name) | ~np.isnan(table.columns["value"])),
                f"{problem}. {suggest(name[:60], known, 'The state has')} Name each row's "
                "variable in a column 'variable'. If the file has other names, map them to the "
                'state\'s in [observations.types], or to "" to leave those rows out.',
            )
        variables.append(variable or "")
        if variable == "":
            table.status[table.kinds == k] = Status.UNUSED_TYPE
    return variables


@contextmanager
def _converting(table: Table, what: str, source: str, target: str) -> Iterator[None]:
    try:
        yield
    except units.UnlikeUnitsError as error:
        raise InputError(
            f"{what} is in {source[:40]}, which cannot be converted to {target[:40]}. Correct the "
            "label, or set observations.units or the variable's `units`."
        ) from error
    except units.UnknownUnitsError as error:
        table.warn(
            f"{table.origin}: {what} is in '{source[:40]}' and should be in '{target[:40]}', but "
            f"'{str(error)[:40]}' is no known unit, so nothing was converted. Check that the two "
            "are the same, or correct the label"
        )


def _convert_places(table: Table, request: Request) -> None:
    columns, pressure = table.columns, table.units.get("pressure", "")
    at_sea = units.spelled(pressure) == "dbar" or "sea_water" in table.units.get(
        "pressure kind", ""
    )
    if at_sea and "depth" not in columns and "lat" in columns and "depth" in request.vertical:
        import gsw

        with _converting(table, "pressure", pressure, "dbar"):
            columns["depth"] = -gsw.z_from_p(
                units.conversion(pressure, "dbar")(columns["pressure"]), columns["lat"]
            )
            table.units["depth"] = "m"
    for name in (*request.coordinates, *request.further, *request.levels):
        if name in columns and name != "time" and (label := table.units.get(name)):
            wanted = "degrees" if name in ("lat", "lon") else request.units_of(name)
            with _converting(table, name, label, wanted):
                convert = (
                    units.degrees(label)
                    if name in ("lat", "lon")
                    else units.conversion(label, wanted)
                )
                columns[name] = convert(columns[name])


def _convert_times(table: Table, request: Request) -> None:
    """Convert dates to the request's clock. Without both clocks, the times stay as they are."""
    if "time" in table.columns and table.clock and request.clock:
        if table.clock != request.clock:
            table.columns["time"] = request.clock.convert(table.columns["time"], table.clock)
        table.clock = request.clock


def _convert_values(table: Table, request: Request, variables: list[str]) -> None:
    columns, options = table.columns, request.options
    kind = next((name for name in ERRORS if name in columns), "")
    if not kind and options.error_std is None and not options.relative_error and len(table):
        raise InputError(
            f"{table.origin} gives no errors. Add a column error_std with their standard "
            "deviations, or set observations.error_std."
        )
    errors, values = columns.get(kind, np.full(len(table), np.nan)), columns["value"]
    wrong = (errors < 1e-100) & (table.status == Status.USED)
    table.refuse(wrong, f"{kind} is {{}}. Errors must be greater than zero.", errors)
    errors = np.sqrt(abs(errors)) if kind == "error_variance" else errors.copy()
    relative = np.full(len(table), np.nan)
    if "relative_error" in columns:
        relative = columns["relative_error"] / (
            100 if units.spelled(table.units.get("relative_error", "")) == "%" else 1
        )
        if kind == "relative_error":
            errors[:] = np.nan
    for k, variable in enumerate(variables):
        rows = table.kinds == k
        if variable and rows.any():
            own = table.units_of(k, variable, options)
            _in_the_states_units(table, request, variable, own, rows, (errors, relative), kind)
    given = ~(np.isnan(errors) & np.isnan(relative))
    errors = np.where(given, np.nan_to_num(errors), options.error_std or 0.0)
    relative = np.where(np.isnan(relative), options.relative_error, relative)
    errors = np.where(relative > 0, np.hypot(errors, relative * np.nan_to_num(values)), errors)
    for name in ERRORS:
        columns.pop(name, None)
    columns["error_std"] = np.where(errors >= 1e-100, errors, np.nan)
    table.leave_out(np.isnan(columns["error_std"]), Status.MISSING)


def _in_the_states_units(
    table: Table,
    request: Request,
    variable: str,
    own: str,
    rows: Mask,
    errors: tuple[Array, Array],
    kind: str,
) -> None:
    """Convert one variable's values, predictions and (absolute, relative) `errors`, in place.

    An error with no label has the value's units. One in % is relative, unless the value is in %
    too.
    """
    (absolute, relative), values = errors, table.columns["value"]
    direct = variable in request.variables and request.options.operator == "identity"
    wanted = request.layout.units.get(variable, "") if direct else ""
    if not (units.spelled(own) and units.spelled(wanted)):
        table.unlabelled.add(variable)
    wanted, convert = wanted if units.spelled(wanted) else own, units.Conversion()
    salinity = bool(re.fullmatch(r".*(salt|salin).*|p?sal|s[onb]?|sss|sos", variable.lower()))
    with _converting(table, f"'{variable}'", own, wanted):
        convert = units.conversion(own, wanted, 1, salinity)
    # A fraction of degrees Celsius is not that of the same temperature in kelvin.
    before, values[rows] = values[rows] * convert.scale, convert(values[rows])
    if table.predicted is not None:
        table.predicted[rows] = convert(table.predicted[rows])
    label = table.units.get(kind, "")
    power = 2 if kind == "error_variance" else 1
    if units.spelled(label) == "%" and "%" not in map(units.spelled, (own, wanted)) and power == 1:
        relative[rows], absolute[rows] = np.fmin(absolute[rows] / 100, relative[rows]), np.nan
    elif not units.spelled(label) or (power == 2 and units.spelled(label) == units.spelled(own)):
        absolute[rows] *= abs(convert.scale)
    elif kind != "relative_error":
        target = f"{wanted}²" if power == 2 else wanted
        with _converting(table, f"the {kind} of '{variable}'", label, target):
            absolute[rows] *= abs(units.conversion(label, wanted, power, salinity).scale) ** (
                1 / power
            )
    if convert.offset:
        with np.errstate(all="ignore"):
            relative[rows] *= np.where(values[rows] != 0, abs(before / values[rows]), 1.0)
