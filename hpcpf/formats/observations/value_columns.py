"""The columns that say what a table's values are: themselves, their errors, flags and biases."""

import re

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats import units
from hpcpf.formats.observations.headings import (
    ERRORS,
    FLAGS,
    looks_like_errors,
    simplified,
    words_of,
)
from hpcpf.formats.observations.sheet import Sheet, is_blank, is_number, number_in
from hpcpf.formats.observations.table import Table
from hpcpf.kernels.arrays import Mask
from hpcpf.observations.missing import codes_among
from hpcpf.observations.status import Status

_DEVIATION = r"st?d_?dev|st_?dev|std_?err(or)?|std|sd|sigma|standard_(error|deviation)"
_ERROR = r"err|errors?|unc|uncert|uncertainty"
_VARIANCE = r"var|variance"
_INEXACT = r"ci\d*|confidence(_interval)?|rmse?|mae|accuracy|precision|expanded|u95|p95"
_SPREAD = re.compile(rf"(?<![^_])({_DEVIATION}|{_ERROR}|{_VARIANCE}|{_INEXACT})(?![^_])")
_MULTIPLE = re.compile(
    r"(?<![\d.])(\d(?:\.\d+)?)[-_ *x]?(?:sigma|σ|sd|std)s?(?![a-z])|(?<![a-z])k ?= ?(\d(?:\.\d+)?)"
)
_PERCENTILE = re.compile(r"(?<![\d.])(68|90|95|99)(?![\d.]) ?(?:%|pct|percent)?")
#: The half-width of a normal distribution's central interval, in standard deviations.
_HALF_WIDTHS = {"68": 0.994458, "90": 1.644854, "95": 1.959964, "99": 2.575829}
_FLAG = re.compile(r"(?<![^_])(qc|qa|flags?|quality|qcflag|qflag|qf|preqc|pre_qc|qartod)(?![^_])")
_FLAG_WORDS = r"(?<![^_])(w|woce|agg|aggregate|code|level|control|primary|data|status)(?![^_])"
_VERDICT = re.compile(r"(?<![^_])(is_)?(reject(ed)?|suspect|outlier|bad|invalid|err(or)?_code)$")
#: These are flags only beside the value's name: q alone is a humidity, and status a station's.
_WEAK_FLAG = re.compile(r"^q(?=_)|(?<![^_])(q|status|(is_)?valid(ity)?)$")
#: The flags that pass, by the words that name their family. A bottle's 6 is a mean of replicates.
_FAMILIES = {
    r"qartod": ("QARTOD", (0, 1, 2)),
    r"^ctd.*(woce|flag_w$)": ("WOCE", (0, 2)),
    r"woce|flag_w$": ("WOCE", (0, 2, 6)),
}
_BIAS = re.compile(r"(?<![^_])(sses_)?(bias|correction|corrected|offset|adjust(ed|ment))(?![^_])")
#: What a heading may call the value, or its own error.
_OWN = {"", "value", "obs", "observation", "measurement", "total", "combined"}
_PLACES = {"position", "pos", "location", "gps", "horizontal", "vertical", "time", "lat", "lon"}
#: Words that say what kind of error it is, and not whose.
_OF_ERRORS = re.compile(
    r"(^|_)(obs|meas|instr|sensor|retriev|analys|estim|random|system|repr|sampl|abs|rel|frac|perc"
    r"|mean|rms|total|stat|standard|bar|upper|lower|plus|minus|value|data)"
)
#: A bare sd or sigma is doubted if it is so many times the error in the settings.
_FAR_LARGER = 5


class ValueColumns:
    """Chooses among the columns that are still free, and adds them to `found`."""

    def __init__(self, sheet: Sheet, found: dict[str, int]) -> None:
        self.sheet, self.found, request = sheet, found, sheet.request
        heading = sheet.headings[found["value"]]
        name = request.named_for(heading)
        own = (heading, request.split(heading)[0], name, name and request.variable(name))
        self._own = _OWN | {form for text in own if text for form in _forms(text)}
        if "variable" not in found and not name and len(request.variables) == 1:
            self._own |= _forms(request.variables[0])
        plain = {"_".join(words_of(request.split(text)[0])) for text in sheet.headings}
        #: the names of the columns that another may belong to
        self._owners = {n for n in plain if n and not (_SPREAD.search(n) or _FLAG.search(n))}
        #: how many standard deviations the file's errors are
        self.multiple = 1.0
        #: whether a zero among them only says that none is known, as in the spread of one sample
        self._is_guessed = False
        self._choose_errors()
        self._flags = self._choose_flags()
        self._biases = self._own_among(_BIAS)
        if request.options.good_flags and "flag" not in found and self._flags:
            found["flag"] = self._flags.pop(0)
            sheet.want(found["flag"], "flag")
        if "flag" in found and not request.options.good_flags:
            self._flags.append(found.pop("flag"))
        for k in self._flags:
            sheet.want(k, "flag", as_text=True, strict=False)
        for k in self._biases:
            sheet.want(k, "bias", strict=False)

    def finish(self, table: Table) -> None:
        sheet, columns = self.sheet, table.columns
        for name in set(ERRORS) & set(columns):
            k = self.found[name]
            table.units[name] = _PERCENTILE.sub("", _MULTIPLE.sub("", sheet.label(k))).strip(" ,;±")
            if self._is_guessed:
                columns[name][columns[name] <= 0] = np.nan
            if self.multiple != 1:
                known = sheet.known(columns[name]) & (columns[name] > 0)
                columns[name][known] /= self.multiple
                sheet.understood(k, f"{name}, once divided by {self.multiple:g}")
        present = sheet.known(columns["value"]) & ~codes_among(columns["value"])
        if self._is_bare():
            self._doubt_size(table, present)
        if "bias" in columns:
            self._subtract_bias(table, present)
        if good := sheet.request.options.good_flags:
            if "flag" not in columns:
                raise InputError(
                    "observations.good_flags needs a column qc or flag. Add one, or name it in "
                    "observations.columns."
                )
            table.leave_out(~np.isin(columns.pop("flag"), good), Status.QUALITY_FLAG)
        for k in [k for k in self._flags if not self._apply_family(table, k, present)]:
            self._doubt_flags(k, present & (table.status == Status.USED))
        for k in self._biases:
            values = sheet.numbers[k]
            differ = present & sheet.known(values) & (values != 0) & (values != columns["value"])
            if differ.any():
                problem = "was not applied, and may give a bias to subtract from the values"
                if re.search("corrected|adjusted", sheet.name(k).lower()):
                    sheet.doubt(k, "was not used, and may give better values", "value")
                else:
                    sheet.doubt(k, problem, "bias")

    def _choose_errors(self) -> None:
        sheet, found, options = self.sheet, self.found, self.sheet.request.options
        if self._is_bare() and self._has_other_units(found["error_std"]):
            del sheet.wanted[found.pop("error_std")]
        if set(ERRORS[:2]) <= set(found):
            del sheet.wanted[found.pop("error_variance")]
        given = {name: found[name] for name in ERRORS if name in found}
        if any(sheet.stated(k) for k in given.values()):
            return
        spreads = [k for k in sheet.free() if _SPREAD.search(self._name(k))]
        own = [(self._kind(k), k) for k in spreads if self._owner(k, _SPREAD) in self._own]
        own = [(kind, k) for kind, k in own if sheet.holds_numbers(k)]
        if options.has_errors:  # a bare sd or var is as often the scatter of an average
            own = [(kind, k) for kind, k in own if looks_like_errors(sheet.headings[k])]
        named = any(simplified(sheet.headings[k]) == name for name, k in given.items())
        if given and not named:  # f_std beats a bare std, which may be another column's
            own = [(kind, k) for kind, k in own if self._owner(k, _SPREAD) not in _OWN]
        if not named and (own := sorted((kind, k) for kind, k in own if kind)):
            for name in set(given) & set(ERRORS[:2]):
                del sheet.wanted[found.pop(name)]
            found.setdefault(*own[0])
            self._is_guessed = True
            sheet.want(found[own[0][0]], own[0][0])
        if "error_std" in found:
            if not (multiple := _multiple(self._text(found["error_std"]))):
                self._refuse_inexact(found["error_std"])
            self.multiple = multiple
        if not set(ERRORS) & set(found):
            for k in (k for k in sheet.free() if not self._is_anothers(k)):
                unclear = k in spreads and re.search(rf"\b({_INEXACT})\b", self._text(k))
                if unclear and (looks_like_errors(sheet.headings[k]) or not options.has_errors):
                    self._refuse_inexact(k)
                _refuse_if_like_errors(sheet.headings[k])

    def _is_bare(self) -> bool:
        """Whether a mere sd or sigma replaces the settings' error. It may be snow, or a density."""
        sheet, k = self.sheet, self.found.get("error_std")
        if k is None or sheet.stated(k) or not sheet.request.options.has_errors:
            return False
        return simplified(sheet.request.split(sheet.headings[k])[0]) in ("sd", "sigma")

    def _has_other_units(self, k: int) -> bool:
        """Whether they fit neither the values nor any variable."""
        sheet, label = self.sheet, self.sheet.label(k)
        own = [each.units for each in sheet.request.layout.analysed]
        for other in filter(None, [sheet.label(self.found["value"]), *own]):
            try:
                units.conversion(label, other)
            except units.UnlikeUnitsError:
                continue
            except units.UnknownUnitsError:
                pass
            return False
        return all(own) and "%" not in label

    def _doubt_size(self, table: Table, present: Mask) -> None:
        sheet, k, options = self.sheet, self.found["error_std"], self.sheet.request.options
        errors, values = table.columns["error_std"], table.columns["value"]
        if (rows := present & sheet.known(errors) & (errors > 0)).any():
            stated = (options.error_std or 0) + options.relative_error * abs(values[rows]).mean()
            if errors[rows].mean() > max(_FAR_LARGER * stated, values[present].std()):
                problem = "was taken for the errors, but is far larger than that in the settings"
                sheet.doubt(k, f"{problem}, and may not give them", "error_std")

    def _choose_flags(self) -> list[int]:
        """The value's own come first, and those of its place last."""
        sheet, flags = self.sheet, self._own_among(_FLAG, _FLAG_WORDS) + self._own_among(_VERDICT)
        for k in self._own_among(_WEAK_FLAG):
            is_yes_or_no = {cell.lower() for cell in sheet.sample(k)} <= {"0", "1", "true", "false"}
            if self._owner(k, _WEAK_FLAG) not in _OWN or (
                is_yes_or_no and "valid" in self._name(k)
            ):
                flags.append(k)
        others = (k for k in sheet.free() if _FLAG.search(self._name(k)))
        flags += [k for k in others if self._owner(k, _FLAG, _FLAG_WORDS) in _PLACES - {"gps"}]
        return list(dict.fromkeys(flags))

    def _apply_family(self, table: Table, k: int, present: Mask) -> bool:
        """Leave out the rows that fail, if the heading says whose flags they are."""
        sheet, name = self.sheet, self._name(k)
        family = next((each for words, each in _FAMILIES.items() if re.search(words, name)), None)
        cells = (cell for cell in sheet.texts[k].distinct if not is_blank(cell))
        if not family or not all(re.fullmatch(r" *\d(\.0*)? *", cell) for cell in cells):
            return False
        flags = sheet.each(k, number_in, "a flag")
        table.leave_out(
            present & ~np.isnan(flags) & ~np.isin(flags, family[1]), Status.QUALITY_FLAG
        )
        sheet.understood(k, f"{family[0]}'s flags, of which {', '.join(map(str, family[1]))} pass")
        return True

    def _kind(self, k: int) -> str:
        """The column of errors that one of the value's own is, if its heading says enough."""
        name, text = self._name(k), self._text(k)
        if not _multiple(text):
            return ""
        if re.search(rf"(?<![^_])({_VARIANCE})(?![^_])", name):
            return "error_variance"
        label = self.sheet.label(k)
        says_how = _MULTIPLE.search(text) or _PERCENTILE.search(text)
        is_ioda = simplified(self.sheet.headings[k]) == "obserror"
        if says_how or is_ioda or re.search(rf"(?<![^_])({_DEVIATION})(?![^_])", name):
            return "error_std"
        return "error_std" if label and units.is_unit(label) else ""

    def _refuse_inexact(self, k: int) -> None:
        raise InputError(
            f"'{self.sheet.name(k)}' looks like the errors, but does not say how many standard "
            "deviations it is. Say so in its heading, as in 'error (2 sigma)', or call it "
            'error_std or "" in observations.columns.'
        )

    def _text(self, k: int) -> str:
        """A heading and its units, less any column's name at its start: temp_2_std is no 2 std."""
        text = f"{self.sheet.headings[k]} {self.sheet.labels[k]}".lower().replace("_", " ")
        return re.sub(r"^\W*" + self._halves(k)[0].replace("_", r"\W*"), "", text)

    def _halves(self, k: int) -> tuple[str, str]:
        """The name of the column or the value that a heading starts with, and its other words."""
        words = words_of(self.sheet.request.split(self.sheet.headings[k])[0])
        if len(words) > 2 and words[-2].isdigit() and words[-1] in ("std", "sd"):
            sensor = "_".join(words[:-1])
            if not _SPREAD.search(sensor):
                return sensor, f"_{words[-1]}"
        starts = ("_".join(words[:count]) for count in range(len(words) - 1, 0, -1))
        start = next((each for each in starts if each in self._owners or each in self._own), "")
        return start, "_".join(words).removeprefix(start)

    def _name(self, k: int) -> str:
        """A heading's words, less its units and any number of standard deviations."""
        start, rest = self._halves(k)
        return start + _PERCENTILE.sub("", _MULTIPLE.sub("sigma", rest))

    def _owner(self, k: int, kind: re.Pattern[str], fillers: str = "^$") -> str:
        """What is left of a heading without the words for its kind."""
        rest = re.sub(fillers, "", kind.sub("", self._name(k)))
        return "_".join(word for word in rest.split("_") if word not in ("", "of", "in"))

    def _own_among(self, kind: re.Pattern[str], fillers: str = "^$") -> list[int]:
        columns = [k for k in self.sheet.free() if kind.search(self._name(k))]
        owners = {k: self._owner(k, kind, fillers) for k in columns}
        return sorted((k for k in columns if owners[k] in self._own), key=lambda k: not owners[k])

    def _is_anothers(self, k: int) -> bool:
        """Whether its heading names something else as what it belongs to.

        Without an error in the settings, that must be the place or another column.
        """
        owner, request = self._owner(k, _SPREAD), self.sheet.request
        others, words = self._owners - self._own, set(owner.split("_"))
        if owner in others or words & {"code", "flag", "message"}:
            return True
        if owner in self._own or any(own.startswith(owner) for own in self._own):
            return False
        if _PLACES & words or any(
            name.startswith(owner) or owner.startswith(f"{name}_")
            for name in others - {self._name(k)}
        ):
            return True
        may_be_own = any(owner.startswith(own) for own in self._own if len(own) > 1)
        may_be_own = may_be_own or bool(_OF_ERRORS.search(owner) or request.variable(owner))
        return request.options.has_errors and owner != self._name(k) and not may_be_own

    def _subtract_bias(self, table: Table, present: Mask) -> None:
        bias, label = table.columns.pop("bias"), table.units.pop("bias", "")
        for kind, name in enumerate(table.names):
            request = self.sheet.request
            own = table.units_of(kind, request.variable(name) or "", request.options)
            try:
                scale = units.conversion(label, own).scale
            except (units.UnlikeUnitsError, units.UnknownUnitsError) as error:
                raise InputError(
                    f"the bias is in {label[:40]} and the values in {own[:40]}. Give both the "
                    "same units."
                ) from error
            rows = present & self.sheet.known(bias) & (table.kinds == kind)
            table.columns["value"][rows] -= scale * bias[rows]
        self.sheet.understood(self.found["bias"], "a bias, which is subtracted")

    def _doubt_flags(self, k: int, rows: Mask) -> None:
        """Flags that are all alike tell no rows apart. Nor do a whole report's bit masks."""
        sheet, texts = self.sheet, self.sheet.texts[k]
        seen = np.bincount(texts.which[rows], minlength=len(texts.distinct)).nonzero()[0]
        flags = {"" if is_blank(texts.distinct[n]) else texts.distinct[n].strip() for n in seen}
        if len(flags) < 2 or flags == {"", "0"}:
            return
        are_numbers = all(map(is_number, flags - {""}))
        is_mask = are_numbers and any(flag.isdigit() and number_in(flag) > 9 for flag in flags)
        if is_mask and simplified(sheet.headings[k]) in FLAGS and len(sheet.free()) > 5:
            return
        listed = ", ".join(flag or "blank" for flag in sorted(flags)[:6])[:80]
        cure = f'observations.columns = {{ "{sheet.name(k)}" = "" }}'
        if sheet.request.options.good_flags and are_numbers:
            sheet.doubt(k, f"({listed}) was not used, and may give the values' flags", "flag")
            return
        how = "List" if are_numbers else "Remove the bad rows, or number the flags and list"
        sheet.doubt(
            k,
            f"has quality flags that differ ({listed}), and left out no rows. {how} the good "
            f"ones in observations.good_flags, or write {cure}",
        )


def _refuse_if_like_errors(heading: str) -> None:
    if looks_like_errors(heading):
        raise InputError(
            f"'{heading}' looks like the errors, but could be a standard deviation, a variance or "
            "a relative error. Rename it error_std, error_variance or relative_error, or say which "
            'in observations.columns, where "" leaves it out.'
        )


def _forms(name: str) -> set[str]:
    return {simplified(name), "_".join(words_of(name))}


def _multiple(text: str) -> float:
    """How many standard deviations a heading says that its errors are; 0 if it is not exact."""
    if found := _MULTIPLE.search(text):
        return float(found[1] or found[2])
    is_half = "half" in text or "±" in text or "+/-" in text
    level = _PERCENTILE.search(text)
    if level and (is_half or not re.search(r"ci\d*\b|interval|width|range", text)):
        return _HALF_WIDTHS[level[1]]
    return 0.0 if level or re.search(rf"\b({_INEXACT})\b", text) else 1.0
