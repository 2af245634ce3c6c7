"""The cache of compiled kernels, which all ranks share.

Numba's public `cache=True` will not do: it misses a change in a file that a kernel calls into, lets
all ranks compile and write at once, and fails on a full disk. So this wraps Numba's private cache,
and checks what it needs of that. With a Numba that differs, kernels are compiled in each process.
`tests/kernels/test_cache.py` tries that for each private name.
"""

import contextlib
import inspect
import os
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import IO, Any, ClassVar

import numba

from hpcpf.kernels.folder import private
from hpcpf.locks import try_lock

#: The files that any kernel may depend on, besides its own.
_SHARED = ("butterflies.py", "compiled.py", "elementary.py", "lanes.py")
_SHARED_CHECKSUM = zlib.crc32(b"".join(Path(__file__).with_name(n).read_bytes() for n in _SHARED))
#: A rank waits this long for another's compilation, and then does its own.
_PATIENCE_SECONDS = 60.0
#: What a kernel calls on its cache, with the parameters.
_PROTOCOL = {
    "load_overload": ["self", "sig", "target_context"],
    "save_overload": ["self", "sig", "data"],
}
#: By a source file's path and time of change.
_editions: dict[tuple[str, int], str] = {}


def _leave_unsafe_folder() -> Path | None:
    """Send Numba elsewhere if others may write to NUMBA_CACHE_DIR, and return what was left."""
    asked = os.environ.get("NUMBA_CACHE_DIR")
    if not asked:
        return None
    safe = private(asked)
    # Numba reads its environment again before it compiles.
    numba.config.CACHE_DIR = os.environ["NUMBA_CACHE_DIR"] = safe
    return None if safe == asked else Path(asked)


def _familiar_cache_class() -> Any:
    """Numba's class, or None if it is gone or is called in another way."""
    with contextlib.suppress(Exception):
        from numba.core.caching import FunctionCache

        methods = {name: inspect.signature(getattr(FunctionCache, name)) for name in _PROTOCOL}
        if {name: list(method.parameters) for name, method in methods.items()} == _PROTOCOL:
            return FunctionCache
    return None


_UNSAFE_FOLDER = _leave_unsafe_folder()
_FunctionCache = _familiar_cache_class()


def add_cache(compiled: Any) -> None:
    """Give a kernel its cache, unless no folder is writable or this Numba is unfamiliar."""
    with contextlib.suppress(Exception):
        if _FunctionCache and all(hasattr(compiled._cache, name) for name in _PROTOCOL):
            compiled._cache = _CacheOfAllRanks(compiled.py_func)


def _edition(function: Callable[..., Any]) -> str:
    """A checksum of all that outdates a kernel.

    It has Numba's own stamp of the source, since on a new one Numba would reuse the names of its
    files. It writes its index before the code, so the index could then name old code.
    """
    path = function.__code__.co_filename
    source = path, os.stat(path).st_mtime_ns
    if source not in _editions:
        stamp = _FunctionCache(function)._impl.locator.get_source_stamp()
        checksum = zlib.crc32(repr((stamp, _SHARED_CHECKSUM, numba.__version__)).encode())
        _editions[source] = f"{checksum:08x}"
    return _editions[source]


class _CacheOfAllRanks:
    """The first process to miss a kernel compiles it under a lock. The others wait and load it."""

    #: After a failure this process neither waits nor saves, or ranks would compile all in turn.
    _has_failed: ClassVar[bool] = False

    def __init__(self, function: Callable[..., Any]) -> None:
        """Numba names the files after the function, so it gets a copy named for the edition."""
        edition = _edition(function)
        copy = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
        copy.__qualname__ = f"{function.__qualname__}.{edition}"
        self._files = _FunctionCache(copy)
        folder, stem = Path(self._files.cache_path), self._files._impl.filename_base
        if edition not in stem:
            raise RuntimeError("Numba would not keep the editions of a kernel apart")
        if folder.parent == _UNSAFE_FOLDER:
            raise RuntimeError("Numba would load code that others may have written")
        self._lock_path = folder / f"{stem}.lock"
        self._held: IO[bytes] | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._files, name)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The compiled kernel, or None to have it compiled."""
        if (found := self._load_quickly(sig, target_context)) is not None:
            return found
        try:
            found = self._files.load_overload(sig, target_context)
            if found is None and not self._has_failed:
                self._lock()
                found = self._files.load_overload(sig, target_context)
        except Exception:
            _CacheOfAllRanks._has_failed = True
        if found is not None or self._has_failed:
            self._unlock()
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            if not self._has_failed:
                self._files.save_overload(sig, data)
        except Exception:  # a full disk, say, which costs the next run some time
            _CacheOfAllRanks._has_failed = True
        finally:
            self._unlock()

    def _load_quickly(self, sig: Any, target_context: Any) -> Any:
        """The usual way first imports all that the compiler needs, which takes half a second."""
        with contextlib.suppress(Exception):
            from numba.core.runtime import rtsys

            rtsys.initialize(target_context)
            found = self._files._load_overload(sig, target_context)
            if hasattr(found, "entry_point"):
                return found
        return None

    def _lock(self) -> None:
        self._unlock()
        deadline = time.monotonic() + _PATIENCE_SECONDS
        with contextlib.suppress(OSError):  # a file system without locks
            self._held = self._lock_path.open("ab")
            while not try_lock(self._held) and time.monotonic() < deadline:
                time.sleep(0.01)

    def _unlock(self) -> None:
        if self._held:
            self._held.close()
        self._held = None
