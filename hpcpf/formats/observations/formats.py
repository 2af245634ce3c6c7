"""Telling a file's format by its first bytes, and taking columns from Python."""

import io
import stat
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.observations.dart import read_dart
from hpcpf.formats.observations.delimited import read_delimited
from hpcpf.formats.observations.points import read_points
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.table import Names, Table
from hpcpf.formats.text import encoding_of
from hpcpf.storage.files import reason

LARGEST_TEXT = 2**32

_REFUSED = {
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"): "it is a workbook or an archive. Save the table as CSV.",
    (b"\x1f\x8b", b"BZh", b"\xfd7zXZ"): "it is compressed. Unpack it first.",
}


def read_file(path: Path, request: Request) -> Table:
    return _checked(str(path), lambda: _read(path, request), request)


def read_columns(columns: Mapping[str, Any], request: Request) -> Table:
    """A dict, a data frame or a dataset. One number or text stands for a whole column."""
    return _checked("the observations", lambda: _take(columns, request), request)


def _checked(origin: str, read: Callable[[], Table], request: Request) -> Table:
    with np.errstate(all="ignore"):
        try:
            table = read()
        except OSError as error:
            raise InputError(
                f"cannot read {origin}: {reason(error)}. Paths count from the file that names them."
            ) from error
        except InputError as error:
            if origin in str(error):
                raise
            joint = "," if str(error).startswith("line ") else ":"
            raise InputError(f"{origin}{joint} {error}") from error
        return table.settle(request)


def _read(path: Path, request: Request) -> Table:
    if not stat.S_ISREG(path.stat().st_mode):
        raise InputError("it is not a plain file. Name one file of observations.")
    with path.open("rb") as file:
        start = file.read(256)
        if start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
            return read_points(path, request)
        for marks, problem in _REFUSED.items():
            if start.startswith(marks):
                raise InputError(problem)
        if b"obs_sequence" in start[:24] and b"\0" in start[:4]:
            raise InputError(
                "it is a binary obs_seq. Convert it to ASCII with DART's obs_sequence_tool and "
                "write_binary_obs_sequence = .false."
            )
        if path.stat().st_size > LARGEST_TEXT:
            raise InputError("it is over the limit of 4 GiB for text. Split it, or use NetCDF.")
        file.seek(0)
        # Only numbers and known names are used, so an odd byte in anything else does no harm.
        encoding = encoding_of(start)
        text = io.TextIOWrapper(file, encoding, errors="replace", newline="")
        is_dart = start.decode(encoding, "replace").lstrip().startswith("obs_sequence")
        return (read_dart if is_dart else read_delimited)(text, str(path), request)


def _take(columns: Mapping[str, Any], request: Request) -> Table:
    columns = getattr(columns, "variables", columns)  # a dataset's coordinates too
    keys = list(columns)
    places = request.choose(list(map(str, keys)))
    if "time" not in request.further:
        places.pop("time", None)
    count, arrays = np.size(columns[keys[places["value"]]]), {}
    for name, k in places.items():
        try:
            given = columns[keys[k]]
            values = np.asarray(given, str) if name == "variable" else np.ma.asarray(given, float)
            arrays[name] = np.broadcast_to(np.ma.filled(values, np.nan).ravel(), count).copy()
        except (ValueError, TypeError) as error:
            raise InputError(f"'{keys[k]}' must hold one entry or {count}, of numbers.") from error
    names, default = Names(), request.named_for(str(keys[places["value"]]))
    kinds = names.of(arrays.pop("variable").tolist() if "variable" in arrays else [default] * count)
    return Table("the observations", "index", np.arange(count), arrays, list(names.numbers), kinds)
