"""The figures and the report of a fit."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hpcpf.figures.charts import parameters, series
from hpcpf.figures.charts.series import Bands, Panel
from hpcpf.figures.charts.style import literal_text, png
from hpcpf.figures.forecasts import times_of
from hpcpf.figures.gallery import listings_of, publish
from hpcpf.kernels.arrays import Array
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.results import load_netcdf, open_run

_MOST_TRACES, _MOST_PAIRS = 23, 6


@literal_text()
def draw_fit(path: Path) -> list[Path]:
    results, folder = open_run(path), RunFolder(path)
    summary, posterior = results.summary, results.posterior
    title = f"{summary['method']} of {summary['model']}"
    figures = {"traces": _traces(folder, summary, title)}
    draws = {name: own.ravel() for name, own in _each(posterior, _MOST_PAIRS).items()}
    what = "the searches' ends" if summary["method"] == "if2" else "the posterior"
    figures["pairs"] = parameters.pairs(f"{title}: {what}", draws)
    if summary["method"] == "if2" and (named := _profiles(folder, summary)):
        figures["profiles"] = parameters.profiles(f"{title}: profiles, and 95% intervals", named)
    if folder.simulations.exists():
        heading = f"{title}: the fitted model's simulations, with no assimilation"
        figures["simulations"] = series.series(heading, _simulated(results.simulations))
    scores = list(dict.fromkeys(score for own in summary["parameters"].values() for score in own))
    table = [["Parameter", *scores]]
    table += [
        [name, *(_cell(own.get(s)) for s in scores)] for name, own in summary["parameters"].items()
    ]
    notes = [f"Filter: {summary['filter']}, {summary['particles']} particles."]
    if summary["log_evidence"] is not None:
        error = summary["log_evidence_error"]
        margin = "" if error is None else f" ± {error:.2f}"
        notes.append(f"Log evidence: {summary['log_evidence']:.2f}{margin}.")
    notes += [f"Warning: {warning}" for warning in summary["warnings"]]
    images = {f"{name}.png": png(figure) for name, figure in figures.items()}
    listings = listings_of(summary, folder.config.read_text(encoding="utf-8", errors="replace"))
    return publish(
        folder.figures, f"{path.resolve().name}: {title}", notes, table, images, listings
    )


def _cell(value: Any) -> Any:
    if isinstance(value, list):
        return ", ".join("" if own is None else f"{own:.4g}" for own in value[:50])
    return value


def _each(group: Any, most: int) -> dict[str, Array]:
    """The first variables, with one for each place. Those that have no places come first."""
    named = {name: own.values for name, own in group.data_vars.items() if "place" not in own.dims}
    for name, own in group.data_vars.items():
        for place in own["place"].values[:most] if "place" in own.dims else ():
            named[f"{name} at {place}"] = own.sel(place=place).values
    return dict(list(named.items())[:most])


def _traces(folder: RunFolder, summary: dict[str, Any], title: str) -> Figure:
    if summary["method"] == "smc2":
        history = load_netcdf(folder.posterior, "history")
        means, spreads = (
            _each(
                history[[f"{n}_{part}" for n in summary["parameters"]]].rename(
                    {f"{n}_{part}": n for n in summary["parameters"]}
                ),
                _MOST_TRACES,
            )
            for part in ("mean", "spread")
        )
        named = {name: (means[name], spreads[name]) for name in means}
        return parameters.learning(
            f"{title}: as observations come in", history["time"].values, named
        )
    warm_up, prefixes = summary.get("warm_up", 0), ["warmup_"]
    if summary["method"] == "pmmh":
        prefixes = ["warmup_", ""] if warm_up else [""]
    parts = [
        {
            "log-likelihood": load_netcdf(folder.posterior, f"{prefix}sample_stats")[
                "log_likelihood_estimate"
            ].values
        }
        | _each(load_netcdf(folder.posterior, f"{prefix}posterior"), _MOST_TRACES)
        for prefix in prefixes
    ]
    joined = {name: np.hstack([part[name] for part in parts]) for name in parts[0]}
    return parameters.traces(f"{title}: traces", joined, warm_up)


def _profiles(folder: RunFolder, summary: dict[str, Any]) -> dict[str, Any]:
    named = {}
    for name, own in summary["parameters"].items():
        if "low" in own:
            points = load_netcdf(folder.posterior, f"profile_{name}")
            columns = (points[part].values for part in ("value", "log_likelihood", "error"))
            named[name] = (*columns, [own["low"], own["high"]])
    return named


def _simulated(found: Any) -> list[Panel]:
    times, panels = times_of(found), []
    for number, label in enumerate(found["station"].values):
        rows = found["station_number"].values == number
        bands = Bands(times[rows], found["quantile"].values, found["simulated"].values[rows])
        panels.append(
            Panel(label, {"simulated": bands}, (times[rows], found["observed"].values[rows]))
        )
    return panels
