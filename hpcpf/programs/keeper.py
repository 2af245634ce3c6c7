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
from contextlib import ExitStack, suppress
from typing import Any

#: How long a launcher has after TERM, in which to end its ranks on other nodes.
GRACE_SECONDS = 2.0
#: A log that grows past the first size is cut to its start and its end, each of the second.
LOG_BYTES, KEPT_BYTES = 2**24, 2**20
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
_prctl = getattr(ctypes.CDLL(None), "prctl", lambda *arguments: 0)


def main() -> None:
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)  # the program's orphans become our children
    woken, waking = os.pipe()
    os.set_blocking(waking, False)
    signal.set_wakeup_fd(waking, warn_on_full_buffer=False)
    for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda caught, frame: None)
    # Programs inherit both, since the warning is ours. The block outlasts a launcher's own handler.
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
    with suppress(BrokenPipeError):
        while line := sys.stdin.buffer.readline():
            os.write(1, json.dumps(run(json.loads(line), woken)).encode() + b"\n")


def run(request: dict[str, Any], woken: int) -> dict[str, Any]:
    """Run one program. The answer has its `status`, or the `error` that kept it from starting.

    The answer is empty if the program was ended here, at its timeout or because the rank has gone.
    """
    try:
        with ExitStack() as files:
            log = files.enter_context(open(request["log"], "ab"))
            log.truncate(0)
            stdin = files.enter_context(open(request["stdin"] or os.devnull, "rb"))
            stdout = (
                files.enter_context(open(request["stdout"], "wb")) if request["stdout"] else log
            )
            program = subprocess.Popen(
                request["command"],
                cwd=request["folder"],
                env={**os.environ, "PWD": request["folder"], **request["environment"]},
                stdin=stdin,
                stdout=stdout,
                stderr=log,
                start_new_session=True,
                preexec_fn=lambda: _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL),
            )
    except OSError as error:
        is_stream = error.filename and error.filename in (request["stdin"], request["stdout"])
        return {"error": f"{error.filename}: {error.strerror}" if is_stream else error.strerror}
    deadline = time.monotonic() + (request["timeout"] or float("inf"))
    while (status := program.poll()) is None and (left := deadline - time.monotonic()) > 0:
        ready = select.select([0, woken], [], [], min(left, 0.25))[0]
        shorten(request["log"])
        if 0 in ready:
            break
        if ready:
            os.read(woken, 4096)
    end_all(program.pid)
    program.poll()
    shorten(request["log"])
    return {} if status is None else {"status": status}


def shorten(path: str) -> None:
    """The program appends, so it goes on at the new end."""
    with suppress(OSError):
        if os.stat(path).st_size > LOG_BYTES:
            with open(path, "r+b") as log:
                log.seek(-KEPT_BYTES, os.SEEK_END)
                end = log.read(KEPT_BYTES)
                log.seek(KEPT_BYTES)
                log.write(b"\n[hpcpf has cut this log short here]\n" + end)
                log.truncate()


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
