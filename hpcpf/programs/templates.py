"""Input files, such as namelists, that have names in braces."""

import os
from dataclasses import dataclass
from pathlib import Path

from hpcpf.errors import RELATIVE_PATHS, InputError
from hpcpf.formats.text import encoding_of
from hpcpf.programs.placeholders import Values, fill
from hpcpf.storage.files import reason

LARGEST_BYTES = 2**24


@dataclass(frozen=True)
class Template:
    """A file's text. It is written as UTF-8 with no BOM, and otherwise only its braces change."""

    path: Path
    text: str
    mode: int

    @classmethod
    def read(cls, path: Path) -> "Template":
        try:
            if path.exists() and not path.is_file():
                raise InputError(f"model.templates has {path}, which is not a file. Name a file.")
            with path.open("rb") as file:
                data, mode = file.read(LARGEST_BYTES + 1), os.fstat(file.fileno()).st_mode
            if len(data) > LARGEST_BYTES:
                raise InputError(
                    f"the template {path} is over 16 MiB. If it has no names in braces to fill "
                    "in, put it in the members' folders instead."
                )
            return cls(path, data.decode(encoding_of(data), "surrogateescape"), mode & 0o777)
        except (OSError, UnicodeError) as error:
            raise InputError(
                f"model.templates: cannot read {path} as text: {reason(error)}. {RELATIVE_PATHS}"
            ) from error

    @property
    def name(self) -> str:
        """What it is called in a member's folder."""
        return self.path.name.removesuffix(".template")

    def check(self, values: Values) -> None:
        for number, line in enumerate(self.text.split("\n"), 1):
            try:
                fill(line, values)
            except InputError as error:
                raise InputError(f"{self.path}, line {number}: {error}") from error

    def write(self, folder: Path, values: Values) -> None:
        target = folder / self.name
        target.unlink(missing_ok=True)  # it may be a link to a file of the user's
        target.write_bytes(fill(self.text, values).encode("utf-8", "surrogateescape"))
        target.chmod(self.mode | 0o600)
