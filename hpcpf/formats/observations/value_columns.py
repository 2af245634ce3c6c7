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
from hpcpf.formats.observations.request import refuse_if_like_errors
from hpcpf.formats.observations.sheet import Sheet, is_blank, is_number, number_in
from hpcpf.formats.observations.table import Table
from hpcpf.kernels.arrays import Mask
from hpcpf.observations.missing import codes_among
from hpcpf.observations.status import Status

_DEVIATION = r"std|sd|stdev|stddev|std_dev|sigma|stderr|std_err(or)?|standard_(error|deviation)"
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
_FLAG = re.compile(r"(?<![^_])(qc|qa|flags?|quality|qcflag|qflag|qf|preqc|pre_qc)(?![^_])")
_FLAG_WORDS = r"(?<![^_])(w|agg|code|level|control|primary|data|status)(?![^_])"
_BIAS = re.compile(r"(?<![^_])(sses_)?(bias|correction|corrected|offset|adjust(ed|ment))(?![^_])")
#: What a heading may call the value, or its own error.
_OWN = {"", "value", "obs", "observation", "measurement", "total", "combined"}
_PLACES = {"position", "pos", "location", "gps", "horizontal", "vertical", "time", "lat", "lon"}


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
        #: how many standard deviations the file's errors are
        self.multiple = 1.0
        #: whether a zero among them only says that none is known, as in the spread of one sample
        self._is_guessed = False
        self._choose_errors()
        self._flags = self._own_among(_FLAG, _FLAG_WORDS)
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
        if "bias" in columns:
            self._subtract_bias(table, present)
        if good := sheet.request.options.good_flags:
            if "flag" not in columns:
                raise InputError(
                    "observations.good_flags needs a column qc or flag. Add one, or name it in "
                    "observations.columns."
                )
            table.leave_out(~np.isin(columns.pop("flag"), good), Status.QUALITY_FLAG)
        for k in self._flags:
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
                refuse_if_like_errors(sheet.headings[k])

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
        return f"{self.sheet.headings[k]} {self.sheet.labels[k]}".lower().replace("_", " ")

    def _name(self, k: int) -> str:
        """A heading's words, less its units and any number of standard deviations."""
        heading = self.sheet.headings[k]
        name = "_".join(words_of(self.sheet.request.split(heading)[0]))
        return _PERCENTILE.sub("", _MULTIPLE.sub("sigma", name))

    def _owner(self, k: int, kind: re.Pattern[str], fillers: str = "^$") -> str:
        """What is left of a heading without the words for its kind."""
        rest = re.sub(fillers, "", kind.sub("", self._name(k)))
        return "_".join(word for word in rest.split("_") if word not in ("", "of", "in"))

    def _own_among(self, kind: re.Pattern[str], fillers: str = "^$") -> list[int]:
        columns = [k for k in self.sheet.free() if kind.search(self._name(k))]
        owners = {k: self._owner(k, kind, fillers) for k in columns}
        return sorted((k for k in columns if owners[k] in self._own), key=lambda k: not owners[k])

    def _is_anothers(self, k: int) -> bool:
        """Whether its heading names another column, or the place, as the one it belongs to."""
        owner = self._owner(k, _SPREAD)
        if owner in self._own or any(own.startswith(owner) for own in self._own):
            return False
        others = [self._name(j) for j in range(len(self.sheet.headings)) if j != k]
        others = [name for name in others if name and name not in self._own]
        others = [name for name in others if not _SPREAD.search(name)]
        return bool(_PLACES & set(owner.split("_"))) or any(
            name.startswith(owner) or f"{owner}_".startswith(f"{name}_") for name in others
        )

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
        is_mask = all(map(is_number, flags - {""})) and any(
            flag.isdigit() and number_in(flag) > 9 for flag in flags
        )
        if is_mask and simplified(sheet.headings[k]) in FLAGS and len(sheet.free()) > 5:
            return
        listed = ", ".join(flag or "blank" for flag in sorted(flags)[:6])[:80]
        cure = f'observations.columns = {{ "{sheet.name(k)}" = "" }}'
        if sheet.request.options.good_flags:
            sheet.doubt(k, f"({listed}) was not used, and may give the values' flags", "flag")
        else:
            sheet.doubt(
                k,
                f"has quality flags that differ ({listed}), and all rows were used. List the good "
                f"ones in observations.good_flags, or write {cure}",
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
