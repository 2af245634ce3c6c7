"""What is printed before and after a run."""

import sys
from pathlib import Path
from typing import Any

from hpcpf.account import Account, Verdict
from hpcpf.diagnostics.history import closing_warnings
from hpcpf.observations.status import in_words
from hpcpf.settings.experiment import Experiment

_SCORES = {
    "RMSE": ("forecast_rmse", "rmse"),
    "spread": ("forecast_spread", "spread"),
    "MSE": ("forecast_mse", "mse"),
    "variance": ("forecast_variance", "variance"),
    "CRPS": ("forecast_crps", "crps"),
    "RMS departure, used": ("innovation_rms", "residual_rms"),
    "RMS departure, withheld": ("forecast_withheld_rms", "withheld_rms"),
    "ESS, of {particles}": ("forecast_ess", "ess"),
}


def outline(experiment: Experiment, ranks: int) -> str:
    grid, cycles, design = experiment.layout, experiment.run.cycles, experiment.observations
    steps = "" if design.given else f"{cycles * design.every:,} steps, "
    up_to = "up to " if design.given else ""
    return (
        f"{experiment.filter_name} on {experiment.model_name}: {grid.state_size:,} variables, "
        f"{experiment.ensemble.size:,} particles, {steps}{cycles:,} analyses of "
        f"{up_to}{experiment.observations_per_cycle:,} observations, "
        f"{ranks} rank{'s' if ranks > 1 else ''}"
    )


def print_summary(summary: dict[str, Any], folder: Path) -> None:
    cycles, particles = summary["cycles"], summary["particles"]
    title = f"{summary['filter']}, {particles} members"
    if "burn_in" in summary:
        title = f"Means over cycles {summary['burn_in'] + 1}-{cycles}"
        print()
    print(f"{title:<28}{'forecast':>10}{'analysis':>10}")
    rows = [(name.format(particles=particles), summary, keys) for name, keys in _SCORES.items()]
    if "burn_in" in summary:
        for variable, own in summary.get("variables", {}).items():
            rows += [(f"{name} of {variable}", own, _SCORES[name]) for name in ("RMSE", "spread")]
    for name, scores, keys in rows:
        if scores.get(keys[1]) is not None:
            cells = ("" if scores.get(key) is None else f"{scores[key]:.4g}" for key in keys)
            print(f"  {name:<26}{''.join(cell.rjust(10) for cell in cells)}")
    if summary.get("smoothed_spread") is not None:
        smoothed = {name: summary.get(f"smoothed_{name.lower()}") for name in ("RMSE", "spread")}
        print("Smoothed:", ", ".join(f"{n} {v:.4g}" for n, v in smoothed.items() if v is not None))
    if dates := summary.get("dates"):
        print(f"From {dates['start']} to {dates['end']}".replace(" 00:00:00", ""))
    print(f"Observations: {in_words(summary['observations'])}")
    if summary.get("log_evidence") is not None:
        print(f"Log evidence: {summary['log_evidence']:.2f} ({summary['evidence_from']})")
    for text in restart_notes(summary):
        print(f"Restart: {text}")
    if summary.get("clipped_values"):
        print(f"Clipped to their bounds: {summary['clipped_values']:,} values")
    if summary.get("lost_cycles") and "burn_in" in summary:
        print(f"Lost track: in {summary['lost_cycles']:,} of {cycles:,} cycles")
    for name, found in summary.get("parameters", {}).items():
        print(
            f"Parameter {name} at the end: mean {found['mean']:.5g}, spread {found['spread']:.2g}"
        )
    chosen = [f"{key} {summary[key]:.3g}" for key in ("radius", "inflation") if summary.get(key)]
    if "vertical_radius" in summary:
        found = summary["vertical_radius"]
        chosen.append(f"vertical radius {found:.3g}" if found else "no vertical taper")
    if chosen := [summary["method"], *chosen] if "method" in summary else chosen:
        print(f"Chosen: {', '.join(chosen)}")
    movements = [
        f"{part.replace('_', ' ')} {summary[f'{part}_norm']:.3g}"
        for part in ("model", "noise", "relaxation", "equal_weights")
        if summary.get(f"{part}_norm") is not None
    ]
    if movements:
        print(f"Movement norms: {', '.join(movements)}")
    phases = [f"{name} {t:.1f}" for name, t in summary["timers"].items() if t >= 0.05]
    print(f"Time: {summary['wall_seconds']:.1f} s ({', '.join(phases)})")
    print(f"Results: {folder}", flush=True)
    for warning in closing_warnings(summary):
        warn(warning)


def restart_notes(summary: dict[str, Any]) -> list[str]:
    """What was changed along with the analysed variables, or must be by the user."""
    items = Account.of_records(summary.get("account", ()))
    notes = (item for item in items if item.verdict is Verdict.UNDERSTOOD)
    return list(dict.fromkeys(item.text for item in notes if item.name.startswith("restart")))


def print_columns(rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def warn(message: str) -> None:
    print(f"hpcpf: warning: {message}\n", end="", file=sys.stderr, flush=True)
