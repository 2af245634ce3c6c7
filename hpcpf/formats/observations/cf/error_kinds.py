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
_SHORT_NAMES = (("sigma",), ("sd",))
_OF_A_MODEL = re.compile(
    r"\b(background|first guess|forecast|a?priori?) (err|unc|standard|std|variance)"
    r"|\bof (the )?(background|first guess|forecast|prior)$"
)
_COUNTS = {"one": 1.0, "two": 2.0, "twice": 2.0, "three": 3.0}
_SIGMAS = re.compile(
    r"(?<![\w.])(\d(?:\.\d+)?|one|two|twice|three)"
    r"(?:[- ]*(?:sigma|σ|standard (?:deviations|errors))"
    r"|(?:(?<=twice)| ?[*x]| times) ?(?:the )?(?:sigma|standard (?:dev|err|unc)|std\b|sd\b))"
)
#: Elsewhere in a sentence, the number may be that of a sensor.
_SHORT_SIGMAS = re.compile(
    r"(?:^|[±(,:=]|\+/?-|\b(?:at|as|is|to) ) *(\d(?:\.\d+)?|two|three)[- ]?(?:s\.?[de]|std\w*)\b"
)
_FULL_WIDTH = re.compile(r"(full|total|whole)[- ]width|(?<!half[- ])width of (the |a )?\d")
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
    if "_" in attribute(entry, "standard_name") and entry.words in _SHORT_NAMES:
        return bool(re.search("error|deviation", attribute(entry, "standard_name")))
    described = re.search(r"standard (deviation|error)|uncertainty", entry.caption)
    return bool(described) or any(map(NAMING.fullmatch, entry.words))


def is_something_else(entry: Entry, field: Entry) -> bool:
    """Whether it is the error of a model, or only has an error's name, as `sd` for snow depth."""
    if _OF_A_MODEL.search(entry.caption) and not _OF_A_MODEL.search(field.caption):
        return not re.search(r"\b(obs\w*|measurement|total|includ\w+)\b", entry.caption)
    said = attribute(entry, "long_name")
    if entry.words not in _SHORT_NAMES or said in ("", attribute(field, "long_name")):
        return False
    return not re.search(rf"\b({NAMING.pattern}|s d|dev|spread|noise)\b", words_of(said))


def column_by_words(entry: Entry, field: Entry) -> str:
    """The column that its description and its units make of an error, if they are clear."""
    label, own = (units.spelled(attribute(each, "units")) for each in (entry, field))
    described = entry.caption.replace("relative humidity", "")
    if re.search(r"\b(log|log10|normali[sz]ed)\b", described) and "log" not in field.caption:
        return ""
    is_relative = re.search(r"\b(relative|fractional|rel)\b|percent(age)? of", described)
    if is_relative and label in ("", "1", "%") and not {"relative", "rel"} & set(field.words):
        return "relative_error"
    if re.search(r"\b(co)?variance\b", described) or entry.words[-2:] == ("err", "var"):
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
    words = f"{entry.caption} {words_of(attribute(entry, 'standard_name'))}".split()
    return "sses" in words or any(re.fullmatch(_ERROR, word) for word in words)


def is_of_samples(entry: Entry, field: Entry) -> bool:
    """Whether the file says that it is the scatter of the values that were averaged."""
    if any(method in ("standard_deviation", "variance") for _, method, _ in methods_of(entry)):
        return not attribute(entry, "standard_name").endswith(" standard_error")
    if is_called_an_error(entry):
        return False
    averaged = any(method == "mean" for _, method, _ in methods_of(field))
    averaged |= bool({"mean", "avg", "average"} & set(field.caption.split()))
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
        for form in (_COVERAGE, _SIGMAS, _SHORT_SIGMAS, _ONE_SIGMA):
            if found := form.search(text):
                return _COUNTS.get(found[1]) or float(found[1]) or None
        if found := _CONFIDENCE.search(text):
            sides = 2 if _FULL_WIDTH.search(text) else 1
            return sides * _of_confidence(float(next(filter(None, found.groups()))))
    is_several = re.search(r"expanded|confidence (interval|limit)", " ".join(sentences))
    return None if is_several else 1.0


def _of_confidence(percent: float) -> float:
    is_one_sigma = round(percent) == 68
    return 1.0 if is_one_sigma else NormalDist().inv_cdf(0.5 + max(percent, 1) / 200)


def _number(text: str) -> float:
    found = re.match(r"\[?(\d+\.?\d*)", text)
    return float(found[1]) if found else 0.0
