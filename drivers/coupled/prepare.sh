#!/usr/bin/env bash
# Fills a new folder with two coupled models, their first states and their experiments:
#   bash drivers/coupled/prepare.sh FOLDER [MEMBERS]
set -euo pipefail

example=$(cd "$(dirname "$0")" && pwd)
bash "$example/../external_model/prepare.sh" "$@"
cd -- "$1"
hpcpf coupler .
read -ra netcdf <<<"$(nc-config --cflags) $(nc-config --libs)"

patch --silent --output=lorenz96-coupled.c "$example/../external_model/lorenz96.c" "$example/lorenz96.patch"
cc -O2 -o lorenz96-coupled lorenz96-coupled.c hpcpf.c "${netcdf[@]}" -lm
sed -e 's/^name = "command"/name = "coupled"/' \
    -e 's|^command = .*|command = ["{here}/lorenz96-coupled", "advance", "{file}", "0"]|' \
    experiment.toml >lorenz96.toml

gfortran -O2 -c hpcpf.f90 "$example/plume.f90"
mpicc -O2 -o plume plume.o hpcpf.o hpcpf.c "$example/ranks.c" "${netcdf[@]}" -lgfortran -lm
cp "$example/plume.toml" .
mkdir plumes
./plume start plumes/truth.nc 0
for ((member = 1; member <= ${2:-16}; member++)); do
    ./plume start "plumes/member_$member.nc" "$member"
done
