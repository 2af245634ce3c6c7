"""Sharing out a sweep's run numbers among groups of ranks, with no rank set aside to do that.

A group takes a number by making a folder of that name, which only one can do. A counter in MPI
would make the others wait until its owner next called MPI, which may be a whole run away.
"""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

from hpcpf.storage.files import writing


@dataclass
class Queue:
    path: Path
    #: the first number that this group has not yet seen taken
    next: int
    end: int
    shared: bool

    def take(self) -> int:
        """A number that no other group gets. It is `end` or more once none is left."""
        with writing(self.path):
            if self.shared and self.path.exists():
                self.next = max([self.next, *map(int, os.listdir(self.path))])
            while self.shared and self.next < self.end and not self._claim():
                self.next += 1
        self.next += 1
        return self.next - 1

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)

    def _claim(self) -> bool:
        try:
            (self.path / str(self.next)).mkdir(parents=True)
        except FileExistsError:
            return False
        return True
