"""Joining the MPI job, and leaving it after a failure with one message and no rank left behind."""

import math
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.parallel import exits, launcher
from hpcpf.parallel.checked import CheckedCommunicator
from hpcpf.parallel.communicator import Communicator

#: How long a failing rank waits to learn whether others fail too.
GRACE_SECONDS = 1.0


class World:
    """All ranks of the job. Without an MPI library and a launcher, this process alone."""

    def __init__(self) -> None:
        launch = launcher.detect()
        started = f"{launch.name} started {launch.size if launch.counted else 'several'} processes"
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            if launch.size > 1:
                raise InputError(
                    f"{started}, but no MPI library can be "
                    f"loaded ({str(error).splitlines()[0]}). Load your site's MPI module, or "
                    "install hpcpf with its 'mpich' extra."
                ) from error
            self.library = "none (one rank only)"
            self.comm = Communicator()
            return
        name, version = MPI.get_vendor()
        self.library = f"{name} {'.'.join(map(str, version))}"
        self.comm = Communicator(MPI.COMM_WORLD)
        if launch.size > 1 and self.comm.size == 1:
            raise InputError(
                f"{started}, but the MPI library, "
                f"{self.library}, sees each as a job of its own. Use the mpirun that came with "
                "this library, or 'srun --mpi=pmi2' for MPICH and 'srun --mpi=pmix' for Open MPI."
            )
        self._guard = Guard(MPI.COMM_WORLD)

    def fail(self, report: Callable[[], None], status: int) -> int:
        """Have exactly one of the failing ranks call `report`, and end the job with `status`."""
        if self.comm.size == 1:
            report()
            return status
        self._guard.abort_unless_all_failed(report, status)
        self.comm.drop_errands(self._guard.comm)
        if self.comm.is_root:
            report()
        return int(self._guard.comm.broadcast(np.array([status]))[0])


class Guard:
    """Its own communicator keeps news of a failure apart from whatever was in flight."""

    def __init__(self, mpi: Any) -> None:
        self.comm = Communicator(mpi.Dup())

    def abort_unless_all_failed(
        self, report: Callable[[], None], status: int, seconds: float = GRACE_SECONDS
    ) -> None:
        """Others may be waiting for this rank, so the lowest failing one reports and aborts."""
        if _completes(self.comm.mpi.Ibarrier(), seconds):
            return
        if self._a_lower_rank_failed():
            time.sleep(10 * GRACE_SECONDS)  # its abort ends this wait
        report()
        time.sleep(0.2 * GRACE_SECONDS)  # lets the launcher pass the message on
        sys.stderr.flush()
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add a message of its own
        exits.expect()
        from mpi4py import MPI

        MPI.COMM_WORLD.Abort(status)  # on another communicator, MPICH has each rank call exit

    def leave_block(self, error: BaseException | None) -> None:
        """End a caller's `with` block. If an exception leaves other ranks inside, abort the job."""
        if error is None or isinstance(error, GeneratorExit):
            _completes(self.comm.mpi.Ibarrier(), math.inf)
        else:
            self.abort_unless_all_failed(
                lambda: traceback.print_exception(error), 1, 10 * GRACE_SECONDS
            )

    def _a_lower_rank_failed(self) -> bool:
        note, mpi = np.zeros(1, np.uint8), self.comm.mpi
        self._notes = [mpi.Isend(note, rank) for rank in range(self.comm.rank + 1, self.comm.size)]
        return _completes(mpi.Irecv(np.empty_like(note)), GRACE_SECONDS)


@contextmanager
def borrowed(mpi: Any) -> Iterator[Communicator]:
    """A copy of a caller's mpi4py communicator, so that no message meets one of theirs.

    An exception reaches the caller if all ranks raise one, and else aborts the job.
    """
    if _is_alone(mpi):
        yield Communicator()
        return
    comm, guard = Communicator(mpi.Dup()), Guard(mpi)
    try:
        yield comm
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        message = f"hpcpf: error: rank {comm.rank}: {type(error).__name__}: {error}"
        guard.abort_unless_all_failed(
            lambda: print(message, file=sys.stderr), getattr(error, "status", 1)
        )
        comm.drop_errands(guard.comm)
        raise
    finally:
        comm.mpi.Free()
        guard.comm.mpi.Free()


def checked_copy(mpi: Any) -> Communicator:
    """A copy of a caller's mpi4py communicator that outlasts failures. The caller frees it."""
    return Communicator() if _is_alone(mpi) else CheckedCommunicator(mpi.Dup())


def _is_alone(mpi: Any) -> bool:
    if mpi is None:
        return True
    if not hasattr(mpi, "Dup"):
        raise InputError(f"comm must be an mpi4py communicator, not {type(mpi).__name__}.")
    if not mpi:
        raise InputError("comm is COMM_NULL. Call hpcpf only on the ranks that belong to it.")
    return bool(mpi.Get_size() == 1)


def launched_ranks() -> Any:
    """All ranks if a launcher started several, and else nothing."""
    if (launch := launcher.detect()).size == 1 and launch.counted:
        return None
    from mpi4py import MPI

    if MPI.COMM_WORLD.Get_size() == 1:
        World()  # says why, if there should be more
    return MPI.COMM_WORLD


def _completes(request: Any, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True
