#!/usr/bin/env bash
# 'hpcpf sweep', shared among the jobs of an array. The last to end writes the table:
#   jobscripts/submit --array=0-3 jobscripts/sweep.sbatch smoke --vary ensemble.size=8,16 --vary seed=1,2,3
# Without --vary, one 'hpcpf run' for each value of a key, which the array counts from 0:
#   jobscripts/submit --array=0-2 jobscripts/sweep.sbatch filter.radius=4,6,8 vorticity-lpf
#SBATCH --job-name=hpcpf-sweep
#SBATCH --nodes=1
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# SLURM runs a copy of this file, so $0 does not lead to the others.
: "${HPCPF_JOBSCRIPTS:=$SLURM_SUBMIT_DIR/jobscripts}"
# shellcheck source=common.sh
source "$HPCPF_JOBSCRIPTS/common.sh" || exit 2

if [[ " $* " == *" --vary"[\ =]* ]]; then
    first=${SLURM_ARRAY_TASK_MIN:-0} count=${SLURM_ARRAY_TASK_COUNT:-1}
    if ((${SLURM_ARRAY_TASK_MAX:-0} - first + 1 != count)); then
        echo "a sweep needs an array without gaps, such as --array=0-$((count - 1))" >&2
        exit 2
    fi
    finish_or_requeue sweep -o "$HPCPF_RUNS/sweep-${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}" \
        --part "$((${SLURM_ARRAY_TASK_ID:-0} - first))/$count" "$@"
    exit
fi

if (($# < 2)) || [[ $1 != *=* || -z ${SLURM_ARRAY_TASK_ID:-} ]]; then
    echo "usage: submit --array=0-N sweep.sbatch EXPERIMENT --vary KEY=A,B,... [OPTION]..." >&2
    echo "   or: submit --array=0-N sweep.sbatch KEY=A,B,... EXPERIMENT [--set KEY=VALUE]..." >&2
    exit 2
fi
key=${1%%=*}
IFS=, read -ra values <<<"${1#*=}"
shift
if ((SLURM_ARRAY_TASK_ID >= ${#values[@]})); then
    echo "$key has ${#values[@]} values: use --array=0-$((${#values[@]} - 1))" >&2
    exit 2
fi
setting="$key=${values[SLURM_ARRAY_TASK_ID]}"
run_or_requeue -o "$HPCPF_RUNS/sweep-$SLURM_ARRAY_JOB_ID/$setting" "$@" --set "$setting"
