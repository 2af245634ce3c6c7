#!/usr/bin/env bash
# Tries the installation on one node:  jobscripts/submit jobscripts/smoke.sbatch
#SBATCH --job-name=hpcpf-smoke
#SBATCH --nodes=1
#SBATCH --ntasks=2
#SBATCH --time=00:10:00

# SLURM runs a copy of this file, so $0 does not lead to the others.
: "${HPCPF_JOBSCRIPTS:=$SLURM_SUBMIT_DIR/jobscripts}"
# shellcheck source=common.sh
source "$HPCPF_JOBSCRIPTS/common.sh" || exit 2

"${launcher[@]}" hpcpf doctor
"${launcher[@]}" hpcpf run smoke -o "$HPCPF_RUNS/smoke-$SLURM_JOB_ID"
