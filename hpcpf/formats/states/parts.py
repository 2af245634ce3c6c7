"""Restart files that are more than their state: with groups, ghost cells, time levels, or no names.

`open_member` shows such a file as the plain NetCDF file that the rest of the package expects.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.netcdf import open_in_place, open_input, put
from hpcpf.formats.signatures import format_of
from hpcpf.formats.states.catalogue import Catalogue, File
from hpcpf.formats.states.settings import PriorSettings, Reading, Variables, VariableSettings
from hpcpf.formats.states.texts import open_text
from hpcpf.options import suggest


@contextmanager
def open_member(
    paths: Iterable[Path],
    reading: Reading,
    keys: Variables,
    writable: bool = False,
    grid_files: Iterable[Path] = (),
) -> Iterator[Catalogue]:
    """Open one member's files. If they are `writable`, the caller must explain an OSError."""
    with ExitStack() as stack:
        grids = [File(stack.enter_context(open_input(path))) for path in grid_files]
        own = [File(stack.enter_context(_open(path, reading, keys, writable))) for path in paths]
        yield Catalogue(own, grids, reading)


@contextmanager
def _open(path: Path, reading: Reading, keys: Variables, writable: bool) -> Iterator[Any]:
    opened: AbstractContextManager[Any]
    if isinstance(reading, PriorSettings) and reading.is_text and not _has_signature(path):
        opened = open_text(path, reading, writable)
    else:
        opened = (open_in_place if writable else open_input)(path, reading.member_dimension)
    with opened as dataset:
        parts = {name: own for name, own in keys.items() if own.dimensions or own.part}
        try:
            shown = _Shown(dataset, reading, parts) if reading.group or parts else dataset
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        yield shown


def _has_signature(path: Path) -> bool:
    try:
        return bool(format_of(path))
    except OSError:  # which its reader will explain
        return False


class _Shown:
    """The variables of the file's top and of `prior.group`, under their `part` and `dimensions`."""

    def __init__(self, dataset: Any, reading: Reading, parts: Variables) -> None:
        self.ncattrs, self.getncattr = dataset.ncattrs, dataset.getncattr
        stored, group = dict(dataset.variables), dataset
        self.groups = () if reading.group else list(dataset.groups)
        if dataset.groups:
            for name in filter(None, reading.group.split("/")):
                if name not in group.groups:
                    cure = suggest(name, group.groups, "The file has")
                    raise InputError(f"prior.group: there is no group '{name}'. {cure}")
                group = group.groups[name]
                stored |= group.variables
        self.variables = {
            name: _Part(name, variable, parts[name.lower()], stored, reading.periodic)
            if name.lower() in parts
            else variable
            for name, variable in stored.items()
        }


class _Part:
    """A part of a variable. It is read and written whole, so it suits a file of one member."""

    def __init__(
        self,
        name: str,
        variable: Any,
        keys: VariableSettings,
        others: dict[str, Any],
        periodic: tuple[str, ...],
    ) -> None:
        self._variable, key, stored = variable, f"variables.{name}", variable.shape
        part = keys.part or (":",) * len(stored)
        if len(part) != len(stored):
            raise InputError(
                f"{key}.part needs an entry for each of its {len(stored)} axes, whose lengths are "
                f"{stored}."
            )
        self._index = tuple(_index(key, *pair, others) for pair in zip(part, stored, strict=True))
        kept = [axis for axis, entry in enumerate(self._index) if isinstance(entry, slice)]
        self.shape = tuple(self._index[axis].stop - self._index[axis].start for axis in kept)
        self.dimensions = keys.dimensions or tuple(variable.dimensions[axis] for axis in kept)
        if len(set(self.dimensions)) != len(kept) or len(self.dimensions) != len(kept):
            raise InputError(
                f"{key}.dimensions needs {len(kept)} different names, for the axes of lengths "
                f"{self.shape}."
            )
        self.ndim = len(kept)
        #: those of the kept axes that wrap
        self._wrapping = {k: axis for k, axis in enumerate(kept) if self.dimensions[k] in periodic}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._variable, name)

    def __len__(self) -> int:
        return int(self.shape[0])

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self._variable[self._index])[index]

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        """The ghost cells of an axis that wraps get the values from its other end."""
        whole, target = self[...], list(self._index)
        whole[index] = values
        for k, axis in self._wrapping.items():
            cells = np.arange(self._variable.shape[axis]) - target[axis].start
            whole, target[axis] = whole.take(cells, k, mode="wrap"), slice(None)
        put(self._variable, tuple(target), whole)


def _index(key: str, text: Any, length: int, others: dict[str, Any]) -> Any:
    text = str(text).strip()
    if found := re.fullmatch(r"(-?\d{1,9})?\s*:\s*(-?\d{1,9})?", text):
        start, stop = (None if end is None else int(end) for end in found.groups())
        if (cells := range(length)[start:stop]) and abs(stop or 0) <= length:
            return slice(cells.start, cells.stop)
        raise InputError(f"{key}.part has {text}, which does not fit an axis of length {length}.")
    if found := re.fullmatch(r"(-?\d{1,9})|([A-Za-z_]\w*)\s*(-\s*1)?", text):
        number, name, less = found.groups()
        if number or (name in others and np.size(others[name][...]) == 1):
            at = int(number) if number else int(np.ravel(others[name][...])[0])
            if less:
                at -= 1
            lowest = -length if number else 0  # only a written number may count from the end
            if lowest <= at < length:
                return at % length
            raise InputError(
                f"{key}.part has {text}, which is {at}, and so is outside an axis of length "
                f"{length}."
            )
    raise InputError(
        f"{key}.part cannot have '{text}'. Write a range such as \"2:-2\", an index from 0, or the "
        "name of a variable in the file that holds the index."
    )
