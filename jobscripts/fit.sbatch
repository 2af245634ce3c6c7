#!/usr/bin/env bash
# A long fit, which requeues itself until it is done. Arguments go to 'hpcpf fit':
#   jobscripts/submit jobscripts/fit.sbatch mine.toml --set fit.chains=8
# The warning must come early enough for one iteration, or for one move of all of smc2's samples.
#SBATCH --job-name=hpcpf-fit
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append

# SLURM runs a copy of this file, so $0 does not lead to the others.
: "${HPCPF_JOBSCRIPTS:=$SLURM_SUBMIT_DIR/jobscripts}"
# shellcheck source=common.sh
source "$HPCPF_JOBSCRIPTS/common.sh" || exit 2

finish_or_requeue fit -o "$HPCPF_RUNS/fit-$SLURM_JOB_ID" "$@"
