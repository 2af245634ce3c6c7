"""What kind of error a variable holds, and how many standard deviations it is."""

import re
from statistics import NormalDist

from hpcpf.formats import units
from hpcpf.formats.netcdf import attribute
from hpcpf.formats.observations.cf.extents import methods_of
from hpcpf.formats.observations.cf.groups import Entry
from hpcpf.formats.observations.cf.words import converts, notes_on, words_of

_ERROR = r"err|errs|errors?|errorstd|stderr|unc|uncert\w*|precision|accuracy|rmse"
_SPREAD = r"std\w*|sd|sdev|sigma|\dsigma|deviation|variance"
#: Words for the parts of an error, whose variances add up.
COMPONENTS = re.compile(
    r"ran|rand|random|sys|systematic|(un)?correlated|(un)?corr|loc|local|locally|atm|sfc|synoptic"
    r"(ally)?|large|scale|sampling|adjustment|structured|common|independent|smearing|algorithm"
)
#: A name needs one of these to be that of an error.
NAMING = re.compile(f"{_ERROR}|{_SPREAD}")
#: All the words in the name of an error that do not say what it is the error of.
WORDS = re.compile(
    rf"{_ERROR}|{_SPREAD}|{COMPONENTS.pattern}|standard|dev|var|rel|relative|fractional|percent"
    r"|pct|abs|absolute|expanded|sses|ci|ci\d\d|k\d|\d\d?"
)
_OF_SAMPLES = re.compile(
    r"\b(samples?|sampled|averag\w+|period|interval|minutes?|min|hourly|daily|monthly|burst|hz"
    r"|variability|within|binned|spatial|temporal|ensemble)\b"
)
_COUNTS = {"one": 1.0, "two": 2.0, "twice": 2.0, "three": 3.0}
_SIGMAS = re.compile(
    r"(?<![\w.])(\d(?:\.\d+)?|one|two|twice|three)"
    r"(?:[- ]*(?:sigma|σ|standard (?:deviations|errors))"
    r"|(?:(?<=twice)| ?[*x]| times) ?(?:the )?(?:sigma|standard (?:dev|err|unc)|std\b|sd\b))"
)
_ONE_SIGMA = re.compile(r"(?<![\w.])(1|one)[- ](standard|std|sd)\b")
#: A sentence with one of these words says what to do with the error, and not what it is.
_ADVICE = re.compile(
    r"flag|outlier|remov|exceed|reject|filter|threshold|multipl(y|ied)|to (get|obtain)"
)
_COVERAGE = re.compile(r"(?:coverage[ _]factor\D{0,12}|\bk ?= ?)(\d(?:\.\d+)?)")
_CONFIDENCE = re.compile(
    r"(\d\d(?:\.\d+)?) ?(?:%|percent|per cent)[- ]*(?:conf|c\.?i\b|cover|cred|level|uncert|err|int)"
    r"|(?:confidence|coverage)[a-z ]{0,20}?[ (=:]+(\d\d(?:\.\d+)?) ?%|\((\d\d) ?%\)"
    r"|\b(?:ci ?(90|99)|(?:ci|unc|uncertainty|err|error) ?(95))\b"
)


def is_error_like(entry: Entry) -> bool:
    if attribute(entry, "standard_name").endswith(" standard_error"):
        return True
    if "_" in attribute(entry, "standard_name") and entry.words in (("sigma",), ("sd",)):
        return bool(re.search("error|deviation", attribute(entry, "standard_name")))
    described = re.search(r"standard (deviation|error)|uncertainty", entry.description)
    return bool(described) or any(map(NAMING.fullmatch, entry.words))


def column_by_words(entry: Entry, field: Entry) -> str:
    """The column that its description and its units make of an error, if they are clear."""
    label, own = (units.spelled(attribute(each, "units")) for each in (entry, field))
    described = entry.description.replace("relative humidity", "")
    if re.search(r"\b(log|log10|normali[sz]ed)\b", described) and "log" not in field.description:
        return ""
    is_relative = re.search(r"\b(relative|fractional|rel)\b|percent(age)? of", described)
    if is_relative and label in ("", "1", "%") and not {"relative", "rel"} & set(field.words):
        return "relative_error"
    if re.search(r"\bvariance\b", described) or entry.words[-2:] == ("err", "var"):
        return "error_variance" if label in ("", own) or converts(label, own, 2) else ""
    if attribute(entry, "standard_name").endswith(" standard_error"):
        return "error_std"
    if label and (label in (own, "%") or converts(label, own)):
        return "error_std"
    if own not in ("", "1") and converts(label, own, 2):
        return "error_variance"
    is_plain = re.search(r"standard (deviation|error|uncertainty)|sigma", described)
    return "error_std" if is_plain and not (label and own) else ""


def is_called_an_error(entry: Entry) -> bool:
    """As against a mere standard deviation, which may be that of anything."""
    words = f"{entry.description} {words_of(attribute(entry, 'standard_name'))}".split()
    return "sses" in words or any(re.fullmatch(_ERROR, word) for word in words)


def is_of_samples(entry: Entry, field: Entry) -> bool:
    """Whether the file says that it is the scatter of the values that were averaged."""
    if any(method in ("standard_deviation", "variance") for _, method, _ in methods_of(entry)):
        return not attribute(entry, "standard_name").endswith(" standard_error")
    if is_called_an_error(entry):
        return False
    averaged = any(method == "mean" for _, method, _ in methods_of(field))
    averaged |= bool({"mean", "avg", "average"} & set(field.description.split()))
    return averaged or bool(_OF_SAMPLES.search(words_of(notes_on(entry))))


def multiple_of(entry: Entry) -> float | None:
    """How many standard deviations it is, or None if it says only that it is several."""
    for name in ("standard_error_multiplier", "coverage_factor"):
        if (factor := _number(attribute(entry, name))) > 0:
            return factor
    for name in ("confidence_level", "coverage_probability", "confidence"):
        if 0 < (level := _number(attribute(entry, name))) < 100:
            return _of_confidence(level if level > 1 else 100 * level)
    sentences = [entry.name.lower().replace("_", " "), *re.split(r"[.;] ", notes_on(entry))]
    sentences = [text for text in sentences if not _ADVICE.search(text)]
    for text in sentences:
        if found := _COVERAGE.search(text) or _SIGMAS.search(text) or _ONE_SIGMA.search(text):
            return _COUNTS.get(found[1]) or float(found[1]) or None
        if found := _CONFIDENCE.search(text):
            return _of_confidence(float(next(filter(None, found.groups()))))
    is_several = re.search(r"expanded|confidence (interval|limit)", " ".join(sentences))
    return None if is_several else 1.0


def _of_confidence(percent: float) -> float:
    is_one_sigma = round(percent) == 68
    return 1.0 if is_one_sigma else NormalDist().inv_cdf(0.5 + max(percent, 1) / 200)


def _number(text: str) -> float:
    found = re.match(r"\[?(\d+\.?\d*)", text)
    return float(found[1]) if found else 0.0
