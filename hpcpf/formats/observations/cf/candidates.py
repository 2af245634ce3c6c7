"""Choosing among variables that give the same coordinate: measured ones before nominal ones."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from hpcpf.formats.netcdf import attribute
from hpcpf.formats.observations.cf.groups import Entry
from hpcpf.formats.observations.cf.observed import Observed, Use
from hpcpf.formats.observations.cf.words import notes_on
from hpcpf.kernels.arrays import Array

_NOMINAL = re.compile(r"\b(nominal|planned|target|intended|design|deploy(ment|ed)?|anchor|base)\b")
_CALLED_NOMINAL = re.compile(
    r"(^|[.;] )(this is |these are )?(the )?(nominal|planned|target|intended) "
    r"(\w+ )?(depth|height|altitude|pressure|position|location|l[ao]\w+itude|value)"
)
_MEASURED = re.compile(r"\b(precise|actual|measured)\b")
#: Words in the name of a variable that has a coordinate's units, but is no observation's.
_NO_COORDINATE = re.compile(
    r"err(or)?s?|unc|uncert\w*|std|stdev|stddev|precision|accuracy|bnds|bounds"
    r"|satellite|sat|sc|spacecraft|subsolar|wpt|waypoint"
)


def may_place(observed: Observed, entry: Entry) -> bool:
    if observed.stated(entry) or entry in observed.coordinates:
        return True
    modified = " " in attribute(entry, "standard_name")
    return not modified and not any(map(_NO_COORDINATE.fullmatch, entry.words))


def is_nominal(entry: Entry) -> bool:
    """A measured depth may speak of the nominal one, but seldom in its name."""
    if _NOMINAL.search(" ".join(entry.words)):
        return True
    said = _NOMINAL.search(entry.caption) or _CALLED_NOMINAL.search(notes_on(entry))
    return bool(said) and not _MEASURED.search(entry.caption)


def ranked(observed: Observed, entries: Sequence[Entry]) -> list[Entry]:
    """The best first. One with a value for each observation beats one for each station."""
    field = observed.field

    def rank(entry: Entry) -> tuple[bool, ...]:
        coarser = any(
            observed.varying(entry) < observed.varying(other) and _may_refine(other, entry)
            for other in entries
        )
        return (
            not observed.stated(entry),
            not observed.spread.is_direct(entry.dimensions),
            field.size == 1 and not set(entry.dimensions) <= set(field.dimensions),
            is_nominal(entry),
            coarser,
            not _MEASURED.search(" ".join(entry.words)),
        )

    return sorted(entries, key=rank)


def _may_refine(finer: Entry, entry: Entry) -> bool:
    """One in another group that is only alike does not beat a near one."""
    return finer.folder == entry.folder or len(finer.folder) <= len(entry.folder)


def best_of(
    observed: Observed,
    entries: Sequence[Entry],
    column: str,
    read: Callable[[Entry, Entry], Array],
) -> tuple[Entry, Array]:
    """The best of `entries` and its values, whose gaps the nominal or coarser ones fill.

    `read` gives the values of its first argument in the units of its second.
    """
    best, *others = ranked(observed, entries)
    values, filled = read(best, best), np.zeros(observed.field.size, bool)
    observed.understood(best, column)
    for other in others:
        is_coarser = other.size < best.size and observed.is_coordinate(other)
        if (is_nominal(other) or is_coarser) and (gaps := np.isnan(values)).any():
            values[gaps] = read(other, best)[gaps]
            filled |= (gaps := gaps & ~np.isnan(values))
            observed.uses.append(Use(other, column, gaps))
            observed.understood(other, f"{column}, where {best.name} is missing")
    observed.uses.append(Use(best, column, ~filled))
    return best, values
