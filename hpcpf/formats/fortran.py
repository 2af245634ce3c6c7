"""Numbers as Fortran writes them."""

import math
import re

#: An exponent of three digits pushes its letter out, as in 0.1000-100.
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[edq]([-+]?\d+)|(?<=\d)([-+]\d{3}))?", re.I)
_BARE_EXPONENT = re.compile(r"(?<![\w.:/])(\d?\.\d+)([-+]\d{3})(?![\w.:])")
_REPEAT = re.compile(r"(?<![^\s,=])(\d{1,6})\*([^\s,*/]+)")


def number_of(word: str) -> float:
    """NaN unless it is a finite number."""
    found = _NUMBER.fullmatch(word)
    if not found or (found[3] and "." not in word):
        return math.nan
    value = float(f"{found[1]}e{found[2] or found[3] or 0}")
    return value if math.isfinite(value) else math.nan


def why_no_number(word: str) -> str:
    if "**" in word:
        return f"{word[:30]}, which is how Fortran writes a number that is too wide for its format"
    if re.fullmatch(r"[-+]?(nan|inf(inity)?)", word, re.I):
        return f"{word}, and must be a finite number"
    return f"{word[:30]!r}, which is no number"


def spelled_out(text: str) -> str:
    """With 0.0 0.0 0.0 for 3*0.0, and 0.1e-100 for 0.1-100."""
    text = _REPEAT.sub(lambda found: " ".join([found[2]] * int(found[1])), text)
    return _BARE_EXPONENT.sub(r"\1e\2", text)
