"""The figures and the report of one run."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hpcpf.diagnostics.history import (
    DESCRIPTIONS,
    PARAMETER_SERIES,
    VARIABLE_SERIES,
    series_of,
    series_of_variable,
)
from hpcpf.figures import forecasts
from hpcpf.figures.charts import animation, maps, point, scores
from hpcpf.figures.charts.style import literal_text, png
from hpcpf.figures.gallery import listings_of, publish
from hpcpf.figures.view import RunView
from hpcpf.storage.fields import SavedFields
from hpcpf.storage.results import Results

#: Lines and trajectories are drawn against this many of the last saved times.
_HISTORY = 200
_MOST_PANELS = 24


@literal_text()
def draw_run(run: RunView) -> list[Path]:
    """Write the figures that this run has the files for, and return their paths."""
    title, series, fields = run.title, run.series, run.fields
    figures: dict[str, Figure] = {}
    if "forecasts" in run.summary:
        results = Results(run.folder.path, run.summary)
        figures |= forecasts.of_verification(results, title, run.variable)
    if "spread" in series:  # absent with output.scores = "none"
        figures["scores"] = scores.scores(title, series)
    if each := _series_by_name(run, "variables", VARIABLE_SERIES, series_of_variable):
        figures["variables"] = scores.by_variable(title, series["time"], each)
    if each := _series_by_name(run, "parameters", PARAMETER_SERIES, series_of):
        figures["parameters"] = scores.parameters(title, series["time"], each)
    if "rank_histogram" in series:
        figures["rank_histogram"] = scores.rank_histogram(title, series["rank_histogram"])
    figures["ess"] = scores.ess(title, series, run.summary["particles"])
    if fields:
        figures |= (_maps(run, fields) if fields.plane else {}) | _at_the_point(run, fields)
    if run.spectra:
        error, truth = run.spectra
        figures["spectrum"] = scores.spectra(f"{title}: spectra", {"mean − truth": error}, truth)
    images = {f"{name}.png": png(figure) for name, figure in figures.items()}
    if fields and fields.plane and len(fields.times) > 1:
        images["animation.gif"] = _animation(run, fields)
    heading, listings = (
        f"{run.folder.path.resolve().name}: {title}",
        listings_of(run.summary, run.config),
    )
    return publish(run.folder.figures, heading, _notes(run), _table(run), images, listings)


def _series_by_name(
    run: RunView, kind: str, parts: Iterable[str], key: Callable[[str, str], str]
) -> dict[str, scores.Series]:
    """The time series of each variable or parameter that the summary lists under `kind`."""
    return {
        name: {part: run.series[key(name, part)] for part in parts if key(name, part) in run.series}
        for name in list(run.summary.get(kind, ()))[:_MOST_PANELS]
    }


def _maps(run: RunView, fields: SavedFields) -> dict[str, Figure]:
    axes, planar = fields.plane, len(fields.plane) > 1
    times = np.arange(len(fields.times))[-1 if planar else -_HISTORY :]
    plane = maps.Plane(
        axes[-2] if planar else ("model time", fields.times[times]), axes[-1], planar
    )

    def shown(part: str) -> Any:
        return fields.read(part, times)[-1 if planar else ...] if fields.has(part) else None

    moment = f" at time {fields.times[-1]:g}" if planar else ""
    title = f"{run.title}: {fields.variable}{moment}"
    figures = {"maps": maps.maps(title, plane, shown("truth"), shown("mean"), shown("spread"))}
    if fields.has("local_ess"):
        named = {moment.strip().capitalize(): shown("local_ess")}
        if planar:
            ess = fields.read("local_ess", run.some_times(run.summary["burn_in"]))
            named["Mean over time"] = np.ma.masked_invalid(ess).mean(axis=0)
        title = f"{run.title}: effective sample size of the local weights"
        figures["local_ess"] = maps.local_ess(title, plane, named, run.summary["particles"])
    return figures


def _at_the_point(run: RunView, fields: SavedFields) -> dict[str, Figure]:
    title, samples = f"{run.title}: {run.place}", run.samples
    times = np.arange(len(fields.times))[-_HISTORY if fields.plane else 0 :]
    mean, spread, truth = (fields.read(p, times, run.point) for p in ("mean", "spread", "truth"))
    paths = samples.analysis[times] if samples and samples.forecast is not None else None
    figures = {
        "trajectory": point.trajectory(
            title, fields.times[times], mean, spread, truth if fields.has("truth") else None, paths
        )
    }
    if samples:
        rows = np.unique(np.linspace(0, len(samples.times) - 1, 3).astype(int))
        figures["density"] = point.densities(title, [run.moment(row) for row in rows])
    return figures


def _animation(run: RunView, fields: SavedFields) -> bytes:
    """A GIF of evenly spaced times. A line gets the last consecutive ones, or it would jump."""
    times, axes = run.some_times(), fields.plane
    if len(axes) == 1:
        times = np.arange(len(fields.times))[-len(times) :]
    parts = {"Truth": "truth", "Analysis mean": "mean"}
    named = {name: fields.read(part, times) for name, part in parts.items() if fields.has(part)}
    titles = [f"{run.title}: {fields.variable} at time {time:g}" for time in fields.times[times]]
    if len(axes) == 1:
        return animation.of_lines(titles, axes[0], named)
    return animation.of_planes(titles, maps.Plane(axes[-2], axes[-1]), named)


def _notes(run: RunView) -> list[str]:
    summary = run.summary
    cycles, collapsed = summary["cycles"], summary.get("collapsed_cycles")
    notes = [f"Model: {summary['model']}. Means over cycles {summary['burn_in'] + 1} to {cycles}."]
    if collapsed:
        notes.append(f"The weights collapsed in {collapsed} of {cycles} cycles.")
    return notes + [f"Warning: {warning}" for warning in summary.get("warnings", ())]


def _table(run: RunView) -> list[list[Any]]:
    rows = [[name, run.summary.get(name), meaning] for name, meaning in DESCRIPTIONS.items()]
    for name, own in run.summary.get("variables", {}).items():
        rows += [[f"{score} of {name}", own[score], DESCRIPTIONS[score]] for score in own]
    for name, own in run.summary.get("parameters", {}).items():
        rows += [
            [series_of(name, part), value, f"last {PARAMETER_SERIES[part].format(name)}"]
            for part, value in own.items()
        ]
    rows += forecasts.scores_by_lead(run.summary)
    return [["Score", "Value", "Meaning"], *(row for row in rows if row[1] is not None)]
