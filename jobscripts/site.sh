# shellcheck shell=bash
# Your site's settings. Every job script reads this file, and so does ./submit.

# sbatch reads these from the environment.
# export SBATCH_ACCOUNT=my-project
# export SBATCH_PARTITION=compute

# Load the MPI that hpcpf was installed against.
# module load openmpi

# The virtual environment that holds hpcpf.
: "${HPCPF_VENV:=$HPCPF_JOBSCRIPTS/../.venv}"

# What starts the ranks: "srun --mpi=pmi2" for MPICH, "srun --mpi=pmix" for Open MPI, or "mpirun".
: "${HPCPF_LAUNCHER:=srun --mpi=pmi2}"

# Where runs go, on a file system that all nodes share.
: "${HPCPF_RUNS:=$PWD/runs}"

# Compiled kernels go on each node's own disk, since Numba's cache races on network file systems.
# Only within a job, which would else inherit the login node's TMPDIR.
# What is in that folder gets run, so it must be ours alone. hpcpf checks that on the other nodes.
if [[ -n ${SLURM_JOB_ID:-} && -z ${NUMBA_CACHE_DIR:-} ]]; then
    NUMBA_CACHE_DIR=${TMPDIR:-/tmp}/hpcpf-kernels-$(id -u)
    mkdir -m 700 "$NUMBA_CACHE_DIR" 2>/dev/null || true
    if [[ -n $(find "$NUMBA_CACHE_DIR" -maxdepth 0 -type d -user "$(id -u)" ! -perm /022) ]]; then
        chmod 700 "$NUMBA_CACHE_DIR"
    else
        echo "hpcpf: warning: $NUMBA_CACHE_DIR is not yours alone, so kernels are compiled anew" >&2
        NUMBA_CACHE_DIR=$(mktemp -d "$NUMBA_CACHE_DIR.XXXXXXXX")
    fi
    export NUMBA_CACHE_DIR
fi
