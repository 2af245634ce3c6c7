"""A progress bar on a terminal, and plain lines in a log file."""

import os
import shutil
import sys
import time
from pathlib import Path
from typing import Self

from hpcpf.cli.report import warn
from hpcpf.filters.cycle import Cycle
from hpcpf.parallel import launcher

_LAUNCHER_PROGRAMS = ("mpirun", "mpiexec", "orterun", "prterun")
_MOST_LINES = 25
_MOST_WARNINGS = 10
_SECONDS_BETWEEN = {"bar": 0.1, "lines": 60.0}


class Progress:
    """Reports cycles as they end, and their warnings."""

    def __init__(self, cycles: int, style: str, unit: str = "cycle", done: int = 0) -> None:
        """A fit counts another `unit`. So many are `done` already."""
        self.cycles, self.unit, self._first = cycles, unit, done
        self.style = style if style != "auto" else "bar" if _on_terminal() else "lines"
        self._started = self._shown = time.monotonic()
        self._last, self._warnings = done, 0
        self._line_open = False

    def __enter__(self) -> Self:
        if self.style == "bar":
            self._draw(0, "")
        return self

    def __exit__(self, *failure: object) -> None:
        self._end_line()

    def update(self, cycle: Cycle) -> None:
        for message in cycle.warnings:
            self._warnings += 1
            if self._warnings <= _MOST_WARNINGS:
                self._end_line()
                last = self._warnings == _MOST_WARNINGS
                warn(f"{message} (no more warnings follow)" if last else message)
        if self._is_due(cycle.number):
            status = f"ESS {cycle.scores['ess']:<5.1f}"
            for label, score in (("RMSE", "rmse"), ("spread", "spread")):
                if score in cycle.scores:
                    status = f"{label} {cycle.scores[score]:<7.3g} {status}"
                    break
            self._print(cycle.number, status)

    def show(self, number: int, status: str) -> None:
        if self._is_due(number):
            self._print(number, status)

    def _is_due(self, number: int) -> bool:
        step, last, self._last = -(-self.cycles // _MOST_LINES), self._last, number
        milestone = number == self.cycles or number // step > last // step
        if self.style == "none":
            return False
        return milestone or time.monotonic() - self._shown > _SECONDS_BETWEEN[self.style]

    def _print(self, number: int, status: str) -> None:
        self._shown = time.monotonic()
        elapsed = self._shown - self._started
        left = elapsed / max(1, number - self._first) * (self.cycles - number)
        status = f"{status} {_clock(elapsed)}, {_clock(left)} left"
        if self.style == "bar":
            self._draw(number, status)
        else:
            print(f"{self.unit} {self._count(number)}  {status}", flush=True)

    def _count(self, number: int) -> str:
        return f"{number:>{len(str(self.cycles))}}/{self.cycles}"

    def _draw(self, number: int, status: str) -> None:
        filled = 24 * number // self.cycles
        line = f"[{'#' * filled:-<24}] {self._count(number)}  {status}"
        print(f"\r{line[: shutil.get_terminal_size().columns - 1]}\x1b[K", end="", flush=True)
        self._line_open = True

    def _end_line(self) -> None:
        if self._line_open:
            print(flush=True)
        self._line_open = False


def _clock(seconds: float) -> str:
    minutes, second = divmod(round(seconds), 60)
    hours, minute = divmod(minutes, 60)
    return f"{hours}:{minute:02}:{second:02}" if hours else f"{minute}:{second:02}"


def _on_terminal() -> bool:
    """Whether a person is watching. Under mpirun that depends on mpirun's own output.

    A rank cannot tell from its own: MPICH always gives it a pipe, and Open MPI a pseudo-terminal.
    """
    if launcher.detect() == launcher.Launch():
        return sys.stdout.isatty()
    try:
        if Path("/proc/self/fd/1").is_file():
            return False
        process = Path(f"/proc/{os.getppid()}")
        while not (process / "comm").read_text().startswith(_LAUNCHER_PROGRAMS):
            parent = (process / "stat").read_text().rpartition(")")[2].split()[1]
            process = Path(f"/proc/{parent}")
        return os.readlink(process / "fd/1").startswith(("/dev/pts/", "/dev/tty"))
    except OSError:  # no launcher among this node's processes, or no /proc
        return False
