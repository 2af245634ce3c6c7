"""Files that the NetCDF library cannot serve, shown with the interface of netCDF4."""

from collections.abc import Mapping, MutableMapping
from pathlib import Path
from typing import Any

import numpy as np


class WithAttributes:
    def __init__(self, attributes: MutableMapping[str, Any]) -> None:
        self._attributes = attributes

    def ncattrs(self) -> list[str]:
        return list(self._attributes)

    def getncattr(self, name: str) -> Any:
        return self._attributes[name]

    def setncattr(self, name: str, value: Any) -> None:
        self._attributes[name] = value

    def delncattr(self, name: str) -> None:
        del self._attributes[name]

    def __getattr__(self, name: str) -> Any:
        if name == "_attributes" or name not in self.ncattrs():
            raise AttributeError(name)
        return self.getncattr(name)


class Variable(WithAttributes):
    """`values` has a shape and a dtype, and is indexed as an array is."""

    def __init__(
        self,
        name: str,
        dimensions: tuple[str, ...],
        values: Any,
        attributes: MutableMapping[str, Any],
    ) -> None:
        super().__init__(attributes)
        self.name, self.dimensions, self._values = name, dimensions, values
        self.shape, self.ndim = tuple(values.shape), len(values.shape)
        self.size = int(np.prod(self.shape))
        self.dtype = self.datatype = values.dtype

    def set_auto_maskandscale(self, wanted: bool) -> None:
        """Values always come as they are stored."""

    def set_auto_chartostring(self, wanted: bool) -> None:
        """So do characters."""

    def chunking(self) -> list[int] | None:
        chunks = getattr(self._values, "chunks", None)
        return list(chunks) if chunks else None

    def __len__(self) -> int:
        return int(self.shape[0])

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.array(self._values[index], copy=isinstance(self._values, np.ndarray) or None)

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        self._values[index] = values


class Group(WithAttributes):
    def __init__(
        self,
        variables: Mapping[str, Variable],
        groups: Mapping[str, "Group"],
        attributes: MutableMapping[str, Any],
        path: Path,
    ) -> None:
        super().__init__(attributes)
        self.variables, self.groups, self._path = variables, groups, path
        #: each has a length, as netCDF4's have
        self.dimensions = {
            dimension: range(length)
            for variable in variables.values()
            for dimension, length in zip(variable.dimensions, variable.shape, strict=True)
        }

    def filepath(self) -> str:
        return str(self._path)
