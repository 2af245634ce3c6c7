"""Symbolic links in a member's folder, which must mean the same in every copy of it."""

import os
import re
from collections.abc import Collection
from pathlib import Path

from hpcpf.storage.folder import RunFolder
from hpcpf.storage.trees import copy_file, entries

#: A file or a folder outside a member's is shared through a link from this size on.
LINKED_BYTES = 10**8

_MEMBER = re.compile(r"member_\d+|truth")


def real(path: Path | str) -> Path:
    return Path(os.path.realpath(path))


def links_in(folder: Path) -> list[Path]:
    return [Path(entry.path) for _, entry in entries(folder) if entry.is_symlink()]


def destination(link: Path) -> Path:
    """The absolute path that a link names, with no `..`. Links after the last `..` are kept."""
    parts = (link.absolute().parent / os.readlink(link)).parts
    if ".." not in parts:
        return Path(*parts)
    last = len(parts) - parts[::-1].index("..")
    return real(Path(*parts[:last])).joinpath(*parts[last:])


def within(path: Path, folder: Path) -> Path | None:
    """What `path` is called in `folder`, if it leads there, by whatever name of that folder."""
    home = real(folder)
    for start in (*reversed(path.parents), path):
        if (found := real(start)).is_relative_to(home):
            return found.relative_to(home) / path.relative_to(start)
    return None


def point(link: Path, target: Path | str) -> None:
    if os.readlink(link) != str(target):
        link.unlink()
        link.symlink_to(target)


def settle_links(folder: Path, run: RunFolder, author: str, originals: Collection[Path]) -> None:
    """Rewrite the links that the program of the member `author` has made, now in `folder`.

    Those into a member's working folder lead into this one. They are relative, as are all within
    the run's folder, so that they survive a copy and a move. Those that leave it are absolute,
    but a small file among the user's `originals` is copied.
    """
    folder = real(folder)
    for link in links_in(folder):
        target = destination(link)
        inner = within(target, run.workspace) or _before_a_move(target, link, folder, author)
        if inner is not None:
            point(link, os.path.relpath(_own(inner, folder), link.parent))
        elif (inner := within(target, run.path)) is not None:
            point(link, os.path.relpath(real(run.path) / inner, link.parent))
        elif _is_small_original(target, originals):
            link.unlink()
            copy_file(target, link)
        else:
            point(link, target)


def follow_renaming(folder: Path, old: str, new: str) -> None:
    """Make the links to a file at the top of `folder` lead to its new name."""
    for link in links_in(folder):
        if within(destination(link), folder) == Path(old):
            point(link, os.path.relpath(folder / new, link.parent))


def _own(inner: Path, folder: Path) -> Path:
    """For a path among the members' folders and logs, the same of the member in `folder`."""
    if inner.parts and _MEMBER.fullmatch(inner.parts[0]):
        return folder.joinpath(*inner.parts[1:])
    if inner.suffix == ".log" and _MEMBER.fullmatch(str(inner.with_suffix(""))):
        return folder.with_suffix(".log")
    return folder.parent / inner


def _before_a_move(target: Path, link: Path, folder: Path, author: str) -> Path | None:
    """Older checkpoints keep absolute links, which may name an earlier place of the run."""
    for home in (target, *target.parents):
        earlier = RunFolder(home.parent.parent)
        if home != earlier.workspace / author:
            continue
        own = folder / target.relative_to(home)
        moved = not os.path.exists(earlier.workspace)
        copied = os.path.exists(earlier.workspace_mark) and os.path.lexists(own)
        if own != link and (moved or copied):
            return target.relative_to(home.parent)
    return None


def _is_small_original(target: Path, originals: Collection[Path]) -> bool:
    if not os.path.isfile(target) or os.path.getsize(target) >= LINKED_BYTES:
        return False
    file = real(target)
    return any(path in originals for path in (file, *file.parents))
