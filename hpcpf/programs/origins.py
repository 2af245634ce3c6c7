"""The user's own folders or files, from which the members and a twin's truth start."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from hpcpf.errors import InputError
from hpcpf.formats.paths import expand
from hpcpf.formats.states.member_paths import member_paths
from hpcpf.formats.states.settings import PriorSettings
from hpcpf.programs.links import LINKED_BYTES, destination, links_in, real, within
from hpcpf.programs.settings import FirstMembers
from hpcpf.storage.files import reason
from hpcpf.storage.trees import copy_file, copy_tree, size_of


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
        targets = map(real, links_in(self.folder))
        return {path for path in targets if not path.is_relative_to(real(self.folder))}

    def copy_to(self, target: Path) -> None:
        """No link in the copy leads to a file of the user's, except to those that are `shared`."""
        if not self.folder:
            target.mkdir(parents=True)
            copy_file(self.files[0], target / self.files[0].name)
            return
        copies = {real(self.folder): target}

        def link(source: Path, copy: Path) -> None:
            for home, twin in copies.items():
                if (inner := within(destination(source), home)) is not None:
                    copy.symlink_to(os.path.relpath(twin / inner, copy.parent))
                    return
            end = real(source)
            if end in self.shared or any(
                real(p).is_relative_to(end) for p in (source.parent, copy)
            ):
                copy.symlink_to(end)
            elif end.is_dir():
                copies[end] = copy
                copy_tree(end, copy, link=link)
            elif end.is_file():
                copy_file(end, copy)
            elif end.exists():  # such as /dev/null
                copy.symlink_to(end)

        copy_tree(self.folder, target, link=link)


def find_origins(prior: FirstMembers, expanded: bool = False) -> tuple[list[Origin], Origin | None]:
    """The members, and the truth if prior.truth names one.

    The truth is not also a member, unless that is the only one and is to be `expanded`.
    """
    members = origins_of(prior)
    truth = None
    if prior.truth:
        named = (prior.truth,)
        found = origins_of(
            replace(prior, members=named) if prior.members else replace(prior, files=named)
        )
        if len(found) > 1 or len(found[0].files) != len(members[0].files):
            raise InputError(
                "prior.truth must name one folder or file, which is laid out as each member's is."
            )
        if len(members) > 1 or not expanded:
            members = [m for m in members if real(m.path) != real(found[0].path)]
        truth = found[0]
    if len(members) < (1 if prior.members or expanded else 2):
        raise InputError(
            "a program needs a file or a folder for each member. Give a pattern in prior.files or "
            "prior.members that matches them, or make more from one with ensemble.expand."
        )
    shared = _shared(members)
    return [replace(m, shared=shared) for m in members], truth and replace(truth, shared=shared)


def origins_of(prior: PriorSettings) -> list[Origin]:
    if not prior.members:
        return [Origin(files) for files in member_paths(prior)]
    folders = expand(prior.members, "prior.members", folders=True)
    return list(map(Origin, member_paths(prior), folders))


def _shared(members: Sequence[Origin]) -> frozenset[Path]:
    states = [real(path) for path in members[0].files]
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
