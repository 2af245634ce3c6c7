"""Which flags belong to an observed variable and to its coordinates, and what they leave out."""

import re
from dataclasses import dataclass

import numpy as np

from hpcpf.formats.netcdf import attribute, is_numeric
from hpcpf.formats.observations.cf.groups import Entry
from hpcpf.formats.observations.cf.observed import ANCILLARY, Observed, setting
from hpcpf.formats.observations.cf.ownership import Owner, is_of_another_group, owner_of
from hpcpf.formats.observations.cf.vertical_labels import FLOOR
from hpcpf.formats.observations.flag_values import as_numbers, raw_values
from hpcpf.formats.observations.flags import (
    Judgement,
    has_a_digit_for_each_test,
    is_bit_field,
    is_flag,
    judge,
)
from hpcpf.geometry.levels import ELEVATION
from hpcpf.kernels.arrays import Mask
from hpcpf.observations.status import Status

#: The words in the name of a flag that do not say what it is the flag of.
_WORDS = re.compile(
    r"qc|qf|qa|qual|quality|control|code|level|(qc|wod|wodprofile)?flags?|w|woce|agg|aggregate"
    r"|primary|tests|qartod|seadatanet|l2|l2p|status|dd|results"
)
_OF_QUALITY = {"qc", "qual", "quality", "qa", "qartod"}
_ENDINGS = ("qc", "flag", "quality_control", "quality_flag")
#: Those that describe every variable of their file.
_FOR_ALL = ("quality_level", "quality_flag", "qc", "qa_value", "l2_flags")
_OF_PLACES = ("position_qc", "position_quality_flag", "position_seadatanet_qc")


@dataclass(frozen=True, eq=False)
class _Flag:
    entry: Entry
    dimensions: tuple[str, ...]
    raw: np.ndarray
    #: whether the file ties it to the value so plainly that the usual scale may be assumed
    is_tied: bool = True
    #: whether it may belong to something else
    is_stray: bool = False


def apply_flags(observed: Observed) -> None:
    present, flags = observed.used, _of_the_value(observed)
    good = observed.request.options.good_flags
    grading = [flag for flag in flags if not (flag.is_stray or is_bit_field(flag.entry))]
    summaries = [f for f in grading if not has_a_digit_for_each_test(f.entry, f.raw)]
    judged = []
    for flag in flags:
        if summaries and flag in grading and flag not in summaries:
            observed.understood(
                flag.entry, f"single tests, which {summaries[0].entry.name} sums up"
            )
            continue
        # good_flags is one list, so it is for the flags that most plainly grade the value.
        plainest = [f for f in grading if f.is_tied] or grading or flags
        own = good if flag in plainest and not flag.is_stray else ()
        found = judge(flag.entry, flag.raw, own, True, observed.field.name)
        if not flag.is_stray and (flag.is_tied or not found.is_guess):
            _leave_out(observed, flag, found, True)
        judged.append((flag, found, bool(own)))
    for use in observed.uses:
        if _matters(observed, use.column):
            for flag in _of_a_coordinate(observed, use.entry, use.column):
                found = judge(flag.entry, flag.raw, (), False)
                if flag.is_tied or not found.is_guess:
                    _leave_out(observed, flag, found, use.rows)
    for flag, found, is_settled in judged:
        if not is_settled:
            _doubt(observed, flag, found, present)


def _matters(observed: Observed, column: str) -> bool:
    """Whether the analysis depends on that coordinate."""
    request = observed.request
    if column == "time":
        return request.cycling
    is_level = column not in (ELEVATION, FLOOR, "vertical") and request.knows_levels
    return is_level or column in (*request.coordinates, *request.further, "x", "y")


def _leave_out(observed: Observed, flag: _Flag, found: Judgement, rows: Mask | bool) -> None:
    bad = observed.spread(flag.dimensions, found.bad)
    observed.table.leave_out(bad & rows, Status.QUALITY_FLAG)
    observed.understood(flag.entry, found.meaning)


def _candidates(observed: Observed) -> list[Entry]:
    return [
        entry
        for entry in observed.others
        if (is_numeric(entry) or entry.is_text)
        and (observed.stated(entry) == "flag" or (is_flag(entry) and not observed.stated(entry)))
    ]


def _read(observed: Observed, entry: Entry, is_tied: bool, is_stray: bool = False) -> list[_Flag]:
    """Nothing if it does not fit the observations."""
    if observed.spread.reaches(entry.dimensions):
        return [_Flag(entry, entry.dimensions, raw_values(entry), is_tied, is_stray)]
    if entry.dtype == "S1" and observed.spread.reaches(entry.dimensions[:-1]):
        return [_Flag(entry, *entry.texts(), is_tied, is_stray)]
    return []


def _is_tied(observed: Observed, entry: Entry, owner: Entry) -> bool:
    names = [f"{owner.name}_{ending}".lower() for ending in _ENDINGS]
    return entry.name.lower() in names or entry in observed.linked(owner, *ANCILLARY)


def _of_the_value(observed: Observed) -> list[_Flag]:
    flags, field = [], observed.field
    for entry in _candidates(observed):
        is_near = entry.folder == field.folder or len(entry.folder) < len(field.folder)
        is_for_all = entry.name.lower() in _FOR_ALL and not is_of_another_group(observed, entry)
        if is_for_all or _is_tied(observed, entry, field):
            flags += _read(observed, entry, True)
            continue
        owner = owner_of(observed, entry, _WORDS)
        if observed.stated(entry):
            is_others = owner is Owner.OTHER and observed.has_company
            flags += [] if is_others else _read(observed, entry, True)
        elif owner is Owner.OWN or (owner is Owner.ANY and is_near):
            flags += _read(observed, entry, False)
        elif owner is Owner.UNKNOWN and is_near and _may_grade(entry, field):
            flags += _read(observed, entry, False, is_stray=True)
    return flags


def _may_grade(entry: Entry, field: Entry) -> bool:
    """Whether it is a flag of quality, with a name that has all the words of the value's."""
    return bool(_OF_QUALITY & set(entry.words)) and set(field.words) <= set(entry.words)


def _of_a_coordinate(observed: Observed, owner: Entry, column: str) -> list[_Flag]:
    flags = []
    is_needed = column in ("lat", "lon") or (
        column != "time" and observed.request.layout.has_levels
    )
    for entry in _candidates(observed):
        name = entry.name.lower()
        if _is_tied(observed, entry, owner) or (column in ("lat", "lon") and name in _OF_PLACES):
            flags += _read(observed, entry, True)
        elif is_needed and name in (
            f"qc_{owner.name}".lower(),
            f"{owner.name}_flag_w".lower(),
        ):
            flags += _read(observed, entry, False)
    return flags


def _doubt(observed: Observed, flag: _Flag, found: Judgement, present: Mask) -> None:
    """Of flags that differ among the values in a way that is not understood."""
    entry, name, used = flag.entry, observed.field.name, observed.used
    numbers = observed.spread(flag.dimensions, as_numbers(flag.raw, entry))
    cure = f"List those that pass in observations.good_flags, or set {setting(entry, '')}"

    def any_used(rows: Mask | None) -> bool:
        return rows is not None and bool((observed.spread(flag.dimensions, rows) & used).any())

    known = numbers[present & ~np.isnan(numbers)]
    varies = bool(len(known) and known.min() < known.max()) or found.meaning == "flags in words"
    if flag.is_stray:
        if any_used(found.bad) and not found.is_guess:
            observed.doubt(
                entry,
                f"'{entry.name}' marks some values as bad, but is not tied to '{name}', so it is "
                f'ignored. Set {setting(entry, "flag")} to apply it, or map it to ""',
            )
    elif found.is_guess and varies:
        outcome = "0, 1 and 2 are taken to pass" if flag.is_tied else "they are ignored"
        observed.doubt(
            entry, f"'{entry.name}' does not say what its flags mean, so {outcome}. {cure}"
        )
    elif varies and any_used(found.unknown):
        which = f" ({', '.join(found.unknown_meanings)[:400]})" if found.unknown_meanings else ""
        observed.doubt(
            entry,
            f"some flags in '{entry.name}'{which} are not known to be good or bad, so their "
            f"values of '{name}' are used. {cure}",
        )
    elif len(known) and _lacks_some(flag, numbers, used):
        observed.doubt(
            entry,
            f"some values of '{name}' have no flag in '{entry.name}', and are used unchecked. "
            f"{cure}",
        )


def _lacks_some(flag: _Flag, numbers: np.ndarray, used: Mask) -> bool:
    """A fill value of 0 is no gap: it says that nothing is wrong."""
    is_zero = attribute(flag.entry, "_FillValue") in ("0", "0.0")
    return not is_zero and bool((np.isnan(numbers) & used).any())
