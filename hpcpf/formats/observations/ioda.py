"""JEDI's IODA files: a group for the values, one for their errors, one for flags, and MetaData."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.clock import UNIX, Clock
from hpcpf.formats.netcdf import attribute, decimals, is_numeric, unpacked
from hpcpf.formats.observations.cf.dates import seconds_of
from hpcpf.formats.observations.cf.extents import has_several, unexplained
from hpcpf.formats.observations.cf.groups import Entry
from hpcpf.formats.observations.naming import by_words
from hpcpf.formats.observations.ragged import Spreader
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.table import Table, require_few
from hpcpf.geometry.levels import ABOVE_GROUND, ALTITUDE, ELEVATION
from hpcpf.kernels.arrays import Array
from hpcpf.observations.status import Status

#: By column, the names in MetaData, and the units that IODA's conventions give it.
_METADATA = {
    "lat": (("latitude",), "degrees_north"),
    "lon": (("longitude",), "degrees_east"),
    "depth": (("depth", "depthBelowWaterSurface"), "m"),
    ALTITUDE: (("height", "geopotentialHeight", "geopotential_height", "altitude"), "m"),
    ABOVE_GROUND: (("heightAboveSurface", "heightAboveGround", "heightAboveStation"), "m"),
    ELEVATION: (
        ("stationElevation", "station_elevation", "heightOfStation", "heightOfSurface"),
        "m",
    ),
    "height": ((), "m"),
    "pressure": (("pressure", "air_pressure"), "Pa"),
}
_FLAGS = ("PreQC", "QualityMarker")


def is_ioda(dataset: Any) -> bool:
    return bool(group(dataset, "ObsValue"))


def group(dataset: Any, name: str) -> dict[str, Any]:
    """A group's variables. IODA's first version has no groups, but names like latitude@MetaData."""
    if name in dataset.groups:
        return dict(dataset.groups[name].variables)
    return {n.partition("@")[0]: v for n, v in dataset.variables.items() if n.endswith(f"@{name}")}


def read_ioda(dataset: Any, origin: str, request: Request) -> list[Table]:
    values = {n: v for n, v in group(dataset, "ObsValue").items() if is_numeric(v)}
    wanted = [
        name
        for name in values
        if request.variable(name) or (request.options.predicted and len(values) == 1)
    ]
    if not wanted:
        raise InputError(
            f"none of the variables in its group ObsValue ({', '.join(values)[:600]}) has the "
            f"name of one of the state's ({', '.join(request.variables)}). Map one in "
            "[observations.types]."
        )
    request.require_earth()
    require_few(sum(values[name].size for name in wanted))
    return [_table(dataset, name, origin, request) for name in wanted]


def _table(dataset: Any, name: str, origin: str, request: Request) -> Table:
    field = group(dataset, "ObsValue")[name]
    table = Table.of_variable(origin, name, {"value": unpacked(field).ravel()})
    table.units["value"] = attribute(field, "units")
    table.leave_out(np.isnan(table.columns["value"]), Status.MISSING)
    if standard := by_words(name) or (name if "_" in name else ""):
        table.standard_names[name] = standard
        table.account.understood(name, "quantity", standard)
    reader = _Reader(dataset, field, table, request)
    reader.add_places()
    reader.add_times()
    reader.add_errors()
    reader.apply_flags()
    reader.remove_bias()
    reader.check_dimensions()
    table.account.unused(name, (f"MetaData/{each}" for each in reader.metadata))
    table.account.unused(name, (f"{g}/{name}" for g in reader.own if g != "ObsValue"))
    return table


class _Reader:
    """Completes the table of one variable."""

    def __init__(self, dataset: Any, field: Any, table: Table, request: Request) -> None:
        self.field, self.table, self.request, self.name = field, table, request, table.names[0]
        self.metadata = {
            name: variable
            for name, variable in group(dataset, "MetaData").items()
            if not self._is_ignored("MetaData", name)
        }
        groups = [*dataset.groups, *(name.partition("@")[2] for name in dataset.variables)]
        #: by group, the variables that have the observed one's name
        self.own = {
            name: group(dataset, name)[self.name]
            for name in dict.fromkeys(groups)
            if self.name in group(dataset, name) and not self._is_ignored(name, self.name, name)
        }
        # Some files have a sonde's pressures among their values.
        self.levels = {n: v for n, v in group(dataset, "ObsValue").items() if n == "pressure"}
        others = [*self.metadata.values(), *self.own.values(), *self.levels.values()]
        self.spread = Spreader(field, others)
        self.explained: set[str] = set()

    def add_places(self) -> None:
        table, request = self.table, self.request
        for meaning, (names, label) in _METADATA.items():
            column = next(
                (c for c in (*request.coordinates, *request.vertical) if c.lower() == meaning), ""
            )
            name = self._source(meaning, names)
            source = self.metadata.get(name)
            if source is None and meaning == "pressure" and self.name != meaning:
                source = self.levels.get(meaning)
            if source is None and column in request.place:
                table.columns[column] = np.full(len(table), float(request.place[column]))
                continue
            if source is None and meaning in ("lat", "lon"):
                raise InputError(f"its group MetaData has no {names[0]}. Add it.")
            if source is None:
                continue
            values = self._values(source, lenient=True)
            if meaning == "depth" and np.nanmedian(values) < 0:
                values = -values
            if column:
                table.columns[column] = values
                table.units[column] = attribute(source, "units") or label
            self.explained |= self.spread.varying(source.dimensions)
            self._understood(f"MetaData/{name}" if name else "ObsValue/pressure", meaning)

    def add_times(self) -> None:
        table, name = self.table, self._source("time", ("dateTime", "datetime"))
        if name:
            with self.request.needing_times():
                time = self.metadata[name]
                times, table.clock = _times(time)
                table.columns["time"] = self.spread(time.dimensions[: times.ndim], times)
                self._understood(f"MetaData/{name}", "time")
        elif self.request.cycling:
            raise InputError("its group MetaData has no dateTime, which a run needs. Add it.")

    def add_errors(self) -> None:
        chosen = [name for name in self.own if self.request.stated(name) == "error_std"]
        name = chosen[0] if chosen else "ObsError"
        if (errors := self.own.get(name)) is not None:
            values = self.spread(errors.dimensions, decimals(errors))
            self.table.columns["error_std"] = np.where(values > 0, values, np.nan)
            self.table.units["error_std"] = attribute(errors, "units")
            self._understood(f"{name}/{self.name}", "error_std")

    def apply_flags(self) -> None:
        """As JEDI's own filter does, which also rejects a flag that is missing or negative."""
        options = self.request.options
        for name in (name for name in _FLAGS if name in self.own):
            marks = self._values(self.own[name])
            if name != "PreQC" and np.isnan(marks).all() and not options.good_flags:
                continue
            if options.good_flags:
                good, meaning = np.isin(marks, options.good_flags), "observations.good_flags pass"
            else:
                good = (marks >= 0) & (marks <= options.qc_threshold)
                meaning = f"flags from 0 to {options.qc_threshold:g} pass"
            self.table.leave_out(~good, Status.QUALITY_FLAG)
            self._understood(f"{name}/{self.name}", meaning)
        if name := self._first_of("EffectiveQC"):
            self.table.leave_out(self._values(self.own[name]) != 0, Status.QUALITY_FLAG)
            self._understood(f"{name}/{self.name}", "JEDI's own verdict, of which 0 passes")

    def remove_bias(self) -> None:
        """JEDI adds ObsBias to the model's prediction, so here it is taken from the value."""
        if not (name := self._first_of("ObsBias")):
            return
        meaning = "not subtracted, since JEDI's predictions include it"
        if not self.request.options.predicted or self.request.stated(name) == "bias":
            self.table.columns["value"] -= np.nan_to_num(self._values(self.own[name]))
            meaning = "subtracted from the value"
        self._understood(f"{name}/{self.name}", meaning)

    def check_dimensions(self) -> None:
        """BUFR's sequences repeat a report's entries, which are of one kind."""
        field, table = self.field, self.table
        used = (table.status == Status.USED).reshape(field.shape)
        for axis, name in enumerate(field.dimensions):
            is_clear = not axis or name in self.explained or name.endswith("Sequence")
            is_clear |= bool(self.request.options.predicted) or self._is_ignored("", name)
            if is_clear or not has_several(used, axis):
                self._understood(name, "it counts observations")
            else:
                problem = unexplained(self.name, name, field.shape[axis])
                table.account.doubt(self.name, name, f"{table.origin}: {problem}")

    def _source(self, meaning: str, names: Sequence[str]) -> str:
        """The variable of MetaData that the user names for it, or else the first of `names`."""
        said = {name: self.request.stated(name) for name in self.metadata}
        chosen = [name for name, column in said.items() if column and column.lower() == meaning]
        usual = [name for name in names if name in said and said[name] is None]
        fitting = (n for n in (*chosen, *usual) if self._fits(self.metadata[n]))
        return next(fitting, "")

    def _fits(self, variable: Any) -> bool:
        return not is_numeric(variable) or self.spread.reaches(variable.dimensions)

    def _first_of(self, name: str) -> str:
        """A minimization numbers these groups by its outer loops."""
        return next((each for each in (name, f"{name}0") if each in self.own), "")

    def _is_ignored(self, folder: str, name: str, key: str = "") -> bool:
        keys = (f"{folder}/{name}", (key or name), key.rstrip("0"))
        return any(self.request.stated(each) == "" for each in keys if each)

    def _values(self, variable: Any, lenient: bool = False) -> Array:
        return self.spread(variable.dimensions, unpacked(variable, lenient=lenient))

    def _understood(self, name: str, meaning: str) -> None:
        self.table.account.understood(self.name, name, meaning)


def _times(variable: Any) -> tuple[Array, Clock]:
    if is_numeric(variable):
        clock = Clock.of(attribute(variable, "units"), name="the units of dateTime")
        return unpacked(variable), clock
    texts = Entry(variable, "", variable.dimensions).texts()[1]
    return seconds_of(texts, variable.name), UNIX
