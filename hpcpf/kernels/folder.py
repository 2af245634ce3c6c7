"""Whether the folder of compiled kernels is safe, since what is in it gets run."""

import atexit
import os
import shutil
import stat
import tempfile
from contextlib import suppress
from pathlib import Path


def private(folder: str) -> str:
    """`folder`, or a temporary one if another user may have made it in a place such as /tmp."""
    path = Path(os.path.abspath(folder))
    with suppress(OSError):
        path.mkdir(0o700, parents=True, exist_ok=True)
    if not any(map(_may_be_planted, (path, *path.parents[:-1]))):
        return folder
    atexit.register(shutil.rmtree, made := tempfile.mkdtemp(prefix="hpcpf-kernels-"), True)
    return made


def _may_be_planted(path: Path) -> bool:
    try:
        above, own = path.parent.stat(), path.lstat()
    except OSError:
        return False
    if not above.st_mode & stat.S_IWOTH:
        return False
    is_open = own.st_mode & stat.S_IWOTH and not stat.S_ISLNK(own.st_mode)
    return own.st_uid not in (os.getuid(), 0) or bool(is_open)
