"""The variables of a file and of its groups: which are observed, and which those can see."""

import posixpath
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.netcdf import attribute, is_numeric, role
from hpcpf.formats.observations.cf.words import words_of
from hpcpf.formats.observations.flag_values import raw_values
from hpcpf.formats.observations.request import Request

#: NetCDF gives these names to the dimensions of a plain HDF5 file, anew in each group.
_UNNAMED = "phony_dim"
#: What HDF-EOS and other products call CF's attributes.
_SPELLINGS = {
    "Units": "units",
    "UNITS": "units",
    "Title": "long_name",
    "LongName": "long_name",
    "MissingValue": "missing_value",
    "ScaleFactor": "scale_factor",
    "Offset": "add_offset",
}
#: An attribute with one of these names must not hide what netCDF4 means by it.
_RESERVED = ("dtype", "datatype", "shape", "size", "ndim", "group")


@dataclass(frozen=True, eq=False)
class Entry:
    """A variable in some group. It has the attributes and values of netCDF4's variable."""

    stored: Any
    #: with no slash at either end, and so empty for the root
    folder: str
    dimensions: tuple[str, ...]

    def __getattr__(self, name: str) -> Any:
        if name in self.attributes:
            return self.attributes[name]
        if not hasattr(type(self.stored), name):  # asking the library would be slow
            raise AttributeError(name)
        return getattr(self.stored, name)

    @cached_property
    def attributes(self) -> dict[str, Any]:
        """By CF's names."""
        own = {name: self.stored.getncattr(name) for name in self.stored.ncattrs()}
        renamed = {_SPELLINGS[name]: own.pop(name) for name in list(own) if name in _SPELLINGS}
        return {name: value for name, value in (renamed | own).items() if name not in _RESERVED}

    def ncattrs(self) -> list[str]:
        return list(self.attributes)

    def getncattr(self, name: str) -> Any:
        return self.attributes[name]

    def __getitem__(self, index: Any) -> Any:
        return self.stored[index]

    @cached_property
    def name(self) -> str:
        return str(self.stored.name)

    @cached_property
    def path(self) -> str:
        return posixpath.join(self.folder, self.name)

    @cached_property
    def words(self) -> tuple[str, ...]:
        return tuple(words_of(self.name).split())

    @cached_property
    def caption(self) -> str:
        """The words of its name and its long name."""
        return words_of(f"{self.name} {attribute(self, 'long_name')}")

    @property
    def is_text(self) -> bool:
        return self.dtype in ("S1", str)

    def texts(self) -> tuple[tuple[str, ...], np.ndarray]:
        """The dimensions and values of strings, or of rows of characters."""
        raw = raw_values(self)
        if raw.dtype.kind != "S":
            return self.dimensions, raw.astype(str)
        rows = np.ascontiguousarray(np.atleast_1d(raw))
        joined = rows.view(f"S{max(rows.shape[-1], 1)}").reshape(rows.shape[:-1])
        return self.dimensions[:-1], np.char.decode(joined, "utf-8", "replace")


def entries_of(group: Any, folder: str = "") -> Iterator[Entry]:
    for variable in group.variables.values():
        yield Entry(variable, folder, tuple(variable.dimensions))
    for name, child in group.groups.items():
        yield from entries_of(child, posixpath.join(folder, name))


def observed_in(entries: Sequence[Entry], request: Request) -> list[tuple[Entry, str]]:
    """Each observed variable, with its name for `request.variable`, or none if it is `value`."""
    numeric = [entry for entry in _in_the_group(entries, request) if is_numeric(entry)]
    types, by_path, by_name = request.options.types, [], []
    for entry in numeric:
        path = next((p for p in (entry.path, f"/{entry.path}") if p.lower() in types), "")
        if "/" in path:
            by_path += [(entry, path)] if request.variable(path) else []
        elif name := request.named_for(entry.name):
            by_name.append((entry, name))
    if by_path:  # a namesake of the state's variable gives way to a path that is mapped to it
        taken = {request.variable(path) for _, path in by_path}
        by_name = [(e, n) for e, n in by_name if n.lower() in types or n not in taken]
    if not (by_path or by_name):
        values = {e.folder: e for e in reversed(numeric) if request.column(e.name) == "value"}
        by_name = [(entry, "") for entry in reversed(values.values())]
    if not (by_path or by_name):
        listed = ", ".join(entry.path for entry in numeric)[:600]
        raise InputError(
            f"none of its variables ({listed}) is called value, or has the name of one of the "
            f"state's ({', '.join(request.variables)}). Map one of its variables to one of the "
            "state's in [observations.types]."
        )
    return by_path + _unambiguous(by_name, request)


def _in_the_group(entries: Sequence[Entry], request: Request) -> Sequence[Entry]:
    if not request.options.group:
        return entries
    wanted = request.options.group.strip("/")
    forms = (wanted, f"{wanted}/*") if wanted else ("",)
    chosen = [e for e in entries if any(fnmatchcase(e.folder, form) for form in forms)]
    if not chosen:
        groups = ", ".join(dict.fromkeys(e.folder for e in entries if e.folder))[:600] or "none"
        raise InputError(
            f"it has no variables in a group '{wanted[:100]}'. Its groups are: {groups}. Correct "
            "observations.group."
        )
    return chosen


def _unambiguous(found: list[tuple[Entry, str]], request: Request) -> list[tuple[Entry, str]]:
    """The named group, or the root, beats those below it. Others must not share a name."""
    wanted = request.options.group.strip("/")
    own = [(entry, name) for entry, name in found if fnmatchcase(entry.folder, wanted)]
    below = [(entry, name) for entry, name in found if name not in {n for _, n in own}]
    for name in dict.fromkeys(name for _, name in below):
        alike = [entry for entry, other in below if other == name]
        if len(folders := list(dict.fromkeys(entry.folder for entry in alike))) > 1:
            raise InputError(
                f"'{alike[0].name}' is in several groups ({', '.join(folders)[:600]}). Name one, "
                "or a pattern for several, in observations.group, or map its path in "
                f'[observations.types], as in "{alike[0].path}" = "{request.variables[0]}".'
            )
    return own + below


def visible_from(field: Entry, entries: Sequence[Entry]) -> list[Entry]:
    """The variables that may describe `field`, the nearest first, on dimensions named as its own.

    As in CF, its own group comes first, then those above it, and then the others. A group that
    holds other observations, with a namesake of `field` or places of its own, has no say.
    """
    if not any(entry.folder for entry in entries):
        return list(entries)

    def distance(entry: Entry) -> tuple[bool, int, int]:
        shared = len(posixpath.commonpath([field.folder, entry.folder]))
        return not is_above(entry.folder, field), -shared, entry.folder.count("/")

    nearest = sorted(_on_its_dimensions(field, entries), key=distance)
    placed = [e for e in nearest if _is_latitude(e) and set(e.dimensions) <= set(field.dimensions)]
    rivals = {entry.folder for entry in entries if entry.name == field.name}
    placed = [e for e in placed if is_above(e.folder, field) or e.folder not in rivals]
    tied = {e.folder: e.path for e in placed if distance(e)[:2] == distance(placed[0])[:2]}
    # Of several groups at one distance, only an attribute or a key can choose.
    rivals |= {e.folder for e in placed if e.folder not in tied or len(tied) > 1}
    rivals = {folder for folder in rivals if not is_above(folder, field)}
    return [entry for entry in nearest if entry.folder not in rivals]


def is_above(folder: str, field: Entry) -> bool:
    """Whether that group is the one of `field`, or holds it."""
    return not folder or f"{field.folder}/".startswith(f"{folder}/")


def referred_to(reference: str, owner: Entry, entries: Sequence[Entry]) -> Entry | None:
    """What an attribute of `owner` means by a path, or by a name among `entries` in their order."""
    if "/" not in reference:
        alike = [entry for entry in entries if entry.name == reference]
        return min(alike, key=lambda entry: entry.folder != owner.folder, default=None)
    path = posixpath.normpath(posixpath.join("/", owner.folder, reference)).strip("/")
    return next((entry for entry in entries if entry.path == path), None)


def as_seen_from(field: Entry, entry: Entry) -> Entry:
    return next(_on_its_dimensions(field, [entry]))


def _is_latitude(entry: Entry) -> bool:
    return role(entry) == "lat" and not {"satellite", "sc", "spacecraft"} & set(entry.words)


def _on_its_dimensions(field: Entry, entries: Sequence[Entry]) -> Iterator[Entry]:
    """Dimensions of different groups are one if their lengths agree, and any names they have."""
    own = dict(zip(field.dimensions, field.shape, strict=True))
    for entry in entries:
        if entry.folder == field.folder:
            yield entry
            continue
        names: list[str] = []
        for name, length in zip(entry.dimensions, entry.shape, strict=True):
            if name.startswith(_UNNAMED) and name not in own:
                name = next((d for d, n in own.items() if n == length and d not in names), name)
            names.append(name if own.get(name, length) == length else f"{entry.folder}/{name}")
        yield replace(entry, dimensions=tuple(names))
