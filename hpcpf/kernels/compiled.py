"""Numba's settings, in one place.

Numba's cache does not notice a change in another file, so a kernel calls only kernels of its own
file and of `_SHARED`. Kernels may fuse multiplications with additions, but assume nothing about NaN
and keep the order of sums, except in a `reduction`.
"""

import contextlib
import os
import time
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import IO, Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from hpcpf.kernels.folder import private
from hpcpf.locks import try_lock

F = TypeVar("F", bound=Callable[..., Any])

_SHARED = ("compiled.py", "elementary.py", "lanes.py")
#: A rank waits this long for another's compilation, and then does its own.
_PATIENCE_SECONDS = 60.0

if os.environ.get("NUMBA_CACHE_DIR"):  # Numba reads its environment again before it compiles
    os.environ["NUMBA_CACHE_DIR"] = private(os.environ["NUMBA_CACHE_DIR"])
    numba.core.config.reload_config()


def kernel(function: F) -> F:
    """Compile `function` at its first call."""
    return _compile(function, fastmath={"contract"})


def inline(function: F) -> F:
    """Compile a helper into the kernels that call it, so that their loops can be vectorised."""
    return _compile(function, fastmath={"contract"}, forceinline=True)


def reduction(function: F) -> F:
    """Compile a sum whose terms may be regrouped into vector lanes.

    The grouping depends on the length alone if the loop writes to no array. A loop that does gets
    a second, scalar version, chosen by the arrays' addresses, and its bits would not repeat.
    """
    return _compile(function, fastmath={"contract", "reassoc"})


def _compile(function: F, **settings: Any) -> F:
    compiled = numba.njit(function, error_model="numpy", nogil=True, **settings)
    with contextlib.suppress(RuntimeError):  # no folder for the cache is writable
        compiled._cache = _CacheOfAllRanks(function)
    return cast(F, compiled)


class _CacheOfAllRanks(FunctionCache):
    """The first process to miss a kernel compiles it under a lock. The others wait and load it.

    This builds on Numba's private classes, so `tests/kernels/test_hardware.py` tries it.
    """

    _held: IO[bytes] | None = None

    def __init__(self, function: Callable[..., Any]) -> None:
        """Numba writes its index before the code, and would reuse an older source's file names."""
        super().__init__(function)
        file = self._cache_file
        edition = zlib.crc32(repr((file._source_stamp, numba.__version__)).encode())
        file._data_name_pattern = f"{self._impl.filename_base}.{edition:08x}.{{number:d}}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import all that its compiler needs, which takes half a second."""
        with contextlib.suppress(Exception):  # the usual way follows
            rtsys.initialize(context)
            if (found := self._load_overload(signature, context)) is not None:
                return found
        if (found := super().load_overload(signature, context)) is None:
            self._lock()
            if (found := super().load_overload(signature, context)) is not None:
                self._unlock()
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk costs the next run some time
            super().save_overload(signature, compiled)
        self._unlock()

    def _index_key(self, signature: Any, generator: Any) -> Any:
        return super()._index_key(signature, generator), _shared_checksum()

    def _lock(self) -> None:
        self._unlock()
        deadline = time.monotonic() + _PATIENCE_SECONDS
        with contextlib.suppress(OSError):  # a file system without locks
            self._held = Path(self.cache_path, f"{self._impl.filename_base}.lock").open("ab")  # noqa: SIM115
            while not try_lock(self._held) and time.monotonic() < deadline:
                time.sleep(0.01)

    def _unlock(self) -> None:
        if self._held:
            self._held.close()
        self._held = None


@cache
def _shared_checksum() -> int:
    return zlib.crc32(b"".join(Path(__file__).with_name(name).read_bytes() for name in _SHARED))
