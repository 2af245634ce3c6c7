"""HDF5 files that NetCDF did not write, opened for writing with the interface of netCDF4."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hpcpf.formats.foreign import Group, Variable, WithAttributes
from hpcpf.storage.names import netcdf_at


def is_hdf5(path: Path) -> bool:
    import h5py

    return bool(h5py.is_hdf5(path))


@contextmanager
def open_plain(path: Path, mode: str) -> Iterator[Group]:
    """Dimensions have the names that NetCDF gives them when it reads the file."""
    import h5py

    with netcdf_at(path) as dataset:
        names = _dimensions(dataset)
    with h5py.File(path, mode) as file:
        yield _group(file, names)


def _dimensions(group: Any) -> dict[str, tuple[str, ...]]:
    found = {f"{group.path.rstrip('/')}/{n}": v.dimensions for n, v in group.variables.items()}
    for inner in group.groups.values():
        found |= _dimensions(inner)
    return found


def _group(inner: Any, names: dict[str, tuple[str, ...]]) -> Group:
    items = {name: item for name, item in inner.items() if item is not None}
    variables = {
        name: _Variable(name, names[item.name], item, item.attrs)
        for name, item in items.items()
        if item.name in names
    }
    groups = {name: _group(item, names) for name, item in items.items() if hasattr(item, "keys")}
    return _Group(variables, groups, inner.attrs, Path(inner.file.filename))


class _Attributes(WithAttributes):
    def ncattrs(self) -> list[str]:
        return [n for n in super().ncattrs() if n not in ("DIMENSION_LIST", "REFERENCE_LIST")]

    def getncattr(self, name: str) -> Any:
        value = super().getncattr(name)
        return value.decode(errors="replace") if isinstance(value, bytes) else value


class _Group(_Attributes, Group):
    pass


class _Variable(_Attributes, Variable):
    pass
