"""A job that compiled code ends early must not have the status 0. Imports nothing heavy."""

import atexit
import ctypes
import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import ClassVar

_MESSAGE = (
    b"hpcpf: error: the model or the operator ended the process before the work was done, as "
    b"Fortran's STOP does. Make it return, or raise an exception.\n"
)
_FORWARDED = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_PR_SET_PDEATHSIG = 1
_expected = False


def expect() -> None:
    """The next exit is our own, such as MPI's abort, and has had its message."""
    global _expected
    _expected = True


class NoEarlyExit:
    """Within this context, C's exit gives a message and the status 1."""

    #: the process and the rank of each context that is open
    _open: ClassVar[list[tuple[int, int]]] = []

    def __init__(self, rank: int = 0) -> None:
        self._entry = os.getpid(), rank
        _watch_exit()

    def __enter__(self) -> None:
        self._open.append(self._entry)

    def __exit__(self, *failure: object) -> None:
        self._open.pop()


@cache
def _watch_exit() -> None:
    """Add a handler to C's exit, until Python ends in its own way."""
    library, handle = ctypes.CDLL(None), ctypes.c_int()

    @ctypes.CFUNCTYPE(None, ctypes.c_void_p)
    def ending(_: object) -> None:
        ranks = [rank for process, rank in NoEarlyExit._open if process == os.getpid()]
        if ranks and not _expected:
            # The first rank speaks if it ends too, and the launcher then ends this one.
            if ranks[0]:
                time.sleep(2)
            library.fflush(None)
            os.write(2, _MESSAGE)
            os._exit(1)

    def forget(handler: object) -> None:
        NoEarlyExit._open.clear()
        library["__cxa_finalize"](ctypes.byref(handle))  # calls the handler now, and forgets it

    if hasattr(library, "__cxa_atexit"):
        library["__cxa_atexit"](ending, None, ctypes.byref(handle))
        atexit.register(forget, ending)  # which keeps the handler alive till then


def _ask_hydra_to_abort(status: int) -> None:
    """MPICH's launcher may miss the end of a rank that it has reaped, and leave the others."""
    if "MPI_LOCALRANKID" in os.environ and os.environ.get("PMI_FD", "").isdecimal():
        with suppress(OSError):
            os.write(int(os.environ["PMI_FD"]), f"cmd=abort exitcode={status}\n".encode())


@contextmanager
def supervised(rank: int) -> Iterator[None]:
    """Go on in a child, whose parent notices even an `_exit`. Enter this before MPI starts."""
    sys.stdout.flush()
    reading, writing = os.pipe()
    if child := os.fork():
        os.close(writing)
        for number in _FORWARDED:
            signal.signal(number, lambda caught, frame: os.kill(child, caught))
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        os.set_blocking(reading, False)
        finished = b""
        with suppress(BlockingIOError):
            finished = os.read(reading, 1)
        if status == 0 and not finished:
            if rank:
                time.sleep(2)
            os.write(2, _MESSAGE)
            status = 1
        status = status if status >= 0 else 128 - status
        if not finished:
            _ask_hydra_to_abort(status)
        os._exit(status)
    os.close(reading)
    with suppress(AttributeError):  # a parent that is killed takes the child with it
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    try:
        yield
    finally:
        with suppress(OSError):
            os.write(writing, b"1")
