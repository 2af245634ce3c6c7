"""What a reader is asked to find, and which of a file's headings mean what."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NoReturn

from hpcpf.errors import InputError
from hpcpf.formats.clock import DAY, UNIX, Clock, duration
from hpcpf.formats.observations.headings import (
    ERRORS,
    FLAGS,
    HEIGHTS,
    LEVEL_UNITS,
    NOMINAL,
    PLACE_PARTS,
    SYNONYMS,
    TIME_PARTS,
    UNIX_TIMES,
    counted_from,
    simplified,
    without_datum,
)
from hpcpf.formats.observations.place_names import PlaceNames, folded
from hpcpf.formats.units import SUFFIXES, is_unit
from hpcpf.formats.zones import UnclearZoneError, Zone
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.levels import ABOVE_GROUND, ALTITUDE, COLUMNS, GROUND, HEIGHT, SEA_LEVEL
from hpcpf.observations.options import SetOptions
from hpcpf.options import suggest

_STATION = "station: "
_TABLES_ONLY = (*TIME_PARTS, *PLACE_PARTS, *(NOMINAL + name for name in LEVEL_UNITS))


@dataclass(frozen=True)
class Request:
    layout: Layout
    options: SetOptions
    #: whether the observations need times
    cycling: bool
    #: what the state's own time axis counts, or else days since its time, if that is known
    state_clock: Clock | None = None
    #: the keys of observations.columns, and the listed stations, that some reader has come across
    met: set[str] = field(default_factory=set, compare=False)

    @property
    def coordinates(self) -> tuple[str, ...]:
        return self.layout.names

    @property
    def required_coordinates(self) -> tuple[str, ...]:
        """What every observation must have beside its value."""
        return (*self.coordinates, "time") if self.cycling else self.coordinates

    @cached_property
    def variables(self) -> list[str]:
        return [each.name for each in self.layout.analysed]

    @cached_property
    def further(self) -> tuple[str, ...]:
        """The dimensions, such as depth, that some variables have beside the grid's."""
        return tuple(dict.fromkeys(d for each in self.layout.analysed for d in each.axes))

    @cached_property
    def levels(self) -> tuple[str, ...]:
        """The columns that may give a level, beside the `further` dimensions' own."""
        wanted = (*(COLUMNS if self.layout.has_levels else COLUMNS[:3]), *HEIGHTS)
        taken = {name.lower() for name in (*self.further, *self.coordinates)}
        return tuple(name for name in wanted if name not in taken and not self.variable(name))

    @cached_property
    def knows_levels(self) -> bool:
        """Whether some variable has levels, or is known to lie at a single one."""
        return any(each.levels for each in self.layout.analysed)

    @cached_property
    def signed_axes(self) -> set[str]:
        """The level dimensions whose heights are known, and known to count up or down."""
        known = (each.levels for each in self.layout.analysed if each.levels)
        return {
            levels.dimension
            for levels in known
            if levels.dimension and HEIGHT in levels.values and not levels.unsigned
        }

    @property
    def vertical(self) -> tuple[str, ...]:
        return (*self.further, *self.levels)

    @property
    def takes_any_name(self) -> bool:
        """Whether what is observed need not be a variable of the state."""
        return self.options.error_kind == "model"

    @cached_property
    def places(self) -> PlaceNames:
        return PlaceNames(self.layout, self.options)

    def place_called(self, heading: str) -> float | None:
        """The coordinate of the place whose name, with any units, heads a column."""
        if not self.layout.place_names:
            return None
        if (place := self.places.called(heading)) is not None:
            return place
        name, label = self.split(heading)
        return self.places.called(name) if is_unit(label) and not self.variable(label) else None

    def met_stations(self, names: Iterable[str]) -> None:
        self.met.update(_STATION + name for name in self.places.listed.keys() & map(folded, names))

    @property
    def places_in_time(self) -> bool:
        return self.cycling or "time" in self.further

    @property
    def needs_times(self) -> bool:
        """Whether more than a warning depends on them."""
        return self.places_in_time or bool(self.options.window)

    @cached_property
    def zone(self) -> str:
        """observations.time_zone, once it is checked."""
        try:
            return self.options.time_zone and Zone.of(self.options.time_zone).name
        except UnclearZoneError as error:
            raise InputError(
                f"observations.time_zone is '{error}', which is unknown or could be one of several "
                'zones. Give an offset from UTC, as in "-06:00", or a name such as '
                '"America/Chicago".'
            ) from error

    @cached_property
    def place(self) -> dict[str, float]:
        """observations.place, by the columns that it stands for."""
        known, place = (*self.coordinates, *self.vertical), {}
        for word, value in self.options.place.items():
            if (column := self._meanings.get(simplified(word), "")) not in known:
                cure = suggest(word, known, "It takes")
                raise InputError(f"observations.place cannot have '{word[:60]}'. {cure}")
            if isinstance(value, str):
                value = self.places.required(value, "observations.place")
            place[column] = value
        return place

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

    def time_offset(self, clock: Clock | None) -> float:
        """observations.time_offset, in the units of times that are on this clock or on none."""
        offset = self.options.time_offset
        if isinstance(offset, str):
            seconds = duration(offset, "observations.time_offset")
            if clock and clock.is_uniform:
                return seconds / clock.seconds
            if self.needs_times:
                raise InputError(
                    f'observations.time_offset is "{offset}", and the model\'s time has no unit of '
                    "fixed length. Give a number of its units, or set observations.time_units."
                )
            return 0.0
        if offset and clock and not self.places_in_time and self.needs_times:
            raise InputError(
                'observations.time_offset needs a unit here, as in "12 hours", since a single '
                "analysis has no model time."
            )
        return offset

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
        usual = LEVEL_UNITS.get(column.lower(), "")
        return usual if column in self.levels else self.layout.units.get(column, "")

    def column(self, heading: str) -> str:
        """The column that `heading` stands for, if any."""
        if (stated := self.stated(heading)) is not None:
            return "" if stated in _TABLES_ONLY else stated
        name, (bare, label) = simplified(heading), self.split(heading)
        if re.fullmatch(r"predicted_\d{1,6}", name):
            return f"predicted_{int(name[10:])}"
        column = self._meanings.get(name) or self._meanings.get(simplified(bare), "")
        names = (name, _unbracketed(heading))
        if column in self.levels and any(text and self.variable(text) for text in names):
            return ""
        return self.with_datum(column, label)

    def with_datum(self, column: str, label: str) -> str:
        """The column that a height is, if its label is such as "m above ground".

        One that has the name of the state's own dimension stays that, unless their zeros differ.
        """
        exact = self._meanings.get(counted_from(column, label), column)
        zeros = {each.levels.above for each in self.layout.analysed if each.levels}
        other_zero = {ABOVE_GROUND: SEA_LEVEL, ALTITUDE: GROUND}.get(counted_from("height", label))
        is_free = column in self.levels or (column in self.further and other_zero in zeros)
        return exact if is_free else column

    def meaning(self, name: str) -> str:
        """The state's own spelling of a column, or an empty text if it has no use for it."""
        return self._meanings.get(name, "")

    def stated(self, heading: str) -> str | None:
        """What observations.columns says that it gives, or None if that does not name it."""
        if not self._stated:
            return None
        keys = heading.strip(), heading.strip().lower(), simplified(heading)
        if (key := next((self._keys[each] for each in keys if each in self._keys), None)) is None:
            return None
        self.met.add(key)
        return self._stated[key]

    def label(self, heading: str) -> str:
        """The units that `heading` states."""
        if simplified(heading) in UNIX_TIMES and "(" not in heading:
            return "seconds since 1970-01-01"
        label = self.split(heading)[1]
        return without_datum(label) if self.column(heading) in self.vertical else label

    def variable(self, name: str) -> str | None:
        """The variable that `name` stands for: empty if it is to be left out, None if unknown."""
        name, known = name.strip(), self.variables
        mapped = self.options.types.get(name.lower())
        if mapped and (self.options.predicted or self.takes_any_name):
            known = [*known, mapped] if mapped.lower() not in map(str.lower, known) else known
        name = name if mapped is None else mapped
        alike = [each for each in known if each.lower() == name.lower()]
        return name if not name or name in known else alike[0] if len(alike) == 1 else None

    def field_for(self, name: str) -> Field | None:
        """The state's field that `name` stands for, if any."""
        return next((f for f in self.layout.analysed if f.name == self.variable(name)), None)

    def named_for(self, heading: str) -> str:
        """The variable whose values a column holds, if its `heading` names one, or else ''."""
        if self.stated(heading) not in (None, "value"):
            return ""
        if self.stated(heading) is None and self.column(heading):
            return ""
        names = (_unbracketed(heading), simplified(heading), self.split(heading)[0])
        return next((name for name in names if name and self.variable(name)), "")

    def split(self, heading: str) -> tuple[str, str]:
        """A heading's name and its units: in brackets, after a slash or `in`, or at its end."""
        heading = heading[:200].strip()
        if found := re.fullmatch(r"(.*?)\s*[(\[](.*)[)\]].*", heading):
            return found[1], found[2].removeprefix("in ")
        if self._is_known(heading):
            return heading, ""
        found = re.fullmatch(r"(.+?)(?:\s*/\s*| in |, *)(.+)", heading)
        ratio = re.fullmatch(r"(.+)_([^_/]+/[^_]+)", heading)  # as in speed_m/s
        if found and ratio and not self._is_known(found[1]) and is_unit(ratio[2]):
            found = ratio
        found = found or re.fullmatch(rf"(.+?)[_ ]({SUFFIXES}|°.|%)", heading, re.IGNORECASE)
        if found and found[1].isalpha() and self.variable(found[2]):  # Q_f is not in Fahrenheit
            if self._meanings.get(simplified(found[1])) in ERRORS:
                return found[1], ""
            found = found if self._is_known(found[1]) else None
        return (found[1], found[2]) if found else (heading, "")

    def _is_known(self, name: str) -> bool:
        return simplified(name) in self._meanings or bool(self.variable(name))

    @cached_property
    def _stated(self) -> dict[str, str]:
        """observations.columns, with the columns spelled as here."""
        others = (*_TABLES_ONLY, *COLUMNS, *HEIGHTS, "lat", "lon", "flag", "bias")
        meanings = self._meanings | {name: name for name in others if name not in self._meanings}
        meanings |= {"": "", "date": self._meanings.get("date", "date")}
        stated = {}
        for heading, column in self.options.columns.items():
            word = simplified(column)
            if word not in meanings and not re.fullmatch(r"predicted_\d{1,6}", word):
                cure = suggest(word, set(meanings.values()) - {""}, 'Write "" or one of')
                raise InputError(
                    f"observations.columns says that '{heading[:60]}' gives '{column[:60]}', which "
                    f"is no column. {cure}"
                )
            stated[heading] = meanings.get(word, word)
        return stated

    @cached_property
    def _keys(self) -> dict[str, str]:
        """The key of observations.columns for each spelling of a heading. MM need not be mm."""
        keys = list(self.options.columns)
        spellings = {simplified(key): key for key in keys if key == _unbracketed(key)}
        return spellings | {key.strip().lower(): key for key in keys} | {key: key for key in keys}

    @cached_property
    def _meanings(self) -> dict[str, str]:
        own = {name.lower(): name for name in (*self.levels, *self.coordinates, *self.further)}
        kinds = {
            name: own.get(name, name)
            for name in SYNONYMS
            if name in own or name not in ("lat", "lon", *COLUMNS, *HEIGHTS)
        }
        meanings = {
            w: column
            for name, column in kinds.items()
            for w in SYNONYMS[name].split()
            if not self.variable(w)
        }
        meanings |= dict.fromkeys(FLAGS if self.options.good_flags else (), "flag")
        meanings |= {simplified(alias): name for alias, name in self.layout.aliases.items()}
        return meanings | {simplified(name): name for name in (*kinds.values(), *own.values())}


def unmet_columns(requests: Sequence[Request]) -> list[str]:
    """A warning for each of observations.columns and .stations that none of the files had."""
    stated = {key: ("columns", key) for request in requests for key in request.options.columns}
    for request in requests:
        stated |= {
            _STATION + key: ("stations", name) for key, name in request.places.listed.items()
        }
    return [
        f"observations.{key} names '{name[:60]}', which the observations do not have. Correct "
        "its spelling, or remove it"
        for mark, (key, name) in stated.items()
        if not any(mark in request.met for request in requests)
    ]


def _unbracketed(heading: str) -> str:
    return re.sub(r"[(\[].*", "", heading[:200]).strip()
