"""Scores against time, the effective sample size and the rank histogram."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcpf.numerics.arrays import Array

Series = Mapping[str, Array]


def scores(title: str, series: Series) -> Figure:
    figure = Figure(figsize=(8.5, 7.5), layout="constrained")
    figure.suptitle(title)
    panels = {
        "error and spread" if "rmse" in series else "spread": (
            ("rmse", "RMSE", "C0", "-"),
            ("forecast_rmse", "forecast RMSE", "C0", ":"),
            ("spread", "spread", "C1", "-"),
            ("forecast_spread", "forecast spread", "C1", ":"),
        ),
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
            _curve(axes, series["time"], series[name], label=legend, color=colour, linestyle=style)
        axes.set(
            xlabel="model time", ylabel=label, ylim=(0, 1.05 * max(axes.get_ylim()[1], 1e-300))
        )
        axes.label_outer()
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def ess(title: str, series: Series, particles: int) -> Figure:
    figure, axes = _single(f"{title}: effective sample size before resampling")
    _curve(axes, series["time"], series["ess"], label="effective")
    axes.axhline(particles, color="0.3", linestyle="--", label="ensemble size")
    axes.set(xlabel="model time", ylabel="particles", ylim=(0, 1.05 * particles))
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def rank_histogram(title: str, series: Series) -> Figure:
    """Large ensembles' ranks are pooled into about fifty bars."""
    figure, axes = _single(f"{title}: rank of the truth in the analysis")
    counts = series["rank_histogram"]
    edges = np.append(np.arange(0, len(counts), max(1, len(counts) // 50)), len(counts))
    heights = np.add.reduceat(counts, edges[:-1]) / np.diff(edges) / max(counts.mean(), 1e-300)
    axes.bar(edges[:-1] - 0.5, heights, np.diff(edges), align="edge", edgecolor="white")
    axes.axhline(1, color="0.3", linestyle="--", label="a calibrated ensemble")
    axes.set(xlabel="particles below the truth", ylabel="relative frequency")
    figure.legend(loc="outside lower center", frameon=False)
    return figure


def _single(title: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(8, 4), layout="constrained")
    return figure, figure.add_subplot(title=title)


def _curve(axes: Axes, times: Array, values: Array, **style: str) -> None:
    few = len(times) <= 50
    look = {"marker": "." if few else "", "linewidth": 1.5 if few else 0.7, **style}
    axes.plot(times, values)[0].set(**look)
    axes.grid(alpha=0.3)
