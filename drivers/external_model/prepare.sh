#!/usr/bin/env bash
# Fills a new folder with the compiled model, its first states and the experiment's file:
#   bash drivers/external_model/prepare.sh FOLDER [MEMBERS]
set -euo pipefail

example=$(cd "$(dirname "$0")" && pwd)
mkdir -p -- "${1:?name a new folder}"
cd -- "$1"
mkdir first
cp "$example/experiment.toml" .

read -ra netcdf <<<"$(nc-config --cflags) $(nc-config --libs)"
cc -O2 -o lorenz96 "$example/lorenz96.c" "${netcdf[@]}" -lm

./lorenz96 start first/truth.nc 0
for ((member = 1; member <= ${2:-16}; member++)); do
    ./lorenz96 start "first/member_$member.nc" "$member"
done
