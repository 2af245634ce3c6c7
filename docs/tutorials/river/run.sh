#!/bin/sh
# The commands of river.md. Run this in a copy of its folder.
set -ex

hpcpf run river.toml -o run
hpcpf plot run

hpcpf forecast run --steps 7 --forcing weather.csv -o week
hpcpf plot week

echo 19.10.1986,6.8,8.7,10.7 >> gauge.csv
hpcpf run river.toml -o run --resume
hpcpf forecast run --steps 7 --forcing weather.csv -o tomorrow
