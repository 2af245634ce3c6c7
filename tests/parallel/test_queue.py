"""Jobs that free ranks take from busy ones."""

import time

import numpy as np
import pytest

from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.queue import Queue

pytestmark = pytest.mark.mpi


def test_each_job_is_done_once_and_its_output_comes_home():
    """The first job waits until others have done the rest of its rank's. Rows are long."""
    from mpi4py import MPI

    comm = Communicator(MPI.COMM_WORLD)
    own = range(10 * comm.rank, 10 * comm.rank + (10 if comm.rank < 2 else comm.rank % 2))
    rows = {job: np.array([np.full(10**5, job + 0.5), np.zeros(10**5)]) for job in own}
    room, done = np.empty((2, 10**5)), []
    queue = Queue(
        comm, own, lambda job: rows.get(job, room)[:1], lambda job: rows.get(job, room)[1:]
    )
    with queue.open():
        for job in queue.jobs():
            given, result = rows.get(job, room)
            result[:] = 2 * given
            done.append(job)
            deadline = time.monotonic() + 60
            while job == 0 and comm.size > 1 and time.monotonic() < deadline and not rows[1][1, 0]:
                comm.attend()
                time.sleep(0.001)
    assert all((rows[job][1] == 2 * job + 1).all() for job in own)
    assert sorted(comm.all_items(done)) == comm.all_items(own)
    assert comm.rank > 0 or comm.size == 1 or [job for job in done if job < 10] == [0]
    assert not comm.errands
