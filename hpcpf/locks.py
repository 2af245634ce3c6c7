"""Locks on open files, which the system drops when their process ends."""

import errno
import fcntl
import struct
from typing import IO


def try_lock(file: IO[bytes]) -> bool:
    """Whether the file is now ours until it is closed. Raises OSError if it can have no lock.

    `flock` holds on one node only on GPFS, where a lock on the file's bytes holds on all. Both are
    taken, since the first release and some file systems know `flock` alone.
    """
    lacking: list[OSError] = []
    for lock in (_lock_bytes, _lock_file):
        try:
            lock(file)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                if lock is _lock_file and not lacking:
                    _lock_bytes(file, fcntl.F_UNLCK)
                return False
            lacking.append(error)
    if len(lacking) == 2:
        raise lacking[0]
    return True


def _lock_bytes(file: IO[bytes], kind: int = fcntl.F_WRLCK) -> None:
    """`lockf`'s lock. Linux can tie it to this open file, so that closing another keeps it."""
    if hasattr(fcntl, "F_OFD_SETLK"):
        fcntl.fcntl(file, fcntl.F_OFD_SETLK, struct.pack("hhqqi0q", kind, 0, 0, 0, 0))
    else:
        fcntl.lockf(file, fcntl.LOCK_UN if kind == fcntl.F_UNLCK else fcntl.LOCK_EX | fcntl.LOCK_NB)


def _lock_file(file: IO[bytes]) -> None:
    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
