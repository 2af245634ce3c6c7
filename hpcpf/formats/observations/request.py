"""What a reader is asked to find, and which of a file's headings mean what."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from hpcpf.errors import InputError
from hpcpf.geometry.layout import Layout
from hpcpf.geometry.levels import COLUMNS
from hpcpf.observations.options import ObservationOptions

ERRORS = ("error_std", "error_variance")

_SYNONYMS = {
    "value": "obs observation observed obs_value observed_value observation_value",
    "error_std": "errorstd error_sd std sd sigma stddev std_dev standard_error standard_deviation "
    "error_standard_deviation obs_error_std",
    "error_variance": "error_var variance obs_error_variance",
    "variable": "var variable_name",
    "time": "model_time date datetime date_time timestamp",
    "withheld": "withhold",
    "lat": "latitude",
    "lon": "longitude long lng",
}
_LEVEL_UNITS = {"depth": "m", "height": "m", "pressure": "Pa"}
#: Units that are easily mixed up. Those of one line are the same.
_UNITS = (
    "m meter metre",
    "km kilometer kilometre",
    "cm",
    "pa pascal",
    "hpa mb mbar millibar",
    "dbar",
    "k kelvin degk",
    "c degc degreec degreesc celsius degreecelsius degreescelsius",
    "f degf",
)


@dataclass(frozen=True)
class Request:
    layout: Layout
    options: ObservationOptions
    #: whether the observations need times
    cycling: bool

    @property
    def coordinates(self) -> tuple[str, ...]:
        return self.layout.names

    @cached_property
    def further(self) -> tuple[str, ...]:
        """The dimensions, such as depth, that some variables have beside the grid's."""
        return tuple(dict.fromkeys(d for field in self.layout.analysed for d in field.axes))

    @cached_property
    def variables(self) -> list[str]:
        return [field.name for field in self.layout.analysed]

    @cached_property
    def levels(self) -> tuple[str, ...]:
        """The columns that may give a level, beside the `further` dimensions' own."""
        known = any(field.levels for field in self.layout.analysed)
        wanted = COLUMNS if self.layout.has_levels else ("depth", "pressure") * known
        taken = {name.lower() for name in (*self.further, *self.coordinates)}
        return tuple(name for name in wanted if name not in taken and not self.variable(name))

    def column(self, heading: str) -> str:
        """The column that `heading` stands for, if any."""
        return self._meanings.get(simplified(heading), "")

    def variable(self, name: str) -> str | None:
        """The variable that `name` stands for: empty if it is to be left out, None if unknown."""
        name, variables = name.strip(), self.variables
        name = self.options.types.get(name.lower(), name)
        alike = [known for known in variables if known.lower() == name.lower()]
        return name if not name or name in variables else alike[0] if len(alike) == 1 else None

    def named_for(self, heading: str) -> str:
        """The name of a variable in `heading`, which then heads its values, or nothing."""
        bare = re.sub(r"[(\[].*", "", heading[:200]).strip()
        names = () if self.column(heading) else (bare, simplified(heading))
        return next((name for name in names if name and self.variable(name)), "")

    def choose(self, headings: Sequence[str]) -> dict[str, int]:
        """Where each column stands among `headings`. Its own name beats any synonym."""
        found: dict[str, int] = {}
        plain = [simplified(heading) for heading in headings]
        for k, heading in enumerate(headings):
            name = self.column(heading)
            rivals = ERRORS if name in ERRORS else (simplified(name),)
            if not name or (plain[k] not in rivals and set(rivals) & set(plain)):
                continue
            if name in found:
                raise InputError(
                    f"both '{headings[found[name]]}' and '{heading}' give {name}. Rename one."
                )
            found[name] = k
        named = [k for k, heading in enumerate(headings) if self.named_for(heading)]
        if "variable" not in found and "value" not in plain and named:
            if len(rival := named + [k for name, k in found.items() if name == "value"]) > 1:
                raise InputError(
                    f"both '{headings[rival[0]]}' and '{headings[rival[1]]}' could hold the "
                    "values. Remove one, or use the columns 'value' and 'variable'."
                )
            found["value"] = named[0]
        self._require(found, headings)
        only = self.variable(self.named_for(headings[found["value"]])) or next(iter(self.variables))
        for name, k in found.items():
            if (units := re.search(r"[(\[](.*)[)\]]", headings[k][:200])) and not (
                name == "value" and "variable" in found
            ):
                self.check_units(headings[k], only if name == "value" else name, units[1])
        return found

    def check_units(self, label: str, name: str, units: str) -> None:
        """Refuse `units` for the column or the variable `name` if they are plainly wrong."""
        word = _unit_word(units)
        if name in ("lat", "lon") and re.fullmatch(
            r"rad.*|.*(south|west)|(deg|degrees)?[sw]", word
        ):
            raise InputError(f"'{label}' must be in degrees north or east. Convert it.")
        if name in ERRORS and "%" in units:
            raise InputError(f"'{label}' must be in the variable's own units. Convert it.")
        if name in self.variables and self.options.operator != "identity":
            return
        theirs = (
            _LEVEL_UNITS.get(name, "") if name in self.levels else self.layout.units.get(name, "")
        )
        kinds = [[line for line in _UNITS if w in line.split()] for w in (word, _unit_word(theirs))]
        if all(kinds) and kinds[0] != kinds[1]:
            raise InputError(
                f"'{label}' is in {units}, and the prior's {name} in {theirs}. Convert it: hpcpf "
                "converts no units."
            )

    def _require(self, found: dict[str, int], headings: Sequence[str]) -> None:
        for name in ("value", *self.coordinates, *["time"] * self.cycling):
            if name not in found:
                listed = ", ".join(heading.strip() for heading in headings)[:300]
                raise InputError(f"there is no column '{name}' among {listed}. Add or rename one.")
        if set(ERRORS) <= set(found):
            del found["error_variance"]
        for heading in (heading for k, heading in enumerate(headings) if k not in found.values()):
            if not set(ERRORS) & set(found):
                refuse_if_like_errors(heading)
            if self.cycling and simplified(heading) in ("date", "day", "hour", "minute"):
                raise InputError(
                    f"both '{heading}' and '{headings[found['time']]}' seem to give the time. Join "
                    "them into one column, or rename the one that is not needed."
                )

    @cached_property
    def _meanings(self) -> dict[str, str]:
        kinds = [
            name for name in _SYNONYMS if name not in ("lat", "lon") or name in self.coordinates
        ]
        meanings = {
            w: name for name in kinds for w in _SYNONYMS[name].split() if not self.variable(w)
        }
        meanings |= {simplified(alias): name for alias, name in self.layout.aliases.items()}
        return meanings | {
            simplified(name): name
            for name in (*kinds, *self.levels, *self.coordinates, *self.further)
        }


def refuse_if_like_errors(heading: str) -> None:
    if re.search(r"(^|_)(err|uncert|std)", simplified(heading)):
        raise InputError(
            f"'{heading}' looks like the errors, but could be a standard deviation or a variance. "
            "Rename it error_std or error_variance."
        )


def simplified(heading: str) -> str:
    """Lower case, with underscores for spaces and no units in brackets."""
    text = re.sub(r"[(\[].*[)\]]", "", unicodedata.normalize("NFKC", heading[:200]).lower())
    return re.sub(r"[\W_]+", "_", text).strip("_")


def _unit_word(units: str) -> str:
    return re.sub(r"(meter|metre|pascal|bar)s$", r"\1", re.sub(r"[^a-z]", "", units.lower())) * (
        "/" not in units
    )
