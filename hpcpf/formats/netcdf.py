"""Other programs' files, with netCDF4's interface: opening, reading and changing them."""

import re
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats import hdf5, signatures
from hpcpf.formats.grib.dataset import open_grib
from hpcpf.formats.packing import Packing
from hpcpf.formats.signatures import GRIB, ZARR
from hpcpf.formats.stores import open_store
from hpcpf.geometry.coordinates import standard_name
from hpcpf.kernels.arrays import Array
from hpcpf.storage.files import reason
from hpcpf.storage.names import netcdf_at

if TYPE_CHECKING:
    from netCDF4 import Dataset

_ROLES = {"degreen": "lat", "degreenorth": "lat", "degreee": "lon", "degreeeast": "lon"}
_MODEL_NAMES = {"nav_lat": "lat", "nav_lon": "lon", "xlat": "lat", "xlong": "lon"}
_EXTREMES: dict[str, Any] = {
    "actual_range": slice(None),
    "actual_min": 0,
    "actual_max": 1,
    "data_min": 0,
    "data_max": 1,
}
_CHECKSUM = re.compile(r"checksum|chksum|^(md5|sha\d+|crc32)(sum)?$")
_FAILURES = (
    OSError,
    RuntimeError,
    LookupError,
    ValueError,
    OverflowError,
    AttributeError,
    TypeError,
)
_LIBRARIES = {"netCDF4", "cfgrib", "zarr"}


@contextmanager
def open_input(path: Path, member_dimension: str = "realization") -> Iterator["Dataset"]:
    """Open a NetCDF, HDF5, GRIB or Zarr file for reading. Any error while it is open names it."""
    try:
        with warnings.catch_warnings(action="ignore"), _opened(path, member_dimension) as dataset:
            yield dataset
    except _FAILURES as error:
        raise InputError(f"cannot read {path}: {_diagnosis(error)}") from error


@contextmanager
def open_in_place(path: Path, member_dimension: str) -> Iterator[Any]:
    """Open such a file to change its values. The caller must explain an OSError."""
    dataset: Any
    if (kind := signatures.format_of(path)) == GRIB:
        dataset = open_grib(path, member_dimension, writable=True)
    elif kind == ZARR:
        dataset = open_store(path, writable=True)
    else:
        try:
            dataset = netcdf_at(path, "a")
        except OSError:  # NetCDF reads a plain HDF5 file, but cannot write it
            if not hdf5.is_hdf5(path):
                raise
            dataset = hdf5.open_plain(path, "r+")
    with dataset as opened:
        yield opened


def _opened(path: Path, member_dimension: str) -> Any:
    if (kind := signatures.format_of(path)) == GRIB:
        return open_grib(path, member_dimension)
    if kind == ZARR:
        return open_store(path)
    if kind and signatures.is_truncated(path):
        raise signatures.truncation(path)
    try:
        return netcdf_at(path)  # it also finds HDF5 that follows some other header
    except OSError as error:
        if kind:
            raise
        raise InputError(f"{path} {signatures.why_not_read(path)}.") from error


def _diagnosis(error: Exception) -> str:
    """Only what the format's own library raises is a sign of damage."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    packages = [frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames]
    if isinstance(error, (PermissionError, FileNotFoundError)):
        return f"{reason(error)}."
    if isinstance(error, OSError) or _LIBRARIES.intersection(packages):
        return f"{reason(error)}. It seems damaged, so copy it again."
    ours = [frame for frame, name in zip(frames, packages, strict=True) if name == "hpcpf"][-1]
    return (
        f"hpcpf failed on something in it ({type(error).__name__} in {ours.f_code.co_qualname}: "
        f"{error}). If other programs read the file, please report this."
    )


def attribute(variable: Any, name: str) -> str:
    return str(getattr(variable, name, "")).strip()


def role(variable: Any) -> str:
    """`lat` or `lon` if CF's attributes or the name say so, else nothing."""
    return role_by(
        variable.name, attribute(variable, "units"), attribute(variable, "standard_name")
    )


def role_by(name: str, units: str, standard: str) -> str:
    units = units.lower().replace("degrees", "degree").replace("_", "")
    names = standard, _MODEL_NAMES.get(name.lower(), name)
    clues = _ROLES.get(units, ""), *map(standard_name, names)
    return next((clue for clue in clues if clue in ("lat", "lon")), "")


def is_numeric(variable: Any) -> bool:
    return isinstance(variable.datatype, np.dtype) and variable.datatype.kind in "iuf"


def stored(variable: Any, index: Any) -> np.ndarray:
    """Values as the file has them, in this machine's order of bytes."""
    variable.set_auto_maskandscale(False)
    values = np.asarray(variable[index])
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def put(variable: Any, index: Any, values: np.ndarray) -> None:
    """The inverse of `stored`.

    NetCDF 4.9 reverses the bytes that it writes to a big-endian variable of an existing file.
    """
    variable[index] = values
    if not np.dtype(variable.dtype).isnative:
        found = stored(variable, index)
        backwards = np.asarray(values, found.dtype).byteswap()
        if found.tobytes() == backwards.tobytes():
            variable[index] = backwards


def unpacked(variable: Any, index: Any = ..., lenient: bool = False) -> Array:
    """Values in double precision, with NaN for those that are missing.

    Values outside the valid range count as missing too, unless `lenient`.
    """
    packing = Packing.of(variable)
    values = stored(variable, index).astype(packing.kind, copy=False).astype(float)
    for code in packing.codes:
        values[values == code] = np.nan
    if not lenient:
        low, high = packing.valid
        values[(values < low) | (values > high)] = np.nan
    return packing.unpack(values)


def is_single(variable: Any) -> bool:
    return bool(variable.dtype == np.float32) and not Packing.of(variable).scaled


def as_meant(values: Array) -> Array:
    """Restore the decimals of a short float32 array, such as 0.1 from 0.10000000149."""
    return values.astype(np.float32).astype(str).astype(float) if values.size < 10**5 else values


def decimals(variable: Any) -> Array:
    return as_meant(unpacked(variable)) if is_single(variable) else unpacked(variable)


def store(
    variable: Any, index: Any, values: Array, bounds: tuple[float, float] = (-np.inf, np.inf)
) -> int:
    """Write `values` as the variable packs them, leaving alone what is NaN in `values`.

    Rounding takes none out of `bounds`. Returns how many had to be clipped to what the type and
    the valid range allow.
    """
    packing, old = Packing.of(variable), stored(variable, index)
    if packing.plain and old.shape == values.shape and old.ndim:
        old = np.ascontiguousarray(old)
        clipped = packing.overlay(values, bounds, old)
        put(variable, index, old)
        return clipped
    new, clipped = packing.pack(values.astype(float, copy=False), bounds)
    put(variable, index, np.where(np.isnan(values), old, new.astype(old.dtype)))
    return clipped


def renew_attributes(variable: Any) -> None:
    """Update or remove the attributes, such as actual_range, that new values have made false."""

    def parts() -> Iterator[Array]:
        yield from (
            unpacked(variable, k) for k in (range(len(variable)) if variable.ndim > 2 else [...])
        )

    attributes = {name: variable.getncattr(name) for name in variable.ncattrs()}
    for name, value in stale_attributes(attributes, parts).items():
        variable.delncattr(name) if value is None else variable.setncattr(name, value)


def stale_attributes(
    attributes: Mapping[str, Any], parts: Callable[[], Iterable[Array]]
) -> dict[str, Any]:
    """The attributes that new values make false, each with its new value, or None to remove it.

    `parts` yields the new values, a few at a time.
    """
    stale: dict[str, Any] = {name: None for name in attributes if _CHECKSUM.search(name.lower())}
    if extremes := [name for name in attributes if name.lower() in _EXTREMES]:
        ends = np.array(
            [(np.fmin.reduce(part, None), np.fmax.reduce(part, None)) for part in parts()]
        )
        both = np.array([np.fmin.reduce(ends, None), np.fmax.reduce(ends, None)])
    for name in extremes:
        kind = np.asarray(attributes[name]).dtype
        fits = kind.kind == "f" or (kind.kind in "iu" and not (both % 1).any())
        stale[name] = both[_EXTREMES[name.lower()]].astype(kind if fits else float)
    return stale
