"""What is printed before and after a run."""

import sys
from pathlib import Path
from typing import Any

from hpcpf.experiment.settings import Experiment


def outline(experiment: Experiment, ranks: int) -> str:
    grid, cycles = experiment.model.grid, experiment.run.cycles
    return (
        f"{experiment.filter_name} on {experiment.model_name}: {grid.state_size:,} variables, "
        f"{experiment.ensemble.size:,} particles, "
        f"{cycles * experiment.observations.every:,} steps, "
        f"{cycles:,} analyses of {experiment.observations.size(grid):,} observations, "
        f"{ranks} rank{'s' * (ranks > 1)}"
    )


def print_summary(summary: dict[str, Any], folder: Path) -> None:
    cycles, particles = summary["cycles"], summary["particles"]
    print(f"\n{f'Means over cycles {summary_span(summary)}':<28}{'forecast':>10}{'analysis':>10}")
    names = {
        "rmse": "RMSE",
        "spread": "spread",
        "mse": "MSE",
        "variance": "variance",
        "crps": "CRPS",
    }
    for key, name in {**names, "ess": f"ESS, of {particles}"}.items():
        print(f"  {name:<26}{summary[f'forecast_{key}']:>10.4g}{summary[key]:>10.4g}")
    movements = [
        f"{part.replace('_', ' ')} {summary[f'{part}_norm']:.3g}"
        for part in ("model", "noise", "relaxation", "equal_weights")
        if summary.get(f"{part}_norm") is not None
    ]
    print(f"Movement norms: {', '.join(movements)}")
    phases = [f"{name} {t:.1f}" for name, t in summary["timers"].items() if t >= 0.05]
    print(f"Time: {summary['wall_seconds']:.1f} s ({', '.join(phases)})")
    print(f"Results: {folder}", flush=True)
    if summary["collapsed_cycles"]:
        warn(
            f"the weights collapsed in {summary['collapsed_cycles']} of {cycles} cycles: the "
            f"effective sample size fell below 2 of {particles}, so the spread there says little. "
            "Use more particles, or a filter meant for many observations."
        )


def summary_span(summary: dict[str, Any]) -> str:
    return f"{summary['burn_in'] + 1}-{summary['cycles']}"


def warn(message: str) -> None:
    print(f"hpcpf: warning: {message}", file=sys.stderr, flush=True)
