"""HDF5 files that NetCDF did not write, opened for writing with the interface of netCDF4."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hpcpf.storage.names import netcdf_at


def is_hdf5(path: Path) -> bool:
    import h5py

    return bool(h5py.is_hdf5(path))


@contextmanager
def open_plain(path: Path, mode: str) -> Iterator["Group"]:
    """Dimensions have the names that NetCDF gives them when it reads the file."""
    import h5py

    with netcdf_at(path) as dataset:
        names = _dimensions(dataset)
    with h5py.File(path, mode) as file:
        yield Group(file, names)


def _dimensions(group: Any) -> dict[str, tuple[str, ...]]:
    found = {f"{group.path.rstrip('/')}/{n}": v.dimensions for n, v in group.variables.items()}
    for inner in group.groups.values():
        found |= _dimensions(inner)
    return found


class _WithAttributes:
    def __init__(self, inner: Any) -> None:
        self._inner = inner

    def ncattrs(self) -> list[str]:
        return [n for n in self._inner.attrs if n not in ("DIMENSION_LIST", "REFERENCE_LIST")]

    def getncattr(self, name: str) -> Any:
        value = self._inner.attrs[name]
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    def setncattr(self, name: str, value: Any) -> None:
        self._inner.attrs[name] = value

    def delncattr(self, name: str) -> None:
        del self._inner.attrs[name]


class Group(_WithAttributes):
    def __init__(self, inner: Any, names: dict[str, tuple[str, ...]]) -> None:
        super().__init__(inner)
        items = {name: item for name, item in inner.items() if item is not None}
        self.groups = {n: Group(item, names) for n, item in items.items() if hasattr(item, "keys")}
        self.variables = {
            n: Variable(item, names[item.name]) for n, item in items.items() if item.name in names
        }


class Variable(_WithAttributes):
    def __init__(self, inner: Any, dimensions: tuple[str, ...]) -> None:
        super().__init__(inner)
        self.name, self.dimensions = inner.name.rpartition("/")[2], dimensions
        self.shape, self.ndim = inner.shape, inner.ndim
        self.dtype = self.datatype = inner.dtype

    def set_auto_maskandscale(self, wanted: bool) -> None:
        """Values always come as they are stored."""

    def __len__(self) -> int:
        return len(self._inner)

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.asarray(self._inner[index])

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        self._inner[index] = values
