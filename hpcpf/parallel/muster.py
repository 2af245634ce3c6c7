"""Bringing a note from every rank to the root, while all of them go on with their work."""

import numpy as np

from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.posted import Posted, Tag


class Muster:
    """The notes go up a binary tree, so that no rank gets more than log₂ P messages."""

    def __init__(self, comm: Communicator) -> None:
        self.comm, self._silent = comm, comm.children
        self._notes: dict[int, np.ndarray] = {}
        self._arriving: list[Posted] = []
        self._leaving: Posted | None = None

    @property
    def notes(self) -> bytes:
        """Those of the ranks below this one, joined in rank order."""
        return b"".join(self._notes[child].tobytes() for child in sorted(self._notes))

    def poll(self, note: bytes | None) -> bool:
        """Do what needs no waiting, and say whether this rank's share is done.

        Its `note` is None until it has one, and is not empty. The root's is not asked for.
        """
        comm = self.comm
        for child in self._silent:
            if length := comm.coming_bytes(child, Tag.NOTE):
                self._notes[child] = np.empty(length, np.uint8)
                self._arriving.append(comm.post({}, {child: self._notes[child]}, Tag.NOTE))
        self._silent = [child for child in self._silent if child not in self._notes]
        self._arriving = [posted for posted in self._arriving if not posted.is_done()]
        if self._silent or self._arriving:
            return False
        if comm.is_root:
            return True
        if note is not None and not self._leaving:
            joined = np.frombuffer(note + self.notes, np.uint8)
            self._leaving = comm.post({comm.parent: joined}, {}, Tag.NOTE)
        return self._leaving is not None and self._leaving.is_done()
