#!/bin/sh
# The commands of own-files.md. Run this in a copy of its folder.
set -ex

python make_files.py
head -n 3 floats.csv

hpcpf check first.toml

hpcpf analyse first.toml -o first --set prior.grid_files=grid.nc

python largest_departures.py

hpcpf analyse analysis.toml -o analysis
hpcpf plot analysis --variable temp

python true_errors.py
