"""Checkpoints: folders of NumPy files, each listed with its SHA-256 in a manifest.

The ranks write into a hidden folder, which one rename then makes a checkpoint. Nothing in it
depends on the number of ranks but where the particles and a smoother's past are cut into files.
"""

import hashlib
import io
import json
import math
import os
import secrets
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.storage.files import (
    FORMAT_VERSION,
    check_format,
    reason,
    replacing,
    write_text,
    writing,
)
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.trees import checksum, copy_tree, link_file, remove_tree

#: A file of particles is about this large at most, so that a rank reads little that is not its own.
PIECE_BYTES = 2**24
#: The newest checkpoint, and one to fall back on.
KEPT = 2

_MANIFEST, _SHARED, _MEMBERS = "manifest.json", "shared.npz", "members"

#: each file's name and checksum, and for particles the first and the one after the last
Entry = dict[str, Any]


class DamageError(InputError):
    """A checkpoint's file is missing, or is not what was written."""


@dataclass(frozen=True)
class Draft:
    """A checkpoint being written."""

    path: Path

    @classmethod
    def begin(cls, folder: RunFolder) -> "Draft":
        """The name is new each time, so that a rank left over from a killed run does no harm."""
        path = folder.checkpoints / f".draft-{secrets.token_hex(8)}"
        with writing(folder.checkpoints):
            path.mkdir(parents=True)
        return cls(path)

    def add_particles(self, first: int, states: Array) -> list[Entry]:
        return self._add_rows("particles", first, states)

    def add_past(self, first: int, past: Array) -> list[Entry]:
        """A smoother's earlier states of some elements, which count in the order of the tiles."""
        return self._add_rows("past", first, past)

    def add_folders(self, folders: Mapping[str, Path]) -> dict[str, str]:
        """Add hard links to members' folders, which must never change. Returns their checksums."""
        with writing(self.path / _MEMBERS):
            for name, source in folders.items():
                copy_tree(source, self.path / _MEMBERS / name, link_file)
            return {name: checksum(self.path / _MEMBERS / name, sync=True) for name in folders}

    def commit(
        self, cycle: int, entries: list[Entry], shared: Mapping[str, Any], facts: dict[str, Any]
    ) -> None:
        """Add what all ranks share, make this the current checkpoint, and remove the oldest."""
        data = io.BytesIO()
        np.savez(data, **shared)
        files = [*entries, self._add(_SHARED, data)]
        manifest = {"format_version": FORMAT_VERSION, "cycle": cycle, **facts, "files": files}
        write_text(self.path / _MANIFEST, json.dumps(manifest | {"sha256": _seal(manifest)}))
        folder = RunFolder(self.path.parents[1])
        with writing(folder.checkpoint(cycle)):
            _sync(self.path)
            self.path.rename(folder.checkpoint(cycle))
            _sync(folder.checkpoints)
            for old in folder.all_checkpoints()[:-KEPT]:
                remove_tree(old)

    def _add_rows(self, kind: str, first: int, rows: Array) -> list[Entry]:
        entries, step = [], max(1, PIECE_BYTES // (8 * math.prod(rows.shape[1:])))
        for start in range(0, len(rows), step):
            piece, data = rows[start : start + step], io.BytesIO()
            np.save(data, piece)
            span = {kind: [first + start, first + start + len(piece)]}
            entries.append(self._add(f"{kind}_{first + start:09d}.npy", data) | span)
        return entries

    def _add(self, name: str, data: io.BytesIO) -> Entry:
        with replacing(self.path / name) as partial:
            partial.write_bytes(data.getbuffer())
        return {"name": name, "sha256": hashlib.sha256(data.getbuffer()).hexdigest()}


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    manifest: dict[str, Any]

    @classmethod
    def open(cls, path: Path) -> "Checkpoint":
        try:
            manifest = dict(json.loads((path / _MANIFEST).read_bytes()))
        except (OSError, ValueError, TypeError, RecursionError) as error:
            raise DamageError(f"{path / _MANIFEST} cannot be read ({reason(error)})") from error
        if manifest.pop("sha256", None) != _seal(manifest):
            raise DamageError(f"{path / _MANIFEST} does not match its checksum")
        check_format(path / _MANIFEST, manifest.get("format_version"))
        return cls(path, manifest)

    def shared(self) -> dict[str, Array]:
        return dict(np.load(self._read(self.manifest["files"][-1])))

    def particles(self, wanted: range) -> Iterator[tuple[slice, Array]]:
        """Yield the `wanted` particles' states in pieces, each with its rows within `wanted`."""
        for entry in self.manifest["files"][:-1]:
            first, end = entry["particles"]
            start, stop = max(first, wanted.start), min(end, wanted.stop)
            if start < stop:
                rows = slice(start - wanted.start, stop - wanted.start)
                yield rows, np.load(self._read(entry))[start - first : stop - first]

    def past(self, wanted: Indices, shape: tuple[int, int]) -> Array:
        """The `wanted` rows of what `Draft.add_past` was given, each of this `shape`."""
        past = np.empty((len(wanted), *shape))
        for entry in self.manifest["past"]:
            first, end = entry["past"]
            if (inside := (first <= wanted) & (wanted < end)).any():
                past[inside] = np.load(self._read(entry))[wanted[inside] - first]
        return past

    def check_folders(self, names: Iterable[str]) -> None:
        for name in names:
            source = self.path / _MEMBERS / name
            try:
                sound = checksum(source) == self.manifest["folders"][name]
            except OSError as error:
                raise DamageError(f"{source} cannot be read ({reason(error)})") from error
            if not sound:
                raise DamageError(f"{source} does not match its checksum")

    def restore_folder(self, name: str, target: Path) -> None:
        source = self.path / _MEMBERS / name
        with writing(target):
            remove_tree(target)
            copy_tree(source, target, link_file)

    def _read(self, entry: Entry) -> io.BytesIO:
        path = self.path / entry["name"]
        try:
            data = path.read_bytes()
        except OSError as error:
            raise DamageError(f"{path} cannot be read ({reason(error)})") from error
        if hashlib.sha256(data).hexdigest() != entry["sha256"]:
            raise DamageError(f"{path} does not match its checksum")
        return io.BytesIO(data)


def rewind(folder: RunFolder, cycle: int, lag: int = 0) -> None:
    """Remove what a run wrote after `cycle`, and the summary that would call it finished.

    The smoothed fields of the last `lag` cycles go too.
    """
    with writing(folder.path):
        folder.summary.unlink(missing_ok=True)
        for path in folder.all_checkpoints():
            if path > folder.checkpoint(cycle):
                remove_tree(path)
        for path in folder.all_fields():
            if path > folder.fields(cycle):
                path.unlink()
        for path in folder.all_smoothed_fields():
            if path > folder.smoothed_fields(max(0, cycle - lag)):
                path.unlink()
        folder.remove_leftovers()


def _seal(manifest: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError:  # some file systems cannot do this for a folder
        pass
    finally:
        os.close(descriptor)
