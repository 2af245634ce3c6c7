"""Wall time by phase."""

import time

import numpy as np

from hpcpf.parallel.communicator import Communicator

PHASES = (
    "setup",
    "truth",
    "forecast",
    "analysis",
    "scores",
    "output",
    "checkpoint",
    "communication",
    "waiting",
)


class Timers:
    """Charges every second to one phase: the innermost open one, or `communication`."""

    def __init__(self, comm: Communicator, started: float | None = None) -> None:
        self.comm = comm
        self.seconds = dict.fromkeys(PHASES, 0.0)
        self._asleep = False
        #: the means of earlier jobs of the same run
        self.earlier: dict[str, float] = {}
        self.started = time.perf_counter() if started is None else started
        self._current = "setup"
        self._outer: list[str] = []
        self._since = self.started
        self._communication = comm.traffic.seconds

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    def __call__(self, phase: str) -> "Timers":
        """As a context, it opens this phase and then goes back to the one before."""
        self._outer.append(self._current)
        self.switch(phase)
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *failure: object) -> None:
        self.switch(self._outer.pop())

    def share_cores_with_programs(self) -> None:
        """Ranks then sleep while they wait, and the programs' time is a phase of its own."""
        self._asleep = True
        self.seconds["program"] = 0.0

    def wait(self) -> None:
        """Wait for the slowest rank here, so that the next message is not blamed for it."""
        if self.comm.size == 1:
            return
        with self("waiting"):
            (self.comm.rest_until_all_arrive if self._asleep else self.comm.barrier)()

    def means(self) -> dict[str, float]:
        """Each phase's seconds, averaged over the ranks, in this job and the earlier ones."""
        self._charge()
        seconds = self.comm.allgather(np.array([list(self.seconds.values())]))
        means = zip(self.seconds, seconds.mean(axis=0).tolist(), strict=True)
        return {phase: mean + self.earlier.get(phase, 0.0) for phase, mean in means}

    def switch(self, phase: str) -> None:
        """Change the innermost open phase."""
        if phase != self._current:
            self._charge()
            self._current = phase

    def _charge(self) -> None:
        now, communication = time.perf_counter(), self.comm.traffic.seconds
        self.seconds["communication"] += communication - self._communication
        self.seconds[self._current] += now - self._since - (communication - self._communication)
        self._since, self._communication = now, communication
