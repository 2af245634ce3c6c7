"""Checking that a program can be started, without starting it."""

import os
import shutil
from pathlib import Path

from hpcpf.errors import InputError

#: ELF, and Mach-O alone or for several processors
_BINARIES = (b"\x7fELF", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe")


def require_runnable(program: str, folder: Path | None, here: str) -> None:
    """A relative path starts at `folder`, a member's. `here` is what ``{here}`` stands for."""
    if os.path.isabs(program):
        path = Path(program)
    elif "/" in program:
        path = (folder or Path(os.devnull)) / program
    else:
        path = Path(shutil.which(program) or os.devnull + "/none")
    if not os.path.exists(path):
        where = "" if os.path.isabs(program) else " in the members' folders"
        cure = "Check its path."
        if not os.path.isabs(program) and os.path.exists(Path(here, program)):
            cure = f'Write "{{here}}/{program.removeprefix("./")}".'
        elif " " in program or any(sign in program for sign in ";|>$~"):
            cure = "The command runs with no shell: make each argument an entry of a list."
        raise InputError(
            f"model.command: there is no program '{program}'"
            f"{where if '/' in program else ' on the PATH'}. {cure}"
        )
    if fault := _fault(path):
        raise InputError(f"model.command: {path} cannot be run, since {fault}.")


def _fault(path: Path) -> str:
    if not path.is_file():
        return "it is not a file. Name the program itself"
    if not os.access(path, os.X_OK):
        return "it is not executable. Use chmod +x, or put its interpreter before it"
    try:
        with path.open("rb") as file:
            start = file.read(256)
    except OSError:  # a binary need not be readable
        return ""
    if start.startswith(_BINARIES):
        return ""
    if not start.startswith(b"#!"):
        return "it is neither a binary nor a script that starts with #!. Add such a line"
    line = os.fsdecode(start[2:].partition(b"\n")[0].replace(b"\0", b""))
    if line.endswith("\r"):
        return "it has Windows' line ends. Convert it with dos2unix"
    interpreter, *more = line.split() or [""]
    if interpreter.endswith("/env") and len(more) == 1 and not more[0].startswith("-"):
        interpreter = more[0]
    if not shutil.which(interpreter):
        return (
            f"its interpreter, '{interpreter}', is missing. Install that, or correct the script's "
            "first line"
        )
    return ""
