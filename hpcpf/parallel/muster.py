"""Bringing notes or rows from every rank to the root, while all of them go on with their work."""

import numpy as np

from hpcpf.kernels.arrays import Array, Indices
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.posted import Posted, Tag


class Muster:
    """The notes go up a binary tree, so that no rank gets more than log₂ P messages."""

    def __init__(self, comm: Communicator) -> None:
        self.comm, self._silent = comm, comm.children
        self._notes: dict[int, np.ndarray] = {}
        self._arriving: list[Posted] = []
        self._leaving: Posted | None = None

    def after(self, note: bytes) -> bytes:
        """This rank's `note`, and then in their order those of the ranks below it."""
        return b"".join([note, *(self._notes[child].data for child in sorted(self._notes))])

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
            joined = np.frombuffer(self.after(note), np.uint8)
            self._leaving = comm.post({comm.parent: joined}, {}, Tag.NOTE)
        return self._leaving is not None and self._leaving.is_done()


class Gathering:
    """`Communicator.gather` as an errand, of which there is one at a time. All ranks `finish`."""

    def __init__(self, comm: Communicator, own: Array, counts: Indices) -> None:
        length, children = comm.branch(counts)
        self.comm, self._rows = comm, np.empty((length, *own.shape[1:]))
        self._rows[: len(own)] = own
        receives = {child: self._rows[part] for child, part in children.items()}
        self._posted, self._is_sent = comm.post({}, receives, Tag.ROWS), comm.is_root
        comm.errands.append(self._poll)
        self._poll()

    def finish(self) -> Array:
        """The root gets all rows."""
        self._posted.wait()
        self._poll()
        self._posted.wait()
        self.comm.errands.remove(self._poll)
        return self._rows

    def _poll(self) -> None:
        if self._posted.is_done() and not self._is_sent:
            self._posted = self.comm.post({self.comm.parent: self._rows}, {}, Tag.ROWS)
            self._is_sent = True
