"""A communicator on which a failure of one rank becomes a failure of all, and none is left waiting.

Before each collective call the ranks count how many of them have failed. A failing rank joins that
count in place of the call. So all learn of it at the same point, with no message under way.
"""

import os
import time
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from hpcpf.errors import InputError, RunError
from hpcpf.parallel.communicator import Communicator

T = TypeVar("T")

#: A rank that has waited so long for the others sleeps between its looks.
_SPINNING_SECONDS = 0.01
#: These keep their kind on the other ranks, where any other exception becomes a RunError.
_KINDS: dict[str, type[BaseException]] = {"input": InputError, "interrupt": KeyboardInterrupt}


class _Elsewhere(BaseException):
    """Another rank has failed. No user's code on the way may catch this as its own."""


def _checked(call: Callable[..., Any]) -> Any:
    @wraps(call)
    def checked(self: "CheckedCommunicator", *arguments: Any, **keys: Any) -> Any:
        self.check()
        return call(self, *arguments, **keys)

    return checked


class CheckedCommunicator(Communicator):
    """All its collective calls must be made within `all_or_none`."""

    runs_errands = False

    barrier = _checked(Communicator.barrier)
    rest_until_all_arrive = _checked(Communicator.rest_until_all_arrive)
    broadcast = _checked(Communicator.broadcast)
    allgather = _checked(Communicator.allgather)
    sum_counts = _checked(Communicator.sum_counts)
    any = _checked(Communicator.any)
    exchange = _checked(Communicator.exchange)
    all_to_all = _checked(Communicator.all_to_all)
    gather = _checked(Communicator.gather)
    scatter = _checked(Communicator.scatter)
    deal = _checked(Communicator.deal)
    swap = _checked(Communicator.swap)

    def all_or_none(self, action: Callable[[], T]) -> T:
        """If `action` raises on any rank, all raise: their own exception, or the lowest rank's."""
        try:
            result = action()
            self.check()
            return result
        except _Elsewhere:
            pass
        except BaseException as error:
            self._count(failed=True)
            kinds = [name for name, kind in _KINDS.items() if isinstance(error, kind)]
            self.all_items([(self.rank, kinds, _described(error))])
            raise
        rank, kinds, message = self.all_items(list[Any]())[0]
        kind = _KINDS[kinds[0]] if kinds else RunError
        raise kind(f"rank {rank}: {message}")

    def check(self) -> None:
        if self._count(failed=False):
            raise _Elsewhere

    def _count(self, failed: bool) -> int:
        own, total = np.array([int(failed)]), np.zeros(1, np.int64)
        request, started = self.mpi.Iallreduce(own, total), time.perf_counter()
        while not request.Test():
            if (waited := time.perf_counter() - started) > _SPINNING_SECONDS:
                time.sleep(min(0.01, waited / 50))
            else:
                os.sched_yield()  # to a rank that shares this core
        self.traffic.seconds += time.perf_counter() - started
        return int(total[0])


def _described(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError | RunError) else repr(error)
