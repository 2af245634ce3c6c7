"""Fit measles in London, or in five coupled towns, and score the result afresh on other seeds.

Each fit takes nearly an hour of one core. It may be run under mpirun, and goes on where it was
stopped. What it is compared with is scored in the same way.
"""

import argparse
import runpy
import tempfile
import warnings
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import common
import numpy as np
import pandas as pd

import hpcpf
from hpcpf.parallel import launcher

HERE = common.ROOT / "drivers" / "measles"
PUBLISHED = pd.read_csv(HERE / "parameters.csv", index_col="town")
WEEKS = 416


def true_values(names: list[str], case: str) -> dict[str, Any]:
    """London's published ones. The five towns have their own rho and S_0."""
    values: dict[str, Any] = {name.lower(): v for name, v in PUBLISHED.loc["London"].items()}
    if case == "towns":
        values |= {
            "g": 200,
            "rho": PUBLISHED["rho"][:5].tolist(),
            "s_0": [0.0297, 0.0264, 0.0286, 0.033, 0.031],
        }
    return {name: values[name] for name in names}


def simulate_reports(path: Path, weeks: int) -> None:
    """One path of the model, by its own methods."""
    model = runpy.run_path(str(HERE / "measles.py"))["CoupledTowns"]()
    own = {name: np.array([value]) for name, value in true_values(["rho", "s_0"], "towns").items()}
    parameters = vars(model) | {"rho": own["rho"], "S_0": own["s_0"]}
    at = SimpleNamespace(parameters=parameters, rng=np.random.default_rng(1), time=-2.0)
    points = SimpleNamespace(indices=np.arange(5), sample=lambda states, name: states[:, 15:])
    states, rows = np.zeros((1, 20)), []
    model.initialise(states, at)
    for _ in range(weeks):
        states[:, 15:] = 0
        model.simulate(states, at)
        at.time += 7
        rows.append([at.time, *model.observe(states, points, at)[0]])
    pd.DataFrame(rows, columns=["time", *PUBLISHED.index[:5]]).to_csv(path, index=False)


def score(file: Path, settings: dict[str, Any], values: dict[str, Any], output: Path) -> str:
    settings = settings | {f"parameters.{name}.start": value for name, value in values.items()}
    settings |= {"fit.iterations": 0, "fit.chains": 1, "fit.replicates": 6, "seed": 1001}
    summary = hpcpf.fit(file, output, settings, resume=True).summary
    return f"{summary['log_evidence']:.1f} ± {summary['log_evidence_error']:.1f}"


def rounded(values: Any) -> str:
    return " ".join(f"{value:.3g}" for value in np.atleast_1d(values))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=("london", "towns"))
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/measles"))
    parser.add_argument("--quick", action="store_true", help="a tiny size, to try the script")
    arguments = parser.parse_args()
    folder, case, is_first = (
        arguments.output / arguments.case,
        arguments.case,
        not launcher.detect().rank,
    )
    settings: dict[str, Any] = {"run.cycles": 8, "ensemble.size": 40} if arguments.quick else {}
    file = HERE / ("london-fit.toml" if case == "london" else "coupled-fit.toml")
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        if case == "towns":  # every rank makes the same
            simulate_reports(reports := Path(scratch, "simulated.csv"), WEEKS)
            settings["observations.file"] = reports
        short = {"fit.iterations": 2} if arguments.quick else {}
        fit = hpcpf.fit(file, folder / "fit", settings | short, resume=True)
        best = {name: own["best"] for name, own in fit.summary["parameters"].items()}
        truth = true_values(list(best), case)
        scores = [
            score(file, settings, v, folder / name) for name, v in (("best", best), ("true", truth))
        ]
    if is_first:
        rows = [[name, rounded(best[name]), rounded(truth[name])] for name in best]
        rows += [["log-likelihood", *scores], ["seconds", fit.summary["wall_seconds"], ""]]
        common.print_table(["", "fitted", "published" if case == "london" else "true"], rows)


if __name__ == "__main__":
    main()
