"""Telling whether the files that a sweep's run read have changed since."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

from hpcpf.cycling.inputs import Inputs
from hpcpf.errors import InputError
from hpcpf.storage.files import reason


def checksums(inputs: Inputs) -> dict[str, str]:
    """Of the contents alone, so that the files may be moved."""
    return {
        "members": _of(inputs.state_paths),
        "observations": _of(inputs.observation_paths),
        "noise": _of(inputs.noise_paths),
    }


def _of(paths: Iterable[Path]) -> str:
    whole = hashlib.sha256()
    for path in paths:
        try:
            with path.open("rb") as file:
                whole.update(hashlib.file_digest(file, "sha256").digest())
        except OSError as error:
            raise InputError(f"cannot read {path}: {reason(error)}.") from error
    return whole.hexdigest()
