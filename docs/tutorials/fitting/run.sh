#!/bin/sh
# The commands of fitting.md. Run this in a copy of its folder.
set -ex

hpcpf fit walk.toml -o posterior --set fit.iterations=1000
hpcpf plot posterior

hpcpf fit walk.toml -o walk --set fit.method=smc2 --set fit.samples=500
hpcpf fit step.toml -o step --set fit.method=smc2 --set fit.samples=500
hpcpf plot step

hpcpf fit walk.toml -o best --set fit.method=if2 --set fit.iterations=20 --set fit.profiles=q
hpcpf plot best
