"""NetCDF files that other programs wrote: opening them, and CF's packing and coordinates."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.netcdf_header import declared_length
from hpcpf.geometry.coordinates import standard_name
from hpcpf.kernels.arrays import Array
from hpcpf.storage.files import reason

if TYPE_CHECKING:
    from netCDF4 import Dataset

_ROLES = {"degreen": "lat", "degreenorth": "lat", "degreee": "lon", "degreeeast": "lon"}
_MODEL_NAMES = {"nav_lat": "lat", "nav_lon": "lon", "xlat": "lat", "xlong": "lon"}
_DAMAGE = (OSError, RuntimeError, LookupError, ValueError, OverflowError, AttributeError, TypeError)


@contextmanager
def open_input(path: Path) -> Iterator["Dataset"]:
    """Whatever goes wrong while the file is open is blamed on it."""
    from netCDF4 import Dataset

    try:
        _require_whole(path)
        with warnings.catch_warnings(action="ignore"), Dataset(path.absolute()) as dataset:
            yield dataset
    except _DAMAGE as error:
        raise InputError(
            f"cannot read {path}: {reason(error)}. Check that it is a whole NetCDF file, and not "
            "truncated."
        ) from error


def _require_whole(path: Path) -> None:
    with path.open("rb") as file:
        if file.read(3) != b"CDF":
            return
        file.seek(0)
        try:
            whole = declared_length(file) <= path.stat().st_size
        except (EOFError, IndexError):
            whole = False
    if not whole:
        raise InputError(f"{path} is truncated: it ends before its data do. Copy it again.")


def attribute(variable: Any, name: str) -> str:
    return str(getattr(variable, name, "")).strip()


def role(variable: Any) -> str:
    """`lat` or `lon` if CF's attributes or the name say so, else nothing."""
    units = attribute(variable, "units").lower().replace("degrees", "degree").replace("_", "")
    name = _MODEL_NAMES.get(variable.name.lower(), variable.name)
    clues = _ROLES.get(units, ""), *map(standard_name, (attribute(variable, "standard_name"), name))
    return next((clue for clue in clues if clue in ("lat", "lon")), "")


def is_numeric(variable: Any) -> bool:
    return isinstance(variable.datatype, np.dtype) and variable.datatype.kind in "iuf"


def unpacked(variable: Any, index: Any = ...) -> Array:
    """Values in double precision, with NaN for those that are missing."""
    variable.set_auto_scale(False)
    raw, kind = variable[index], _stored_type(variable)
    values = np.asarray(np.ma.getdata(raw)).astype(kind).astype(float)
    missing = np.ma.getmaskarray(raw)
    if kind.kind != variable.dtype.kind:  # unscaled, netCDF4 compares unsigned data as signed
        low, high, _ = _limits(variable, kind)
        missing = (
            (values < low) | (values > high) | np.isin(values, _numbers(variable, "_FillValue"))
        )
    # netCDF4 ignores a code that the variable's type has to round, such as −999.9 in float32.
    missing = missing | np.isin(values, _numbers(variable, "missing_value"))
    scale, offset = _packing(variable)
    if (scale, offset) != (1, 0):
        values = values * scale + offset
    return np.where(missing, np.nan, values)


def decimals(variable: Any) -> Array:
    """`unpacked`, but a short float32 axis gets the decimals meant, such as 0.1."""
    values = unpacked(variable)
    if variable.dtype == np.float32 and values.size < 10**5 and _packing(variable) == (1, 0):
        return values.astype(np.float32).astype(str).astype(float)
    return values


def store(variable: Any, index: Any, values: Array) -> int:
    """Write `values` as the variable packs them, leaving alone what is NaN in `values`.

    Returns how many had to be clipped to what the type and the valid range allow.
    """
    variable.set_auto_maskandscale(False)
    kind, (scale, offset), old = _stored_type(variable), _packing(variable), variable[index]
    new = (values - offset) / scale if (scale, offset) != (1, 0) else values
    new = new if kind.kind == "f" else np.rint(new)
    low, high, reserved = _limits(variable, kind)
    clipped = int(((new < low) | (new > high)).sum())
    new = np.clip(new, low, high)
    for code in reserved if kind.kind != "f" else ():
        new[new == code] += 1
    packed = np.nan_to_num(new).astype(kind).astype(old.dtype)
    variable[index] = np.where(np.isnan(values), old, packed)
    return clipped


def _limits(variable: Any, kind: np.dtype) -> tuple[float, float, list[float]]:
    """The least and greatest stored value that reads back as data, and the codes for missing."""
    from netCDF4 import default_fillvals

    info: Any = np.finfo(kind) if kind.kind == "f" else np.iinfo(kind)
    valid = _numbers(variable, "valid_range")
    low = max([float(info.min), *valid[:1], *_numbers(variable, "valid_min")])
    high = min([float(info.max), *valid[1:], *_numbers(variable, "valid_max")])
    fill = default_fillvals[variable.dtype.str[1:]]
    reserved = sorted(_numbers(variable, "_FillValue", fill) + _numbers(variable, "missing_value"))
    while kind.kind != "f" and high in reserved and high - 1 < high:
        high -= 1
    return low, high, reserved


def _numbers(variable: Any, name: str, default: Any = ()) -> list[float]:
    """An attribute's values in the stored type. Like netCDF4, integers ignore fractional ones."""
    given, kind = np.ravel(getattr(variable, name, default)), _stored_type(variable)
    if given.dtype.kind not in "iuf":
        return []
    with np.errstate(all="ignore"):
        stored, signed = given.astype(kind), given.astype(variable.dtype)
    fits = kind.kind == "f" or ((stored == given) | (signed == given)).all()
    return stored.astype(float).tolist() if fits else []


def _packing(variable: Any) -> tuple[float, float]:
    scale, offset = getattr(variable, "scale_factor", 1), getattr(variable, "add_offset", 0)
    return float(np.ravel(scale)[0]), float(np.ravel(offset)[0])


def _stored_type(variable: Any) -> np.dtype:
    unsigned = attribute(variable, "_Unsigned").lower() == "true" and variable.dtype.kind == "i"
    return np.dtype(f"u{variable.dtype.itemsize}" if unsigned else variable.dtype)
