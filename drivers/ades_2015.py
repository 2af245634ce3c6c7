"""The study of Ades and van Leeuwen (2015, doi:10.1002/qj.2370), beside the paper's values.

It takes about 35 minutes of one core and 2 GB of disk, and resumes where it was stopped. Each run
stays in a folder of its own for 'hpcpf plot', and each study's runs are compared in figures.
Give another --preset or --seed another --output.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import common
import numpy as np

import hpcpf
from hpcpf.figures.comparison import compare
from hpcpf.figures.view import RunView

Settings = dict[str, Any]
_HALF = {"observations.unobserved": "half"}
PRESET = "vorticity-ewpf-ades"
#: Step 600, at which the paper shows its fields and densities.
_SHOWN = 12

RUNS: dict[str, Settings] = {
    "main": {},
    **{f"stride-{stride}": {"observations.stride": stride} for stride in (1, 4, 8)},
    "three-quarters": {"observations.unobserved": "quadrant"},
    "half": _HALF,
    **{f"b-{b}": {"filter.relaxation": b} for b in (0.05, 0.1, 0.4)},
    **{f"keep-{keep}": {"filter.keep": keep / 100} for keep in (70, 90, 100)},
    "half-keep-100": _HALF | {"filter.keep": 1},
    "length-9": {"model_error.length": 9},
    "std-0.1": {"model_error.std": 0.1},
    "sir": {"filter.name": "bootstrap", "observations.stride": 1},
    **{f"size-{n}": {"ensemble.size": n, "run.cycles": _SHOWN} for n in (32, 128, 512)},
}
STUDIES = {
    "networks": ("stride-1", "main", "stride-4", "stride-8", "three-quarters", "half"),
    "relaxation": ("b-0.05", "b-0.1", "main", "b-0.4"),
    "kept": ("keep-70", "main", "keep-90", "keep-100", "half", "half-keep-100"),
    "size": ("size-32", "size-128", "size-512"),
    "model-error": ("main", "length-9", "std-0.1"),
    "times": ("sir", "stride-1", "main"),
    "energy": (),
    "main": ("main",),
}
#: Table 1: seconds for a forecast of one particle, and for an analysis
TIMES = {"sir": (105.7, 2.4), "stride-1": (113.2, 12.9), "main": (113.5, 31.4)}
#: Tables 2 to 4
NORMS = ("model_norm", "noise_norm", "relaxation_norm", "equal_weights_norm")
PAPER = {
    "b-0.05": (11.41, 1.28, 0.04),
    "b-0.4": (11.20, 1.28, 0.17),
    "keep-70": (11.43, 1.28, 0.09, 11.89),
    "main": (11.40, 1.28, 0.09, 13.94),
    "keep-90": (11.29, 1.28, 0.13, 25.83),
    "keep-100": (11.08, 1.28, 0.22, 53.95),
    "std-0.1": (10.23, 5.12, 2.43),
}
#: the MSE and the variance at step 600
FIGURE_5 = (0.0156, 0.018)
TITLES = {"relaxation": "Table 2", "kept": "Table 3", "model-error": "Table 4", "times": "Table 1"}


def run(preset: str, folder: Path, settings: Settings) -> dict[str, Any]:
    """The summary, with the MSE and variance at step 600. The truth keeps the preset's noise."""
    if any(key.startswith("model_error.") for key in settings):
        error = common.load_preset(preset, {}).model_error
        settings = settings | {
            "truth_model_error.std": error.std,
            "truth_model_error.length": error.length,
        }
    result = hpcpf.run(preset, folder, settings, resume=True)
    shown = result.diagnostics.isel(time=min(_SHOWN, result.summary["cycles"]) - 1)
    return result.summary | {f"shown_{key}": float(shown[key]) for key in ("mse", "variance")}


def print_energy(size: int, steps: int, seed: int) -> None:
    """The change in the kinetic energy of a flow without noise, which the equations conserve."""
    k = np.hypot(*np.meshgrid(*[np.fft.fftfreq(size)] * 2)).ravel()[1:]

    def energy(states: np.ndarray) -> float:
        return float((abs(np.fft.fft2(states.reshape(size, size)).ravel()[1:] / k) ** 2).sum())

    rows, settings = [], {"model.size": size, "seed": seed}
    for order in (1, 2):
        experiment = common.load_preset(PRESET, settings | {"model.time_order": order})
        model, states = experiment.model, experiment.first_state[None].copy()
        before = energy(states)
        for _ in range(steps):
            model.step(states, 0.0)
        rows.append([order, f"{energy(states) / before - 1:+.1%}"])
    common.print_table(["model.time_order", f"Energy after {steps:,} steps"], rows)


def print_times(summaries: dict[str, Any]) -> None:
    rows = []
    for name, (forecast, analysis) in TIMES.items():
        ours, sir = summaries[name]["timers"], summaries["sir"]["timers"]
        per_particle = ours["forecast"] / summaries[name]["particles"]
        rows.append(
            [
                name,
                f"{ours['forecast'] / ours['truth'] / (sir['forecast'] / sir['truth']):.2f} "
                f"({forecast / TIMES['sir'][0]:.2f})",
                f"{ours['analysis'] / per_particle:.2f} ({analysis / forecast:.2f})",
            ]
        )
    common.print_table(["Run", "Forecast over SIR's", "Analysis over a particle's forecast"], rows)


def print_scores(names: tuple[str, ...], summaries: dict[str, Any]) -> None:
    rows = []
    for name in names:
        summary = summaries[name]
        printed = [f" ({value:g})" for value in PAPER.get(name, ())] + [""] * 4
        norms = [f"{summary[key]:.3g}{p}" for key, p in zip(NORMS, printed, strict=False)]
        scores = [summary[key] for key in ("mse", "variance", "rank_flatness")]
        shown = [f"{summary[f'shown_{key}']:.3g}" for key in ("mse", "variance")]
        if name == "main":
            shown = [f"{ours} ({paper})" for ours, paper in zip(shown, FIGURE_5, strict=True)]
        rows.append([name, *scores, *norms, *shown])
    header = ["Run", "MSE", "Variance", "Flatness", "Model", "Noise", "Relaxation", "Last move"]
    common.print_table([*header, "MSE, step 600", "Variance, step 600"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--preset", default=PRESET)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/ades"))
    parser.add_argument("--jobs", type=int, help="runs side by side; by default one a core")
    parser.add_argument("--no-figures", action="store_true")
    parser.add_argument("--quick", action="store_true", help="a tiny size, to try the script")
    arguments = parser.parse_args()
    shared = {"seed": arguments.seed, "output.checkpoint_every": 0}
    small = {"model.size": 32, "run.cycles": 2, "observations.every": 10} if arguments.quick else {}
    point = (19, 28) if arguments.quick else (225, 156)  # that of Figure 13
    shared["output.points"] = [point]
    names = dict.fromkeys(name for study in arguments.studies for name in STUDIES[study])
    with ProcessPoolExecutor(arguments.jobs) as pool:
        jobs = {
            n: pool.submit(run, arguments.preset, arguments.output / n, shared | RUNS[n] | small)
            for n in names
        }
        summaries = {name: job.result() for name, job in jobs.items()}
    for study in arguments.studies:
        print(f"{study}{f': {TITLES[study]} in brackets' if study in TITLES else ''}\n")
        if study == "times":
            print_times(summaries)
            continue
        if study == "energy":
            print_energy(*((32, 20) if arguments.quick else (256, 1150)), arguments.seed)
            continue
        print_scores(STUDIES[study], summaries)
        if not arguments.no_figures:
            views = [RunView(arguments.output / name) for name in STUDIES[study]]
            print(compare(views, arguments.output / "figures" / study)[-1], end="\n\n")


if __name__ == "__main__":
    main()
