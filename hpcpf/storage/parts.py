"""A rank's part of a checkpoint: arrays that are cut into pieces, each with its SHA-256."""

import hashlib
import math
import os
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from hpcpf.kernels.arrays import Array, Indices
from hpcpf.storage.files import writing

#: A piece is about this large at most, so that a rank reads little that is not its own.
PIECE_BYTES = 2**24
#: More ranks than this share files. A parallel file system makes a folder's files one at a time.
MOST_FILES = 128
#: Parts of one file start at multiples of this, which is the largest usual page. So no two hosts
#: cache the same page, of which NFS would keep only one's writes.
PAGE_BYTES = 2**16
VALUE = np.dtype("<f8")

#: a piece's `kind`, `first` row and `shape`, its file's `name`, its `offset`, and its `sha256`
Entry = dict[str, Any]


class Part:
    """Unless it is `copied`, the arrays that it is given must not change until it is written."""

    def __init__(self, copied: bool) -> None:
        self._copied = copied
        self._pieces: deque[tuple[str, int, Array]] = deque()

    @property
    def size(self) -> int:
        """In bytes."""
        return sum(values.nbytes for _, _, values in self._pieces)

    def add(self, kind: str, first: int, rows: Array) -> None:
        """This rank's `rows` of an array, among all of whose rows they start at `first`."""
        step = max(1, PIECE_BYTES // (VALUE.itemsize * max(1, math.prod(rows.shape[1:]))))
        take = np.array if self._copied else np.asarray
        for start in range(0, len(rows), step):
            self._pieces.append(
                (kind, first + start, take(rows[start : start + step], VALUE, order="C"))
            )

    def write(self, path: Path, offset: int) -> list[Entry]:
        """Returns once all is on disk. Each piece is freed as soon as it is written."""
        entries: list[Entry] = []
        if not self._pieces:
            return entries
        with writing(path), open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
            file.seek(offset)
            while self._pieces:
                kind, first, values = self._pieces.popleft()
                data = values.reshape(-1).view(np.uint8).data
                entries.append(
                    {"kind": kind, "first": first, "shape": values.shape}
                    | {"name": path.name, "offset": file.tell()}
                    | {"sha256": hashlib.sha256(data).hexdigest()}
                )
                file.write(data)
            file.flush()
            os.fsync(file.fileno())
        return entries


def place(rank: int, sizes: Indices) -> tuple[str, int]:
    """The file for a rank's part and the offset there, given the size of every rank's."""
    first = rank - rank % -(-len(sizes) // MOST_FILES)
    pages = -(-sizes[first:rank] // PAGE_BYTES)
    return f"part_{first:06d}.bin", PAGE_BYTES * int(pages.sum())
