"""What a reader is asked to find, and which of a file's headings mean what."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

from hpcpf.errors import InputError
from hpcpf.formats.clock import DAY, UNIX, Clock
from hpcpf.formats.units import SUFFIXES
from hpcpf.geometry.layout import Layout
from hpcpf.geometry.levels import ABOVE_GROUND, ALTITUDE, COLUMNS, ELEVATION, HEIGHT
from hpcpf.observations.options import SetOptions

ERRORS = ("error_std", "error_variance", "relative_error")

_SYNONYMS = {
    "value": "obs observation observed obs_value observed_value observation_value",
    "error_std": "errorstd error_sd std sd sigma stddev std_dev standard_error standard_deviation "
    "error_standard_deviation obs_error_std",
    "error_variance": "error_var variance obs_error_variance",
    "relative_error": "rel_error rel_err relative_uncertainty fractional_error",
    "variable": "var variable_name",
    "units": "unit value_units",
    "time": "model_time date datetime date_time timestamp",
    "withheld": "withhold",
    "lat": "latitude",
    "lon": "longitude long lng",
    "depth": "depth_below_sea_surface",
    "height": "",
    ALTITUDE: "alt",
    ABOVE_GROUND: "agl height_agl height_above_surface",
    ELEVATION: "elev station_elevation surface_altitude",
    "pressure": "pres air_pressure sea_water_pressure",
}
#: Headings of seconds since 1970, which serve if nothing else gives the time.
UNIX_TIMES = ("unix_time", "unixtime", "epoch", "epoch_time")
_FLAGS = ("qc", "flag", "qc_flag", "qcflag", "quality", "quality_flag")
_HEIGHTS = (ALTITUDE, ABOVE_GROUND, ELEVATION)
_LEVEL_UNITS = {"pressure": "Pa"} | dict.fromkeys(("depth", "height", *_HEIGHTS), "m")


@dataclass(frozen=True)
class Request:
    layout: Layout
    options: SetOptions
    #: whether the observations need times
    cycling: bool
    #: what the state's own time axis counts, or else days since its time, if that is known
    state_clock: Clock | None = None

    @property
    def coordinates(self) -> tuple[str, ...]:
        return self.layout.names

    @property
    def required_coordinates(self) -> tuple[str, ...]:
        """What every observation must have beside its value."""
        return (*self.coordinates, "time") if self.cycling else self.coordinates

    @cached_property
    def variables(self) -> list[str]:
        return [field.name for field in self.layout.analysed]

    @cached_property
    def further(self) -> tuple[str, ...]:
        """The dimensions, such as depth, that some variables have beside the grid's."""
        return tuple(dict.fromkeys(d for field in self.layout.analysed for d in field.axes))

    @cached_property
    def levels(self) -> tuple[str, ...]:
        """The columns that may give a level, beside the `further` dimensions' own."""
        if not self.layout.has_levels and not any(field.levels for field in self.layout.analysed):
            return ()
        wanted = (*(COLUMNS if self.layout.has_levels else COLUMNS[:3]), *_HEIGHTS)
        taken = {name.lower() for name in (*self.further, *self.coordinates)}
        return tuple(name for name in wanted if name not in taken and not self.variable(name))

    @cached_property
    def signed_axes(self) -> set[str]:
        """The level dimensions whose heights are known, and known to count up or down."""
        known = (field.levels for field in self.layout.analysed if field.levels)
        return {
            levels.dimension
            for levels in known
            if levels.dimension and HEIGHT in levels.values and not levels.unsigned
        }

    @property
    def vertical(self) -> tuple[str, ...]:
        return (*self.further, *self.levels)

    @property
    def places_in_time(self) -> bool:
        return self.cycling or "time" in self.further

    @cached_property
    def clock(self) -> Clock | None:
        """The clock that the observations' dates are converted to."""
        options = self.options
        if self.places_in_time and options.time_units:
            clock = Clock.of(options.time_units, options.calendar, "observations.time_units")
            if self.cycling and not clock.is_uniform:
                raise InputError(
                    "observations.time_units must be a unit of time of fixed length and a starting "
                    f'date, as in "6 hours since 2020-01-01", not "{options.time_units[:60]}".'
                )
            return clock
        if self.places_in_time:
            return self.state_clock
        return self.state_clock or replace(UNIX, seconds=DAY, calendar="")

    def refuse_dates(self) -> NoReturn:
        raise InputError(
            "the times are dates, so observations.time_units must say what one unit of model time "
            'is and when it starts, as in "6 hours since 2020-01-01".'
        )

    @contextmanager
    def needing_times(self) -> Iterator[None]:
        """Times that cannot be read are refused only if something depends on them."""
        try:
            yield
        except InputError:
            if (self.places_in_time and self.clock) or self.options.window:
                raise

    def require_earth(self) -> None:
        if set(self.coordinates) != {"lat", "lon"}:
            raise InputError(
                "it has latitudes and longitudes, and the state lies along "
                f"{', '.join(self.coordinates)}. Add a file with the state's latitudes and "
                "longitudes to prior.grid_files, or name them in prior.coordinates."
            )

    def units_of(self, column: str) -> str:
        """The units that a coordinate or a level must be converted to."""
        usual = _LEVEL_UNITS.get(column.lower(), "")
        return usual if column in self.levels else self.layout.units.get(column, "")

    def column(self, heading: str) -> str:
        """The column that `heading` stands for, if any."""
        name = simplified(heading)
        if name in self._stated:
            return self._meanings.get(simplified(self._stated[name]), "")
        if re.fullmatch(r"predicted_\d{1,6}", name):
            return f"predicted_{int(name[10:])}"
        return self._meanings.get(name) or self._meanings.get(
            simplified(self._split(heading)[0]), ""
        )

    def is_ignored(self, heading: str) -> bool:
        """Whether observations.columns says that it has no bearing."""
        return self._stated.get(simplified(heading)) == ""

    def label(self, heading: str) -> str:
        """The units that `heading` states."""
        return (
            "seconds since 1970-01-01"
            if simplified(heading) in UNIX_TIMES and "(" not in heading
            else self._split(heading)[1]
        )

    def variable(self, name: str) -> str | None:
        """The variable that `name` stands for: empty if it is to be left out, None if unknown."""
        name, known = name.strip(), self.variables
        if (mapped := self.options.types.get(name.lower())) and self.options.predicted:
            known = [*known, mapped] if mapped.lower() not in map(str.lower, known) else known
        name = name if mapped is None else mapped
        alike = [each for each in known if each.lower() == name.lower()]
        return name if not name or name in known else alike[0] if len(alike) == 1 else None

    def named_for(self, heading: str) -> str:
        """The variable whose values a column holds, if its `heading` names one, or else ''."""
        bare = re.sub(r"[(\[].*", "", heading[:200]).strip()
        names = () if self.column(heading) else (bare, simplified(heading), self._split(heading)[0])
        return next((name for name in names if name and self.variable(name)), "")

    def choose(self, headings: Sequence[str]) -> dict[str, int]:
        """The index of each column among `headings`. A column's own name beats any synonym."""
        found: dict[str, int] = {}
        plain = [simplified(heading) for heading in headings]
        for k, heading in enumerate(headings):
            name = self.column(heading)
            rivals = ERRORS[:2] if name in ERRORS[:2] else (simplified(name),)
            if not name or (plain[k] not in rivals and set(rivals) & set(plain)):
                continue
            if name in found:
                raise InputError(
                    f"both '{headings[found[name]]}' and '{heading}' give {name}. Rename one."
                )
            found[name] = k
        if "time" not in found and (
            seconds := [k for k, name in enumerate(plain) if name in UNIX_TIMES]
        ):
            found["time"] = seconds[0]
        named = [k for k, heading in enumerate(headings) if self.named_for(heading)]
        exact = [k for k in named if self.variable(plain[k])]
        if "variable" not in found and "value" not in plain and (named := exact or named):
            if len(rival := named + [k for name, k in found.items() if name == "value"]) > 1:
                raise InputError(
                    f"both '{headings[rival[0]]}' and '{headings[rival[1]]}' could hold the "
                    "values. Remove one, or use the columns 'value' and 'variable'. To use both, "
                    "read the file in two [[observations.sets]], each of which maps the other "
                    'column to "" in its `types`.'
                )
            found["value"] = named[0]
        self._require(found, headings)
        return found

    def _split(self, heading: str) -> tuple[str, str]:
        """A heading's name and its units: in brackets, after a slash or `in`, or at its end."""
        heading = heading[:200].strip()
        if found := re.fullmatch(r"(.*?)\s*[(\[](.*)[)\]].*", heading):
            return found[1], found[2].removeprefix("in ")
        if simplified(heading) in self._meanings or self.variable(heading):
            return heading, ""
        found = re.fullmatch(r"(.+?)(?:\s*/\s*| in |, *)(.+)", heading)
        found = found or re.fullmatch(rf"(.+?)[_ ]({SUFFIXES}|°.|%)", heading, re.IGNORECASE)
        return (found[1], found[2]) if found else (heading, "")

    def _require(self, found: dict[str, int], headings: Sequence[str]) -> None:
        for name in ("value", *self.required_coordinates):
            if name not in found:
                listed = ", ".join(heading.strip() for heading in headings)[:300]
                raise InputError(f"there is no column '{name}' among {listed}. Add or rename one.")
        if set(ERRORS[:2]) <= set(found):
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
    def _stated(self) -> dict[str, str]:
        return {simplified(heading): column for heading, column in self.options.columns.items()}

    @cached_property
    def _meanings(self) -> dict[str, str]:
        own = {name.lower(): name for name in (*self.levels, *self.coordinates, *self.further)}
        kinds = {
            name: own.get(name, name)
            for name in _SYNONYMS
            if name in own or name not in ("lat", "lon", *COLUMNS, *_HEIGHTS)
        }
        meanings = {
            w: column
            for name, column in kinds.items()
            for w in _SYNONYMS[name].split()
            if not self.variable(w)
        }
        meanings |= dict.fromkeys(_FLAGS if self.options.good_flags else (), "flag")
        meanings |= {simplified(alias): name for alias, name in self.layout.aliases.items()}
        return meanings | {simplified(name): name for name in (*kinds.values(), *own.values())}


def looks_like_errors(heading: str) -> bool:
    return bool(re.search(r"(^|_)(err|uncert|std)", simplified(heading)))


def refuse_if_like_errors(heading: str) -> None:
    if looks_like_errors(heading):
        raise InputError(
            f"'{heading}' looks like the errors, but could be a standard deviation, a variance or "
            "a relative error. Rename it error_std, error_variance or relative_error."
        )


def simplified(heading: str) -> str:
    """Lower case, with underscores for spaces and no units in brackets."""
    text = re.sub(r"[(\[].*[)\]]", "", unicodedata.normalize("NFKC", heading[:200]).lower())
    return re.sub(r"[\W_]+", "_", text).strip("_")
