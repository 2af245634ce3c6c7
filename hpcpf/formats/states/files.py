"""A prior's open file, or a Dataset in its place, behind one set of methods."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hpcpf.formats import netcdf
from hpcpf.formats.packing import Packing
from hpcpf.formats.states.texts import TextFile
from hpcpf.kernels.arrays import Array

#: NumPy's kinds of bytes, of texts with a fixed and with a free length, and of objects
_TEXT_KINDS = "SUTO"


class File:
    """An open NetCDF file."""

    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset

    @cached_property
    def name(self) -> str:
        """For messages."""
        try:
            return Path(self.dataset.filepath()).name
        except (AttributeError, ValueError):
            return "the prior"

    @property
    def has_one_place(self) -> bool:
        """Whether it is a text file whose arrays are layers, and none of them a map."""
        return isinstance(self.dataset, TextFile) and not self.dataset.has_places

    @cached_property
    def variables(self) -> dict[str, Any]:
        return {n: v for n, v in self.dataset.variables.items() if netcdf.is_numeric(v)}

    @cached_property
    def attributes(self) -> dict[str, dict[str, Any]]:
        """Every variable's attributes, and the file's own under the empty name."""
        owners = {"": self.dataset, **self.dataset.variables}
        return {n: {key: v.getncattr(key) for key in v.ncattrs()} for n, v in owners.items()}

    def dimensions(self, name: str) -> dict[str, int]:
        return self._dimensions[name]

    @cached_property
    def _dimensions(self) -> dict[str, dict[str, int]]:
        """Each variable's dimensions, cached so that they outlive the open file."""
        return {n: dict(zip(v.dimensions, v.shape, strict=True)) for n, v in self.variables.items()}

    def read(self, name: str, index: tuple[Any, ...], lenient: bool) -> Array:
        return netcdf.unpacked(self.variables[name], index, lenient)

    def valid_range(self, name: str) -> tuple[float, float]:
        return Packing.of(self.variables[name]).valid_range

    def is_single(self, name: str) -> bool:
        return netcdf.is_single(self.variables[name])

    def stated(self, name: str) -> list[str]:
        """The names of the attributes that a variable's author gave it."""
        return list(self.attributes[name])

    def text(self, name: str, attribute: str) -> str:
        return str(self.attributes.get(name, {}).get(attribute, "")).strip()

    def texts(self, name: str) -> tuple[dict[str, int], list[str]]:
        """The dimensions and the flat contents of a variable of texts, if there is one."""
        variable = self.dataset.variables.get(name)
        if variable is None or np.dtype(variable.dtype).kind not in _TEXT_KINDS:
            return {}, []
        if variable.dtype is not str:
            variable.set_auto_chartostring(False)
        return _texts(variable.dimensions, np.ma.filled(variable[...], b"\0"))

    def is_unlimited(self, dimension: str) -> bool:
        found: Any = getattr(self.dataset, "dimensions", {}).get(dimension)
        return hasattr(found, "isunlimited") and bool(found.isunlimited())


class MemoryFile(File):
    """An xarray Dataset, which is unpacked here if it has not been."""

    def __init__(self, dataset: Any) -> None:
        import xarray as xr

        coded = {"_FillValue", "missing_value", "scale_factor", "add_offset"}
        if any(coded & set(variable.attrs) for variable in dataset.variables.values()):
            dataset = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)
        self.dataset = dataset

    @cached_property
    def _all(self) -> dict[str, Any]:
        """All the variables, with xarray's decoded times turned back into numbers."""
        import xarray as xr

        found = {str(name): variable for name, variable in self.dataset.variables.items()}
        for name, variable in found.items():
            dates = variable.dtype.kind in "Mm" or (
                variable.size
                and variable.dtype.kind == "O"
                and hasattr(variable.values.flat[0], "calendar")
            )
            if dates and variable.ndim <= 2:
                with warnings.catch_warnings(action="ignore"):
                    found[name] = xr.conventions.encode_cf_variable(variable.to_base_variable())
        return found

    def texts(self, name: str) -> tuple[dict[str, int], list[str]]:
        variable = self._all.get(name)
        if variable is None or variable.dtype.kind not in _TEXT_KINDS:
            return {}, []
        return _texts(variable.dims, variable.values)

    @cached_property
    def variables(self) -> dict[str, Any]:
        return {n: v for n, v in self._all.items() if v.dtype.kind in "iufb"}

    @cached_property
    def attributes(self) -> dict[str, dict[str, Any]]:
        found = {n: {**v.encoding, **v.attrs} for n, v in self._all.items()}
        for name in self.dataset.data_vars:  # xarray keeps these apart from the attributes
            own = found[str(name)]
            single = (
                str(n)
                for n, v in self.dataset[name].coords.items()
                if not v.ndim and "reference" not in str(n)
            )
            own["scalar_coordinates"] = " ".join(single)
        return {"": self.dataset.attrs, **found}

    def stated(self, name: str) -> list[str]:
        return list(map(str, self._all[name].attrs))

    def dimensions(self, name: str) -> dict[str, int]:
        return {str(d): n for d, n in self.variables[name].sizes.items()}

    def read(self, name: str, index: tuple[Any, ...], lenient: bool) -> Array:
        return np.array(self.variables[name][index].values, float)

    def valid_range(self, name: str) -> tuple[float, float]:
        variable = self.variables[name]
        kind = np.dtype(variable.encoding.get("dtype", variable.dtype))
        return Packing(self.attributes[name], kind).valid_range

    def is_single(self, name: str) -> bool:
        return bool(self.variables[name].dtype == np.float32)


def _texts(dimensions: Sequence[str], stored: Any) -> tuple[dict[str, int], list[str]]:
    """Single characters are joined along the last dimension. A text ends at its first zero byte."""
    stored = np.asarray(stored)
    if stored.dtype == "S1" and stored.ndim:
        sizes = dict(zip(dimensions[:-1], stored.shape, strict=False))
        rows = [stored[index].tobytes() for index in np.ndindex(*sizes.values())]
    else:
        sizes, rows = dict(zip(dimensions, stored.shape, strict=True)), stored.ravel().tolist()
    texts = (row.decode("latin1") if isinstance(row, bytes) else str(row) for row in rows)
    return sizes, [text.partition("\0")[0].strip() for text in texts]
