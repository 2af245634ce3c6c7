"""The words and units in a file's names and attributes."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from hpcpf.formats import units
from hpcpf.formats.netcdf import attribute


@lru_cache(maxsize=4096)
def words_of(text: str) -> str:
    """In lower case, and split where a name has underscores or capitals."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text[:1000])
    return " ".join(re.findall(r"[a-z0-9]+", spaced.lower()))


def sentences_on(variable: Any) -> list[str]:
    names = ("long_name", "comment", "comments", "description", "note")
    return [attribute(variable, name)[:2000] for name in names]


def notes_on(variable: Any) -> str:
    """All that its attributes and its name say of it, in lower case."""
    return ". ".join([*sentences_on(variable), words_of(variable.name)]).lower()


def matching(meanings: Mapping[str, str], text: str) -> str:
    """The meaning of the first pattern that fits all of `text`."""
    return next((meaning for form, meaning in meanings.items() if re.fullmatch(form, text)), "")


def converts(label: str, target: str, power: int = 1) -> bool:
    """Whether both are units, and `label` converts to that power of `target`."""
    if not (units.spelled(label) and units.spelled(target)):
        return False
    try:
        units.conversion(label, target, power)
    except (units.UnlikeUnitsError, units.UnknownUnitsError, OverflowError):
        return False
    return True
