"""What the two kinds of program share: a member's tries, and its folder at the end."""

import signal
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from hpcpf.diagnostics.timers import Timers
from hpcpf.ensemble.shares import balanced
from hpcpf.formats.states.restarts import Restart
from hpcpf.kernels.arrays import Array
from hpcpf.parallel import signals
from hpcpf.programs.invocation import Invocation, Task
from hpcpf.programs.process import Keeper
from hpcpf.programs.series import SeriesFile
from hpcpf.programs.workspace import Workspace
from hpcpf.storage.files import write_failure

#: The outcome of a try whose forecast is sound, and equals the state that it began with.
UNCHANGED = "the program gave back its state unchanged"


class Runner(ABC):
    """Runs forecasts on this rank, one at a time. It involves no other rank."""

    #: whether a member has a folder, which goes with it from forecast to forecast
    keeps_folders: bool
    #: present if the program writes a series, of which the last good run's rows are kept
    series: SeriesFile | None = None
    simulated: Array = np.empty(0)

    def __init__(
        self, invocation: Invocation, workspace: Workspace, restart: Restart, timers: Timers
    ) -> None:
        self.invocation, self.command = invocation, invocation.command
        self.workspace, self.restart, self.timers = workspace, restart, timers
        self.keeper = Keeper()
        #: the state's files that the last good run left untouched
        self.untouched: list[str] = []
        #: the variables that have had values which their files cannot store
        self.clipped: set[str] = set()
        #: the slots whose forecasts have changed nothing, though their states were not at rest
        self.unchanged: set[int] = set()
        self.last_fault = ""

    def advance(self, task: Task, state: Array, forecast: Array) -> tuple[bool, list[str]]:
        """Run from `state` into `forecast`. Returns whether a try worked, and why any failed."""
        faults: list[str] = []
        state = balanced(state, self.restart.layout)  # its bounds are kept as it is handed over
        tries = self.command.retries + 1
        while len(faults) < tries and not signals.terminated():
            was_warned = signal.SIGUSR1 in signals.received
            with self._on_disk(task.slot):
                fault = self._try(task, state, forecast)
                if fault == UNCHANGED and self._is_at_rest(forecast):
                    fault = ""
                elif fault == UNCHANGED and (UNCHANGED in faults or len(faults) + 1 == tries):
                    self.unchanged.add(task.slot)  # which may be right, as on a cold, dry day
                    fault, faults = "", [each for each in faults if each != UNCHANGED]
                if not fault:
                    self._keep(task)
                    return True, faults
            faults.append(fault)
            self.last_fault = fault
            if not was_warned and signal.SIGUSR1 in signals.received:
                tries += 1  # SLURM sends its warning to the program's ranks too
        return False, faults

    def close(self) -> None:
        """Returns once no program of this rank is left."""
        self.keeper.close()

    @abstractmethod
    def place(self, slot: int) -> tuple[Path, Path]:
        """The folder in which this rank has run that member, and its log."""

    @abstractmethod
    def deliver(self, slot: int, ancestor: int, step: int, state: Array) -> list[Path]:
        """Fill the slot's folder with files, write `state` into them, and return those."""

    @abstractmethod
    def _try(self, task: Task, state: Array, forecast: Array) -> str:
        """Returns why it failed, or `UNCHANGED`, or an empty text."""

    def expect(self, step: int) -> None:  # noqa: B027
        """Forecasts to that step are about to be made, on any ranks."""

    def _keep(self, task: Task) -> None:  # noqa: B027
        """After a good try."""

    def _is_at_rest(self, state: Array) -> bool:
        """Whether all that is analysed is zero or on a bound, as a summer's snow is."""
        layout = self.restart.layout
        return all(
            np.isin(state[layout.slices[f.name]], (0, f.bounds.minimum, f.bounds.maximum)).all()
            for f in layout.analysed
        )

    @contextmanager
    def _on_disk(self, slot: int) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise write_failure(Path(error.filename or self.place(slot)[0]), error) from error
