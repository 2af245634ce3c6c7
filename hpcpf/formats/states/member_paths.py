"""From the keys ``prior.members`` and ``prior.files`` to each member's files."""

import os
from pathlib import Path

from hpcpf.errors import InputError
from hpcpf.formats.paths import expand
from hpcpf.formats.states.settings import PriorSettings


def member_paths(settings: PriorSettings) -> list[list[Path]]:
    """A list of files for each member, or one list of one file that holds them all."""
    if not settings.members:
        return [[path] for path in expand(settings.files, "prior.files")]
    folders = expand(settings.members, "prior.members", folders=True)
    for name in settings.files:
        if os.path.isabs(name) or ".." in Path(name).parts:
            raise InputError(
                f"prior.files has {name}. With prior.members, name the files as they are called "
                "within each member's folder."
            )
    members = [
        expand([str(folder / n) for n in settings.files], "prior.files") for folder in folders
    ]
    for folder, paths in zip(folders, members, strict=True):
        if len(paths) != len(members[0]):
            raise InputError(
                f"prior.files matches {len(paths)} files in {folder}, and {len(members[0])} in "
                f"{folders[0]}. Give every member the same files."
            )
    return members
