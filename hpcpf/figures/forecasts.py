"""The figures of a run's verified forecasts, and of one that ``hpcpf forecast`` has issued."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hpcpf.errors import InputError
from hpcpf.figures.charts import series
from hpcpf.figures.charts.series import Bands, ByLead, Panel
from hpcpf.figures.charts.style import literal_text, png
from hpcpf.figures.gallery import listings_of, publish
from hpcpf.options import suggest
from hpcpf.storage.results import Results, open_run

_MOST_PANELS, _MOST_LEADS, _MOST_ROWS = 6, 4, 300


def of_verification(results: Results, title: str, variable: str) -> dict[str, Figure]:
    found = results.verification
    if "station" not in found or not (found["count"] > 0).any():
        return {}
    met = found["count_by_variable"].sum("lead") > 0
    names = list(found["variable"].values[met])
    names = [variable] if variable in names else names[:_MOST_PANELS]
    leads = found["lead"].values[found["count"] > 0]
    some = leads[np.unique(np.linspace(0, len(leads) - 1, _MOST_LEADS).round().astype(int))]
    counts = {
        n: found["rank_histogram_by_variable"].sel(variable=n, lead=some).values for n in names
    }
    scores = [_by_lead(found.sel(variable=name, lead=leads), name) for name in names]
    return {
        "series": series.series(
            f"{title}: forecasts at lead {leads[0]}", _stations(found, leads[0], names)
        ),
        "skill": series.skill(f"{title}: forecasts by lead", leads, scores),
        "forecast_ranks": series.ranks(f"{title}: rank histograms of forecasts", some, counts),
    }


def scores_by_lead(summary: dict[str, Any]) -> list[list[Any]]:
    """Rows for a report's table."""
    return [
        [f"{score} of {name} at lead {lead}", own[score], "of the forecasts that were verified"]
        for lead, entry in summary.get("forecasts", {}).items()
        for name, own in list(entry["variables"].items())[:_MOST_PANELS]
        for score in ("crps", "rmse", "bias", "nse", "coverage_90")
    ][:_MOST_ROWS]


@literal_text()
def draw_forecast(path: Path, variable: str) -> list[Path]:
    results = open_run(path)
    found, summary = results.forecast, results.summary
    title = f"{summary['model']}: forecast of {summary['steps']} steps"
    panels = _fans(found, variable)
    issued = times_of(found, "issued_") - (
        times_of(found)[0] - np.ravel(times_of(found, "stated_"))[0]
    )
    images = {"fan.png": png(series.series(title, panels[:_MOST_PANELS], issued))}
    table = [["Series", "Time", *(f"{100 * level:g}%" for level in found["quantile"].values)]]
    for panel in panels[:_MOST_PANELS]:
        bands = panel.bands["forecast"]
        times = bands.times.astype("M8[m]") if _has_dates(found) else bands.times
        table += [[panel.name, t, *row] for t, row in zip(times, bands.quantiles, strict=True)]
    notes = [f"Warning: {warning}" for warning in summary["warnings"]]
    config = (path / "config.toml").read_text(encoding="utf-8", errors="replace")
    listings = listings_of(summary, config)
    return publish(path / "figures", title, notes, table[:_MOST_ROWS], images, listings)


def _has_dates(found: Any) -> bool:
    """Matplotlib knows the usual calendar alone."""
    return "date" in found and found["date"].dtype.kind == "M"


def times_of(found: Any, kind: str = "") -> Any:
    """Without any of that kind, the plain ones."""
    name = "date" if _has_dates(found) else "time"
    return found[kind + name if kind + name in found else name].values


def _stations(found: Any, lead: int, names: list[str]) -> list[Panel]:
    """Those with most forecasts, and of each variable in turn."""
    times, levels = times_of(found, "stated_"), found["quantile"].values
    counts, kinds = (
        found["count_by_station"].sel(lead=lead).values,
        found["station_variable"].values,
    )
    order = [k for k in np.argsort(-counts, kind="stable") if counts[k]]
    each = [[k for k in order if kinds[k] == name][:_MOST_PANELS] for name in names]
    chosen = [own[turn] for turn in range(_MOST_PANELS) for own in each if turn < len(own)]
    both = {
        "forecast": found["forecast_quantile"].sel(lead=lead).values,
        "open loop": found["open_loop_quantile"].values,
    }
    panels = []
    for station in sorted(chosen[:_MOST_PANELS]):
        rows = np.flatnonzero(found["station_number"].values == station)
        met = {name: rows[np.isfinite(values[rows, 0])] for name, values in both.items()}
        # A few times without a forecast leave gaps. If most are without, the others are joined.
        met = {name: rows if 2 * len(own) > len(rows) else own for name, own in met.items()}
        bands = {n: Bands(times[own], levels, both[n][own]) for n, own in met.items() if len(own)}
        observed = times[rows], found["observed"].values[rows]
        panels.append(Panel(str(found["station"].values[station]), bands, observed))
    return panels


def _by_lead(own: Any, name: str) -> ByLead:
    parts = ("baseline_crps", "skill", "skill_low", "skill_high")
    baselines = {
        baseline.replace("_", " "): np.array(
            [own[f"{part}_by_variable"].sel(baseline=baseline).values for part in parts]
        )
        for baseline in own["baseline"].values
    }
    return ByLead(
        name, own["crps_by_variable"].values, baselines, own["coverage_90_by_variable"].values
    )


def _fans(found: Any, variable: str) -> list[Panel]:
    """The stations, or else the state's variables at their middle points."""
    times, levels = times_of(found), found["quantile"].values
    labels = list(found["observed_station"].values) if "observed_station" in found else []
    names = [n.removesuffix("_quantile") for n in found.data_vars if n.endswith("_quantile")]
    names = [name for name in names if name != "observed" or not labels]
    chosen = [
        k for k, label in enumerate(labels) if variable in ("", label, *label.split(" at ", 1))
    ]
    panels, nothing = [], (times[:0], np.empty(0))
    for k in chosen[:_MOST_PANELS]:
        observed, thresholds = nothing, np.empty(0)
        if "recent_value" in found:
            rows = found["recent_station"].values == k
            observed = times_of(found, "recent_")[rows], found["recent_value"].values[rows]
        if "observed_thresholds" in found:
            thresholds = found["observed_thresholds"].values[:, k]
        stated = times_of(found, "stated_")[:, k]
        quantiles = found["observed_quantile"].values[:, :, k]
        if not (known := np.isfinite(quantiles[:, 0])).any():
            continue
        bands = {"forecast": Bands(stated[known], levels, quantiles[known])}
        panels.append(Panel(labels[k], bands, observed, list(thresholds[np.isfinite(thresholds)])))
    if panels:
        return panels
    if variable and variable not in names:
        cure = suggest(variable, [*names, *labels[:20]], "It has")
        raise InputError(f"--variable {variable}: the forecast has no such series. {cure}")
    for name in [variable] if variable else names[:_MOST_PANELS]:
        values = found[f"{name}_quantile"]
        middle = {axis: length // 2 for axis, length in list(values.sizes.items())[2:]}
        where = ", ".join(f"{axis} {index}" for axis, index in middle.items())
        bands = {"forecast": Bands(times, levels, values.isel(middle).values)}
        own = list(found[f"{name}_threshold"].values) if f"{name}_threshold" in found else []
        panels.append(Panel(f"{name}[{where}]" if where else name, bands, nothing, own))
    return panels
