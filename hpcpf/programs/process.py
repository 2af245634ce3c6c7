"""Running a program through this rank's keeper, asleep while it runs."""

import json
import os
import select
import signal
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from hpcpf.parallel import launcher, signals

_KEEPER = Path(__file__).with_name("keeper.py")


class Keeper:
    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def run(
        self,
        command: Sequence[str],
        folder: Path,
        log: Path,
        timeout: float,
        pause: Callable[[], None] = lambda: None,
    ) -> str:
        """Returns how the program failed, or an empty text. A TERM to this rank ends it at once.

        Meanwhile `pause` is called a few times a second.
        """
        request = {"command": command, "folder": str(folder), "log": str(log), "timeout": timeout}
        keeper = self._process = self._process or subprocess.Popen(
            [sys.executable, "-I", "-S", _KEEPER],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=launcher.environment_of_programs(),
            start_new_session=True,
        )
        assert keeper.stdin
        assert keeper.stdout
        with suppress(BrokenPipeError):
            keeper.stdin.write(json.dumps(request).encode() + b"\n")
            keeper.stdin.flush()
        while not (signals.terminated() or select.select([keeper.stdout], [], [], 0.2)[0]):
            pause()
        if signals.terminated() or not (line := keeper.stdout.readline()):
            self.close()
            return "was killed"
        answer = json.loads(line)
        if "error" in answer:
            return f"could not be started: {command[0]}: {answer['error']}"
        if (status := answer.get("status")) is None:
            return f"ran for longer than model.timeout, {timeout:g} s"
        if status < 0:
            return f"was ended by signal {-status} ({signal.strsignal(-status)})"
        return f"ended with status {status}" if status else ""

    def close(self) -> None:
        """Returns once no program of this rank is left."""
        if keeper := self._process:
            self._process = None
            keeper.communicate()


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
