"""The size and the length of the vorticity twin's model error at 64², from its observations alone.

The filter is a global ETKF, whose evidence knows how the innovations are correlated. A local
filter's does not, and cannot tell a longer error from a larger one. A fit takes about ten minutes
of one core. It may be run under mpirun, and goes on where it was stopped.
"""

import argparse
from pathlib import Path

import common

import hpcpf
from hpcpf.parallel import launcher

TRUTH = {"model_error.std": 0.025, "model_error.length": 5.0}
SETTINGS = {
    "model": {"size": 64, "precision": "float32"},
    "filter.name": "etkf",
    "ensemble.size": 256,
    "run.cycles": 8,
    "fit": {"method": "if2", "chains": 1, "iterations": 20, "replicates": 4},
    'parameters."model_error.std"': {
        "distribution": "log-uniform",
        "minimum": 0.005,
        "maximum": 0.2,
        "start": 0.07,
    },
    'parameters."model_error.length"': {
        "distribution": "log-uniform",
        "minimum": 1,
        "maximum": 15,
        "start": 2,
    },
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/model-error"))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    parser.add_argument("--quick", action="store_true", help="a tiny size, to try the script")
    arguments, rows = parser.parse_args(), []
    small = {"model.size": 16, "ensemble.size": 8, "run.cycles": 1, "fit.iterations": 1}
    for seed in arguments.seeds:
        settings = SETTINGS | {"seed": seed} | (small if arguments.quick else {})
        fit = hpcpf.fit("vorticity-letkf", arguments.output / str(seed), settings, resume=True)
        for key, truth in TRUTH.items():
            best = fit.summary["parameters"][key]["best"]
            rows.append(
                [seed, key, truth, best, f"{best / truth - 1:+.0%}", fit.summary["wall_seconds"]]
            )
    if not launcher.detect().rank:
        common.print_table(["seed", "key", "true", "fitted", "off by", "seconds"], rows)


if __name__ == "__main__":
    main()
