"""Joining the MPI job, and leaving it after a failure with one message and no rank left behind."""

import os
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.parallel import launcher
from hpcpf.parallel.communicator import Communicator

#: How long a failing rank waits to learn whether others fail too.
GRACE_SECONDS = 1.0


class World:
    """All ranks of the job. Without an MPI library and a launcher, this process alone."""

    def __init__(self) -> None:
        launch = launcher.detect()
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            if launch.size > 1:
                raise InputError(
                    f"{launch.name} started {launch.size} processes, but no MPI library can be "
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
                f"{launch.name} started {launch.size} processes, but the MPI library, "
                f"{self.library}, sees each as a job of its own. Use the mpirun that came with "
                "this library, or 'srun --mpi=pmi2' for MPICH and 'srun --mpi=pmix' for Open MPI."
            )
        # Its own communicator keeps news of a failure apart from whatever was in flight.
        self._emergency = MPI.COMM_WORLD.Dup()

    def fail(self, report: Callable[[], None], status: int) -> int:
        """Have exactly one of the failing ranks call `report`, and end the job with `status`.

        Returns if all ranks have failed together. Otherwise the others may be waiting for this
        one, so the lowest failing rank reports and aborts the job.
        """
        if self.comm.size == 1:
            report()
            return status
        if _completes(self._emergency.Ibarrier(), GRACE_SECONDS):
            if self.comm.is_root:
                report()
            return int(Communicator(self._emergency).broadcast(np.array([status]))[0])
        if self._a_lower_rank_failed():
            time.sleep(10 * GRACE_SECONDS)  # its abort ends this wait
        report()
        time.sleep(0.2 * GRACE_SECONDS)  # lets the launcher pass the message on
        sys.stderr.flush()
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add a message of its own
        self.comm.mpi.Abort(status)
        return status

    def _a_lower_rank_failed(self) -> bool:
        note = np.zeros(1, np.uint8)
        higher = range(self.comm.rank + 1, self.comm.size)
        self._notes = [self._emergency.Isend(note, rank) for rank in higher]
        return _completes(self._emergency.Irecv(np.empty_like(note)), GRACE_SECONDS)


def _completes(request: Any, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True
