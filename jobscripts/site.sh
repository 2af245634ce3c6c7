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
if [[ -n ${SLURM_JOB_ID:-} ]]; then
    export NUMBA_CACHE_DIR="${NUMBA_CACHE_DIR:-${TMPDIR:-/tmp}/hpcpf-kernels-$(id -u)}"
fi
