"""Files that are laid out like a known state, and hold some of its variables once or many times."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.formats.states.comparison import HUGE
from hpcpf.formats.states.fields import arranged
from hpcpf.formats.states.masks import Masks
from hpcpf.formats.states.model_grid import stored_field
from hpcpf.formats.states.parts import open_member
from hpcpf.formats.states.records import Moment
from hpcpf.formats.states.roles import role
from hpcpf.formats.states.settings import LATEST, Reading, Variables, VariableSettings
from hpcpf.formats.states.times import moment_of
from hpcpf.formats.udunits import UnknownUnitsError
from hpcpf.formats.units import UnlikeUnitsError, conversion, spelled
from hpcpf.geometry.layout import Field, Labels
from hpcpf.kernels.arrays import Array
from hpcpf.options import suggest
from hpcpf.parallel.memory import available_memory

_MEMBERS = re.compile(r"(n_?)?(mem(ber)?|ens(emble)?|realization|number|sample|state|snapshot)s?")
_STEPS = re.compile(r"(n_?)?(step|rec(ord)?|iter(ation)?|cycle)s?")
#: Coordinates are the same if they agree as well as single precision lets them, or to this part of
#: their span.
_SINGLE, _OF_SPAN = 2e-7, 1e-5
#: What is read is held this often at most: as read, in the state's order, and as it is sent.
_COPIES = 3
_SAME_GRID = "Give a file on the state's grid, with its land."


@dataclass(frozen=True)
class Series:
    """One variable's fields in some files."""

    #: by time, member and element, with zero on land
    values: Array
    #: what brings them to the state's units, if they are no differences
    offset: float
    moments: list[Moment | None]


@dataclass(frozen=True)
class Alike:
    """Reads such files as the state's own are read."""

    reading: Reading
    keys: Variables

    def states(
        self, paths: Sequence[Path], fields: Sequence[Field], one: bool
    ) -> dict[str, Series]:
        """Those of the `fields` that the files have.

        The files belong together, as those of one member do. If they are to give `one` state,
        `prior.record` picks among several times. A history or an analysis may lack the
        groups and the ghost cells of a restart.
        """
        try:
            return self._read_as_told(paths, fields, one)
        except InputError as error:
            keys = {name: replace(own, part=(), dimensions=()) for name, own in self.keys.items()}
            plain = Alike(replace(self.reading, group=""), keys)
            if plain == self:
                raise
            try:
                return plain._read_as_told(paths, fields, one)
            except InputError as second:
                raise (second if _does_not_fit(error) else error) from None

    def _read_as_told(
        self, paths: Sequence[Path], fields: Sequence[Field], one: bool
    ) -> dict[str, Series]:
        # With a record set, the catalogue also knows dimensions of time with unusual names.
        record = LATEST if one and self.reading.record == LATEST else 0
        with open_member(paths, replace(self.reading, record=record), self.keys) as files:
            try:
                names = {name.lower(): name for file in files.member for name in file.variables}
                present = [field for field in fields if field.name.lower() in names]
                if not present:
                    cure = suggest(fields[0].name, names.values(), "It has")
                    wanted = " or ".join(f"'{field.name}'" for field in fields)
                    raise InputError(f"it has no variable {wanted}. {cure}")
                return {field.name: self._series(files, field, one) for field in present}
            except InputError as error:
                raise InputError(f"{paths[0]}: {error}") from error

    def _series(self, catalogue: Catalogue, field: Field, one: bool) -> Series:
        entry = catalogue.variable(field.name)
        times, members = _repeats(catalogue, entry, field)
        records = self._record(entry, times, members) if one else {}
        entry = replace(entry, records=records)
        if one:
            times = members = ""
        # An entry reads along its dimension of members, so each member's times take that place.
        each = [
            replace(entry, member_dimension=times, records={members: member})
            for member in range(entry.stored.get(members, 1))
        ]
        if not times:
            each = [replace(entry, member_dimension=members)]
        stored = _same_grid(catalogue, each[0], field)
        offset = _offset_of_units(entry, field)
        shape = entry.stored.get(times, 1), entry.stored.get(members, 1), field.size
        require_room(math.prod(shape))
        rows = [stored.flat(arranged(e, e.read(slice(None)), stored.sizes)) for e in each]
        values = np.stack(rows, axis=1, dtype=float).reshape(shape)
        keys = self.keys.get(field.name.lower(), VariableSettings())
        _require_same_land(catalogue, each[0], field, keys, values)
        values[..., ~field.water] = 0.0
        steps = [{times: k} for k in range(len(values))] if times else [records]
        moments = [moment_of(catalogue, replace(entry, records=step)) for step in steps]
        return Series(values, offset, moments)

    def _record(self, entry: Entry, times: str, members: str) -> dict[str, int]:
        """Which of several times counts, in a file that should have one state."""
        record = self.reading.record
        if members or (times and (record is None or times not in entry.records)):
            raise InputError(
                f"'{entry.name}' has {entry.stored[members or times]} fields along "
                f"'{members or times}'. Give a file with one."
            )
        if not times:
            return {}
        record = entry.records[times] if record == LATEST else record
        if not -entry.stored[times] <= record < entry.stored[times]:
            raise InputError(f"it has no record {record}. Give a file with one time.")
        return {times: record}


def require_room(values: int) -> None:
    if 8 * _COPIES * values > available_memory(1):
        raise InputError(
            f"its {values:,} values are more than memory holds. Give fewer states, or analyse "
            "fewer variables."
        )


def _does_not_fit(error: InputError) -> bool:
    """Whether the keys that cut the state out of a restart were at fault."""
    return bool(re.search(r"\.(part|dimensions|group)\b", str(error)))


def _repeats(catalogue: Catalogue, entry: Entry, field: Field) -> tuple[str, str]:
    """The dimensions of times and of members along which it has several states, or empty texts."""
    further = [d for d, length in entry.stored.items() if length != 1 and d not in field.sizes]
    file = entry.files[0]
    members = [d for d in further if d == entry.member_dimension or _MEMBERS.fullmatch(d.lower())]
    others = (d for d in further if d not in members)
    times = [
        d
        for d in others
        if catalogue.is_time(d, file) or file.is_unlimited(d) or _STEPS.fullmatch(d.lower())
    ]
    if empty := [d for d, length in entry.stored.items() if not length]:
        raise InputError(f"'{entry.name}' is empty along '{empty[0]}'.")
    return next(iter(times), ""), next(iter(members), "")


def _same_grid(catalogue: Catalogue, entry: Entry, field: Field) -> Field:
    """The field as the file has it. Coordinates that the file lacks are taken on trust."""
    if len(entry.long) != sum(n != 1 for n in field.sizes.values()) or (
        field.sources and not entry.has_shape(field.sizes)
    ):
        raise InputError(
            f"'{entry.name}' has the shape {entry.long}, and the state's {dict(field.sizes)}. "
            f"{_SAME_GRID} Several states lie along a dimension of time, or "
            f"'{catalogue.reading.member_dimension}'."
        )
    labels = field.labels or Labels()
    by_role = {(role(e), frozenset(e.long)): e for e in catalogue.entries(entry) if not _counts(e)}
    for name, (part, sizes, values) in labels.coordinates.items():
        long = frozenset(d for d in sizes if sizes[d] != 1)
        other = catalogue.find(name, entry)
        if other is None or _counts(other):
            other = by_role.get((part, long)) if part else None
        if other and other.has_shape(sizes) and not _agree(other, sizes, values):
            raise InputError(f"its coordinate '{other.name}' is not the state's. {_SAME_GRID}")
    return stored_field(catalogue, entry, field)


def _counts(entry: Entry) -> bool:
    """Whether it is an axis of a run's own output that only numbers the points."""
    return entry.text("long_name").endswith(" in grid points")


def _agree(entry: Entry, sizes: Mapping[str, int], values: Array) -> bool:
    found = arranged(entry, entry.values[None], sizes)[0]
    known = np.isfinite(found) & np.isfinite(values)
    span = np.ptp(values[known]) if known.any() else 0.0
    return bool(np.allclose(found[known], values[known], _SINGLE, _OF_SPAN * span))


def _offset_of_units(entry: Entry, field: Field) -> float:
    """Refuses units that differ by more, as kelvin and degrees Celsius do not."""
    units = entry.text("units")
    if field.labels and spelled(units) == spelled(field.labels.units):
        return 0.0
    with suppress(UnknownUnitsError, UnlikeUnitsError):
        for salinity in (True, False):
            if (found := conversion(units, field.units, salinity=salinity)).scale == 1:
                return found.offset
    raise InputError(
        f"its '{entry.name}' is in {units}, and the state's in {field.units}. Give it the "
        "state's units."
    )


def _require_same_land(
    catalogue: Catalogue, entry: Entry, field: Field, keys: VariableSettings, values: Array
) -> None:
    """A file may have values on the state's land if a mask made that land, which it may lack."""
    water, source = field.water, field.sources.get("mask", "")
    lacking = np.zeros(field.size, bool)
    for state in values.reshape(-1, field.size):
        lacking |= ~(abs(state) < HUGE)
    if count := int((lacking & water).sum()):
        raise InputError(
            f"'{entry.name}' is missing, NaN or huge at {count:,} of the state's points. "
            + _SAME_GRID
        )
    if source == "missing values":
        alive = values[..., ~(water | lacking)].reshape(math.prod(values.shape[:2]), -1)
        if count := int(np.count_nonzero(np.ptp(alive, axis=0))):
            raise InputError(
                f"'{entry.name}' varies at {count:,} points where the state has land. {_SAME_GRID}"
            )
    name = source.partition(" and ")[0]
    if name and catalogue.find(keys.mask or name, entry):
        mask, found = Masks(catalogue, entry, field).declared(keys.mask)
        if mask is not None and found == name:
            differs = mask.ravel() != water if source == name else water & ~mask.ravel()
            if differs.any():
                raise InputError(
                    f"its mask '{name}' is not the state's at {differs.sum():,} points. "
                    + _SAME_GRID
                )
