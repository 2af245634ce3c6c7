"""Jobs of unequal length, of which a rank that has done its own takes those that others have left.

Each rank works through its own jobs from the front, and lends from the back. A rank borrows only
when it has none left, so no two ranks ever wait for each other's rows.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from hpcpf.kernels.arrays import Array
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.posted import Posted, Tag

#: A rank borrows from so many of the next ranks, which bounds the messages of a large job.
_LENDERS = 32
#: What a note says. It has a job's number too.
_ASKS, _LENDS, _HAS_NONE, _RETURNS = range(4)

#: Gives the rows that a job reads or writes, by its number. All jobs' have the same lengths.
Rows = Callable[[int], Sequence[Array]]


class Queue:
    """A job that takes long must call the communicator's `attend` meanwhile."""

    def __init__(
        self, comm: Communicator, own: range, inputs: Rows, outputs: Rows, shared: bool = True
    ) -> None:
        """`inputs` and `outputs` must give room for a job that is not this rank's own."""
        self.comm, self._inputs, self._outputs = comm, inputs, outputs
        self._shared = shared and comm.size > 1 and comm.runs_errands
        self._waiting, self._lent = deque(own), set[int]()
        self._answer: tuple[int, int] | None = None
        self._notes: list[tuple[Posted, np.ndarray]] = []
        self._has_given_up = False

    @contextmanager
    def open(self) -> Iterator[None]:
        """All ranks enter this together. When they leave, each has its own jobs' outputs."""
        if not self._shared:
            yield
            return
        self.comm.errands.append(self._serve)
        try:
            yield
            self.comm.attend_until(lambda: not self._lent)
            self.comm.rest_until_all_arrive()
            for posted, _ in self._notes:
                posted.wait()
        finally:
            self.comm.errands.remove(self._serve)

    def jobs(self) -> Iterator[int]:
        """This rank must fill each one's outputs before it asks for the next."""
        while self._waiting:
            yield self._waiting.popleft()
        rank, size = self.comm.rank, self.comm.size
        lenders = range(1, min(size, _LENDERS + 1)) if self._shared else ()
        for lender in ((rank + distance) % size for distance in lenders):
            while not self._has_given_up and (job := self._borrow(lender)) is not None:
                yield job
                self._note(lender, _RETURNS, job)
                self.comm.attend_until(self._notes[-1][0].is_done)
                for row in self._outputs(job):
                    self.comm.transfer({lender: row}, {})

    def give_up(self) -> None:
        """Drop the jobs that are waiting here, and borrow no more."""
        self._waiting.clear()
        self._has_given_up = True

    def _borrow(self, lender: int) -> int | None:
        self._answer = None
        self._note(lender, _ASKS, 0)
        self.comm.attend_until(lambda: self._answer)
        assert self._answer is not None
        kind, job = self._answer
        return job if kind == _LENDS else None

    def _serve(self) -> None:
        while (other := self.comm.sender(Tag.QUEUE)) is not None:
            self.comm.post({}, {other: (note := np.empty(2, np.int64))}, Tag.QUEUE).wait()
            kind, job = note.tolist()
            if kind == _ASKS:
                self._lend(other)
            elif kind == _RETURNS:
                self._receive(other, self._outputs(job))
                self._lent.remove(job)
            else:
                if kind == _LENDS:
                    self._receive(other, self._inputs(job))
                self._answer = kind, job

    def _lend(self, borrower: int) -> None:
        if not self._waiting:
            return self._note(borrower, _HAS_NONE, 0)
        self._lent.add(job := self._waiting.pop())
        self._note(borrower, _LENDS, job)
        for row in self._inputs(job):
            self.comm.transfer({borrower: row}, {})

    def _receive(self, other: int, rows: Sequence[Array]) -> None:
        for row in rows:
            self.comm.transfer({}, {other: row})

    def _note(self, other: int, kind: int, job: int) -> None:
        note = np.array([kind, job])
        self._notes.append((self.comm.post({other: note}, {}, Tag.QUEUE), note))
