"""Filling an empty folder from all ranks, so that nothing shows in it until all is on disk."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hpcpf.errors import InputError
from hpcpf.parallel.communicator import Communicator
from hpcpf.storage.files import unusable_folder, writing
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.lock import FolderLock
from hpcpf.storage.sharing import require_shared


def require_empty(folder: RunFolder) -> None:
    """What a killed job has left hidden there does not count."""
    try:
        names = os.listdir(folder.path) if os.path.lexists(folder.path) else []
    except OSError as error:
        raise unusable_folder(folder.path, error, "ensemble") from error
    if found := sorted(n for n in names if n != folder.lock.name and not n.startswith(".draft-")):
        raise InputError(
            f"{folder.path} is not empty: it holds {found[0]}. Choose a new folder with -o."
        )


@contextmanager
def drafting(folder: RunFolder, comm: Communicator) -> Iterator[Path]:
    """Yield a hidden folder, whose entries move up into `folder` once all ranks are done."""
    locks: list[FolderLock] = []

    def begin() -> str:
        require_empty(folder)
        locks.append(FolderLock(folder))
        require_empty(folder)  # another job may have held the lock
        with writing(folder.path):
            folder.remove_leftovers()
            (folder.path / (name := f".draft-{secrets.token_hex(8)}")).mkdir()
        return name

    def commit() -> None:
        with writing(folder.path):
            for entry in sorted(draft.iterdir(), reverse=True):  # the first member comes last
                entry.rename(folder.path / entry.name)

    draft = folder.path / comm.on_root(begin)
    try:
        require_shared(folder.path, comm)
        yield draft
        comm.barrier()
        comm.on_root(commit)
    finally:
        for lock in locks:
            shutil.rmtree(draft, ignore_errors=True)
            with suppress(OSError):
                folder.lock.unlink()
            lock.release()
