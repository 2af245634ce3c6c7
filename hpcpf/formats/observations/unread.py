"""Saying which format a file has, if observations are not read from that one."""

import re
from pathlib import Path
from typing import NoReturn

from hpcpf.errors import InputError
from hpcpf.formats.signatures import GRIB, ZARR, format_of, why_not_read
from hpcpf.formats.text import encoding_of

_READ = "Observations are read from NetCDF, HDF5, DART's obs_seq, .xlsx and tables of text"
_TABLE = "Save the table as CSV, or pass it to hpcpf.analyse as a data frame."
#: By a pattern of the first bytes.
_OTHERS = {
    rb"\x1f\x8b|BZh|\xfd7zXZ": "it is compressed. Unpack it first.",
    rb"BUFR|.{0,100}BUFR...[\x02-\x04]": "it is BUFR. Convert it to IODA's or CF's NetCDF first.",
    rb"PAR1[^\w ,;]": f"it is a Parquet file. {_TABLE}",
    rb"ARROW1\0|FEA1\0": f"it is an Arrow or Feather file. {_TABLE}",
    rb"SQLite format 3\0": f"it is an SQLite database. {_TABLE}",
    rb"\xff\xffODA": f"it is an ODB-2 file. {_TABLE}",
    rb'\s*(\[\s*)?\{\s*"': f"it is JSON. {_TABLE}",
}
#: Texts that are no tables.
_PAGES = re.compile(rb"(?i)\s*<(!doctype html|html|\?xml)|version https://git-lfs")
_CONTROLS = re.compile(r"[\0-\x08\x0e-\x19\x1c-\x1f]")
#: A text may have a few stray control characters among its first.
_MOST_CONTROLS = 8


def refuse_folder(path: Path) -> NoReturn:
    if path.is_dir() and format_of(path) == ZARR:
        raise InputError(f"it is a Zarr store. {_READ}. Convert it, as xarray's to_netcdf does.")
    raise InputError("it is not a plain file. Name a file, or a pattern such as folder/*.nc.")


def refuse_others(path: Path, start: bytes) -> None:
    """`start` has the file's first bytes."""
    for pattern, problem in _OTHERS.items():
        if re.match(pattern, start, re.DOTALL):
            raise InputError(problem)
    if format_of(path) == GRIB:
        raise InputError(f"it is GRIB. {_READ}. Convert it, as grib_to_netcdf does.")


def require_text(path: Path, start: bytes) -> None:
    if _is_binary(start) or _PAGES.match(start):
        problem = why_not_read(path)
        is_unknown = problem.startswith("has an unknown format")
        raise InputError(f"it has an unknown format. {_READ}." if is_unknown else f"it {problem}.")


def _is_binary(start: bytes) -> bool:
    """With no mark of its byte order, UTF-16 is known only by the zeros of its ASCII."""
    text = start.decode(encoding := encoding_of(start), "replace")
    is_guessed = encoding in ("utf-16-be", "utf-16-le") and b"\0" in start[:2]
    foreign = sum(not letter.isascii() for letter in text) if is_guessed else 0
    return len(_CONTROLS.findall(text)) > _MOST_CONTROLS or foreign > len(text) // 2
