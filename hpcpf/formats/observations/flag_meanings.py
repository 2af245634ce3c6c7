"""What the words for a quality flag say of a value."""

import re
from collections.abc import Sequence
from enum import Enum, auto

_BAD = re.compile(
    r"bad|fail|suspect|missing|worst|low_qual|poor|reject|invalid|erro|doubt|questionable|no_data"
    r"|not_us|do_not|unus|out_?(of|side)|spike|contaminat|cloudy|dubious|discard|not_good|not_valid"
    r"|not_success|unsuccess|not_enough|not_recommended|unreliable|incorrect|corrupt"
)
_DENIED = re.compile(rf"(no_|not_|non_?|un|without_)({_BAD.pattern})|({_BAD.pattern})[a-z]*_free$")
_NOT_BAD = re.compile(r"(^|monitoring_)not_used$|mask_applied$")
#: A bit with such a meaning must be set.
REQUIRED = re.compile(r"((data|value|is|qc)_)?(good|valid|ok|usable)(_(data|value|quality))?")
_GOOD = re.compile(r"go[od]d|accept|pass|best|^ok$|^valid|^correct|excellent|high_qual")
_NEUTRAL = re.compile(
    r"^(no|not|un)_?(qc|quality|eval|check|test|known|flag|problem|erro|appl)|changed|adjusted"
    r"|corrected|nominal|calibrated|medium|fair|reliable|replicate"
)
#: These describe the circumstances, and are no faults.
_HARMLESS = re.compile(
    r"night|(^|_)day|twilight|scending|spare|reserved|microwave|infrared|(^|_)(ocean|sea|water)$"
    r"|clear|(small|large)_wind|redundant|monitoring|applied|(delayed|real)_?(mode|time)|^no(ne)?(_|$)"
)
_NOT_MEASURED = re.compile(r"interpolated|estimated|extrapolated")


class Grade(Enum):
    GOOD = auto()
    BAD = auto()
    #: it does not speak against the value
    HARMLESS = auto()
    UNKNOWN = auto()


def grades_of(meanings: Sequence[str], of_value: bool, are_alternatives: bool) -> list[Grade]:
    """The flags belong to the value if `of_value`, and else to its place.

    A flag that says "interpolated" is bad for a value, but not for a place. In a list of
    alternatives of which one says "good", the others say what is wrong.
    """
    is_graded = any(_GOOD.search(meaning) and not _BAD.search(meaning) for meaning in meanings)

    def grade(meaning: str) -> Grade:
        if _DENIED.match(meaning):
            return Grade.HARMLESS
        if _BAD.search(meaning) and not _NOT_BAD.search(meaning):
            return Grade.BAD
        if of_value and _NOT_MEASURED.search(meaning):
            return Grade.BAD
        if _GOOD.search(meaning):
            return Grade.GOOD
        if _NEUTRAL.search(meaning):
            return Grade.HARMLESS
        if of_value and are_alternatives and is_graded:
            return Grade.BAD
        is_harmless = _HARMLESS.search(meaning) or _NOT_BAD.search(meaning)
        return Grade.HARMLESS if is_harmless or not of_value else Grade.UNKNOWN

    return [grade(meaning) for meaning in meanings]


def meanings_in_prose(text: str) -> dict[int, str]:
    """Those of a comment such as "0 = good, 1 = bad", if it calls any of them good or bad."""
    pairs = re.findall(r"(?<![\w.])(-?\d+) *(?:[:=]|- ) *([a-z][a-z _-]*)", text.lower())
    meanings = {int(number): "_".join(words.split()) for number, words in pairs}
    is_clear = any(_GOOD.search(words) or _BAD.search(words) for words in meanings.values())
    return meanings if len(meanings) > 1 and is_clear and "bit" not in text.lower() else {}
