"""The variables of a member's files and of the grid files, as one list to search."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from hpcpf.account import Account
from hpcpf.errors import InputError
from hpcpf.formats import netcdf
from hpcpf.formats.packing import Packing
from hpcpf.formats.states.files import File, MemoryFile
from hpcpf.formats.states.records import dimensions_of_time, newest_record
from hpcpf.formats.states.settings import LATEST, Reading
from hpcpf.kernels.arrays import Array
from hpcpf.options import suggest

__all__ = ["TILE", "Catalogue", "Entry", "File", "MemoryFile"]

#: The dimension along which files with the same variables are stacked, as a cubed sphere's are.
TILE = "tile file"


@dataclass(frozen=True, eq=False)
class Entry:
    """A variable as one member has it at one time."""

    name: str
    #: several if it is stacked along `TILE`
    files: tuple[File, ...]
    member_dimension: str
    #: its dimensions of time, and the one record of each that counts
    records: Mapping[str, int] = field(default_factory=dict)
    #: the range that counts along some other dimensions
    cut: Mapping[str, slice] = field(default_factory=dict)
    #: what the user has said its units are, should it be a horizontal coordinate
    coordinate_units: str = ""

    @cached_property
    def attributes(self) -> dict[str, Any]:
        return self.files[0].attributes[self.name]

    def text(self, attribute: str) -> str:
        return str(self.attributes.get(attribute, "")).strip()

    @cached_property
    def stored(self) -> dict[str, int]:
        """Its dimensions in the file."""
        return self.files[0].dimensions(self.name)

    @cached_property
    def sizes(self) -> dict[str, int]:
        dropped = (self.member_dimension, *self.records)
        own = {d: n for d, n in self.stored.items() if d not in dropped}
        own |= {d: part.stop - part.start for d, part in self.cut.items()}
        return {TILE: len(self.files), **own} if len(self.files) > 1 else own

    @property
    def long(self) -> dict[str, int]:
        return {d: n for d, n in self.sizes.items() if n != 1}

    def has_shape(self, sizes: Mapping[str, int]) -> bool:
        """Whether it has these dimensions, in any order and apart from those of length 1."""
        return self.long == {d: n for d, n in sizes.items() if n != 1}

    @cached_property
    def values(self) -> Array:
        """The first member's values, with NaN for those that are missing or invalid."""
        values = self.read(slice(0, 1), lenient=False)
        return values[0] if len(values) else np.zeros(values.shape[1:])

    @cached_property
    def decimals(self) -> Array:
        return netcdf.as_meant(self.values) if self.files[0].is_single(self.name) else self.values

    def stride(self, dimension: str) -> int:
        """The fewest indices along `dimension` that can be read or written well at one time.

        That is the chunk's length if the dimension is the outermost, and else its whole length.
        """
        variable = self.files[0].variables[self.name]
        outermost = next((d for d in self.long if d in self.stored), None) == dimension
        if not outermost or not hasattr(type(variable), "chunking"):
            return self.sizes[dimension]
        chunks = variable.chunking()
        return int(chunks[list(self.stored).index(dimension)]) if isinstance(chunks, list) else 1

    def read(self, members: slice, lenient: bool = True) -> Array:
        """Unpacked values, with a first axis of members. `lenient` ignores the valid range."""
        return self._joined([f.read(self.name, self.index(members), lenient) for f in self.files])

    @cached_property
    def packing(self) -> Packing:
        return Packing.of(self.files[0].variables[self.name])

    @property
    def plain(self) -> bool:
        """Whether `stored_values` need no unpacking, and all its files have the same codes."""
        others = (Packing.of(file.variables[self.name]) for file in self.files[1:])
        return self.packing.plain and all(p.plain and p.codes == self.packing.codes for p in others)

    def stored_values(self) -> np.ndarray:
        """`read` for the first member, in the type and with the codes that it is stored with."""
        index = self.index(slice(0, 1))
        return self._joined([netcdf.stored(f.variables[self.name], index) for f in self.files])

    def store_values(self, values: np.ndarray) -> None:
        """The inverse of `stored_values`."""
        for k, file in enumerate(self.files):
            part = self.as_stored(values[:, k] if len(self.files) > 1 else values)
            netcdf.put(file.variables[self.name], self.index(slice(0, 1)), part)

    def _joined(self, parts: list[Array]) -> Array:
        axis = self._member_axis
        parts = [part[None] if axis is None else np.moveaxis(part, axis, 0) for part in parts]
        return np.stack(parts, axis=1) if len(parts) > 1 else parts[0]

    def write(self, first: int, values: Array, bounds: tuple[float, float]) -> int:
        """The inverse of `read`, which leaves alone what is NaN. Returns how many were clipped."""
        index, clipped = self.index(slice(first, first + len(values))), 0
        for k, file in enumerate(self.files):
            part = values[:, k] if len(self.files) > 1 else values
            clipped += netcdf.store(file.variables[self.name], index, self.as_stored(part), bounds)
        return clipped

    def as_stored(self, values: Array) -> Array:
        """Move the first axis, of members, to where the file has it, or else drop it."""
        return values[0] if self._member_axis is None else np.moveaxis(values, 0, self._member_axis)

    def index(self, members: slice) -> tuple[Any, ...]:
        chosen = {**self.records, **self.cut, self.member_dimension: members}
        return tuple(chosen.get(d, slice(None)) for d in self.stored)

    @property
    def _member_axis(self) -> int | None:
        kept = [d for d in self.stored if d not in self.records]
        return kept.index(self.member_dimension) if self.member_dimension in kept else None


class Catalogue:
    """Finds variables by name, in a member's files and then in the grid files.

    A search `near` a variable starts in that variable's own file.
    """

    def __init__(self, member: Sequence[File], grids: Sequence[File], reading: Reading) -> None:
        self.member = list(member)
        #: whether each file's newest record counts. `reading.record` is then -1.
        self.latest = reading.record == LATEST
        self.reading = replace(reading, record=-1) if self.latest else reading
        #: other keys of [prior], by which observations that lack its coordinates may be placed
        self.alternative: dict[str, Any] = {}
        #: how the variables are understood
        self.account = Account()
        self._groups = [*_alike(member), *_alike(grids)]
        self._entries: dict[tuple[int, str], Entry] = {}
        self._times: dict[File, set[str]] = {}
        self._newest: dict[tuple[File, str], int | None] = {}

    def variable(self, name: str) -> Entry:
        """A variable of the state, from the member's files. Without `record` it keeps all times."""
        groups = [group for group in self._groups if group[0] in self.member]
        names = list(dict.fromkeys(n for group in groups for n in group[0].variables))
        alike = [name] if name in names else [n for n in names if n.lower() == name.lower()]
        if inner := [] if alike else list(getattr(self.member[0].dataset, "groups", ())):
            raise InputError(
                f"there is no variable '{name}' at the top of the file. If it is in a group, set "
                f"prior.group to one of: {', '.join(inner)}."
            )
        if len(alike) != 1:
            raise InputError(
                f"there is no variable '{name}'. {suggest(name, names, 'The file has')}"
            )
        homes = [group for group in groups if alike[0] in group[0].variables]
        if len(homes) > 1:
            raise InputError(
                f"'{name}' is in {len(homes)} of a member's files, which differ in their variables "
                "or sizes. Name only one of those in prior.files, or join them first."
            )
        entry = self._entry(homes[0], alike[0])
        for dimension in entry.records if self.latest else ():
            if self.newest(dimension, entry.files[0]) is None:
                raise InputError(
                    f'prior.record is "{LATEST}", but no variable gives times that tell the '
                    f"records along '{dimension}' apart. Give the record's number: 0 is the "
                    "first, and -1 the last."
                )
        return entry if self.reading.record is not None else replace(entry, records={})

    def find(self, name: str, near: Entry) -> Entry | None:
        """The first variable with this name, whatever its letter case."""
        return next(self.all(name, near), None)

    def all(self, name: str, near: Entry) -> Iterator[Entry]:
        for exact in (True, False):
            for group in self._round(near):
                for known in group[0].variables:
                    if known.lower() == name.lower() and (known == name) == exact:
                        yield self._entry(group, known)

    def named(self, name: str, near: Entry, key: str) -> Entry:
        """`find` for a name that the user gave in `key`, which is refused if no file has it."""
        if found := self.find(name, near):
            return found
        names = {entry.name for entry in self.entries(near)}
        raise InputError(
            f"{key}: there is no variable '{name}'. Another file that has it goes in "
            f"prior.grid_files. {suggest(name, names, 'The files have')}"
        )

    def entries(self, near: Entry) -> Iterator[Entry]:
        for group in self._round(near):
            yield from (self._entry(group, name) for name in group[0].variables)

    def axis(self, dimension: str, near: Entry) -> Entry | None:
        """A dimension's coordinate variable."""
        for entry in self.all(dimension, near):
            if entry.name == dimension and entry.stored == {dimension: near.sizes[dimension]}:
                return replace(entry, records={}) if entry.records else entry
        return None

    def attributes_of(self, name: str, near: Entry) -> Mapping[str, Any]:
        """The attributes of a variable of any type, such as a mesh or a grid mapping."""
        homes = (group[0].attributes for group in self._round(near))
        return next((home[name] for home in homes if name and name in home), {})

    def with_role(self, role: str, near: Entry) -> list[Mapping[str, Any]]:
        """The attributes of the variables that have this `cf_role`."""
        every = (each for group in self._round(near) for each in group[0].attributes.values())
        return [attributes for attributes in every if str(attributes.get("cf_role")) == role]

    def is_time(self, dimension: str, file: File) -> bool:
        if file not in self._times:
            self._times[file] = dimensions_of_time(file, self.reading.record is not None)
        return dimension != self.reading.member_dimension and dimension in self._times[file]

    def record(self, dimension: str, file: File) -> int:
        """The one that counts, if a member's file has several."""
        newest = self.newest(dimension, file) if self.latest else None
        return (self.reading.record or 0) if newest is None else newest

    def newest(self, dimension: str, file: File) -> int | None:
        """The record with the greatest time, or None if the file does not tell."""
        if (file, dimension) not in self._newest:
            self._newest[file, dimension] = newest_record(file, dimension)
        return self._newest[file, dimension]

    def doubt(self, variable: Entry, name: str, problem: str, cure: str) -> None:
        """Warn of a dimension, coordinate or attribute, unless prior.ignore has its `name`."""
        ignored = {word.lower() for word in self.reading.ignore}
        if ignored & {name.lower(), f"{variable.name}:{name}".lower()}:
            self.account.unused(variable.name, [name])
            return
        self.account.doubt(
            variable.name,
            name,
            f'{variable.files[0].name}: {problem}. {cure}, or add "{name}" to prior.ignore',
        )

    def _round(self, near: Entry) -> list[tuple[File, ...]]:
        return sorted(self._groups, key=lambda group: group[0] is not near.files[0])

    def _entry(self, group: tuple[File, ...], name: str) -> Entry:
        if (key := (id(group), name)) not in self._entries:
            file, records = group[0], {}
            sizes = file.dimensions(name)
            for dimension in (d for d in sizes if self.is_time(d, file)):
                several = sizes[dimension] > 1 and file in self.member
                records[dimension] = self.record(dimension, file) if several else 0
            spatial = [d for d in sizes if d not in (*records, self.reading.member_dimension)]
            stacked = len(group) > 1 and (len(spatial) > 1 or (spatial and _differ(group, name)))
            files = group if stacked else group[:1]
            units = self.reading.coordinate_units
            self._entries[key] = Entry(
                name, files, self.reading.member_dimension, records, coordinate_units=units
            )
        return self._entries[key]


def _alike(files: Sequence[File]) -> list[tuple[File, ...]]:
    """Files grouped by their variables and sizes."""
    groups: dict[Any, tuple[File, ...]] = {}
    for file in files:
        key = tuple((n, *file.dimensions(n).items()) for n in file.variables if len(files) > 1)
        groups[key] = (*groups.get(key, ()), file)
    return list(groups.values())


def _differ(files: Sequence[File], name: str) -> bool:
    first, *others = (file.read(name, (...,), True) for file in files)
    return not all(np.array_equal(first, other, equal_nan=True) for other in others)
