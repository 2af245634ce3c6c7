#!/usr/bin/env bash
# One run for each value of a key. The array counts the values from 0; the rest goes to 'hpcpf run':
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

if (($# < 2)) || [[ $1 != *=* || -z ${SLURM_ARRAY_TASK_ID:-} ]]; then
    echo "usage: submit --array=0-N sweep.sbatch KEY=A,B,... EXPERIMENT [--set KEY=VALUE]..." >&2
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
