"""What each row observes, in a file that has all its values in one variable."""

import re

import numpy as np

from hpcpf.formats.netcdf import attribute
from hpcpf.formats.observations.cf.groups import Entry
from hpcpf.formats.observations.cf.observed import Observed, Use, setting
from hpcpf.formats.observations.flag_values import listed
from hpcpf.formats.observations.naming import by_words
from hpcpf.formats.observations.table import Names

_NAMES = re.compile(r"((obs|observation) )?(type|kind|variable|quantity|parameter)")


def add_row_kinds(observed: Observed) -> bool:
    """Whether some variable names them, as text or by its flag_meanings."""
    table, request = observed.table, observed.request
    named = [entry for entry in observed.others if request.column(entry.name) == "variable"]
    coded = [entry for entry in observed.others if _codes_quantities(observed, entry)]
    if table.names[0]:
        if coded:
            _doubt_a_mixture(observed, coded[0])
        return False
    if not (source := next(iter(named + coded), None)):
        return False
    dimensions, texts = source.texts()
    meanings = {c: m for c, m in _meanings(source).items() if request.variable(c) is None}
    names = Names()
    kinds = names.of(texts.ravel().tolist())
    table.names = [meanings.get(name, name) for name in names.numbers]
    table.kinds = observed.spread(dimensions, kinds.reshape(texts.shape))
    observed.uses.append(Use(source, "variable"))
    observed.understood(source, "what each value observes")
    return True


def _meanings(entry: Entry) -> dict[str, str]:
    """By each code as text, whether it is stored as an integer or not."""
    codes, words = listed(entry, "flag_values"), attribute(entry, "flag_meanings").split()
    pairs = list(zip(codes, words, strict=False))
    return {str(kind(code)): word for code, word in pairs for kind in (int, float)}


def _codes_quantities(observed: Observed, entry: Entry) -> bool:
    """As ROMS's obs_type does, and one that tells ships from buoys does not."""
    if observed.stated(entry) or not _NAMES.fullmatch(" ".join(entry.words)):
        return False
    meanings = _meanings(entry).values()
    if not any(observed.request.variable(word) or by_words(word) for word in meanings):
        return False
    if not observed.spread.reaches(entry.dimensions):
        return False
    present = np.unique(entry.texts()[1])
    is_mapped = any(observed.request.variable(word) for word in meanings)
    return len(present) > 1 or (is_mapped and not observed.table.names[0])


def _doubt_a_mixture(observed: Observed, entry: Entry) -> None:
    name, meanings = observed.field.name, attribute(entry, "flag_meanings")[:200]
    observed.doubt(
        entry,
        f"'{entry.name}' says that '{name}' holds several quantities ({meanings}), but all are "
        f"taken for one. Map those names in [observations.types] in place of '{name}', or set "
        f"{setting(entry, '')}",
    )
