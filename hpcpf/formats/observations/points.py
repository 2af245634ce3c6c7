"""CF's files: points, profiles and trajectories, ragged arrays of them, and gridded products."""

from typing import Any

from hpcpf.formats.netcdf import attribute
from hpcpf.formats.observations.cf.bias import remove_bias
from hpcpf.formats.observations.cf.errors import add_errors
from hpcpf.formats.observations.cf.extents import check_dimensions, check_methods
from hpcpf.formats.observations.cf.groups import entries_of, observed_in
from hpcpf.formats.observations.cf.observed import Observed
from hpcpf.formats.observations.cf.places import add_places, require_coordinates
from hpcpf.formats.observations.cf.quality import apply_flags
from hpcpf.formats.observations.cf.row_kinds import add_row_kinds
from hpcpf.formats.observations.cf.times import add_times
from hpcpf.formats.observations.cf.vertical import add_vertical
from hpcpf.formats.observations.naming import by_words
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.table import Table, require_few
from hpcpf.formats.states.cf_attributes import MODIFIERS

#: The attributes that say what the stored numbers are, and which every reading applies.
_APPLIED = {
    "units": "the values' units",
    "units_metadata": "a difference is converted with no offset",
    "scale_factor": "applied",
    "add_offset": "applied",
    "_Unsigned": "applied",
    "_FillValue": "marks missing values",
    "missing_value": "marks missing values",
    "valid_min": "lower values are missing",
    "valid_max": "higher values are missing",
    "valid_range": "values outside it are missing",
    "coordinates": "followed",
    "ancillary_variables": "followed",
}


def read_points(dataset: Any, origin: str, request: Request) -> list[Table]:
    """A table for each variable that is observed."""
    entries = list(entries_of(dataset))
    fields = observed_in(entries, request)
    require_few(sum(field.size for field, _ in fields))
    paths = {field.path for field, _ in fields}
    return [
        _table(Observed(field, name, entries, origin, request, len(fields) > 1), paths)
        for field, name in fields
    ]


def _table(observed: Observed, observed_paths: set[str]) -> Table:
    add_places(observed)
    add_times(observed)
    add_vertical(observed)
    require_coordinates(observed)
    _add_names(observed)
    add_errors(observed)
    apply_flags(observed)
    remove_bias(observed)
    check_methods(observed)
    check_dimensions(observed)
    _write_account(observed, observed_paths)
    return observed.table


def _add_names(observed: Observed) -> None:
    """What is observed: by the variable's attributes, or for `value` by a variable of names."""
    field, table = observed.field, observed.table
    if add_row_kinds(observed):
        return
    standard, _, modifier = attribute(field, "standard_name").partition(" ")
    is_stated = table.names[0].lower() in map(str.lower, observed.request.options.standard_names)
    if modifier.strip() in MODIFIERS and not is_stated:
        observed.doubt(
            f"{field.name}:standard_name",
            f"'{field.name}' is a {modifier.strip().replace('_', ' ')} of {standard}, and not that "
            "quantity itself. Check [observations.types], or say what it is in "
            "observations.standard_names",
        )
    elif standard := _standard_name(standard, modifier, attribute(field, "long_name")):
        table.standard_names[table.names[0]] = standard
        observed.understood("quantity", standard)


def _standard_name(standard: str, rest: str, long_name: str) -> str:
    """Some files write a standard name as they would a long one."""
    if rest and rest.strip() not in MODIFIERS:
        return by_words(f"{standard} {rest}")
    return standard or by_words(long_name)


def _write_account(observed: Observed, observed_paths: set[str]) -> None:
    field, account = observed.field, observed.table.account
    for name, meaning in observed.meanings.items():
        account.understood(field.path, name, meaning)
    for dimension, link in observed.spread.links.items():
        account.understood(field.path, link.path, f"ties the observations to {dimension}")
    for name in field.ncattrs():
        if name in _APPLIED:
            account.understood(field.path, f"{field.name}:{name}", _APPLIED[name])
    unused = (entry.path for entry in observed.visible if entry.path not in observed_paths)
    account.unused(field.path, unused)
    account.unused(field.path, (f"{field.name}:{name}" for name in field.ncattrs()))
