"""Quality flags: as CF describes them, and as the families of products that do not."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcpf.formats.netcdf import attribute
from hpcpf.formats.observations.flag_meanings import REQUIRED, Grade, grades_of, meanings_in_prose
from hpcpf.formats.observations.flag_values import as_bits, as_numbers, listed, numbers_in
from hpcpf.kernels.arrays import Array, Mask

_NAMES = re.compile(
    r"(^|_)(qc|qf|qa|(wod|wodprofile|qc)?flags?|qual|quality(_level|_control|_code)?)$"
    r"|^(qc|qual)_|_qc_(agg|tests|results)$|_flag_w$|^qa_value$"
)
#: Of flags that come with no meanings: 0 is unchecked or good, 1 good, and 2 probably good.
_USUALLY_GOOD = (0, 1, 2)
#: The programmes that share the scale in which 1 is good, 3 and 4 are bad, and 9 is missing.
_IOC = re.compile(
    r"argo|oceansites|imos|seadatanet|\bsdn|l20|qartod|\bioc\b|gtspp|copernicus|cmems"
)
_IOC_BAD = (3, 4, 9)
#: GHRSST's lowest acceptable quality_level, and its l2p_flags for land and ice.
_ACCEPTABLE, _LAND_OR_ICE = 4, 0b110
#: The least qa_value that TROPOMI's manuals recommend, for nitrogen dioxide and for the rest.
_QA_OF_NO2, _QA = 0.75, 0.5
#: The l2_flags that keep a pixel out of NASA's level-3 ocean colour, and their bits.
_OCEAN_COLOUR = {
    "atmfail": 0, "land": 1, "higlint": 3, "hilt": 4, "hisatzen": 5, "straylight": 8, "cldice": 9,
    "coccolith": 10, "hisolzen": 12, "lowlw": 14, "chlfail": 15, "navwarn": 16, "maxaeriter": 19,
    "chlwarn": 21, "atmwarn": 22, "navfail": 25,
}  # fmt: skip
_MADIS_BAD = "XQB"
_BAD_ASSESSMENTS = ("bad", "indeterminate", "incorrect", "suspect")


@dataclass(frozen=True)
class Judgement:
    bad: Mask
    #: how the flags were read, for the account
    meaning: str
    #: where a flag says something that is not understood
    unknown: Mask | None = None
    #: whether `bad` rests on nothing but the usual scale
    is_guess: bool = False
    #: the meanings that make some flags `unknown`
    unknown_meanings: Sequence[str] = ()


def is_flag(variable: Any) -> bool:
    return bool(
        _NAMES.search(variable.name.lower())
        or _is_of_madis(variable)
        or attribute(variable, "flag_meanings")
        or attribute(variable, "standard_name").endswith("flag")
    )


def _is_of_madis(variable: Any) -> bool:
    return bool(variable.name.endswith("DD") and variable.dtype == "S1")


def is_bit_field(variable: Any) -> bool:
    return bool(
        variable.name.lower() in ("l2p_flags", "l2_flags", "retrieval_qual_flag")
        or attribute(variable, "flag_masks")
        or attribute(variable, "flag_method") == "bit"
        or _assessments(variable, "bit")
    )


def has_a_digit_for_each_test(variable: Any, raw: np.ndarray) -> bool:
    """Whether it is like QARTOD's results of single tests: "22212111" or that number."""
    values = listed(variable, "flag_values")
    if is_bit_field(variable) or max(values, default=0) > 9:
        return False
    is_named = variable.name.lower().endswith("tests")
    if raw.dtype.kind in "OU":
        texts = [text.strip() for text in np.unique(raw.astype(str))]
        return bool(values or is_named) and any(len(t) > 1 and t.isdecimal() for t in texts)
    return is_named and raw.dtype.kind in "iuf" and bool((as_numbers(raw, variable) > 9).any())


def judge(
    variable: Any, raw: np.ndarray, good: Sequence[int], of_value: bool, subject: str = ""
) -> Judgement:
    """Which of the flags `raw` mark something bad.

    They belong to the value if `of_value`, and else to its place. `subject` is the value's name.
    """
    if has_a_digit_for_each_test(variable, raw):
        return _of_tests(variable, raw, good, of_value)
    flags, name = as_numbers(raw, variable), variable.name.lower()
    if good:
        return Judgement(~np.isin(flags, good), "only observations.good_flags pass")
    if name == "qa_value":
        return _of_tropomi(variable, flags, subject)
    if is_bit_field(variable):
        found = _of_bits(variable, as_bits(raw, flags), of_value, subject)
        return replace(
            found, bad=found.bad & ~np.isnan(flags), unknown=_known(found.unknown, flags)
        )
    executed = variable.group().variables.get(variable.name.replace("_qc_results", "_qc_executed"))
    if name.endswith("_qc_results") and executed is not None and executed.shape == raw.shape:
        ran = np.nan_to_num(numbers_in(executed)).astype(np.int64)
        passed = np.nan_to_num(flags, nan=-1).astype(np.int64)
        return Judgement(ran & ~passed != 0, "OOI's bits: every test that was run must pass")
    if raw.dtype.kind in "OU" and (np.isnan(flags) & (np.char.strip(raw.astype(str)) != "")).any():
        return _of_words(raw, of_value)
    found = _of_numbers(variable, flags, of_value)
    if name == "quality_level":
        return replace(found, bad=found.bad | np.isnan(flags))
    return found


def _known(unknown: Mask | None, flags: Array) -> Mask | None:
    return None if unknown is None else unknown & ~np.isnan(flags)


def _meanings(variable: Any) -> list[str]:
    given = getattr(variable, "flag_meanings", "")
    if isinstance(given, list):
        return ["_".join(str(meaning).lower().split()) for meaning in given]
    return [meaning for meaning in re.split(r"[\s,]+", str(given).strip().lower()) if meaning]


def _assessments(variable: Any, kind: str) -> dict[int, bool]:
    """Whether ARM's numbered bits or flags are bad: by the variable's attributes, or the file's."""
    holders = [(variable, "")]
    if variable.name.startswith("qc_") and not attribute(variable, "flag_meanings"):
        holders.append((variable.group(), "qc_"))
    for holder, start in holders:
        names = (re.fullmatch(rf"{start}{kind}_(\d\d?)_assessment", n) for n in holder.ncattrs())
        found = {int(n[1]): attribute(holder, n[0]).lower() in _BAD_ASSESSMENTS for n in names if n}
        if found:
            return found
    return {}


def _grades(variable: Any, meanings: list[str], of_value: bool, alternatives: bool) -> list[Grade]:
    assessments = re.findall(r"[a-z_]+", attribute(variable, "flag_assessments").lower())
    if assessments:
        return [Grade.BAD if word in _BAD_ASSESSMENTS else Grade.HARMLESS for word in assessments]
    return grades_of(meanings, of_value, alternatives)


def _of_numbers(variable: Any, flags: Array, of_value: bool) -> Judgement:
    values, meanings = listed(variable, "flag_values"), _meanings(variable)
    if attribute(variable, "_Unsigned").lower() == "true" and variable.dtype != str:
        values = [value % 2 ** (8 * variable.dtype.itemsize) for value in values]
    if assessed := _assessments(variable, "flag"):
        failing = [number for number, is_bad in assessed.items() if is_bad]
        return Judgement(np.isin(flags, failing), "ARM's flags, by their assessments")
    if not (values and meanings):
        if variable.name.lower() == "quality_level":
            return Judgement(~(flags >= _ACCEPTABLE), "GHRSST's levels, of which 4 and 5 pass")
        texts = (str(variable.getncattr(name)) for name in variable.ncattrs())
        if not (described := next(filter(None, map(meanings_in_prose, texts)), None)):
            return _by_convention(variable, flags)
        values, meanings = list(described), list(described.values())
    if variable.dtype in ("S1", str):  # the list may have the digits' codes
        values = [
            value - ord("0") if chr(abs(value) % 128).isdigit() else value for value in values
        ]
    grades = dict(zip(values, _grades(variable, meanings, of_value, True), strict=False))
    bad = np.isin(flags, [value for value, grade in grades.items() if grade is Grade.BAD])
    if of_value:  # some list fewer meanings than values
        bad |= ~np.isin(flags, [*grades, *_USUALLY_GOOD]) & ~np.isnan(flags)
    unknown = np.isin(flags, [value for value, grade in grades.items() if grade is Grade.UNKNOWN])
    is_judged = Grade.BAD in grades.values() and list(grades.values()).count(Grade.UNKNOWN) < 2
    return Judgement(bad, "flags, by their meanings", None if is_judged else unknown)


def _by_convention(variable: Any, flags: Array) -> Judgement:
    """For flags with no meanings."""
    name, known = variable.name.lower(), ~np.isnan(flags)
    said = " ".join([name, *(str(variable.getncattr(n)) for n in variable.ncattrs())]).lower()
    if "woce" in said or name.endswith("_flag_w"):
        good = (0, 2) if "ctd" in said else (0, 2, 6)  # a bottle's 6 is a mean of replicates
        return Judgement(~np.isin(flags, good) & known, "WOCE's flags, of which 2 is good")
    if _is_of_madis(variable):
        failed = np.isin(flags, [ord(letter) for letter in _MADIS_BAD])
        return Judgement(failed, "MADIS's summary, of which X, Q and B fail")
    if "wod" in name:
        return Judgement((flags != 0) & known, "the World Ocean Database's flags: 0 is good")
    present = np.unique(flags[known])
    if len(present) and ord("0") <= present.min() <= ord("9") and present.max() <= ord("Q"):
        flags, present = flags - ord("0"), present - ord("0")  # SeaDataNet's characters, as bytes
    bad = ~np.isin(flags, _USUALLY_GOOD) & known
    has_the_scale = {1, 4} <= set(present) <= {1, 2, *_IOC_BAD}
    has_the_scale &= (flags == 1).sum() >= (flags == 2).sum()
    file = " ".join(attribute(variable.group(), n) for n in ("Conventions", "data_type")).lower()
    if _IOC.search(f"{said} {file}") or has_the_scale:
        return Judgement(bad, "the IOC's flags, of which 0, 1 and 2 pass")
    if variable.dtype in ("S1", str):  # letters have no usual scale
        bad &= flags <= 9
    return Judgement(bad, "flags with no meanings, of which 0, 1 and 2 pass", is_guess=True)


def _of_words(raw: np.ndarray, of_value: bool) -> Judgement:
    distinct, which = np.unique(raw.astype(str), return_inverse=True)
    meanings = ["_".join(text.lower().split()) or "no_flag" for text in distinct]
    grades = grades_of(meanings, of_value, True)
    bad, unknown = (
        np.array([grade is wanted for grade in grades])[which].reshape(raw.shape)
        for wanted in (Grade.BAD, Grade.UNKNOWN)
    )
    return Judgement(bad, "flags in words", unknown)


def _of_tests(variable: Any, raw: np.ndarray, good: Sequence[int], of_value: bool) -> Judgement:
    """A value is bad if any test found it suspect or failed it."""
    is_text = raw.dtype.kind in "OU"
    given = raw.astype(str) if is_text else np.nan_to_num(as_numbers(raw, variable), nan=2)
    distinct, which = np.unique(given, return_inverse=True)
    digits = np.arange(10.0)
    is_bad = _of_numbers(variable, digits, of_value).bad & (digits != 9)
    failing = {str(d) for d in range(10) if is_bad[d] and d not in good}
    bad = [bool(failing & set(text if is_text else f"{text:.0f}")) for text in distinct.tolist()]
    return Judgement(np.array(bad)[which].reshape(raw.shape), "a digit for each test")


def _of_tropomi(variable: Any, flags: Array, subject: str) -> Judgement:
    quality = flags * float(getattr(variable, "scale_factor", 1.0))
    advice = re.search(r"qa_value *<=? *(0\.\d+)", attribute(variable, "comment"))
    least = float(advice[1]) if advice else _QA
    if re.search("nitrogendioxide|no2", subject.lower()):
        least = _QA_OF_NO2
    return Judgement(~(np.round(quality, 4) >= least), f"qualities, which pass from {least}")


def _of_bits(variable: Any, bits: np.ndarray, of_value: bool, subject: str) -> Judgement:
    name, meanings = variable.name.lower(), _meanings(variable)
    whole = 2 ** (8 * bits.itemsize) - 1
    masks, values = (
        [number & whole for number in listed(variable, n)] for n in ("flag_masks", "flag_values")
    )

    def any_of(mask: int) -> Mask:
        return np.asarray(bits & bits.dtype.type(mask & whole) != 0)

    if name == "l2_flags" and (not meanings or "cldice" in meanings):
        known = {m: 1 << bit for m, bit in _OCEAN_COLOUR.items()}
        known |= {m: mask for m, mask in zip(meanings, masks, strict=False) if m in known}
        wanted = (
            ["land"] if "sst" in subject.lower() else [m for m in meanings or known if m in known]
        )
        return Judgement(any_of(sum({known[m] for m in wanted})), "ocean colour's flags")
    if name == "retrieval_qual_flag":  # its meanings name what holds when a bit is clear
        return Judgement(any_of(1), "SMAP's flags: only recommended retrievals pass")
    if name == "l2p_flags":
        return Judgement(any_of(_LAND_OR_ICE), "GHRSST's flags: land and ice are left out")
    if assessed := _assessments(variable, "bit"):
        harmless = sum(1 << (bit - 1) for bit, is_bad in assessed.items() if bit and not is_bad)
        return Judgement(any_of(~harmless), "ARM's bits, by their assessments")
    if attribute(variable, "flag_method") == "bit" and not masks:
        return Judgement(any_of(whole), "ARM's bits, each for a failed test")
    bad, unknown = np.zeros(bits.shape, bool), np.zeros(bits.shape, bool)
    grades, unclear = _grades(variable, meanings, of_value, False), []
    good_bits, needs_one = 0, False
    for k, (mask, grade) in enumerate(zip(masks, grades, strict=False)):
        meaning = meanings[k] if k < len(meanings) else ""
        has_value = k < len(values)
        is_set = bits & bits.dtype.type(mask) == values[k] if has_value else any_of(mask)
        is_required = bool(REQUIRED.fullmatch(meaning))
        if grade is Grade.BAD:
            bad |= is_set
        elif (is_required or grade is Grade.GOOD) and mask and (not has_value or values[k] == mask):
            good_bits, needs_one = good_bits | mask, needs_one or is_required
        elif grade is Grade.UNKNOWN and (not has_value or values[k]) and is_set.any():
            unknown |= is_set
            unclear.append(meaning)
    if not grades:
        return Judgement(bad, "bits with no meanings", any_of(whole))
    if needs_one:
        bad |= ~any_of(good_bits)
    return Judgement(bad, "bits, by their meanings", unknown, unknown_meanings=unclear)
