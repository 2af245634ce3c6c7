#!/usr/bin/env bash
# Weak scaling on 1, 2, 4, ... of the job's tasks. Arguments go to drivers/scaling.py:
#   jobscripts/submit jobscripts/weak_scaling.sbatch --particles 8
#SBATCH --job-name=hpcpf-weak
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --exclusive
#SBATCH --time=01:00:00

# SLURM runs a copy of this file, so $0 does not lead to the others.
: "${HPCPF_JOBSCRIPTS:=$SLURM_SUBMIT_DIR/jobscripts}"
# shellcheck source=common.sh
source "$HPCPF_JOBSCRIPTS/common.sh" || exit 2

mapfile -t ranks < <(rank_counts)
python "$HPCPF_JOBSCRIPTS/../drivers/scaling.py" --studies weak --ranks "${ranks[@]}" \
    --output "$HPCPF_RUNS/weak-$SLURM_JOB_ID" "$@"
