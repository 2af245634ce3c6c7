#!/usr/bin/env bash
# A long run, which requeues itself until it is done. Arguments go to 'hpcpf run':
#   jobscripts/submit jobscripts/production.sbatch mine.toml --set ensemble.size=2048
# The warning must come early enough for one cycle and a checkpoint.
#SBATCH --job-name=hpcpf
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append

# SLURM runs a copy of this file, so $0 does not lead to the others.
: "${HPCPF_JOBSCRIPTS:=$SLURM_SUBMIT_DIR/jobscripts}"
# shellcheck source=common.sh
source "$HPCPF_JOBSCRIPTS/common.sh" || exit 2

run_or_requeue -o "$HPCPF_RUNS/job-$SLURM_JOB_ID" "${@:-vorticity-ewpf}"
