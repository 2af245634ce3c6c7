"""A file of one rank's states, which has no name and goes with the process."""

import os
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from hpcpf.errors import RunError
from hpcpf.kernels.arrays import Array

#: The index of a first value in the file, and the contiguous values from there on.
Part = tuple[int, Array]
#: For a longer write Linux takes huge pages, which are slower to come by than small ones.
_MOST_BYTES = 2**19


class Scratch:
    """It lies in the nearest folder to `near` that exists.

    A thread writes while the rank works, unless the rank is bound to one core. There the values
    would leave the cache before the thread got to them.
    """

    def __init__(self, near: Path) -> None:
        self._folder = next(p for p in (near, *near.absolute().parents) if p.is_dir())
        try:
            self._file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
        except OSError as error:
            raise self._failure(error) from error
        alone = hasattr(os, "sched_getaffinity") and len(os.sched_getaffinity(0)) == 1
        self._thread = None if alone else ThreadPoolExecutor(1)
        self._writing: Future[None] | None = None
        self._unwritten: Sequence[Part] = ()

    def read(self, parts: Sequence[Part], apart: bool = False) -> None:
        """Fill the `parts`. They may be known to lie `apart` from those that were last written."""
        if not apart and any(_overlap(a, b) for a in parts for b in self._unwritten):
            self._wait()
        self._transfer(os.preadv, parts)

    def write(self, parts: Sequence[Part]) -> None:
        """The caller must not change these values any more."""
        self._wait()
        if self._thread is None:
            self._transfer(os.pwritev, parts)
        else:
            self._writing = self._thread.submit(self._transfer, os.pwritev, parts)
            self._unwritten = parts

    def cut(self, size: int) -> None:
        """Give back the room of all but its first `size` bytes."""
        self._wait()
        try:
            self._file.truncate(size)
        except OSError as error:
            raise self._failure(error) from error

    def _wait(self) -> None:
        if self._writing:
            self._writing.result()
        self._writing, self._unwritten = None, ()

    def _transfer(self, call: Callable[..., int], parts: Sequence[Part]) -> None:
        try:
            for first, values in parts:
                at, left = first * values.itemsize, values.data.cast("B")
                while left:
                    if not (done := call(self._file.fileno(), [left[:_MOST_BYTES]], at)):
                        raise OSError("it is cut short")
                    at, left = at + done, left[done:]
        except OSError as error:
            raise self._failure(error) from error

    def _failure(self, error: OSError) -> RunError:
        return RunError(
            f"cannot keep a scratch copy of the ensemble in {self._folder}: "
            f"{error.strerror or error}. Free some space there, or choose another folder with -o."
        )


def _overlap(a: Part, b: Part) -> bool:
    return a[0] < b[0] + len(b[1]) and b[0] < a[0] + len(a[1])
