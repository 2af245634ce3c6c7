"""Transposing the particles whose forecast has ended, while the others' goes on."""

from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from hpcpf.ensemble.transposition import Transposition
from hpcpf.ensemble.two_hops import Messages
from hpcpf.kernels.arrays import Array
from hpcpf.parallel.posted import Posted, Tag, rest_until

#: A round leaves when one in so many of the unsent particles are still to be forecast. So it is
#: hidden if a particle travels in a third of its forecast's time. A round for every particle would
#: hide no more, and each round costs a message to every partner.
_STAYING = 4


def rounds_of(plan: Transposition, group: int) -> list[slice]:
    """The rows in each, if they are forecast so many at a time. The last is a single group."""
    groups, most = -(-int(plan.particles.counts[0]) // group), max(1, plan.round // group)
    rounds, sent = [], 0
    while left := groups - sent:
        count = min(most, max(1, left * (_STAYING - 1) // _STAYING))
        rounds.append(slice(sent * group, (sent + count) * group))
        sent += count
    return rounds


class Dispatch:
    """An errand, with one round at most under way. All ranks make one, and `catch_up` and `finish`.

    `values` gives some rows as they are to be sent. While it waits, it calls `pause`, which must
    attend to the errands and to all else that another rank may be waiting for.
    """

    def __init__(
        self,
        plan: Transposition,
        rounds: list[slice],
        values: Callable[[slice], Array],
        pause: Callable[[], None],
    ) -> None:
        self.plan, self._rounds, self._values, self._pause = plan, deque(rounds), values, pause
        self._columns = np.empty((len(plan.items), plan.particles.count))
        self._hops: Iterator[Messages] = iter(())
        self._posted: Posted | None = None
        plan.comm.errands.append(self._poll)

    def send(self, done: int) -> None:
        """The forecast of so many rows has ended. The last round is left to `finish`."""
        while len(self._rounds) > 1 and self._rounds[0].stop <= done:
            self._wait()
            rows = self._rounds.popleft()
            self._hops = self.plan.hops_to_columns(self._values(rows), rows, self._columns)
            self._poll()

    def catch_up(self) -> None:
        """Returns once all but the last round have arrived. This rank may have no rows in some."""
        self.send(self._rounds[-1].start)
        self._wait()
        self.plan.comm.errands.remove(self._poll)

    def finish(self) -> Array:
        """Returns the columns."""
        rows = self._rounds.pop()
        self.plan.round_to_columns(self._values(rows), rows, self._columns)
        return self._columns

    def _poll(self) -> None:
        while self._posted is None or self._posted.is_done():
            if (messages := next(self._hops, None)) is None:
                self._posted = None
                return
            self._posted = self.plan.comm.post(*messages, Tag.FORECAST)

    def _wait(self) -> None:
        def has_arrived() -> bool:
            self._pause()
            return self._posted is None

        rest_until(has_arrived)
