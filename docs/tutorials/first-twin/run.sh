#!/bin/sh
# The commands of first-twin.md. Run this in a copy of its folder.
set -ex

hpcpf check twin.toml

hpcpf run twin.toml -o runs/bootstrap
hpcpf plot runs/bootstrap

hpcpf run twin.toml -o runs/many --set ensemble.size=256

hpcpf run twin.toml -o runs/local --set filter.name=lpf-block --set filter.radius=4
hpcpf plot runs/local runs/bootstrap
