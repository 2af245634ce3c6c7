"""From patterns to files."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path

from hpcpf.errors import InputError


def is_pattern(name: str) -> bool:
    return bool(re.search(r"[*?[]", name)) and not os.path.exists(name)


def expand(patterns: Sequence[str], key: str, folders: bool = False) -> list[Path]:
    """Matches come in natural order, with member_2 before member_10."""

    def natural(name: str) -> list[str]:
        return [part.zfill(30) for part in re.split(r"(\d+)", name)]

    paths, exists = [], os.path.isdir if folders else os.path.isfile
    for pattern in patterns:
        whole = Path(pattern).absolute()
        base = next(folder for folder in whole.parents if os.path.isdir(folder))
        below = glob.glob(str(whole.relative_to(base)), root_dir=base)
        found = [whole] if exists(whole) else [base / n for n in sorted(below, key=natural)]
        found = [path for path in found if not folders or exists(path)]
        if not found:
            raise InputError(
                f"no {'folder' if folders else 'file'} matches {pattern}. Paths count from the "
                "file that names them."
            )
        paths += found
    paths = [_without_dots(path) for path in paths]
    if len(set(paths)) < len(paths):
        raise InputError(f"{key} names a {'folder' if folders else 'file'} twice. Remove one.")
    return paths


def _without_dots(path: Path) -> Path:
    """As the system reads it: `link/..` is the folder above the link's target."""
    if ".." not in path.parts:
        return path
    last = len(path.parts) - path.parts[::-1].index("..")
    return Path(os.path.realpath(Path(*path.parts[:last])), *path.parts[last:])
