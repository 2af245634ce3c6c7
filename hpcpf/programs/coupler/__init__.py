"""Both ends of the coupling in memory: the sources that a program compiles, and hpcpf's own."""

from importlib.resources import files
from pathlib import Path

from hpcpf.errors import InputError
from hpcpf.storage.files import write_text, writing

SOURCES = ("hpcpf.h", "hpcpf.c", "hpcpf.f90")


def write_sources(folder: Path) -> None:
    """They replace those of an earlier version, and no file of the user's."""
    with writing(folder):
        for path in (folder / name for name in SOURCES):
            if path.exists() and b"hpcpf_sync" not in path.read_bytes():
                raise InputError(f"{path} exists, and is not the coupler's. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
    for name in SOURCES:
        write_text(folder / name, files(__name__).joinpath(name).read_text(encoding="utf-8"))
