"""What the environment says about how this process was started. Imports nothing heavy."""

import contextlib
import ctypes
import os
import signal
from dataclasses import dataclass

THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)

# The most specific first: mpirun inside a SLURM job starts its daemons with srun. SLURM_NTASKS is
# no evidence, since the batch shell has it too. Some give no size.
_LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("a PMI launcher (MPICH's mpirun, or srun --mpi=pmi2)", "PMI_SIZE", "PMI_RANK"),
    ("MVAPICH's launcher", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("Cray's PALS", "", "PALS_RANKID"),
    ("a PMI launcher", "", "PMI_ID"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
    ("a PMIx launcher", "", "PMIX_RANK"),
    ("a PMI launcher", "", "PMI_RANK"),
)

#: The starts of the names by which a process would join our MPI job, or take itself for its task.
_OF_THE_JOB = (
    *("PMI_", "PMIX_", "HYDRA_", "MPI_LOCAL", "PALS_", "MV2_COMM_WORLD_"),
    *("OMPI_COMM_", "OMPI_MCA_ess", "OMPI_MCA_orte"),
)
_OF_THE_STEP = (
    *("HYDI_", "MPIR_CVAR_CH3_INTERFACE_HOSTNAME", "ALPS_APP_", "PRTE_LAUNCHED"),
    *("OMPI_APP_", "OMPI_ARGV", "OMPI_COMMAND", "OMPI_FILE_", "OMPI_FIRST_", "OMPI_NUM_APP"),
    *("OMPI_UNIVERSE_", "OMPI_WORLD_", "OMPI_MCA_pmix", "OMPI_MCA_initial_wdir", "OMPI_MCA_num_"),
    *("SLURM_STEP", "SLURM_PROCID", "SLURM_LOCALID", "SLURM_GTIDS", "SLURM_TASK_PID", "SLURM_PMI"),
    *("SLURM_SRUN_COMM_", "SLURM_LAUNCH_NODE_", "SLURM_MPI_TYPE", "SLURM_DISTRIBUTION"),
    *("SLURM_CPU_BIND", "SLURM_MEM_BIND", "SLURM_NTASKS", "SLURM_NPROCS", "SLURM_CPUS_PER_TASK"),
    *("SLURM_TRES_PER_TASK", "SRUN_CPUS_PER_TASK", "SLURM_WAIT", "SLURM_KILL_BAD_EXIT"),
)


@dataclass(frozen=True)
class Launch:
    """The launcher's own account of the job."""

    name: str = "none"
    #: the least that it can be, unless it is `counted`
    size: int = 1
    rank: int = 0
    counted: bool = True


_hidden: list[Launch] = []


def detect() -> Launch:
    """Read the variables that launchers set."""
    if _hidden:
        return _hidden[0]
    for name, size, rank in _LAUNCHERS:
        count, index = number_in(size), number_in(rank)
        if name == "srun" and number_in("PMIX_RANK") not in (None, index):
            continue  # it has only started another launcher's daemons
        if name == "srun" and not index and _is_in_interactive_shell():
            continue
        if count is not None:
            return Launch(name, count, index or 0)
        if index is not None and not size:
            return Launch(name, index + 1, index, counted=False)
    return Launch()


def _is_in_interactive_shell() -> bool:
    """That of `srun --pty bash` is a task itself, and its commands inherit its variables."""
    return "SLURM_PTY_PORT" in os.environ and number_in("SLURM_TASK_PID") != os.getpid()


def number_in(variable: str) -> int | None:
    """That of an environment variable, if it is set to a whole number."""
    return int(text) if (text := os.environ.get(variable, "")).isdecimal() else None


def hide_from_children() -> None:
    """Once MPI has started: a program that a model runs would else try to join this job."""
    _hidden[:] = [detect()]
    for name in list(os.environ):
        if name.startswith(_OF_THE_JOB):
            del os.environ[name]


def environment_of_programs() -> dict[str, str]:
    """That of a model's program, which may start ranks of its own within SLURM's allocation."""
    kept = {n: v for n, v in os.environ.items() if not n.startswith(_OF_THE_JOB + _OF_THE_STEP)}
    # Our own step holds the allocation's CPUs and memory, for which srun would wait for ever.
    return kept | ({"SLURM_OVERLAP": "1"} if "SLURM_JOB_ID" in kept else {})


def end_proxy() -> None:
    """Kill the MPICH daemon that started this rank, if there is one. Its `mpirun` then gives up.

    When ranks merely fail, `mpirun` waits for word from every host's daemon, without end.
    """
    process = os.getppid()
    with contextlib.suppress(OSError):
        for _turn in range(4):  # a wrapper script or our own supervisor may stand between
            with open(f"/proc/{process}/stat") as file:
                name, _, rest = file.read().rpartition(")")
            if name.endswith("(hydra_pmi_proxy"):
                return os.kill(process, signal.SIGKILL)
            process = int(rest.split()[1])


def limit_threads() -> None:
    """Give each library one thread, since BLAS rounds by their number. Call before importing NumPy.

    OMP_NUM_THREADS is left to `kernels.threads`.
    """
    for variable in ("OMP_NUM_THREADS", *THREAD_VARIABLES):
        os.environ.setdefault(variable, "1")


def keep_freed_memory() -> None:
    """Have glibc reuse arrays of a few megabytes, whose page faults cost more than their sums."""
    trim_threshold, mmap_threshold = -1, -3
    with contextlib.suppress(OSError, AttributeError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(mmap_threshold, 2**23)
        mallopt(trim_threshold, 2**25)
