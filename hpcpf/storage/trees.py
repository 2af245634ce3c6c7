"""Whole folders: their size, copies, hard links and checksums."""

import hashlib
import os
import secrets
import shutil
import stat
from collections.abc import Callable, Iterator
from pathlib import Path


def entries(folder: Path | str, below: str = "") -> Iterator[tuple[str, os.DirEntry[str]]]:
    """Yield everything below `folder` in order, with its relative path. Links are not followed."""
    with os.scandir(folder) as listed:
        found = sorted(listed, key=lambda entry: entry.name)
    for entry in found:
        yield below + entry.name, entry
        if entry.is_dir(follow_symlinks=False):
            yield from entries(entry.path, f"{below}{entry.name}/")


def size_of(path: Path, enough: float = float("inf")) -> int:
    """The bytes in a file or a folder, counted no further than `enough`."""
    if not path.is_dir():
        return path.stat().st_size
    total = 0
    for _, entry in entries(path):
        total += entry.stat().st_size if entry.is_file(follow_symlinks=False) else 0
        if total >= enough:
            break
    return total


def copy_file(source: Path | str, target: Path | str) -> None:
    """Copy a file with its times and permissions, except that the copy is always writable."""
    status = os.stat(source)
    shutil.copyfile(source, target)
    os.chmod(target, stat.S_IMODE(status.st_mode) | 0o600)
    os.utime(target, ns=(status.st_atime_ns, status.st_mtime_ns))


def link_file(source: Path | str, target: Path | str) -> None:
    """Make a hard link, or failing that a copy. The file must never change afterwards."""
    try:
        os.link(source, target)
    except OSError:  # some file systems have no hard links, or none between folders
        copy_file(source, target)


def copy_link(source: Path, target: Path) -> None:
    target.symlink_to(os.readlink(source))


def copy_tree(
    source: Path,
    target: Path,
    file: Callable[[Path, Path], None] = copy_file,
    link: Callable[[Path, Path], None] = copy_link,
) -> None:
    """Copy a folder, with `file` for files and `link` for links. Pipes and sockets are left out."""
    target.mkdir(parents=True)
    for name, entry in entries(source):
        if entry.is_symlink():
            link(source / name, target / name)
        elif entry.is_dir():
            (target / name).mkdir()
        elif entry.is_file():
            file(source / name, target / name)


def is_store(path: Path) -> bool:
    """Whether it is a Zarr store: a folder that stands for one file."""
    return any(os.path.isfile(path / name) for name in (".zgroup", "zarr.json"))


def copy_store(source: Path, target: Path) -> None:
    """Links are followed, so that a change to the copy never reaches the original."""
    copy_tree(source, target, copy_whole, copy_whole)


def copy_whole(source: Path, target: Path) -> None:
    """A file's contents, or a store."""
    if source.is_dir():
        copy_store(source, target)
    else:
        shutil.copyfile(source, target)


def checksum(folder: Path, sync: bool = False) -> str:
    """The SHA-256 of a folder's names, links and files. `sync` also flushes the files to disk."""
    digest = hashlib.sha256()
    for name, entry in entries(folder):
        digest.update(os.fsencode(name) + b"\0")
        if entry.is_symlink():
            digest.update(os.fsencode(os.readlink(entry.path)) + b"\0")
        elif entry.is_file():
            with open(entry.path, "rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
                if sync:
                    os.fsync(file.fileno())
    return digest.hexdigest()


def remove_tree(path: Path) -> None:
    """Remove a file or a folder.

    A folder is first renamed to a hidden name. So nobody sees half of it, and its name is free even
    if a dying program still writes there.
    """
    if path.is_symlink() or path.is_file():
        path.unlink()
    elif path.exists():
        hidden = path.rename(path.with_name(f".draft-{secrets.token_hex(8)}"))
        shutil.rmtree(hidden, ignore_errors=True)
