"""Checkpoints: folders of the ranks' parts, whose receipts give each piece's SHA-256.

The ranks write into a hidden folder, which one rename then makes a checkpoint. Nothing in it
depends on the number of ranks but where the arrays are cut into pieces, and where those lie.
"""

import hashlib
import io
import json
import math
import os
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.storage.files import check_format, reason, replacing, write_text, writing
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.parts import VALUE, Entry, Part
from hpcpf.storage.trees import checksum, copy_tree, link_file, remove_tree

#: Version 1 had a NumPy file for each piece, and a filter's carried arrays among the shared ones.
VERSION = 2
#: The newest checkpoint, and one to fall back on.
KEPT = 2
#: Kinds of pieces: states, a smoother's earlier ones, what became of observations, and the start
#: of a carried array's name.
PARTICLES, PAST, OBSERVED, CARRIED = "particles", "past", "observed", "carried."
#: Further ones with a row for each particle: its noise on the forcing, and the smoother's record.
FORCING, RECORD = "forcing", "record"

_MANIFEST, _RECEIPTS, _SHARED, _MEMBERS = "manifest.json", "parts.jsonl", "shared.npz", "members"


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

    def add_folders(self, folders: Mapping[str, Path]) -> None:
        """Add hard links to members' folders, which must never change."""
        with writing(self.path / _MEMBERS):
            for name, source in folders.items():
                copy_tree(source, self.path / _MEMBERS / name, link_file)

    def add_part(self, part: Part, name: str, offset: int, folders: Iterable[str]) -> bytes:
        """Returns a receipt, which is one line, once the part and these folders are on disk."""
        pieces = part.write(self.path / name, offset)
        with writing(self.path / _MEMBERS):
            sums = {name: checksum(self.path / _MEMBERS / name, sync=True) for name in folders}
        return json.dumps({"pieces": pieces, "folders": sums}).encode() + b"\n"

    def discard(self) -> None:
        with suppress(OSError):  # a resumed run removes what is left
            remove_tree(self.path)

    def commit(
        self, cycle: int, receipts: bytes, shared: Mapping[str, Any], facts: dict[str, Any]
    ) -> None:
        """Add what all ranks share, make this the current checkpoint, and remove the oldest.

        The ranks' `receipts` are stored unread, since thousands would keep the root for long.
        """
        files = [
            self._add(_RECEIPTS, lambda file: file.write(receipts)),
            self._add(_SHARED, lambda file: np.savez(file, **shared)),
        ]
        manifest = {"format_version": VERSION, "cycle": cycle, **facts, "files": files}
        write_text(self.path / _MANIFEST, json.dumps(manifest | {"sha256": _seal(manifest)}))
        folder = RunFolder(self.path.parents[1])
        with writing(folder.checkpoint(cycle)):
            _sync(self.path)
            self.path.rename(folder.checkpoint(cycle))
            _sync(folder.checkpoints)
            for old in folder.all_checkpoints()[:-KEPT]:
                remove_tree(old)

    def _add(self, name: str, fill: Callable[[io.BufferedRandom], object]) -> Entry:
        with replacing(self.path / name) as partial, partial.open("w+b") as file:
            fill(file)
            file.seek(0)
            return {"name": name, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    #: with the `pieces` and the `folders` of all receipts
    manifest: dict[str, Any]

    @classmethod
    def open(cls, path: Path) -> "Checkpoint":
        try:
            manifest = dict(json.loads((path / _MANIFEST).read_bytes()))
        except (OSError, ValueError, TypeError, RecursionError) as error:
            raise DamageError(f"{path / _MANIFEST} cannot be read ({reason(error)})") from error
        if manifest.pop("sha256", None) != _seal(manifest):
            raise DamageError(f"{path / _MANIFEST} does not match its checksum")
        check_format(path / _MANIFEST, manifest.get("format_version"), VERSION)
        checkpoint = cls(path, manifest)
        if manifest["format_version"] == 1:
            manifest["pieces"] = [
                entry | {"kind": kind, "first": entry[kind][0], "shape": np.diff(entry[kind])}
                for kind, entries in (
                    (PARTICLES, manifest["files"][:-1]),
                    (PAST, manifest.get(PAST)),
                )
                for entry in entries or ()
            ]
        else:
            receipts = list(map(json.loads, checkpoint._read(manifest["files"][0]).splitlines()))
            manifest["pieces"] = [entry for own in receipts for entry in own["pieces"]]
            manifest["folders"] = {k: v for own in receipts for k, v in own["folders"].items()}
        return checkpoint

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of a row, for each kind of piece. Version 1 gives none."""
        return {entry["kind"]: tuple(entry["shape"][1:]) for entry in self.manifest["pieces"]}

    def shared(self) -> dict[str, Array]:
        return dict(np.load(io.BytesIO(self._read(self.manifest["files"][-1]))))

    def particles(self, wanted: range) -> Iterator[tuple[slice, Array]]:
        """Yield the `wanted` particles' states in pieces, each with its rows within `wanted`."""
        for entry, first, end in self._pieces(PARTICLES):
            start, stop = max(first, wanted.start), min(end, wanted.stop)
            if start < stop:
                rows = slice(start - wanted.start, stop - wanted.start)
                yield rows, self._values(entry)[start - first : stop - first]

    def rows(self, kind: str, wanted: Indices, shape: tuple[int, ...]) -> Array:
        """The `wanted` rows of an array that the ranks wrote, each of this `shape`."""
        rows = np.empty((len(wanted), *shape))
        for entry, first, end in self._pieces(kind):
            if (inside := (first <= wanted) & (wanted < end)).any():
                rows[inside] = self._values(entry)[wanted[inside] - first]
        return rows

    def all_rows(self, kind: str) -> list[Array]:
        """The pieces of an array whose rows have no order."""
        return [self._values(entry) for entry, _, _ in self._pieces(kind)]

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

    def _pieces(self, kind: str) -> Iterator[tuple[Entry, int, int]]:
        """Each with its first row, and the one after its last."""
        for entry in self.manifest["pieces"]:
            if entry["kind"] == kind:
                yield entry, entry["first"], entry["first"] + entry["shape"][0]

    def _values(self, entry: Entry) -> Array:
        if "offset" not in entry:
            return np.asarray(np.load(io.BytesIO(self._read(entry))))
        data = self._read(entry, entry["offset"], VALUE.itemsize * math.prod(entry["shape"]))
        return np.frombuffer(data, VALUE).reshape(entry["shape"])

    def _read(self, entry: Entry, offset: int = 0, length: int = -1) -> bytes:
        path = self.path / entry["name"]
        try:
            with open(path, "rb") as file:
                file.seek(offset)
                data = file.read(length)
        except OSError as error:
            raise DamageError(f"{path} cannot be read ({reason(error)})") from error
        if hashlib.sha256(data).hexdigest() != entry["sha256"]:
            raise DamageError(f"{path} does not match its checksum")
        return data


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
