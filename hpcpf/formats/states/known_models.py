"""Which model wrote a file, and so what is known of its variables beyond their attributes."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from hpcpf.formats.states.catalogue import Catalogue, Entry, File
from hpcpf.formats.states.model_entries import (
    Facts,
    ModelEntry,
    chosen_entry,
    entry_path,
    shipped_entries,
)


@dataclass(frozen=True)
class KnownModel:
    name: str = ""
    #: by variable, the CF standard name of what it holds
    standard_names: Mapping[str, str] = field(default_factory=dict)
    #: by variable, what must be added to its stored values to give that quantity
    offsets: Mapping[str, float] = field(default_factory=dict)
    #: the variable with the angle from east to the grid's x axis, or those with its sine and cosine
    angle: tuple[str, ...] = ()
    #: the parts of its entry that hold for this file, with the most particular first
    facts: Sequence[Facts] = ()
    #: whether that entry is not one of the package's
    is_user_s: bool = False


_found: WeakKeyDictionary[File, KnownModel] = WeakKeyDictionary()


def model_of(catalogue: Catalogue, variable: Entry) -> KnownModel:
    """The model that wrote the variable's file. It has no name if that is not known."""
    if (file := variable.files[0]) not in _found:
        _found[file] = _model_of(catalogue, variable)
    return _found[file]


def has_signs(file: File, signs: Iterable[str]) -> bool:
    """Whether the file has all of them.

    A sign is the name of a variable or a dimension, `variable=number`, `:attribute=text` or
    `variable:attribute=text`. Names and texts are patterns, and a leading `!` denies the sign.
    """
    return all(_has_sign(file, sign.removeprefix("!")) != sign.startswith("!") for sign in signs)


def matching(patterns: Iterable[str], names: Iterable[str]) -> list[str]:
    """The names that fit one of the patterns, which may have `*`, `?`, `[0-9]` and `|`."""
    choices = [choice for pattern in patterns for choice in pattern.split("|")]
    return [name for name in names if any(fnmatchcase(name, choice) for choice in choices)]


def _model_of(catalogue: Catalogue, variable: Entry) -> KnownModel:
    file = variable.files[0]
    entry = _entry_for(file, catalogue.reading.model)
    facts = [*(variant for variant in entry.variants if has_signs(file, variant.when)), entry]
    standard_names: dict[str, str] = {}
    offsets: dict[str, float] = {}
    for each in reversed(facts):
        standard_names |= {v: name for name, own in each.standard_names.items() for v in own}
        offsets |= each.offsets
    angles = [names for each in facts for names in each.angles]
    present = [names for names in angles if all(catalogue.find(n, variable) for n in names)]
    angle = (present or angles or [()])[0]
    is_user_s = bool(entry.name) and all(entry is not ours for ours in shipped_entries())
    return KnownModel(entry.name, standard_names, offsets, angle, facts, is_user_s)


def _entry_for(file: File, model: str) -> ModelEntry:
    """The user's own entry is for all files unless it has signs, which leave others to ours."""
    candidates = shipped_entries()
    if model:
        chosen = chosen_entry(model)
        if not (entry_path(model) and chosen.signs):
            return chosen
        candidates = [chosen, *candidates]
    known = (entry for entry in candidates if any(has_signs(file, own) for own in entry.signs))
    return next(known, ModelEntry())


def _has_sign(file: File, sign: str) -> bool:
    subject, compares, wanted = sign.partition("=")
    owner, is_attribute, attribute = subject.partition(":")
    if is_attribute:
        owners = matching([owner], file.attributes) if owner else [""]
        values = [file.attributes[name].get(attribute) for name in owners]
    elif compares:
        single = (n for n in matching([owner], file.variables) if _size(file, n) == 1)
        values = [file.read(name, (...,), True) for name in single]
    else:
        dimensions = {d for name in file.variables for d in file.dimensions(name)}
        return bool(matching([owner], dimensions | set(file.variables)))
    texts = [_as_text(value) for value in values if value is not None]
    return bool(matching([wanted.strip().lower() if compares else "*"], texts))


def _size(file: File, name: str) -> int:
    return int(np.prod(list(file.dimensions(name).values())))


def _as_text(value: Any) -> str:
    with suppress(ValueError, TypeError):
        return f"{float(np.asarray(value).item()):g}"
    return str(value).strip().lower()
