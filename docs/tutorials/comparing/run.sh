#!/bin/sh
# The commands of comparing.md. Run this in a copy of its folder.
set -ex

tune() {
    hpcpf sweep ring.toml -o "runs/$1" --set "filter.name=$2" \
        --vary filter.radius=4,8,16,32 --vary filter.inflation=1,1.04,1.1 --vary seed=101,102
}
tune letkf letkf

tune lnetf lnetf

letkf='{name="letkf", radius=16, inflation=1.04}'
lnetf='{name="lnetf", radius=8, inflation=1.1}'
hpcpf sweep ring.toml -o runs/score --vary "filter=$letkf,$lnetf" --vary seed=1,2,3,4,5

tune mixed mixed.py:Mixed

mixed='{name="mixed.py:Mixed", radius=16, inflation=1.04}'
hpcpf sweep ring.toml -o runs/score --vary "filter=$letkf,$lnetf,$mixed" --vary seed=1,2,3,4,5
