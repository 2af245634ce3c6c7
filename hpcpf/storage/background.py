"""Writing files in a thread, while the cycles go on."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor


class Writer:
    """One job at a time, so that a slow disk holds back the run and fills no memory.

    NetCDF's library serves one thread. So if anything else in the process may call it, the writer
    must not be `threaded`, and does each job at once.
    """

    def __init__(self, threaded: bool) -> None:
        self._threaded = threaded
        #: the last one, until it has been waited for
        self.job: Future[None] | None = None

    def submit(self, job: Callable[[], None]) -> None:
        self.wait()
        if not self._threaded:
            return job()
        pool = ThreadPoolExecutor(1)
        self.job = pool.submit(job)
        pool.shutdown(wait=False)

    def wait(self) -> None:
        """Wait for the last job, and raise its exception if it had one."""
        job, self.job = self.job, None
        if job:
            job.result()
