# shellcheck shell=bash
# What the job scripts share. Site settings belong in site.sh.

# shellcheck source=site.sh
source "$HPCPF_JOBSCRIPTS/site.sh"
set -euo pipefail

export PATH="$HPCPF_VENV/bin:$PATH" HPCPF_LAUNCHER
export OMP_NUM_THREADS="${SLURM_CPUS_PER_TASK:-1}"
export SRUN_CPUS_PER_TASK="$OMP_NUM_THREADS" # some SLURM versions do not pass it on to srun
# Some SLURM versions leave SLURM_NTASKS unset unless --ntasks is given.
: "${SLURM_NTASKS:=$((${SLURM_JOB_NUM_NODES:-1} * ${SLURM_NTASKS_PER_NODE:-1}))}"
read -ra launcher <<<"$HPCPF_LAUNCHER -n $SLURM_NTASKS"

# Run or resume an experiment. On SLURM's warning, stop with a checkpoint and go back in the queue.
run_or_requeue() { finish_or_requeue run "$@"; }

# The same for the command 'run', 'sweep' or 'fit'.
finish_or_requeue() {
    local warned="" cancelled="" status=0 job=""
    trap 'warned=yes' USR1
    trap 'cancelled=yes' TERM
    # Whatever the site's defaults, one rank's status 75 must not kill the others, nor a crash leave
    # them spinning.
    SLURM_KILL_BAD_EXIT=0 SLURM_WAIT=60 "${launcher[@]}" hpcpf "$@" --resume </dev/null &
    job=$!
    # A signal that comes while the ranks are still starting would kill them.
    SECONDS=0
    while kill -0 "$job" 2>/dev/null; do
        if [[ -n $warned$cancelled ]] && ((SECONDS >= 5)); then
            kill -USR1 "$job" 2>/dev/null || true
            break
        fi
        sleep 0.5 || true
    done
    trap '' USR1
    wait "$job" || status=$?
    if ((status == 75)) && [[ -z $cancelled ]]; then
        # One task's job ID also names its whole array.
        job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
        scontrol requeue "${job:-$SLURM_JOB_ID}"
    fi
    return "$status"
}

# The powers of two below the job's number of tasks, and that number.
rank_counts() {
    local ranks
    for ((ranks = 1; ranks < SLURM_NTASKS; ranks *= 2)); do echo "$ranks"; done
    echo "$SLURM_NTASKS"
}
