"""What the environment says about how this process was started. Imports nothing heavy."""

import contextlib
import ctypes
import os
from dataclasses import dataclass

THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)

# The most specific first: mpirun inside a SLURM job starts its daemons with srun. SLURM_NTASKS is
# no evidence, since the batch shell has it too.
_LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("a PMI launcher (MPICH's mpirun, or srun --mpi=pmi2)", "PMI_SIZE", "PMI_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)

#: The starts of the names by which a process would join our MPI job, or take itself for its task.
_OF_THE_JOB = (
    *("PMI_", "PMIX_", "HYDRA_", "MPI_LOCAL"),
    *("OMPI_COMM_", "OMPI_MCA_ess", "OMPI_MCA_orte"),
)
_OF_THE_STEP = (
    *("HYDI_", "MPIR_CVAR_CH3_INTERFACE_HOSTNAME", "PALS_", "ALPS_APP_", "PRTE_LAUNCHED"),
    *("OMPI_APP_", "OMPI_ARGV", "OMPI_COMMAND", "OMPI_FILE_", "OMPI_FIRST_", "OMPI_NUM_APP"),
    *("OMPI_UNIVERSE_", "OMPI_WORLD_", "OMPI_MCA_pmix", "OMPI_MCA_initial_wdir", "OMPI_MCA_num_"),
    *("SLURM_STEP", "SLURM_PROCID", "SLURM_LOCALID", "SLURM_GTIDS", "SLURM_TASK_PID", "SLURM_PMI"),
    *("SLURM_SRUN_COMM_", "SLURM_LAUNCH_NODE_", "SLURM_MPI_TYPE", "SLURM_DISTRIBUTION"),
    *("SLURM_CPU_BIND", "SLURM_MEM_BIND", "SLURM_NTASKS", "SLURM_NPROCS", "SLURM_CPUS_PER_TASK"),
    *("SLURM_TRES_PER_TASK", "SRUN_CPUS_PER_TASK"),
)


@dataclass(frozen=True)
class Launch:
    """The launcher's own account of the job."""

    name: str = "none"
    size: int = 1
    rank: int = 0


_hidden: list[Launch] = []


def detect() -> Launch:
    """Read the variables that launchers set."""
    if _hidden:
        return _hidden[0]
    for name, size, rank in _LAUNCHERS:
        if os.environ.get(size, "").isdecimal():
            index = os.environ.get(rank, "")
            return Launch(name, int(os.environ[size]), int(index) if index.isdecimal() else 0)
    return Launch()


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
