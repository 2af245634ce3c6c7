"""Messages that are under way while a rank works."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np


@dataclass
class Traffic:
    """One rank's communication so far. Bytes and messages count what it sends to single ranks."""

    bytes: int = 0
    messages: int = 0
    collectives: int = 0
    collective_bytes: int = 0
    seconds: float = 0.0


class Tag(IntEnum):
    """Keeps the messages of errands apart from each other, and from those that are waited for."""

    AWAITED = 0
    NOTE = 1
    FORECAST = 2
    ROWS = 3
    QUEUE = 4


@dataclass
class Posted:
    """MPI's requests, which it may work on only while it is being called."""

    receives: list[Any]
    sends: list[Any]
    traffic: Traffic

    @property
    def is_open(self) -> bool:
        """Whether it has yet to be found done."""
        return any(self.receives) or any(self.sends)

    def is_done(self) -> bool:
        start, requests = time.perf_counter(), self.receives + self.sends
        done = not requests or requests[0].Testall(requests)
        self.traffic.seconds += time.perf_counter() - start
        return bool(done)

    def wait(self) -> None:
        if requests := self.receives + self.sends:
            start = time.perf_counter()
            requests[0].Waitall(requests)
            self.traffic.seconds += time.perf_counter() - start


def rest_until(condition: Callable[[], object]) -> None:
    """Sleep between looks, for a fiftieth of the time waited so far and at most 10 ms."""
    started = time.perf_counter()
    while not condition():
        time.sleep(min(0.01, (time.perf_counter() - started) / 50))


def drain(mpis: list[Any], posted: list[Posted], everyone: Any) -> None:
    """Once `everyone` has failed, take in and drop the errands' messages on these communicators.

    MPI would else crash when it ends, or give them to the next communicator. An errand's send is
    done only when it has been received, so none is left once every rank's are.
    """
    from mpi4py import MPI

    for request in (request for each in posted for request in each.receives if request):
        request.Cancel()
    status, barriers = MPI.Status(), list[Any]()

    def is_drained() -> bool:
        for mpi in mpis:
            for tag in set(Tag) - {Tag.AWAITED}:
                while mpi.Iprobe(MPI.ANY_SOURCE, tag, status):
                    mpi.Recv(np.empty(status.Get_count(), np.uint8), status.Get_source(), tag)
        if not barriers and all(each.is_done() for each in posted):
            barriers.append(everyone.Ibarrier())
        return bool(barriers and barriers[0].Test())

    rest_until(is_drained)
