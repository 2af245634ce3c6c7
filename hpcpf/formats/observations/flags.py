"""Quality flags, as CF describes them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcpf.formats.netcdf import attribute
from hpcpf.kernels.arrays import Array, Mask

_BAD = re.compile(
    r"bad|fail|suspect|missing|worst|low_qual|poor|reject|invalid|erro|doubt|questionable|no_data"
    r"|not_us|do_not|unus|out_?(of|side)|spike|contaminat|cloudy|dubious|discard|not_good|not_valid"
)
_NOT_BAD = re.compile(
    r"^(no|not|without)_(bad|erro|fail|spike|contamin|suspect|missing)|^not_used$"
)
_GOOD = re.compile(r"go[od]d|accept|pass|best|^ok$|^valid|^correct|excellent|high_qual")
_NEUTRAL = re.compile(
    r"^(no|not|un)_?(qc|quality|eval|check|test|known|flag|problem|erro|appl)|changed|adjusted|corrected|nominal|calibrated|medium|fair|reliable"
)
_NOT_MEASURED = re.compile(r"interpolated|estimated|extrapolated")
#: Of flags that come with no meanings: 0 is unchecked or good, 1 good, and 2 probably good.
_USUALLY_GOOD = (0, 1, 2)


def is_flag(variable: Any) -> bool:
    named = re.search(r"(^|_)(qc|flags?|quality(_level|_control)?)$", variable.name.lower())
    return bool(
        named
        or attribute(variable, "flag_meanings")
        or attribute(variable, "standard_name").endswith("flag")
    )


def flagged(variable: Any, flags: Array, good: Sequence[int], of_value: bool) -> Mask:
    """Which `flags` mark something bad. They belong to the value if `of_value`, else to its place.

    A flag that says "interpolated" is bad for a value, but not for a place.
    """
    if good and of_value:
        return ~np.isin(flags, good)
    meanings = re.split(r"[\s,]+", attribute(variable, "flag_meanings").lower())
    values, masks = (_numbers(variable, name) for name in ("flag_values", "flag_masks"))
    if meanings == [""] and variable.name.lower() == "quality_level":  # GHRSST's: 5 is the best
        return ~(flags >= 4)
    if meanings == [""] or not (len(values) or len(masks)):
        return ~np.isin(flags, _USUALLY_GOOD) & ~np.isnan(flags)
    bits, bad = np.nan_to_num(flags).astype(np.int64), np.zeros(flags.shape, bool)
    # In a list of alternatives of which one says "good", the others say what is wrong.
    graded = (
        of_value
        and not len(masks)
        and any(_GOOD.search(m) and not _BAD.search(m) for m in meanings)
    )
    for k, meaning in enumerate(meanings[: len(values) or len(masks)]):
        other = graded and not (_GOOD.search(meaning) or _NEUTRAL.search(meaning))
        if (
            other
            or (_BAD.search(meaning) and not _NOT_BAD.search(meaning))
            or (of_value and _NOT_MEASURED.search(meaning))
        ):
            chosen = bits & masks[k] if k < len(masks) else bits
            bad |= chosen == values[k] if len(values) else chosen != 0
    if of_value and len(values) and not len(masks):  # some list fewer meanings than values
        bad |= ~np.isin(flags, [*values[: len(meanings)], *_USUALLY_GOOD])
    return bad & ~np.isnan(flags)


def numbers_in(variable: Any) -> Array:
    """A flag's values, which may be characters. Blanks and fill values are NaN."""
    variable.set_auto_chartostring(False)
    variable.set_auto_maskandscale(False)
    raw = np.asarray(variable[...])
    if raw.dtype.kind in "OU":
        distinct, which = np.unique(raw.astype(str), return_inverse=True)
        return np.array([float(t) if t.strip().isdecimal() else np.nan for t in distinct])[
            which
        ].reshape(raw.shape)
    if raw.dtype.kind == "S":
        digits = raw.view(np.uint8).astype(float) - ord("0")
        return np.where((digits >= 0) & (digits <= 9), digits, np.nan)
    return np.where(raw == getattr(variable, "_FillValue", np.nan), np.nan, raw.astype(float))


def _numbers(variable: Any, name: str) -> list[int]:
    given = getattr(variable, name, ())
    return [
        int(n) for n in (re.findall(r"-?\d+", given) if isinstance(given, str) else np.ravel(given))
    ]
