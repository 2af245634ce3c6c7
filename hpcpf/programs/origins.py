"""The user's own folders or files, from which the members and a twin's truth start."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from hpcpf.errors import InputError
from hpcpf.formats.paths import expand
from hpcpf.formats.states.member_paths import member_paths
from hpcpf.programs.settings import FirstMembers
from hpcpf.storage.files import reason
from hpcpf.storage.trees import copy_file, copy_tree, entries, size_of

#: What all members link to stays a link from this size on. All else is copied.
LINKED_BYTES = 10**8


@dataclass(frozen=True)
class Origin:
    #: those that hold the state
    files: list[Path]
    #: absent if the member is one file
    folder: Path | None = None
    #: the targets of the links that stay links
    shared: frozenset[Path] = frozenset()

    @property
    def path(self) -> Path:
        return self.folder or self.files[0]

    @property
    def names(self) -> list[str]:
        """The names that `files` have within a working folder."""
        return [str(path.relative_to(self.folder or path.parent)) for path in self.files]

    @property
    def size(self) -> int:
        """The bytes of a copy."""
        outside = self.outside() - self.shared
        return size_of(self.path) + sum(size_of(path) for path in outside if path.exists())

    def outside(self) -> set[Path]:
        """The targets of those of its symbolic links that lead out of its folder."""
        if not self.folder:
            return set()
        targets = (_real(entry.path) for _, entry in entries(self.folder) if entry.is_symlink())
        return {path for path in targets if not path.is_relative_to(_real(self.folder))}

    def copy_to(self, target: Path) -> None:
        """No link in the copy leads to a file of the user's, except to those that are `shared`."""
        if not self.folder:
            target.mkdir(parents=True)
            copy_file(self.files[0], target / self.files[0].name)
            return
        copies = {_real(self.folder): target}

        def link(source: Path, copy: Path) -> None:
            real = _real(source)
            if home := next((path for path in copies if real.is_relative_to(path)), None):
                copy.symlink_to(os.path.relpath(copies[home] / real.relative_to(home), copy.parent))
            elif real in self.shared or any(
                _real(p).is_relative_to(real) for p in (source.parent, copy)
            ):
                copy.symlink_to(real)
            elif real.is_dir():
                copies[real] = copy
                copy_tree(real, copy, link=link)
            elif real.is_file():
                copy_file(real, copy)
            elif real.exists():  # such as /dev/null
                copy.symlink_to(real)

        copy_tree(self.folder, target, link=link)


def find_origins(prior: FirstMembers) -> tuple[list[Origin], Origin | None]:
    """The members, and the truth if prior.truth names one. The truth is never also a member."""
    members = _origins(prior)
    truth = None
    if prior.truth:
        named = (prior.truth,)
        found = _origins(
            replace(prior, members=named) if prior.members else replace(prior, files=named)
        )
        if len(found) > 1 or len(found[0].files) != len(members[0].files):
            raise InputError(
                "prior.truth must name one folder or file, which is laid out as each member's is."
            )
        members = [m for m in members if _real(m.path) != _real(found[0].path)]
        truth = found[0]
    if len(members) < (1 if prior.members else 2):
        raise InputError(
            "a program needs a file or a folder for each member. Give a pattern in prior.files or "
            "prior.members that matches them."
        )
    shared = _shared(members)
    return [replace(m, shared=shared) for m in members], truth and replace(truth, shared=shared)


def _origins(prior: FirstMembers) -> list[Origin]:
    if not prior.members:
        return [Origin(files) for files in member_paths(prior)]
    folders = expand(prior.members, "prior.members", folders=True)
    return list(map(Origin, member_paths(prior), folders))


def _shared(members: Sequence[Origin]) -> frozenset[Path]:
    states = [_real(path) for path in members[0].files]
    try:
        both = members[0].outside() & members[-1].outside()
        return frozenset(
            path
            for path in both
            if path.exists()
            and not any(state.is_relative_to(path) for state in states)
            and size_of(path, LINKED_BYTES) >= LINKED_BYTES
        )
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {reason(error)}.") from error


def _real(path: Path | str) -> Path:
    return Path(os.path.realpath(path))
