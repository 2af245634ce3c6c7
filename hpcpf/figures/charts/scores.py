"""Scores against time, rank histograms and spectra, of one run or of several."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcpf.figures.charts.style import add_title, curve, legend_below, look, plain_log_ticks, single
from hpcpf.kernels.arrays import Array, Indices

Series = Mapping[str, Array]

_ERROR_AND_SPREAD = (
    ("rmse", "RMSE", "C0", "-"),
    ("forecast_rmse", "forecast RMSE", "C0", ":"),
    ("spread", "spread", "C1", "-"),
    ("forecast_spread", "forecast spread", "C1", ":"),
)


def scores(title: str, series: Series) -> Figure:
    figure = Figure(figsize=(8.5, 7.5), layout="constrained")
    figure.suptitle(title)
    panels = {
        "error and spread" if "rmse" in series else "spread": _ERROR_AND_SPREAD,
        "CRPS": (("crps", "analysis", "C2", "-"), ("forecast_crps", "forecast", "C2", ":")),
        "RMS departure from\nthe observations": (
            ("residual_rms", "analysis", "C3", "-"),
            ("innovation_rms", "forecast", "C3", ":"),
            ("withheld_rms", "analysis, withheld", "C4", "-"),
            ("forecast_withheld_rms", "forecast, withheld", "C4", ":"),
        ),
    }
    present = {label: [c for c in curves if c[0] in series] for label, curves in panels.items()}
    present = {label: curves for label, curves in present.items() if curves}
    grid = figure.subplots(len(present), sharex=True, squeeze=False)
    for axes, (label, curves) in zip(grid.flat, present.items(), strict=True):
        for name, legend, colour, style in curves:
            curve(axes, series["time"], series[name], label=legend, color=colour, linestyle=style)
        axes.set(
            xlabel="model time", ylabel=label, ylim=(0, 1.05 * max(axes.get_ylim()[1], 1e-300))
        )
        axes.label_outer()
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def by_variable(title: str, times: Array, variables: Mapping[str, Series]) -> Figure:
    figure, grid = _stacked(f"{title}: error and spread of each variable", len(variables))
    for axes, (name, series) in zip(grid, variables.items(), strict=True):
        for score, legend, colour, style in _ERROR_AND_SPREAD:
            if score in series:
                curve(axes, times, series[score], label=legend, color=colour, linestyle=style)
        axes.set(ylabel=name, ylim=(0, 1.05 * max(axes.get_ylim()[1], 1e-300)))
    legend_below(figure, grid[0])
    return figure


def parameters(title: str, times: Array, each: Mapping[str, Series]) -> Figure:
    """`each` has a parameter's `mean`, its `spread` and perhaps its `truth`."""
    figure, grid = _stacked(f"{title}: estimated parameters", len(each))
    for axes, (name, series) in zip(grid, each.items(), strict=True):
        mean, spread = series["mean"], series["spread"]
        curve(axes, times, mean, label="mean", linewidth=1.5)
        axes.fill_between(times, mean - spread, mean + spread, alpha=0.25, label="mean ± spread")
        if "truth" in series:
            axes.axhline(series["truth"][0], color="0.2", linestyle="--", label="truth")
        axes.set(ylabel=name)
    legend_below(figure, grid[0])
    return figure


def _stacked(title: str, count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(8.5, 2.2 + 1.7 * count), layout="constrained")
    add_title(figure, title)
    grid = list(figure.subplots(count, sharex=True, squeeze=False).flat)
    grid[-1].set(xlabel="model time")
    return figure, grid


def ess(title: str, series: Series, particles: int) -> Figure:
    figure, axes = single(f"{title}: effective sample size before resampling")
    curve(axes, series["time"], series["ess"], label="effective")
    axes.axhline(particles, color="0.3", linestyle="--", label="ensemble size")
    axes.set(xlabel="model time", ylabel="particles", ylim=(0, 1.05 * particles))
    legend_below(figure, axes)
    return figure


def rank_histogram(title: str, counts: Array) -> Figure:
    figure, axes = single(f"{title}: rank of the truth in the analysis")
    heights, edges = _pooled(counts)
    axes.bar(edges[:-1] - 0.5, heights, np.diff(edges), align="edge", edgecolor="white")
    axes.axhline(1, color="0.3", linestyle="--", label="a calibrated ensemble")
    axes.set(xlabel="particles below the truth", ylabel="relative frequency")
    legend_below(figure, axes)
    return figure


def compared_scores(runs: Mapping[str, Series]) -> Figure:
    """Errors against the truth if all runs have one, and else against the observations."""
    panels = {"rmse": "RMSE", "crps": "CRPS", "spread": "spread"}
    if not all("rmse" in series for series in runs.values()):
        panels = {"innovation_rms": "RMS innovation", "spread": "spread"}
    panels["ess"] = "effective sample size"
    figure = Figure(figsize=(9.6, 6.4 + len(runs) / 10), layout="constrained")
    figure.suptitle("Scores of the analyses")
    for k, (name, label) in enumerate(panels.items()):
        axes = figure.add_subplot(2, 2, k + 1, xlabel="model time", ylabel=label)
        drawn = [s.get(name, np.full(len(s["time"]), np.nan)) for s in runs.values()]
        for number, (run, values) in enumerate(zip(runs, drawn, strict=True)):
            curve(axes, runs[run]["time"], values, **look(number, run))
        last = [values[-1] for values in drawn if values[-1] > 0]
        if name != "ess" and last and max(last) > 5 * min(last):
            axes.set_yscale("log", nonpositive="mask")
            axes.set_ylim(bottom=max(axes.get_ylim()[0], 1e-4 * max(last)))
            plain_log_ticks(axes.yaxis)
        else:
            axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    legend_below(figure, axes)
    return figure


def compared_ranks(runs: Mapping[str, Series]) -> Figure:
    figure, axes = single("Rank of the truth in the analyses; a calibrated ensemble gives 1")
    for number, (run, series) in enumerate(runs.items()):
        if "rank_histogram" in series:
            heights, edges = _pooled(series["rank_histogram"])
            axes.stairs(heights, edges / edges[-1], baseline=None, lw=1.5, **look(number, run))
    axes.axhline(1, color="0.3", linestyle="--", linewidth=1)
    axes.set(xlabel="part of the ensemble below the truth", ylabel="relative frequency")
    axes.set_ylim(0, min(axes.get_ylim()[1], 6))
    legend_below(figure, axes)
    return figure


def spectra(title: str, errors: Mapping[str, Array | None], truth: Array) -> Figure:
    """Each array holds the variance at 0, 1, 2, … waves across the domain."""
    figure, axes = single(title)
    curve(axes, np.arange(1, len(truth)), truth[1:], label="the truth", color="0.2", marker="")
    for number, (run, values) in enumerate(errors.items()):
        if values is not None:
            curve(axes, np.arange(1, len(values)), values[1:], marker="", **look(number, run))
    axes.set(xscale="log", yscale="log", xlabel="waves across the domain", ylabel="variance")
    axes.set_ylim(bottom=max(axes.get_ylim()[0], 1e-12 * axes.get_ylim()[1]))
    plain_log_ticks(axes.xaxis)
    plain_log_ticks(axes.yaxis)
    legend_below(figure, axes)
    return figure


def _pooled(counts: Array) -> tuple[Array, Indices]:
    """Relative frequencies and their edges. Large ensembles' ranks make about fifty bars."""
    edges = np.append(np.arange(0, len(counts), max(1, len(counts) // 50)), len(counts))
    return np.add.reduceat(counts, edges[:-1]) / np.diff(edges) / max(counts.mean(), 1e-300), edges
