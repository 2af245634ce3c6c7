"""Zarr stores of versions 2 and 3, with xarray's conventions, shown as NetCDF files."""

import base64
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.foreign import Group, Variable, WithAttributes
from hpcpf.formats.signatures import ZARR, library

_DIMENSIONS = "_ARRAY_DIMENSIONS"
#: The types that NetCDF lacks, each with the one that it is shown as.
_SHOWN_AS = {"bool": "i1", "float16": "f4"}
_EPOCH = np.datetime64("1970-01-01")


@contextmanager
def open_store(path: Path, writable: bool = False) -> Iterator[Group]:
    """The arrays' own metadata are read, since a consolidated copy of them may be stale."""
    zarr = library("zarr", ZARR, path)
    with warnings.catch_warnings(action="ignore"):
        store = zarr.storage.LocalStore(path, read_only=not writable)
        root = zarr.open_group(store, mode="r+" if writable else "r", use_consolidated=False)
        shown = _group(root)
        if not shown.variables and not shown.groups:
            raise InputError(f"{path} is a Zarr store with no arrays in it. Copy it again.")
        consolidated = (
            writable
            and zarr.open_group(store, mode="r+").metadata.consolidated_metadata is not None
        )
        before = _all_attributes(root) if consolidated else ""
        yield shown
        if consolidated and _all_attributes(root) != before:
            zarr.consolidate_metadata(store)


def _all_attributes(root: Any) -> str:
    return str(sorted((name, str(dict(each.attrs))) for name, each in root.members(max_depth=None)))


def _group(inner: Any) -> Group:
    """Stores list their members in any order, so they are sorted."""
    members = dict(sorted(inner.members()))
    arrays = {name: _Variable(name, one) for name, one in members.items() if hasattr(one, "dtype")}
    groups = {name: _group(one) for name, one in members.items() if name not in arrays}
    return _Group(arrays, groups, dict(inner.attrs), inner.store.root)


class _Attributes(WithAttributes):
    def getncattr(self, name: str) -> Any:
        """JSON's values in the forms that netCDF4 gives."""
        value = super().getncattr(name)
        items = value if isinstance(value, list) else [value]
        if items and all(type(item) in (int, float) for item in items):
            return np.array(value)[()]
        return " ".join(map(str, items))


class _Group(_Attributes, Group):
    pass


class _Variable(_Attributes, Variable):
    def __init__(self, name: str, array: Any) -> None:
        attributes = dict(array.attrs)
        names = attributes.pop(_DIMENSIONS, None) or getattr(array.metadata, "dimension_names", ())
        names = names or [None] * array.ndim
        dimensions = tuple(given or f"phony_dim_{k}" for k, given in enumerate(names))
        super().__init__(name, dimensions, array, attributes)
        self.dtype = self.datatype = np.dtype(_SHOWN_AS.get(array.dtype.name, array.dtype))
        if array.dtype.kind == "M":
            self.dtype = self.datatype = np.dtype(float)
            attributes["units"] = f"seconds since {_EPOCH}"
        elif array.dtype.kind in "iuf":
            fill = _fill_value(array, attributes)
            attributes.pop("_FillValue", None)
            if fill is not None:
                attributes["_FillValue"] = self.dtype.type(fill).item()

    def chunking(self) -> list[int]:
        return list(self._values.shards or self._values.chunks)

    def __getitem__(self, index: Any) -> np.ndarray:
        values = super().__getitem__(index)
        if values.dtype.kind == "M":
            return np.asarray((values - _EPOCH) / np.timedelta64(1, "s"))
        return values.astype(self.dtype, copy=False)

    def setncattr(self, name: str, value: Any) -> None:
        self._attributes[name] = self._values.attrs[name] = np.asarray(value).tolist()

    def delncattr(self, name: str) -> None:
        del self._attributes[name], self._values.attrs[name]


def _fill_value(array: Any, attributes: dict[str, Any]) -> Any:
    """The stored value that means "missing". Zarr's own default, 0, does so only if packed."""
    stated = attributes.get("_FillValue")
    if isinstance(stated, str):
        with suppress(ValueError):
            return float(stated)
        return struct.unpack("<d", base64.b64decode(stated))[0]  # as xarray writes version 3
    if stated is not None:
        return stated
    packed = array.metadata.zarr_format == 2 and "scale_factor" in attributes
    fill = array.metadata.fill_value
    return fill if fill or packed else None
