#!/usr/bin/env bash
# Cycles a compiled model through files:
#   jobscripts/submit drivers/external_model/cycle.sbatch [CYCLES]
#SBATCH --job-name=hpcpf-external
#SBATCH --nodes=1
#SBATCH --ntasks=2
#SBATCH --time=00:30:00

: "${HPCPF_JOBSCRIPTS:=${SLURM_SUBMIT_DIR:-$PWD}/jobscripts}"
# shellcheck source=../../jobscripts/common.sh
source "$HPCPF_JOBSCRIPTS/common.sh" || exit 2

example=$(cd "$HPCPF_JOBSCRIPTS/../drivers/external_model" && pwd)
cycles=${1:-20} members=16 steps=2
mkdir -p "$HPCPF_RUNS"
mkdir "$HPCPF_RUNS/external-${SLURM_JOB_ID:-$$}"
cd "$HPCPF_RUNS/external-${SLURM_JOB_ID:-$$}"

read -ra netcdf <<<"$(nc-config --cflags) $(nc-config --libs)"
cc -O2 -o model "$example/lorenz96.c" "${netcdf[@]}" -lm

mkdir analysis_0
./model start truth.nc 0
for ((member = 1; member <= members; member++)); do
    ./model start "analysis_0/member_$member.nc" "$member"
done

for ((cycle = 1; cycle <= cycles; cycle++)); do
    forecast=forecast_$cycle
    mkdir "$forecast"
    cp "analysis_$((cycle - 1))"/member_*.nc "$forecast"
    printf '%s\n' truth.nc "$forecast"/member_*.nc |
        xargs -P "${SLURM_NTASKS:-1}" -I FILE ./model advance FILE "$steps"
    ./model observe truth.nc "$((1000 + cycle))" >"$forecast/obs.csv"
    "${launcher[@]}" hpcpf analyse "$example/analysis.toml" -o "analysis_$cycle" \
        --set "prior.files=$forecast/member_*.nc" --set "observations.file=$forecast/obs.csv" </dev/null
done
