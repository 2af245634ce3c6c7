"""Which of a file's variables is the error of the observed one."""

import re
from dataclasses import dataclass

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats import units
from hpcpf.formats.netcdf import attribute
from hpcpf.formats.observations.cf import error_kinds as kinds
from hpcpf.formats.observations.cf.groups import Entry
from hpcpf.formats.observations.cf.observed import Observed, setting
from hpcpf.formats.observations.cf.ownership import Owner, owner_of
from hpcpf.formats.observations.cf.words import converts
from hpcpf.formats.observations.headings import ERRORS

#: An error with such a name, or one that the observed variable links to, beats the user's keys.
_PLAIN_NAMES = re.compile(r"(^|_)(err|uncert|std)")


@dataclass(frozen=True)
class _Error:
    entry: Entry
    #: one of `ERRORS`, or nothing if it could be any of them
    column: str
    owner: Owner
    #: whether the user's keys give way to it
    is_plain: bool
    #: why it may not be the error, if there is a reason
    doubt: str = ""
    #: whether it surely is something else, and so serves only for want of an error
    is_scatter: bool = False

    @property
    def is_component(self) -> bool:
        words = set(self.entry.words)
        return any(map(kinds.COMPONENTS.fullmatch, words)) and not words & {"total", "combined"}


def add_errors(observed: Observed) -> None:
    if stated := _stated(observed):
        _take(observed, stated)
        return
    placing = {use.entry for use in observed.uses}
    entries = [e for e in observed.numeric if e not in placing and not observed.stated(e)]
    found = [error for entry in entries if (error := _considered(observed, entry))]
    clear = sorted((error for error in found if error.column), key=lambda e: _rank(observed, e))
    has_key = observed.request.options.has_errors
    if not clear:
        _refuse_unclear(observed, found)
        return
    best, name = clear[0], observed.field.name
    cure = f'Set {setting(best.entry, best.column)} if it is the error, and map it to "" if not'
    if not has_key or (best.is_plain and not best.doubt):
        parts = [e for e in clear if e.is_component and (e.column, e.doubt) == (best.column, "")]
        _take(observed, parts if best in parts else [best])
        if best.doubt:
            problem = f"'{best.entry.name}' is taken for the error of '{name}', but {best.doubt}"
            observed.doubt(best.entry, f"{problem}. {cure}")
    elif best.is_plain and not best.is_scatter:
        problem = f"'{best.entry.name}' may be the error of '{name}', but {best.doubt}"
        observed.doubt(best.entry, f"{problem}, so the error in the settings is used. {cure}")
    else:
        observed.understood(best.entry, "not used, since the settings give the error")


def _stated(observed: Observed) -> list[_Error]:
    """The user may name the errors of several variables, or several parts of one."""
    found = [
        _Error(entry, column, owner_of(observed, entry, kinds.WORDS), True)
        for entry in observed.numeric
        if observed.stated(entry) and (column := observed.column_of(entry)) in ERRORS
    ]
    own = [error for error in found if error.owner is Owner.OWN]
    if not own and observed.has_company:
        own = [error for error in found if error.owner is not Owner.OTHER]
    else:
        own = own or found
    return [error for error in own if error.column == own[0].column]


def _considered(observed: Observed, entry: Entry) -> _Error | None:
    field, named = observed.field, observed.column_of(entry)
    named = named if named in ERRORS else ""
    if observed.request.named_for(entry.name) or not (
        kinds.is_error_like(entry) or (named and "err" in entry.name.lower())
    ):
        return None
    if kinds.is_something_else(entry, field):
        return None
    owner, label = owner_of(observed, entry, kinds.WORDS), attribute(entry, "units")
    column = kinds.column_by_words(entry, field)
    if named and not (named == "error_std" and column == "error_variance"):
        column = named
    is_for_all = bool(named) and "err" in entry.name.lower() and owner is Owner.ANY
    if owner is Owner.OTHER or (owner is not Owner.OWN and _fits_only_others(observed, entry)):
        return None
    if owner is Owner.UNKNOWN and not _may_be_meant(observed, label):
        column = ""
    is_linked = entry in observed.ancillaries and bool(
        attribute(entry, "standard_name").endswith(" standard_error")
        or re.search("standard (deviation|error)", entry.caption)
    )
    is_plain = bool(named or is_linked or _PLAIN_NAMES.search(entry.name.lower()))
    is_scatter, doubt = not is_for_all and kinds.is_of_samples(entry, field), ""
    if is_scatter:
        doubt = "it is the scatter of the samples that were averaged"
    elif owner is Owner.UNKNOWN:
        doubt = "its name speaks of something else"
    elif owner is Owner.ANY and not is_for_all and (rivals := _rivals(observed, label, named)):
        doubt = f"it could as well be that of '{rivals[0].name}'"
    elif not kinds.is_called_an_error(entry) and (observed.values(entry) == 0)[observed.used].any():
        doubt = "it is sometimes 0, as only a scatter of samples can be"
    return _Error(entry, column, owner, is_plain, doubt, is_scatter)


def _may_be_meant(observed: Observed, label: str) -> bool:
    """Whether an error in these units, whose name speaks of something else, may yet be its own."""
    if units.spelled(label) != units.spelled(attribute(observed.field, "units")):
        return False
    return observed.request.options.has_errors or not _rivals(observed, label, "")


def _fits_only_others(observed: Observed, entry: Entry) -> bool:
    label, own = (units.spelled(attribute(each, "units")) for each in (entry, observed.field))
    if label in ("", "1", "%", own) or converts(label, own) or converts(label, own, 2):
        return False
    return bool(_rivals(observed, label, "")) and units.is_unit(own)


def _rivals(observed: Observed, label: str, named: str) -> list[Entry]:
    """The other measured variables that an error in these units could belong to."""
    placing = {use.entry for use in observed.uses}
    return [
        entry
        for entry in observed.numeric
        if entry.dimensions == observed.field.dimensions
        and entry.folder == observed.field.folder
        and not (entry in placing or observed.is_coordinate(entry) or observed.column_of(entry))
        and not (kinds.is_error_like(entry) or {"bias", "anom", "anomaly"} & set(entry.words))
        and not (named and observed.request.named_for(entry.name))
        and _has_units_like(entry, label or attribute(observed.field, "units"))
    ]


def _has_units_like(entry: Entry, label: str) -> bool:
    own = attribute(entry, "units")
    return bool(own) and (own == label or converts(own, label) or converts(label, own, 2))


def _rank(observed: Observed, error: _Error) -> tuple[int, ...]:
    short = error.entry.name.removeprefix(f"{observed.field.name}_")
    return (
        error.owner is Owner.UNKNOWN,
        error.is_scatter,
        bool(error.doubt),
        short not in ERRORS,
        observed.request.options.has_errors and not error.is_plain,
        error.is_component,
        not {"total", "combined"} & set(error.entry.words),
        error.owner is not Owner.OWN,
    )


def _refuse_unclear(observed: Observed, found: list[_Error]) -> None:
    has_key = observed.request.options.has_errors
    for error in found:
        is_own = error.owner in (Owner.OWN, Owner.ANY) and not error.doubt
        is_likely = error.owner is not Owner.UNKNOWN or _is_alike(error.entry, observed.field)
        if (is_likely and not has_key) or (
            is_own and error.is_plain and not attribute(error.entry, "units")
        ):
            raise InputError(
                f"'{error.entry.name}' looks like the errors, but could be a standard deviation, a "
                "variance or a relative error. Rename it error_std, error_variance or "
                f"relative_error, or say which, as in {setting(error.entry, 'error_std')}. To use "
                'observations.error_std instead, map it to "".'
            )


def _is_alike(entry: Entry, field: Entry) -> bool:
    return units.spelled(attribute(entry, "units")) in (
        "",
        units.spelled(attribute(field, "units")),
    )


def _take(observed: Observed, errors: list[_Error]) -> None:
    """The variances of several add up."""
    column, label = errors[0].column, attribute(errors[0].entry, "units")
    power, parts = 2 if column == "error_variance" else 1, []
    for entry in (error.entry for error in errors):
        values, own = observed.values(entry), attribute(entry, "units")
        if own != label and converts(own, label):
            values = values * units.conversion(own, label).scale
        multiple = kinds.multiple_of(entry)
        if multiple is None and not observed.stated(entry):
            observed.doubt(
                entry,
                f"'{entry.name}' is a multiple of a standard deviation, but does not say which, so "
                "it is taken for one. Give it the attribute standard_error_multiplier, or accept "
                f"that with {setting(entry, column)}",
            )
        scaled = f", divided by {multiple:.3g}" if multiple not in (None, 1.0) else ""
        observed.understood(entry, f"{'a part of ' if errors[1:] else ''}{column}{scaled}")
        parts.append(values / (multiple or 1.0) ** power)
    total = parts[0]
    if parts[1:]:
        total = np.sum(parts, axis=0) if power == 2 else np.sqrt(np.sum(np.square(parts), axis=0))
    observed.table.columns[column], observed.table.units[column] = total, label
