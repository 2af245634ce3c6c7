"""Whose error, bias or flag a variable is."""

import re
from enum import Enum, auto
from functools import lru_cache

from hpcpf.formats.netcdf import attribute
from hpcpf.formats.observations.cf.error_kinds import is_error_like
from hpcpf.formats.observations.cf.groups import Entry, is_above
from hpcpf.formats.observations.cf.observed import ANCILLARY, Observed
from hpcpf.formats.observations.cf.vertical_labels import vertical_label
from hpcpf.formats.observations.cf.words import words_of

#: Words that go with any quantity.
_GENERAL = re.compile(
    r"obs|observation(al)?|observed|measurement|retrieval|analysis|estimated?|value|data|total"
    r"|mean|avg|average|overall|combined|of|the|in|wvc|pixel|instrument|product"
)
#: GHRSST's names, and the variable that each describes.
_PRODUCTS = {
    r"sses_\w+|l2p_flags": "sea_surface_temperature",
    r"analysis_error": "analysed_sst",
}
_SHORT_FORMS = {"sea surface temperature": "sst", "sea surface salinity": "sss"}
#: So many letters of a word's start stand for it.
_STEM = 3


class Owner(Enum):
    OWN = auto()
    OTHER = auto()
    #: its name says only what kind of thing it is
    ANY = auto()
    #: its name speaks of something that is no variable of the file
    UNKNOWN = auto()


def owner_of(observed: Observed, entry: Entry, kind: re.Pattern[str]) -> Owner:
    """`kind` fits the words that say what `entry` is, such as "error"."""
    field = observed.field
    names = {other.name for other in observed.visible}
    for form, product in _PRODUCTS.items():
        if re.fullmatch(form, entry.name):
            return Owner.OTHER if product in names and product != field.name else Owner.OWN
    rest = _subject(entry, kind)
    if rest and rest == _subject(field, kind):
        return Owner.OWN
    owners = (e for e in observed.visible if e is field or not (e is entry or _is_of(e, kind)))
    subjects = {e: _subject(e, kind) for e in owners}
    if entry in observed.ancillaries:
        return Owner.OTHER if rest and rest in subjects.values() else Owner.OWN
    if any(entry.name in _ancillaries(other) for other in observed.visible):
        return Owner.OTHER
    if not rest:
        if is_of_another_group(observed, entry):
            return Owner.OTHER
        said = _without(tuple(words_of(attribute(entry, "long_name")).split()), kind)
        meant = [e for e, words in subjects.items() if words and _contains(said, words)]
        return Owner.OWN if meant == [field] else Owner.ANY
    named = {e: words for e, words in subjects.items() if words and _contains(rest, words)}
    longest = max(map(len, named.values()), default=0)
    if named and len(named.get(field, ())) < longest:
        return Owner.OTHER
    related = [e for e, words in subjects.items() if _abbreviates(rest, words)]
    related = [e for e in related if attribute(e, "units") == attribute(field, "units")]
    standard, own = (attribute(each, "standard_name").split() for each in (entry, field))
    if related == [field] or (own and standard[1:] and standard[0] == own[0]):
        return Owner.OWN
    return Owner.OTHER if related and field not in related else Owner.UNKNOWN


def is_of_another_group(observed: Observed, entry: Entry) -> bool:
    """Whether it lies off the way to the root, among other measurements and none of the places."""
    folder = entry.folder
    if is_above(folder, observed.field):
        return False
    if any(use.entry.folder == folder and use.column in ("lat", "lon") for use in observed.uses):
        return False
    return any(
        other.folder == folder
        and not (observed.column_of(other) or observed.is_coordinate(other))
        and not (is_error_like(other) or "bias" in other.words or vertical_label(other, False))
        for other in observed.numeric
    )


def _ancillaries(entry: Entry) -> list[str]:
    return re.split(r"[\s,/]+", " ".join(attribute(entry, name) for name in ANCILLARY))


def _is_of(entry: Entry, kind: re.Pattern[str]) -> bool:
    """Whether it is itself an error or the like, and so the owner of none."""
    is_kind = any(map(kind.fullmatch, entry.words))
    return is_kind and not attribute(entry, "ancillary_variables")


def _subject(entry: Entry, kind: re.Pattern[str]) -> tuple[str, ...]:
    return _without(entry.words, kind)


@lru_cache(maxsize=4096)
def _without(words: tuple[str, ...], kind: re.Pattern[str]) -> tuple[str, ...]:
    text = " ".join(words)
    for full, short in _SHORT_FORMS.items():
        text = text.replace(full, short)
    return tuple(w for w in text.split() if not (kind.fullmatch(w) or _GENERAL.fullmatch(w)))


def _contains(words: tuple[str, ...], part: tuple[str, ...]) -> bool:
    return any(words[k : k + len(part)] == part for k in range(len(words)))


def _abbreviates(short: tuple[str, ...], words: tuple[str, ...]) -> bool:
    """Whether each of its words is one of `words` or the start of one, or it is their initials."""
    if len(words) > 1 and short == ("".join(word[0] for word in words),):
        return True
    return all(
        any(word == each or (len(each) >= _STEM and word.startswith(each)) for word in words)
        for each in short
    )
