"""Running a program through this rank's keeper, asleep while it runs."""

import json
import math
import os
import select
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hpcpf.parallel import launcher, signals

_KEEPER = Path(__file__).with_name("keeper.py")


class Keeper:
    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._program, self._timeout = "", 0.0

    def run(
        self,
        command: Sequence[str],
        folder: Path,
        log: Path,
        timeout: float,
        pause: Callable[[], None] = lambda: None,
        streams: tuple[str, str] = ("", ""),
    ) -> str:
        """Returns how the program failed, or an empty text. A TERM to this rank ends it at once."""
        self.start(command, folder, log, timeout, streams=streams)
        wait_for([self], pause)
        return self.outcome()

    def start(
        self,
        command: Sequence[str],
        folder: Path,
        log: Path,
        timeout: float = 0.0,
        environment: Mapping[str, str] | None = None,
        streams: tuple[str, str] = ("", ""),
    ) -> None:
        """This object becomes readable when the program has ended.

        `streams` may name files in the `folder`, for its standard input and output.
        """
        self._program, self._timeout = command[0], timeout
        request = {"command": command, "folder": str(folder), "log": str(log), "timeout": timeout}
        stdin, stdout = (name and str(folder / name) for name in streams)
        request |= {"stdin": stdin, "stdout": stdout}
        keeper = self._process = self._process or subprocess.Popen(
            [sys.executable, "-I", "-S", _KEEPER],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=launcher.environment_of_programs(),
            start_new_session=True,
        )
        assert keeper.stdin
        with suppress(BrokenPipeError):
            line = json.dumps(request | {"environment": environment or {}})
            keeper.stdin.write(line.encode() + b"\n")
            keeper.stdin.flush()

    def fileno(self) -> int:
        assert self._process
        assert self._process.stdout
        return self._process.stdout.fileno()

    def outcome(self) -> str:
        """How the program failed, or an empty text."""
        assert self._process
        assert self._process.stdout
        if signals.terminated() or not (line := self._process.stdout.readline()):
            self.close()
            return "was killed"
        answer = json.loads(line)
        if "error" in answer:
            return f"could not be started: {self._program}: {answer['error']}"
        if (status := answer.get("status")) is None:
            return too_long(self._timeout)
        if status < 0:
            return f"was ended by signal {-status} ({signal.strsignal(-status)})"
        return f"ended with status {status}" if status else ""

    def close(self) -> None:
        """Returns once no program of this rank is left."""
        if keeper := self._process:
            self._process = None
            keeper.communicate()


def too_long(timeout: float) -> str:
    return f"ran for longer than model.timeout, {timeout:g} s"


def wait_for(files: Sequence[Any], pause: Callable[[], None], until: float = math.inf) -> list[Any]:
    """Sleep until some can be read, and return those: none after a TERM or at the time `until`.

    Meanwhile `pause` is called, at intervals of a hundredth of the time waited so far.
    """
    poll, started = select.poll(), time.monotonic()
    for file in files:
        poll.register(file, select.POLLIN)
    while not signals.terminated() and (now := time.monotonic()) < until:
        interval = min(max(0.004, (now - started) / 100), 0.2, until - now)
        if ready := dict(poll.poll(1000 * interval)):
            return [file for file in files if file.fileno() in ready]
        pause()
    return []


def end_of(log: Path, lines: int = 10) -> str:
    """A log's last lines, indented, and without control characters."""
    try:
        with log.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - 4000))
            text = file.read().decode(errors="replace")
    except OSError:
        return ""
    shown = ("".join(c if c.isprintable() else " " for c in line) for line in text.splitlines())
    return "".join([f"\n    {line.rstrip()[-300:]}" for line in shown if line.strip()][-lines:])
