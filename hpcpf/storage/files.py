"""Writing files whole or not at all, and reading them back with a check of their format."""

import contextlib
import hashlib
import os
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from hpcpf.errors import InputError, RunError
from hpcpf.storage.names import LONGEST_NAME, netcdf_at
from hpcpf.storage.trees import copy_whole, entries, is_store, remove_tree
from hpcpf.version import __version__

if TYPE_CHECKING:
    from netCDF4 import Dataset

#: Stands in every file but checkpoints. Raise it only together with a way to read the older files.
FORMAT_VERSION = 1
#: A batch copies so many files ahead, one for each thread. Later ones then reuse the memory and the
#: disk that the caller frees meanwhile.
_COPIED_AHEAD = 2


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a hidden file to write, and rename it to `path` once it is safely on disk."""
    partial = _hidden(path)
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            flush(partial)
            partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


class Batch:
    """Edited copies of files, which are all renamed into place when the context ends without error.

    A Zarr store counts as a file. Two threads copy the originals ahead of the editing, and two
    flush the edited copies to disk.
    """

    def __init__(self, sources: Mapping[Path, Path]) -> None:
        """`sources` maps each new file to its original. All must be edited, best in this order."""
        self._copier, self._flusher = ThreadPoolExecutor(2), ThreadPoolExecutor(2)
        self._partials = {path: _hidden(path) for path in sources}
        self._uncopied = iter(sources.items())
        self._copies: dict[Path, Future[None]] = {}
        self._copy_more(_COPIED_AHEAD)
        self._flushes: dict[Path, Future[None]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *details: object) -> None:
        self._copier.shutdown(cancel_futures=True)
        self._flusher.shutdown(cancel_futures=failure is not None)
        try:
            if not failure:
                for path, partial in self._partials.items():
                    with writing(path):
                        self._flushes[path].result()
                        if is_store(path):
                            remove_tree(path)
                        partial.replace(path)
        finally:
            for partial in self._partials.values():
                with contextlib.suppress(OSError):
                    remove_tree(partial)

    @contextmanager
    def edit(self, path: Path) -> Iterator[Path]:
        """Yield the hidden copy that will become `path`."""
        partial = self._partials[path]
        self._copy_more(1 if path in self._copies else len(self._partials))
        with writing(path):
            self._copies[path].result()
            yield partial
        self._flushes[path] = self._flusher.submit(flush, partial)

    def wait(self) -> None:
        """Wait until all the edited copies are on disk."""
        for path, job in self._flushes.items():
            with writing(path):
                job.result()

    def _copy_more(self, count: int) -> None:
        for path, source in islice(self._uncopied, count):
            self._copies[path] = self._copier.submit(_copy, source, self._partials[path])


def _hidden(path: Path) -> Path:
    name = f".{path.name}.partial"
    if len(os.fsencode(name)) > LONGEST_NAME:
        name = f".{hashlib.sha256(os.fsencode(name)).hexdigest()}.partial"
    return path.with_name(name)


def _copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    remove_tree(target)  # a killed job may have left it
    copy_whole(source, target)


def flush(path: Path) -> None:
    """Wait until a file, or all files in a folder, are on disk."""
    inner = (entry.path for _, entry in entries(path) if entry.is_file(follow_symlinks=False))
    for name in inner if path.is_dir() else [str(path)]:
        with open(name, "rb") as written:
            os.fsync(written.fileno())


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:  # netCDF4 raises both
        raise write_failure(path, error) from error


def write_failure(path: Path, error: Exception) -> RunError:
    return RunError(
        f"cannot write {path}: {reason(error)}. Check the disk's free space, your quota and the "
        "folder's permissions."
    )


def unusable_folder(path: Path, error: OSError, owner: str = "run") -> InputError:
    return InputError(
        f"cannot use {path} as the {owner}'s folder: {reason(error)}. Choose another with -o."
    )


def reason(error: Exception) -> str:
    """An error's own words, without its number and file name."""
    return getattr(error, "strerror", None) or str(error)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


@contextmanager
def new_netcdf(path: Path, title: str) -> Iterator["Dataset"]:
    """A CF file. It holds no date and no rank count, so that equal results are equal bytes."""
    with replacing(path) as partial, netcdf_at(partial, "w") as dataset:
        dataset.setncatts(
            {
                "Conventions": "CF-1.11",
                "title": title,
                "source": f"hpcpf {__version__}",
                "history": "written by hpcpf run; config.toml repeats the run",
                "format_version": FORMAT_VERSION,
            }
        )
        yield dataset


@contextmanager
def open_netcdf(path: Path) -> Iterator["Dataset"]:
    """One of hpcpf's own files, with masking off."""
    try:
        with netcdf_at(path) as dataset:
            check_format(path, getattr(dataset, "format_version", None))
            dataset.set_auto_mask(False)
            yield dataset
    except (OSError, RuntimeError, IndexError, KeyError) as error:
        raise InputError(
            f"cannot read {path}: {reason(error)}. Copy the file again, or repeat the run."
        ) from error


def check_format(path: Path, version: Any, newest: int = FORMAT_VERSION) -> None:
    if version is None:
        raise InputError(f"{path} has no format_version, so hpcpf did not write it.")
    if version not in range(1, newest + 1):
        raise InputError(
            f"{path} has format version {version}, and this hpcpf reads version {newest}. "
            "Upgrade hpcpf."
        )
