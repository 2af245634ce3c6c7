"""From a table as it was read to one in the state's names, units and time."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats import units
from hpcpf.formats.observations.headings import ERRORS, LEVEL_UNITS
from hpcpf.formats.observations.law_checks import require_possible, stated_errors
from hpcpf.formats.observations.quantities import Match, Quantity, error_factor, matched
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.table import Table
from hpcpf.geometry.levels import GROUND, PRESSURE
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.observations.missing import code_warning, codes_among, looks_like_a_code
from hpcpf.observations.status import Status
from hpcpf.options import suggest

#: In pascals: a decibar, and the range of the air's pressure on the ground.
_DECIBAR, _BAROMETER = 1e4, (30e3, 110e3)


def convert(table: Table, request: Request) -> Table:
    """Check the numbers, and leave `value`, `error_std` and the state's own names."""
    columns, codes = table.columns, np.array(request.options.missing_values)
    heights = [name for name in LEVEL_UNITS if name not in request.layout.names + request.further]
    for name, values in columns.items():
        table.refuse(np.isinf(values), f"{name} is infinite. Correct it, or leave it blank.")
        if name in ("value", *ERRORS, "lat", "lon", *request.levels, *heights):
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
        rows = table.kinds == kind
        codes[rows] = codes_among(values[rows]) | _only_negatives(values[rows], suspect[rows])
    if table.predicted is not None:
        table.predicted[codes_among(table.predicted)] = np.nan
    if (told := codes & (table.status == Status.USED)).any():
        first = int(told.argmax())
        table.warn(code_warning(table.where(first), values[first], int(told.sum())))
    values[codes] = np.nan


def _only_negatives(values: Array, suspect: Mask) -> Mask:
    """A code that recurs among amounts, as -99 does among masses of snow up to 400."""
    negative = values < 0
    is_one_code = negative.sum() > 1 and suspect[negative].all() and not np.ptp(values[negative])
    return negative if is_one_code and (values >= 0).any() else np.zeros(len(values), bool)


def _variables(table: Table, request: Request) -> list[str]:
    """The state's variable for each of the table's names, or an empty text to leave its rows out.

    With supplied predictions or the model's likelihood, a name that the state lacks stands for
    itself.
    """
    known, variables = request.variables, []
    for k, name in enumerate(table.names):
        name = name or request.options.variable
        variable = request.variable(name) if name else known[0] if len(known) == 1 else None
        if table.predicted is not None and (variable is None or not name):
            variable = name or "predicted"
        if variable is None and request.takes_any_name:
            variable = name or "value"
        if variable is None:
            problem = f"the variable '{name[:60]}' is unknown" if name else "no variable is named"
            table.refuse(
                (table.kinds == k) & (bool(name) | ~np.isnan(table.columns["value"])),
                f"{problem}. {suggest(name[:60], known, 'The state has')} Name each row's "
                "variable in a column 'variable', or all rows' in observations.variable. If the "
                "file has other names, map them to the "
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
        why = f": {error}" if str(error) else ""
        raise InputError(
            f"{what} is in {source[:40]}, which cannot be converted to {target[:40]}{why}. Correct "
            "the label, or set observations.units or the variable's `units`."
        ) from error
    except units.AmbiguousUnitsError as error:
        raise InputError(
            f"{what} cannot be converted from {source[:40]} to {target[:40]}, since {error}. Write "
            "one of those as the label, or in observations.units or the variable's `units`."
        ) from error
    except units.UnknownUnitsError as error:
        table.warn(
            f"{table.origin}: {what} is in '{source[:40]}' and should be in '{target[:40]}', but "
            f"'{str(error)[:40]}' is no known unit, so nothing was converted. Check that the two "
            "are the same, or correct the label"
        )


def _convert_places(table: Table, request: Request) -> None:
    columns = table.columns
    if "depth" not in columns and "lat" in columns and _has_sea_pressure(table, request):
        import gsw

        label = table.units.get("pressure", "")
        with _converting(table, "pressure", label, "dbar"):
            decibars = units.conversion(label, "dbar")(columns["pressure"])
            columns["depth"], table.units["depth"] = -gsw.z_from_p(decibars, columns["lat"]), "m"
            table.account.understood("", "depth", "from the sea's pressure, by TEOS-10")
    axes = (*request.coordinates, *request.further)
    for name in dict.fromkeys((*axes, *LEVEL_UNITS)):
        if name in columns and name != "time" and (label := table.units.get(name, "")):
            wanted = request.units_of(name) if name in axes else LEVEL_UNITS[name]
            on_earth = name in ("lat", "lon")
            wanted = "degrees" if on_earth else wanted
            with _converting(table, name, label, wanted):
                convert = units.degrees(label) if on_earth else units.conversion(label, wanted)
                columns[name] = convert(columns[name])
                if convert != units.Conversion():
                    table.account.understood("", f"{name}'s units", _told(label, wanted, convert))


def _has_sea_pressure(table: Table, request: Request) -> bool:
    """Whether the column `pressure` gives a depth. That of a buoy's barometer does not."""
    if "pressure" not in table.columns:
        return False
    size, kind = units.pascals_in(table.units.get("pressure", "")), table.units.get("pressure kind")
    if size == _DECIBAR or "sea_water" in (kind or ""):
        return "depth" in request.vertical or not request.vertical
    levels = [field.levels for field in request.layout.analysed if field.levels]
    if not size or "air" in (kind or "") or not levels or "depth" not in request.vertical:
        return False
    pascals = table.columns["pressure"] * size
    of_air = (pascals > _BAROMETER[0]) & (pascals < _BAROMETER[1])
    by_depth = all(each.submerged and PRESSURE not in each.values for each in levels)
    in_soil = any(each.above == GROUND for each in levels)
    return by_depth and not in_soil and 2 * of_air.sum() < np.isfinite(pascals).sum()


def _told(source: str, target: str, convert: units.Conversion) -> str:
    if convert == units.Conversion():
        return source if source == target else f"{source}, taken as the same as {target}"
    text = f"from {source} to {target}" if source != target else source or "no units"
    if isinstance(convert, units.Curve):
        return f"{text}, with errors by the slope at each value"
    steps = [f"× {convert.scale:.8g}"] if convert.scale != 1 else []
    steps += [f"{convert.offset:+.8g}"] if convert.offset else []
    return f"{text} ({' '.join(steps)})"


def _convert_times(table: Table, request: Request) -> None:
    """Convert dates to the request's clock, if there are both, and add the offset."""
    if "time" in table.columns and table.clock and request.clock:
        if table.clock != request.clock:
            table.columns["time"] = request.clock.convert(table.columns["time"], table.clock)
        calendar = request.clock.calendar or (table.clock.calendar if request.cycling else "")
        table.clock = replace(request.clock, calendar=calendar)
    if "time" in table.columns and (offset := request.time_offset(table.clock)):
        table.columns["time"] = table.columns["time"] + offset
        table.account.understood("", "time_offset", f"{request.options.time_offset} is added")


def _convert_values(table: Table, request: Request, variables: list[str]) -> None:
    columns, options = table.columns, request.options
    kind = next((name for name in ERRORS if name in columns), "")
    if not options.law.takes_errors:
        for name in set(ERRORS) & set(columns):
            del columns[name]
        kind = ""
    elif not kind and options.error_std is None and not options.relative_error and len(table):
        raise InputError(
            f"{table.origin} gives no errors. Add a column error_std with their standard "
            "deviations, or set observations.error_std."
        )
    errors = columns.get(kind, np.full(len(table), np.nan))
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
            name, standard_name = table.quantities[k]
            observed = Quantity(name, table.units_of(k, variable, options), standard_name)
            _in_the_states_units(table, request, observed, variable, rows, (errors, relative), kind)
    given = ~(np.isnan(errors) & np.isnan(relative))
    errors = np.where(given, np.nan_to_num(errors), options.error_std or 0.0)
    for name in ERRORS:
        columns.pop(name, None)
    columns["error_std"] = stated_errors(table, options, errors, relative)
    table.leave_out(np.isnan(columns["error_std"]), Status.MISSING)
    require_possible(table, options)


def _in_the_states_units(
    table: Table,
    request: Request,
    observed: Quantity,
    variable: str,
    rows: Mask,
    errors: tuple[Array, Array],
    kind: str,
) -> None:
    """Convert one variable's values, predictions and (absolute, relative) `errors`, in place.

    An error with no label has the value's units. One in % is relative, unless the value is in %
    too.
    """
    (absolute, relative), values, own = errors, table.columns["value"], observed.units
    state = Quantity(variable, "")
    if variable in request.variables and request.options.operator == "identity":
        stated = request.layout.units.get(variable, "")
        state = Quantity(variable, stated, request.layout[variable].standard_name.lower())
    if not (units.spelled(own) and units.spelled(state.units)):
        table.unlabelled.add(variable)
    convert = _conversion(table, observed, state)
    wanted = state.units if units.spelled(state.units) else own
    before, values[rows] = values[rows], convert(values[rows])
    if (lost := np.isnan(values[rows]) & (table.status[rows] == Status.USED)).any():
        table.warn(
            f"{table.origin}: {lost.sum():,} values of '{variable}', such as {before[lost][0]:g} "
            f"{own[:40]}, have none in {wanted[:40]}, and were left out. Give them in those units, "
            "with the state's lowest value in their place"
        )
        table.leave_out(rows & np.isnan(values), Status.MISSING)
    if table.predicted is not None:
        table.predicted[rows] = convert(table.predicted[rows])
    label, slope = table.units.get(kind, ""), convert.slope(before)
    power = 2 if kind == "error_variance" else 1
    if units.spelled(label) == "%" and "%" not in map(units.spelled, (own, wanted)) and power == 1:
        relative[rows], absolute[rows] = np.fmin(absolute[rows] / 100, relative[rows]), np.nan
    elif not units.spelled(label) or units.spelled(label) == units.spelled(own):
        absolute[rows] *= slope
    elif kind != "relative_error":
        target = f"{wanted}²" if power == 2 else wanted
        with _converting(table, f"the {kind} of '{variable}'", label, target):
            absolute[rows] *= error_factor(label, power, observed, state, convert, before)
    # A fraction of degrees Celsius is not that of the same temperature in kelvin.
    if convert.offset or isinstance(convert, units.Curve):
        with np.errstate(all="ignore"):
            relative[rows] *= np.where(values[rows] != 0, abs(before * slope / values[rows]), 1.0)


def _conversion(table: Table, observed: Quantity, state: Quantity) -> units.Conversion:
    """The account is told of it."""
    match, subject = Match(units.Conversion()), observed.name or state.name
    with _converting(table, f"'{state.name}'", observed.units, state.units):
        try:
            match = matched(observed, state)
        except units.UnlikeThingsError:
            if table.predicted is None:  # else the values meet only their own predictions
                raise
        labelled = units.spelled(observed.units) and units.spelled(state.units)
        if labelled or match.reason:
            text = _told(observed.units[:40], state.units[:40], match.convert)
            topic = "units" if table.names.count(observed.name) == 1 else observed.units[:40]
            table.account.understood(subject, topic, ", ".join(filter(None, [text, match.reason])))
    if match.doubt and table.predicted is None:
        table.account.doubt(subject, "quantity", f"{table.origin}, '{subject}': {match.doubt}")
    return match.convert
