"""Tests marked `mpi` run inside ``mpirun``; the others run in one process, which may start one."""

import compileall
import os
import sys
import time

import pytest
from hypothesis import HealthCheck, settings

from hpcpf.parallel import launcher

launcher.limit_threads()
launcher.keep_freed_memory()
# The tests start more ranks than there are cores, so a rank that waits must sleep, and not spin.
SLEEPING = {
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_threads_pthreads_yield_strategy": "nanosleep",
}
os.environ.update(SLEEPING)
LAUNCH = launcher.detect()
#: The releases come last of these, since their time limits assume that the kernels are compiled.
LONGEST = ("crossings", "drivers", "release")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--mpi-vendor", help="refuse any other MPI library than this, as 'Open MPI'")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if wanted := config.getoption("--mpi-vendor"):
        from mpi4py import MPI

        if (loaded := MPI.get_vendor()[0]) != wanted:
            raise pytest.UsageError(f"mpi4py has loaded {loaded}, not {wanted}")
    if LAUNCH.rank > 0:
        config.pluginmanager.get_plugin("terminalreporter")._tw._file = open(os.devnull, "w")  # noqa: SIM115


@pytest.hookimpl(wrapper=True)
def pytest_collection(session):
    """Keep bytecode even under PYTHONDONTWRITEBYTECODE: without it a launch is twice as long."""
    if LAUNCH.rank == 0:
        compileall.compile_dir(session.config.rootpath / "hpcpf", quiet=2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "dont_write_bytecode", False)
        return (yield)


def pytest_ignore_collect(collection_path, config):
    """Each rank would import every test file, and with them libraries that it never uses."""
    if config.getoption("markexpr") == "mpi" and collection_path.match("test_*.py"):
        return b"mark.mpi" not in collection_path.read_bytes() or None


def pytest_collection_modifyitems(items):
    """The longest slow tests go first, so that no worker is left to finish them alone."""

    def turn(item):
        folder = item.path.parent.name
        is_long = folder in LONGEST and item.get_closest_marker("slow")
        return LONGEST.index(folder) if is_long else len(LONGEST)

    items.sort(key=turn)


def pytest_runtest_logreport(report):
    """A rank that fails alone would leave the others waiting, so it ends the job."""
    if report.failed and LAUNCH.size > 1:
        from mpi4py import MPI

        sys.stderr.write(f"\nFAILED {report.nodeid} on rank {LAUNCH.rank}\n{report.longreprtext}\n")
        sys.stderr.flush()
        time.sleep(0.5)
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture
def spinning_mpi(monkeypatch):
    """The jobs that the test starts wait as MPI does by default."""
    for name in SLEEPING:
        monkeypatch.delenv(name)


@pytest.fixture
def groups():
    """`groups(1, 3)` yields a communicator of each size, on the ranks that belong to it."""
    from mpi4py import MPI

    from hpcpf.parallel.communicator import Communicator

    world = MPI.COMM_WORLD

    def each(*sizes):
        assert max(sizes) <= world.size, f"this test needs {max(sizes)} ranks"
        for size in sizes:
            group = world.Split(0 if world.rank < size else MPI.UNDEFINED)
            if world.rank < size:
                yield Communicator(group)
                group.Free()
            done = world.Ibarrier()
            while not done.Test():
                time.sleep(0.002)

    return each


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    from mpi4py import MPI

    return MPI.COMM_WORLD.bcast(tmp_path)
