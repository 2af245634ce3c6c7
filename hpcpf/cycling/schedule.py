"""When to write a checkpoint and when to stop. All ranks decide alike."""

import numpy as np

from hpcpf.diagnostics.timers import Timers
from hpcpf.parallel import signals
from hpcpf.settings.experiment import Experiment


class Schedule:
    def __init__(self, experiment: Experiment, timers: Timers) -> None:
        self.run, self.output, self.timers = experiment.run, experiment.output, timers
        self._saved = self._cycle_started = timers.elapsed
        self._longest_cycle = self._longest_save = 0.0

    def after(self, cycle: int, writing: float, failed: bool) -> tuple[bool, str]:
        """Whether a checkpoint is due, and the reason to stop early if there is one.

        A thread takes `writing` seconds over one. If the last has `failed` on any rank, the next
        is due, which brings that to light.
        """
        if cycle == self.run.cycles:
            return True, ""
        now, every = self.timers.elapsed, self.output.checkpoint_every
        self._longest_cycle = max(self._longest_cycle, now - self._cycle_started)
        self._cycle_started = now
        # One more cycle must leave time for a checkpoint and the last output.
        needed = now + 1.2 * self._longest_cycle + 2 * (self._longest_save + writing)
        votes = [
            bool(signals.received),
            0 < self.run.walltime < needed,
            failed or 0 < self.output.checkpoint_seconds < now - self._saved,
        ]
        if self.timers.comm.size > 1:
            votes = self.timers.comm.sum_counts(np.array(votes, np.int64)).tolist()
        signalled, late, overdue = votes
        reason = "a signal" if signalled else "run.walltime" if late else ""
        return bool(reason or overdue or (every and cycle % every == 0)), reason

    def saved(self) -> None:
        self._saved = self.timers.elapsed
        self._longest_save = max(self._longest_save, self._saved - self._cycle_started)
        self._cycle_started = self._saved
