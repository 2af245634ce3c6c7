"""From patterns to files."""

import glob
import os
import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from hpcpf.errors import RELATIVE_PATHS, InputError


def is_pattern(name: str) -> bool:
    return bool(re.search(r"[*?[]", name)) and not os.path.exists(name)


def expand(patterns: Sequence[str], key: str, folders: bool = False) -> list[Path]:
    """The files or folders that the patterns of `key` match, with member_2 before member_10."""

    def natural(name: str) -> list[str]:
        return [part.zfill(30) for part in re.split(r"(\d+)", name)]

    paths, exists = [], os.path.isdir if folders else os.path.isfile
    for pattern in patterns:
        whole = Path(pattern).absolute()
        base = next(folder for folder in whole.parents if os.path.isdir(folder))
        below = glob.glob(str(whole.relative_to(base)), root_dir=base)
        found = [whole] if exists(whole) else [base / n for n in sorted(below, key=natural)]
        found = [path for path in found if not folders or exists(path)]
        found = [path for path in found if not _is_index(path, found)]
        if not found:
            raise InputError(
                f"no {'folder' if folders else 'file'} matches {pattern[:300]}. {RELATIVE_PATHS}"
            )
        paths += found
    paths = [_without_dots(path) for path in paths]
    if len(set(paths)) < len(paths):
        raise InputError(f"{key} names a {'folder' if folders else 'file'} twice. Remove one.")
    return paths


def _is_index(path: Path, others: Sequence[Path]) -> bool:
    """cfgrib and wgrib2 leave such files beside a GRIB file, where a pattern may catch them."""
    return path.suffix == ".idx" and any(path.name.startswith(f"{p.name}.") for p in others)


def _without_dots(path: Path) -> Path:
    """Remove `..` as the system reads it: `link/..` is the folder above the link's target."""
    if ".." not in path.parts:
        return path
    last = len(path.parts) - path.parts[::-1].index("..")
    return Path(os.path.realpath(Path(*path.parts[:last])), *path.parts[last:])


def odd_names(paths: Sequence[Path], key: str) -> list[str]:
    """Warn if a pattern's matches have a name unlike the rest, or a gap in their numbers."""
    forms = [re.sub(r"\d+", "#", str(path)) for path in paths]
    usual, count = Counter(forms).most_common(1)[0]
    if 2 * count <= len(paths) or count < 2:
        return []
    alike = [str(path) for path, form in zip(paths, forms, strict=True) if form == usual]
    warnings = []
    if strays := [str(path) for path, form in zip(paths, forms, strict=True) if form != usual]:
        warnings.append(
            f"{key} also matches {some_of(strays)}, which is not named as the others are, but is "
            "used as a member. If it is not one, narrow the pattern or list the members"
        )
    parts = [re.split(r"(\d+)", name) for name in alike]
    varying = [k for k in range(1, len(parts[0]), 2) if len({part[k] for part in parts}) > 1]
    if varying and max(len(part[varying[0]]) for part in parts) < 6:
        numbers = {int(part[varying[0]]) for part in parts}
        absent = sorted(
            set(range(1 if min(numbers) == 2 else min(numbers), max(numbers))) - numbers
        )
        steps = [b - a for a, b in pairwise(sorted(numbers))]
        if absent and len(absent) <= len(numbers) and min(steps) == 1:
            names = (
                "".join(str(n).zfill(len(p)) if k in varying else p for k, p in enumerate(parts[0]))
                for n in absent
            )
            warnings.append(
                f"{key} has a gap in its numbers: there is no {some_of(list(names))}, so there "
                f"are {len(paths)} members. Check that none has been lost"
            )
    return warnings


def some_of(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
