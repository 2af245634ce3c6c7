"""A small process that runs one rank's programs, and ends them if that rank goes.

It reads a request from each line of its input, and answers each with a line. Its input ends when
the rank does, however that happens. It runs as a script, and imports nothing of hpcpf.
"""

import ctypes
import json
import os
import select
import signal
import subprocess
import sys
import time
from contextlib import suppress
from typing import Any

#: How long a launcher has after TERM, in which to end its ranks on other nodes.
GRACE_SECONDS = 2.0
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
_prctl = getattr(ctypes.CDLL(None), "prctl", lambda *arguments: 0)


def main() -> None:
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)  # the program's orphans become our children
    woken, waking = os.pipe()
    os.set_blocking(waking, False)
    signal.set_wakeup_fd(waking, warn_on_full_buffer=False)
    for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda caught, frame: None)
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # programs inherit this: the warning is ours
    with suppress(BrokenPipeError):
        while line := sys.stdin.buffer.readline():
            os.write(1, json.dumps(run(json.loads(line), woken)).encode() + b"\n")


def run(request: dict[str, Any], woken: int) -> dict[str, Any]:
    """Run one program. The answer has its `status`, or the `error` that kept it from starting.

    The answer is empty if the program was ended here, at its timeout or because the rank has gone.
    """
    try:
        with open(request["log"], "wb") as log:
            program = subprocess.Popen(
                request["command"],
                cwd=request["folder"],
                env={**os.environ, "PWD": request["folder"]},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                preexec_fn=lambda: _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL),
            )
    except OSError as error:
        return {"error": error.strerror}
    deadline = time.monotonic() + (request["timeout"] or float("inf"))
    while (status := program.poll()) is None and (left := deadline - time.monotonic()) > 0:
        ready = select.select([0, woken], [], [], min(left, 3600))[0]
        if 0 in ready:
            break
        if ready:
            os.read(woken, 4096)
    end_all(program.pid)
    program.poll()
    return {} if status is None else {"status": status}


def end_all(group: int) -> None:
    """End the program and all that it has started, even in other sessions."""
    started, asked = time.monotonic(), False
    while _has_children() and (waited := time.monotonic() - started) < 10 * GRACE_SECONDS:
        if not asked or waited > GRACE_SECONDS:
            for target in (-group, *_descendants()):
                with suppress(OSError):
                    os.kill(target, signal.SIGKILL if asked else signal.SIGTERM)
        asked = True
        time.sleep(0.005)
    if sys.platform != "linux":  # where orphans do not come to us
        with suppress(OSError):
            os.killpg(group, signal.SIGKILL)


def _has_children() -> bool:
    try:
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    except ChildProcessError:
        return False
    return True


def _descendants() -> list[int]:
    if not os.path.isdir("/proc"):
        return []
    children: dict[int, list[int]] = {}
    for name in filter(str.isdecimal, os.listdir("/proc")):
        with suppress(OSError, ValueError, IndexError), open(f"/proc/{name}/stat", "rb") as stat:
            parent = int(stat.read().rpartition(b")")[2].split()[1])
            children.setdefault(parent, []).append(int(name))
    found = [os.getpid()]
    for process in found:
        found += children.get(process, [])
    return found[1:]


if __name__ == "__main__":
    main()
