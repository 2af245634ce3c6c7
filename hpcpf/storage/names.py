"""Names of files that the system or the NetCDF library would not take as they are."""

import errno
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from hpcpf.errors import InputError

if TYPE_CHECKING:
    from netCDF4 import Dataset

#: The most bytes in one name, and in a whole path, on the usual file systems.
LONGEST_NAME, LONGEST_PATH = 255, 4095
#: The longest of the paths within a run's folder has no more bytes, except for a program's files.
RUN_DEPTH = 72

_PLAIN = re.compile(r"(?!/cygdrive/)[\w /.,=+%@~()-]*[\w.]", re.ASCII)


@contextmanager
def plain_name(path: Path) -> Iterator[str]:
    """A name by which the NetCDF library finds `path`: its own, or that of a passing link to it.

    The library reads a backslash as a slash and some names as URLs, and takes only UTF-8.
    """
    whole = path.absolute()
    if _PLAIN.fullmatch(str(whole)) and ".." not in whole.parts:
        yield str(whole)
        return
    with tempfile.TemporaryDirectory(prefix="hpcpf-") as folder:
        link = Path(folder, "file.nc")
        link.symlink_to(whole)
        yield str(link)


def netcdf_at(path: Path, mode: Literal["r", "w", "a"] = "r", **keys: Any) -> "Dataset":
    """Open a NetCDF file, whatever its name."""
    from netCDF4 import Dataset

    with plain_name(path) as name:
        return Dataset(name, mode, **keys)


def require_possible(folder: Path) -> None:
    """Refuse a name that no folder with files in it can have."""
    try:
        os.stat(folder / "performance.json")
    except ValueError as error:
        raise InputError(f"{str(folder)!r} is not a path. Choose another folder.") from error
    except OSError as error:
        if error.errno == errno.ENAMETOOLONG:
            raise _too_long(folder) from error


def require_room(folder: Path, depth: int) -> None:
    """Refuse a folder in which a relative path of `depth` bytes would be too long."""
    if len(os.fsencode(folder.absolute())) + 1 + depth > LONGEST_PATH:
        raise _too_long(folder)


def printable(text: str) -> str:
    """With a question mark for each byte of a file's name that is not UTF-8."""
    return text.encode(errors="replace").decode()


def _too_long(folder: Path) -> InputError:
    return InputError(
        f"the name of the folder {str(folder)[:100]}… is too long for the files in it. Choose a "
        "shorter one."
    )
