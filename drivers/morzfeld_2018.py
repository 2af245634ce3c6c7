"""Morzfeld, Hodyss and Poterjoy (2018): the diagonal benchmarks, and Lorenz-96.

linear   section 3.4: one analysis of 100 independent variables
noisy    Appendix A: the same with model error
collapse Eq. 18, and the cubic of section 4.2
tune     the options of each method, at 400 variables on seed 101
lorenz   Table 1, and the same at 40 and 400 variables
weights  section 4.3's weights as printed, beside ours, on three seeds
start    the error of the 4D-Var mode at the start of its window, beside that of the analysis
cost     a varps cycle at 2,000 variables over one at 400; needs an idle machine
"""

import argparse
import itertools
import math
import statistics
import tempfile
from pathlib import Path
from typing import Any

import common
import numpy as np

from hpcpf.cycling.run import Run
from hpcpf.diagnostics.scores import weighted_moments
from hpcpf.diagnostics.timers import Timers
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.transposition import Domain
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.forecaster import ModelForecaster
from hpcpf.filters.proposal.optimal import Optimal
from hpcpf.models.diagonal import Diagonal
from hpcpf.models.dynamics import Dynamics
from hpcpf.numerics.random import Stream
from hpcpf.observations.batch import Observations, Observer
from hpcpf.observations.likelihood import Likelihood
from hpcpf.observations.network import Network
from hpcpf.observations.operators import OPERATORS
from hpcpf.parallel.communicator import Communicator
from hpcpf.storage.folder import RunFolder

Settings = dict[str, Any]

VARPS = {"name": "varps", "radius": 30, "inflation": 1.03}
#: Table 1's MSE, each method's options, and the values that `tune` tries for them
LORENZ: dict[str, tuple[float | str, Settings, dict[str, tuple[float, ...]]]] = {
    "stochastic EnKF": (
        0.54,
        {"name": "enkf", "radius": 16, "inflation": 1.1},
        {"radius": (8, 12, 16), "inflation": (1.05, 1.1, 1.15)},
    ),
    "Poterjoy": (
        0.81,
        {"name": "lpf-poterjoy", "radius": 9, "jitter": 1},
        {"radius": (7, 9, 11), "jitter": (0, 1, 1.4)},
    ),
    "E4D-Var": (
        0.27,
        {"name": "e4dvar", "radius": 28, "inflation": 1.04},
        {"radius": (22, 28, 32), "inflation": (1.01, 1.04, 1.06)},
    ),
    "E4D-Var as printed": (
        0.27,
        {"name": "e4dvar", "as_printed": True, "radius": 24, "inflation": 1.07},
        {"radius": (16, 24), "inflation": (1.02, 1.07, 1.14)},
    ),
    "varPS localized": (0.27, VARPS, {"radius": (18, 24, 30), "inflation": (1.02, 1.05, 1.08)}),
    "varPS equal": (0.28, VARPS | {"weights": "equal"}, {}),
    "varPS equal, independent draws": (
        0.28,
        VARPS | {"weights": "equal", "draws": "independent", "radius": 22, "inflation": 1.07},
        {"radius": (16, 22, 30), "inflation": (1.05, 1.09, 1.14)},
    ),
    "varPS global": (13.5, VARPS | {"weights": "global"}, {}),
    "EDA": ("", {"name": "eda", "radius": 22, "inflation": 1.06}, {}),
    "IEnKS": (
        "",
        {"name": "ienks", "radius": 30, "inflation": 1.06, "block": 2, "rotate": True},
        {"radius": (20, 30), "inflation": (1.03, 1.06)},
    ),
}
#: Dense roots take too long at 2,000 variables, so this is not among those.
PRINTED = VARPS | {"weights": "as-printed", "weight_radius": 4}
#: A radius below 1 makes every variable its own problem.
APART = {"radius": 0.5, "inflation": 1}
PARTICLE = APART | {"jitter": 0, "min_ess": 0}
DECOUPLED = {"name": "lpf-block", "smoothing": 0, "rtps": 0, **PARTICLE}
DIAGONAL: dict[str, Settings] = {
    "EnKF": {"name": "enkf", **APART},
    "decoupled PF": DECOUPLED,
    "Poterjoy": {"name": "lpf-poterjoy", **PARTICLE},
}


def filtered(options: Settings) -> Settings:
    return {f"filter.{key}": value for key, value in options.items()}


def diagonal(options: Settings, seeds: int, **more: Any) -> dict[str, float]:
    """Mean scores of one analysis. Double underscores in `more` stand for dots."""
    base = {
        "model.name": "diagonal",
        "ensemble.initial": "climatology",
        "run.cycles": 1,
        "run.burn_in": 0,
    }
    base |= filtered(options) | {key.replace("__", "."): value for key, value in more.items()}
    runs = common.run_many("lorenz96-letkf", [base | {"seed": seed} for seed in range(seeds)])
    return {
        key: statistics.mean(run.get(key, math.inf) for run in runs)
        for key in ("mse", "variance", "ess")
    }


def compare(methods: dict[str, Settings], prior: float, quick: bool, **more: Any) -> None:
    rows = []
    for r, (name, options) in itertools.product((1, 0.1), methods.items()):
        cells = []
        for count in (10, 40, 160):
            scores = diagonal(
                options,
                2 if quick else 100,
                ensemble__size=count,
                observations__error_std=r**0.5,
                **more,
            )
            cells.append(f"{scores['mse']:.3f} ({scores['variance']:.3f})")
        rows.append([r, prior * r / (prior + r), name, *cells])
    common.print_table(["R", "exact", "MSE (variance)", "N = 10", "N = 40", "N = 160"], rows)


def linear(quick: bool) -> None:
    compare(DIAGONAL | {"varPS": {"name": "varps", "weights": "equal", **APART}}, 1, quick)


def noisy(quick: bool) -> None:
    compare(DIAGONAL, 2, quick, model_error__kind="white", model_error__std=1)
    rows = [
        [r, *(decoupled_optimal(r, count, 20 if quick else 5000) for count in (10, 40, 160))]
        for r in (1, 0.1)
    ]
    common.print_table(["decoupled optimal PF, R", "N = 10", "N = 40", "N = 160"], rows)


def decoupled_optimal(r: float, count: int, variables: int) -> str:
    """The filter `optimal`, given one variable at a time."""
    model, comm, rng, scores = Diagonal(1), Communicator(), np.random.default_rng(0), []
    observer = Observer(
        Network.at(model.grid, np.zeros((1, 1))), OPERATORS["identity"], Likelihood(np.sqrt([r]))
    )
    dynamics, domain = (
        Dynamics(model, model.climate, Stream(0, "")),
        Domain(comm, count, observer.network.layout),
    )
    for seed, truth in enumerate(rng.normal(0, math.sqrt(2), variables)):
        ensemble, observations = (
            Ensemble(comm, count, 1),
            Observations(observer, rng.normal(truth, r**0.5, 1)),
        )
        ensemble.states[:] = rng.standard_normal((count, 1))
        Optimal(resample_below=0).analyse(
            ensemble,
            Cycle(
                1, range(1, 2), observations, domain, seed, Timers(comm), ModelForecaster(dynamics)
            ),
        )
        mean, variance = weighted_moments(ensemble.states.T.copy(), ensemble.weights)[0]
        scores.append([(mean - truth) ** 2, variance])
    return "{:.3f} ({:.3f})".format(*np.mean(scores, axis=0))


def collapse(quick: bool) -> None:
    count, rows = 300 if quick else 10_000, []
    for size in (10, 30) if quick else (100, 400, 1000):
        row = [size, (1.05 / math.sqrt(1.1)) ** size]
        for weights, beta, widening in (
            ("global", 0, 0.05),
            ("localized", 0, 0.05),
            ("global", 0.02, 0),
        ):
            options = {
                "name": "varps",
                "weights": weights,
                "weight_radius": 0.5,
                "widening": widening,
                **APART,
            }
            row.append(
                count
                / diagonal(options, 2, ensemble__size=count, model__size=size, model__beta=beta)[
                    "ess"
                ]
            )
        rows.append(row)
    common.print_table(
        ["variables", "Eq. 18", "G, global", "G, localized", "G, cubic with β = 0.02"], rows
    )
    rows = []
    for beta in (0.1, 0.4, 1.0):
        row = [beta]
        for weights in ("localized", "equal"):
            options = {"name": "varps", "weights": weights, "weight_radius": 0.5, **APART}
            row.append(
                diagonal(
                    options,
                    2 if quick else 20,
                    ensemble__size=100,
                    model__size=200,
                    model__beta=beta,
                )["mse"]
            )
        rows.append(row)
    common.print_table(["cubic, β", "MSE, localized", "MSE, equal"], rows)


def length(quick: bool, cycles: int) -> Settings:
    return {"run.cycles": 2, "run.burn_in": 0} if quick else {"run.cycles": cycles}


def tune(quick: bool) -> None:
    rows = []
    for name, (_, options, choices) in LORENZ.items():
        trials = [
            dict(zip(choices, values, strict=True))
            for values in itertools.product(*choices.values())
        ]
        base = length(quick, 130) | {"model.size": 100 if quick else 400, "seed": 101}
        if choices:
            runs = common.run_many(
                "lorenz96-varps", [base | filtered(options | trial) for trial in trials]
            )
            rows += [
                [name, trial, run.get("mse", math.inf)]
                for trial, run in zip(trials, runs, strict=True)
            ]
    common.print_table(["method", "options", "MSE"], rows)


def at_size(size: int, options: Settings, quick: bool) -> Settings:
    fits = {"radius": min(options["radius"], size / 2)}
    cycles = length(quick, 250 if size > 40 else 550)
    return cycles | filtered(options | fits) | {"model.size": size}


def lorenz(quick: bool) -> None:
    sizes = (40, 70) if quick else (40, 400, 2000)
    cases = [at_size(size, options, quick) for _, options, _ in LORENZ.values() for size in sizes]
    runs = iter(common.run_many("lorenz96-varps", cases))
    rows = []
    for name, (paper, _, _) in LORENZ.items():
        cells = [
            f"{run['mse']:.3f} ({run['variance']:.2f})" if "mse" in run else "diverged"
            for run in itertools.islice(runs, len(sizes))
        ]
        rows.append([name, *cells, paper])
    common.print_table(["MSE (variance)", *map(str, sizes), "paper, 2000"], rows)


def weights(quick: bool) -> None:
    rows = []
    for options, size in itertools.product((VARPS, PRINTED), (40, 70 if quick else 400)):
        settings = at_size(size, options, quick)
        runs = [common.run_here("lorenz96-varps", settings | {"seed": s}) for s in (1, 2, 3)]
        means = [statistics.mean(run.get(k, math.nan) for run in runs) for k in ("variance", "ess")]
        errors = [run.get("mse", math.inf) for run in runs]
        rows.append([options.get("weights", "localized"), size, *errors, *means])
    common.print_table(["weights", "variables", "MSE, seed 1", "2", "3", "variance", "ESS"], rows)


def errors_at_both_ends(settings: Settings) -> list[float]:
    """The MSE of the analysis, that of the mode at the window's start, and the variance."""
    experiment = common.load_preset("lorenz96-varps", {"output.fields_every": 0, **settings})
    truths, errors = [experiment.first_state], []

    def score(cycle: Cycle) -> None:
        errors.append(np.mean((cycle.recall("mode").start[0] - truths.pop()) ** 2))
        truths.append(np.array(run.job.feed.truth_at(cycle.last_step)))

    with (
        tempfile.TemporaryDirectory() as path,
        Run(experiment, Communicator(), RunFolder(Path(path))) as run,
    ):
        summary = run.complete(score)
    return [summary["mse"], float(np.mean(errors[experiment.run.burn_in :])), summary["variance"]]


def start(quick: bool) -> None:
    rows = []
    for name in ("E4D-Var as printed", "varPS equal, independent draws", "E4D-Var", "varPS equal"):
        paper, options, _ = LORENZ[name]
        settings = at_size(70 if quick else 400, options, quick)
        runs = [errors_at_both_ends(settings | {"seed": seed}) for seed in (1, 2, 3)]
        rows.append([name, *np.mean(runs, axis=0).tolist(), paper])
    common.print_table(["method", "MSE", "MSE at the start", "variance", "Table 1"], rows)


def cost(quick: bool) -> None:
    seconds = [
        common.run_here(
            "lorenz96-varps",
            {"model.size": size, "run.cycles": 1 if quick else 20, "run.burn_in": 0},
        )["timers"]
        for size in (100, 400, 2000)
    ]
    small, large = ((t["forecast"] + t["analysis"]) / (1 if quick else 20) for t in seconds[1:])
    print(
        f"A cycle takes {small:.3f} s at 400 and {large:.3f} s at 2,000: {large / small:.1f} times."
    )


STUDIES = {
    study.__name__: study for study in (linear, noisy, collapse, tune, lorenz, weights, start, cost)
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--quick", action="store_true", help="a tiny size, to try the script")
    arguments = parser.parse_args()
    for name in arguments.studies:
        STUDIES[name](arguments.quick)


if __name__ == "__main__":
    main()
