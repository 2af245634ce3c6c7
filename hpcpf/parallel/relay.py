"""A sequential job passed from rank to rank, in the pauses of their own work."""

from collections.abc import Callable, Sequence

from hpcpf.kernels.arrays import Array
from hpcpf.parallel.communicator import Communicator


class Relay:
    """Each of `runners` in turn applies `leg` to the baton and hands it on; the last keeps it.

    A runner waits for the next to take the baton. So every rank must `poll` often, and `finish`
    before it waits for anything else.
    """

    def __init__(
        self, comm: Communicator, runners: Sequence[int], baton: Array, leg: Callable[[int], None]
    ) -> None:
        self.comm, self.runners, self.baton, self.leg = comm, runners, baton, leg
        self._turn = runners.index(comm.rank) if comm.rank in runners else None

    def poll(self) -> None:
        """Run this rank's leg if the baton has come."""
        turn = self._turn
        if turn is not None and (turn == 0 or self.comm.has_message(self.runners[turn - 1])):
            self.finish()

    def finish(self) -> None:
        """Run this rank's leg if it is still to come, waiting for the baton if need be."""
        turn, self._turn = self._turn, None
        if turn is None:
            return
        if turn > 0:
            self.comm.transfer({}, {self.runners[turn - 1]: self.baton})
        self.leg(turn)
        if turn + 1 < len(self.runners):
            self.comm.transfer({self.runners[turn + 1]: self.baton}, {})
