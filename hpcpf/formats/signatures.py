"""Which format a file has, by its first bytes, and what to say of one that is not read."""

import importlib
import re
from pathlib import Path
from typing import Any

from hpcpf.errors import InputError
from hpcpf.formats.netcdf_header import declared_length
from hpcpf.storage.trees import is_store

NETCDF, GRIB, ZARR = "NetCDF", "GRIB", "Zarr"
#: So many bytes are looked at. A bulletin's heading may come before a GRIB or BUFR message.
_START = 1024
_CLASSIC, _HDF5 = (b"CDF\x01", b"CDF\x02", b"CDF\x05"), b"\x89HDF\r\n\x1a\n"
_CONVERT = "which hpcpf does not read. Convert it to NetCDF"
_UNPACK = "Unpack it first"
#: By a pattern of the first bytes.
_OTHERS = {
    rb"\Z": "is empty. Copy it again",
    rb"\x0e\x03\x13\x01": f"is HDF4, {_CONVERT}, as h4tonccf does",
    rb"\x1f\x8b": f"is compressed with gzip. {_UNPACK}",
    rb"BZh\d": f"is compressed with bzip2. {_UNPACK}",
    rb"\xfd7zXZ": f"is compressed with xz. {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"is compressed with zstd. {_UNPACK}",
    rb"PK\x03\x04": f"is a zip archive. {_UNPACK}",
    rb".{257}ustar": f"is a tar archive. {_UNPACK}",
    rb"II[*+]\0|MM\0[*+]": f"is a TIFF or GeoTIFF image, {_CONVERT}, as gdal_translate does",
    rb"\x93NUMPY": f"is a NumPy array, {_CONVERT}, or pass it to hpcpf.analyse in Python",
    rb"MATLAB \d": f"is a MATLAB file, {_CONVERT}",
    rb"version https://git-lfs": "is a Git LFS pointer, and not the data. Run git lfs pull",
    rb"(?i:\s*<(!doctype html|html|\?xml))": "is an HTML or XML page, such as a failed download "
    "leaves. Download it again",
    rb".{0,100}BUFR...[\x02-\x04]": f"is BUFR, {_CONVERT}",
    rb"\0{7}[\x0f\x14]\0{7}[\x01-\x04]": f"is a Unified Model fieldsfile or dump, {_CONVERT}, as "
    "Iris does",
    rb"(\0\0\x01\0).{256}\1|(\0\x01\0\0).{256}\2": f"is a Unified Model PP file, {_CONVERT}, as "
    "Iris does",
}
#: Formats that are pairs of files, by their two suffixes.
_PAIRS = {
    (".data", ".meta"): f"is MITgcm's MDS format (.data and .meta), {_CONVERT}, as xmitgcm does",
    (".a", ".b"): f"is HYCOM's format (.a and .b), {_CONVERT}, as HYCOM's archv2ncdf3z does",
}
_UNKNOWN = (
    "has an unknown format. hpcpf reads NetCDF, HDF5, GRIB and Zarr, and a state in text by "
    "prior.order, prior.template or prior.text"
)


def format_of(path: Path) -> str:
    """NETCDF stands for HDF5 too. It is empty for any other format."""
    if path.is_dir():
        return ZARR if is_store(path) else ""
    start = _start(path)
    if start.startswith((*_CLASSIC, _HDF5)):
        return NETCDF
    packed = any(re.match(pattern, start, re.DOTALL) for pattern in _OTHERS)
    return GRIB if re.search(rb"GRIB...[\x01\x02]", start, re.DOTALL) and not packed else ""


def starts_as_netcdf(start: bytes) -> bool:
    """Or as HDF5. Four bytes tell, so that a damaged file is not taken for text."""
    return start.startswith((*_CLASSIC, _HDF5[:4]))


def suffix_for(path: Path) -> str:
    """The suffix for a copy of `path` under another name."""
    if (kind := format_of(path)) == GRIB:
        return path.suffix if re.fullmatch(r"\.gri?b\d?", path.suffix) else ".grib"
    return ".zarr" if kind == ZARR else ".nc"


def why_not_read(path: Path) -> str:
    """The rest of a sentence on a path that has none of the formats that are read."""
    if path.is_dir():
        if (path / ".zarray").exists():
            return "is one array of a Zarr store. Name the store, which is the folder above it"
        return "is a folder, and no Zarr store. Name the files in it, as in folder/*.nc"
    start = _start(path)
    for suffixes, problem in _PAIRS.items():
        if start and path.suffix in suffixes:
            paired = all(path.with_suffix(suffix).exists() for suffix in suffixes)
            if paired or path.suffix in (".a", ".meta"):
                return problem
    if start and (_HDF5.startswith(start) or b"CDF".startswith(start)):
        return "is truncated: it ends within its first bytes. Copy it again"
    known = (text for pattern, text in _OTHERS.items() if re.match(pattern, start, re.DOTALL))
    return next(known, _UNKNOWN)


def is_truncated(path: Path) -> bool:
    """Whether a NetCDF or HDF5 file is shorter than its own header says."""
    start, size = _start(path), path.stat().st_size
    if start.startswith(_HDF5):
        return size < _hdf5_length(start)
    with path.open("rb") as file:
        try:
            return start.startswith(_CLASSIC) and size < declared_length(file)
        except (EOFError, IndexError):
            return True


def truncation(path: Path) -> InputError:
    return InputError(f"{path} is truncated: it ends before its data do. Copy it again.")


def library(module: str, kind: str, path: Path) -> Any:
    """Import what an extra installs."""
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError) as error:  # the second if ecCodes lacks its C library
        raise InputError(
            f"{path} is {kind}, which needs the package {module} ({error}). Install it with "
            f'pip install ".[{kind.lower()}]" in your clone of hpcpf.'
        ) from error


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_START)


def _hdf5_length(start: bytes) -> int:
    """The third address in the superblock is the file's end."""
    if len(start) < 48:
        return 48
    version = start[8]
    width, first = (start[13], 24 + 4 * version) if version < 2 else (start[9], 12)
    return int.from_bytes(start[first + 2 * width : first + 3 * width], "little")
