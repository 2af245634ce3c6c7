"""Forecasts of the Fulda's flow, in mm a day, issued on the days from 1985 to 24 December 1988."""

import argparse
import tempfile
import warnings
from typing import Any

import common
import numpy as np

import hpcpf

CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "plain": ("plain", {}),
    "plain, with the gauge's error": ("plain", {"forecast.with_error": True}),
    "tuned, without it": ("tuned", {"forecast.with_error": False}),
    "tuned": ("tuned", {}),
}
MM_A_DAY, FIRST_ISSUE, ISSUES = 86.4 / 2976.41, 2193, 1454


def scores(name: str, settings: dict[str, Any], issues: int = ISSUES) -> dict[str, list[float]]:
    """Each has a value for the leads 1, 3 and 7."""
    settings = settings | {"output.scores": "none", "output.fields_every": 0}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        found = hpcpf.run(common.ROOT / f"drivers/fulda/{name}.toml", folder, settings).verification
    found, rows = found.swap_dims(observation="time"), {}
    for lead in found["lead"].values:
        days = FIRST_ISSUE + np.arange(issues)
        own = found.sel(lead=lead).sel(time=days + lead)
        for kind in ("forecast", "open_loop"):
            low, high = own[f"{kind}_quantile"].sel(quantile=[0.05, 0.95]).values.T
            inside = (low <= own["observed"]) & (own["observed"] <= high)
            rows[f"CRPS, {kind}", lead] = MM_A_DAY * float(own[f"{kind}_crps"].mean())
            rows[f"coverage, {kind}", lead] = float(inside.mean())
        change = own["observed"].values - found["observed"].sel(time=days).values
        rows["CRPS, persistence", lead] = MM_A_DAY * abs(change).mean()
    return {score: [rows[score, lead] for lead in found["lead"].values] for score, _ in rows}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[11, 12, 13])
    parser.add_argument("--quick", action="store_true", help="a tiny size, to try the script")
    arguments, rows = parser.parse_args(), []
    small = {"run.cycles": 20, "ensemble.size": 50} if arguments.quick else {}
    for case, (name, settings) in CASES.items():
        issues = 10 if arguments.quick else ISSUES
        each = [scores(name, settings | small | {"seed": seed}, issues) for seed in arguments.seeds]
        rows += [[case, score, *np.mean([own[score] for own in each], axis=0)] for score in each[0]]
    common.print_table(["case", "score", "1 day", "3 days", "7 days"], rows)


if __name__ == "__main__":
    main()
