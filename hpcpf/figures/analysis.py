"""The figures and the report of one analysis."""

from pathlib import Path
from typing import Any

import numpy as np

from hpcpf.diagnostics.history import DESCRIPTIONS
from hpcpf.errors import InputError
from hpcpf.figures.analysed import AnalysisView
from hpcpf.figures.charts import departures, places
from hpcpf.figures.charts.maps import Panel
from hpcpf.figures.charts.style import literal_text, png
from hpcpf.figures.gallery import listings_of, publish
from hpcpf.geometry.layout import Field
from hpcpf.geometry.levels import PRESSURE
from hpcpf.kernels.arrays import Array
from hpcpf.observations.status import in_words
from hpcpf.options import suggest

_MOST_VARIABLES = 6


@literal_text()
def draw_analysis(view: AnalysisView, variable: str = "") -> list[Path]:
    summary, layout, table = view.summary, view.layout, view.feedback
    if variable not in ("", *layout.variables):
        cure = suggest(variable, layout.variables, "It has")
        raise InputError(f"{view.folder.path} has no variable '{variable}'. {cure}")
    fields = [layout[variable]] if variable else layout.analysed[:_MOST_VARIABLES]
    title = f"{summary['filter']}, {summary['particles']} members"
    wet = np.asarray(True if fields[0].wet is None else fields[0].wet.any(axis=0))
    sea = {
        name: values[np.broadcast_to(wet, len(values))]
        for name, values in _coordinates(fields[0]).items()
    }
    frame, used = places.Frame.round(sea), table["status"] == "used"
    figures = {"maps": places.sheets(title, frame, [_sheet(view, field) for field in fields])}
    if len(used):
        figures["observations"] = places.by_status(f"{title}: the observations", frame, sea, table)
    names = [name for name in dict.fromkeys(table["variable"][used]) if variable in ("", name)]
    spans: dict[str, Any] = {
        str(name): (
            layout.units.get(name, ""),
            *(
                table[f"{stage}_departure"][used & (table["variable"] == name)]
                for stage in ("forecast", "analysis")
            ),
        )
        for name in names[:_MOST_VARIABLES]
    }
    if spans:
        figures["departures"] = departures.histograms(
            f"{title}: departures of the used observations", spans
        )
    if deep := [_profile(view, f) for f in fields if f.levels and f.levels.dimension]:
        figures["profiles"] = departures.profiles(f"{title}: by level", deep)
    notes = [f"Observations: {in_words(summary['observations'])}."]
    if not view.forecast:
        notes.append("The prior's files have gone or changed, so the maps show no increments.")
    notes += [f"Warning: {warning}" for warning in summary.get("warnings", ())]
    rows = [
        [n, summary[n], meaning]
        for n, meaning in DESCRIPTIONS.items()
        if summary.get(n) is not None
    ]
    images = {f"{name}.png": png(figure) for name, figure in figures.items()}
    heading, scores = (
        f"{view.folder.path.resolve().name}: {title}",
        [["Score", "Value", "Meaning"], *rows],
    )
    return publish(
        view.folder.figures, heading, notes, scores, images, listings_of(summary, view.config)
    )


def _coordinates(field: Field) -> dict[str, Array]:
    return field.points.coordinates_of(np.arange(field.points.size))


def _layers(view: AnalysisView, field: Field) -> dict[str, Array]:
    """What there is to draw, with a row for each layer."""
    forecast, analysis = view.forecast, view.analysis
    parts = {"analysis mean": analysis.mean}
    if forecast:
        parts = {"increment": analysis.mean - forecast.mean, "forecast spread": forecast.spread}
    parts["analysis spread"] = analysis.spread
    return {
        n: v[view.layout.slices[field.name]].reshape(field.layers, -1) for n, v in parts.items()
    }


def _sheet(view: AnalysisView, field: Field) -> places.Sheet:
    """The maps of the layer that the analysis changed most, or without a prior of the wettest."""
    parts = _layers(view, field)
    first = next(iter(parts.values()))
    layer = (
        int(np.nansum(first**2, axis=1).argmax())
        if view.forecast
        else int(np.isfinite(first).sum(axis=1).argmax())
    )
    indices = np.unravel_index(layer, [len(axis) for axis in field.axes.values()] or [1])
    where = "".join(
        f", {d} = {axis[k]:.4g}" for (d, axis), k in zip(field.axes.items(), indices, strict=False)
    )
    widest = max(float(np.nanmax(v[layer])) for n, v in parts.items() if "spread" in n) or 1.0
    panels = []
    for name, values in parts.items():
        low, high = float(np.nanmin(values[layer])), float(np.nanmax(values[layer]))
        most = max(-low, high) or 1.0
        scales = {"increment": ("RdBu_r", -most, most), "analysis mean": ("cividis", low, high)}
        panels.append(
            Panel(
                f"{field.name}{where}: {name}",
                values[layer],
                *scales.get(name, ("viridis", 0.0, widest)),
            )
        )
    shape = field.points.shape if field.points.regular else ()
    return places.Sheet(_coordinates(field), shape, field.units, panels)


def _profile(view: AnalysisView, field: Field) -> departures.Profile:
    table = view.feedback
    column, axis, label = _vertical_axis(field, set(table))
    curves = {}
    for name, values in _layers(view, field).items():
        squares = [
            np.ma.masked_invalid(values[field.level_numbers == k]) ** 2 for k in range(len(axis))
        ]
        if name != "analysis mean":
            curves[name] = (
                axis,
                np.sqrt([part.mean() if part.count() else np.nan for part in squares]),
            )
    rows = (table["status"] == "used") & (table["variable"] == field.name)
    if column in table and (rows := rows & np.isfinite(table[column])).any():
        order = np.argsort(axis)[: np.isfinite(axis).sum()]
        nearest = np.searchsorted((axis[order][1:] + axis[order][:-1]) / 2, table[column][rows])
        seen, counts = np.unique(nearest, return_counts=True)
        for stage in ("forecast", "analysis"):
            total = np.bincount(nearest, table[f"{stage}_departure"][rows] ** 2)[seen]
            curves[f"{stage} departure"] = axis[order][seen], np.sqrt(total / counts)
    return departures.Profile(
        field.name, field.units, label, label.startswith(("depth", "pressure")), curves
    )


def _vertical_axis(field: Field, columns: set[str]) -> tuple[str, Array, str]:
    """The axis for a profile: its column in the feedback, the field's mean levels, and a label.

    An axis that is among the observations' `columns` is preferred.
    """
    levels, choices = field.levels, []
    assert levels is not None
    assert levels.dimension is not None
    wet = slice(None) if field.wet is None else field.wet.any(axis=0)
    for measure, values in levels.values.items():
        mean = (
            np.ma.masked_invalid(values[:, wet] if values.shape[1] > 1 else values)
            .mean(axis=1)
            .filled(np.nan)
        )
        if measure == PRESSURE:
            choices.append(("pressure", np.exp(mean), "pressure (Pa)"))
        else:
            choices.append(
                ("depth", -mean, "depth (m)")
                if levels.submerged
                else ("height", mean, "height (m)")
            )
    own = levels.dimension, field.axes[levels.dimension], levels.dimension
    choices = [own] if levels.dimension in columns & {levels.source} else [*choices, own]
    return next((choice for choice in choices if choice[0] in columns), choices[0])
