"""USR1 and TERM ask a run to stop at the end of its cycle. Imports nothing heavy."""

import signal

#: the signals that this process has had
received: list[int] = []


def terminated() -> bool:
    """Whether TERM has come, which does not wait for a model that is a program."""
    return signal.SIGTERM in received


def listen() -> None:
    """Call again after starting MPI, since some libraries take USR1 for themselves."""
    for number in (signal.SIGUSR1, signal.SIGTERM):
        signal.signal(number, lambda caught, frame: received.append(caught))
