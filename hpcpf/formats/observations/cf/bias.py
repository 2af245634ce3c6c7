"""A bias that the product estimates for each value, and leaves to its user to remove."""

import re

import numpy as np

from hpcpf.formats import units
from hpcpf.formats.netcdf import attribute
from hpcpf.formats.observations.cf.groups import Entry
from hpcpf.formats.observations.cf.observed import Observed, setting
from hpcpf.formats.observations.cf.ownership import Owner, owner_of
from hpcpf.formats.observations.cf.words import converts, notes_on

_WORDS = re.compile(r"bias|sses|correction|corr|adjustment|offset|log|log10")
_APPLIED = re.compile(
    r"(already|has been|have been|was|were) (been )?(applied|subtracted|removed|added|corrected)"
    r"|already (included|accounted)"
    r"|(?<!be )(?<!not )(?<!been )(?<!when )(?<!if )(applied|subtracted|removed|added)\b"
    r"[^.;]*\b(during|in) (the )?\w*processing"
    r"|(\b(do|must|should|need) not|n't|never|not to|no need to) (be )?(subtract|add|appl|remov)"
)
#: Only an instruction counts: a bare "subtracted" may tell what has been done.
_SUBTRACT = re.compile(r"subtract(ing)?\b|\b(be|when|if) subtracted|\bminus (the |this )?\w*bias")
_ADD = re.compile(r"\badd(ing)?\b|\b(be|when|if) added")
_CORRECTED = re.compile(r"(?<!not )bias[ _-](corrected|adjusted)|de-?biased")


def remove_bias(observed: Observed) -> None:
    field, table = observed.field, observed.table
    for entry in observed.numeric:
        if not (sign := _sign(observed, entry)):
            continue
        label, own = attribute(entry, "units"), attribute(field, "units")
        scale = units.conversion(label, own).scale if converts(label, own) else 1.0
        table.columns["value"] += sign * scale * np.nan_to_num(observed.values(entry))
        observed.understood(
            entry, "added to the value" if sign > 0 else "subtracted from the value"
        )


def _sign(observed: Observed, entry: Entry) -> int:
    """−1 to subtract it, 1 to add it, and 0 to leave it."""
    field, stated = observed.field, observed.stated(entry)
    is_named = "bias" in entry.words and not {"corrected", "adjusted"} & set(entry.words)
    if stated != "bias" and (stated or not is_named or observed.request.named_for(entry.name)):
        return 0
    owner = owner_of(observed, entry, _WORDS)
    if stated:
        return 0 if owner is Owner.OTHER and observed.has_company else -1
    if owner in (Owner.OTHER, Owner.UNKNOWN):
        return 0
    notes, label, own = notes_on(entry), attribute(entry, "units"), attribute(field, "units")
    if _APPLIED.search(notes) or _CORRECTED.search(
        f"{field.name.lower()} {attribute(field, 'long_name').lower()}"
    ):
        observed.understood(entry, "not to be removed from the value")
        return 0
    fits = not (label and own) or label == own or converts(label, own)
    subtract, add = bool(_SUBTRACT.search(notes)), bool(_ADD.search(notes))
    if fits and entry.name == "sses_bias":
        return -1
    if fits and subtract != add and "log" not in entry.name:
        return -1 if subtract else 1
    if np.nan_to_num(observed.values(entry))[observed.used].any():
        observed.doubt(
            entry,
            f"'{entry.name}' seems to be a bias of '{field.name}', but the file does not say how "
            f"to remove it, so it is ignored. Set {setting(entry, 'bias')} to subtract it, or "
            'map it to ""',
        )
    return 0
