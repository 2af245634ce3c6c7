"""Time series with their bands, and how good forecasts have been."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpcpf.figures.charts.style import add_title, legend_below
from hpcpf.kernels.arrays import Array

_COLOURS = {"open loop": "C1", "persistence": "C2", "climatology": "C4"}


@dataclass(frozen=True)
class Bands:
    """Quantiles over time, with a column for each level. Times are numbers or dates."""

    times: np.ndarray
    levels: Array
    quantiles: Array


@dataclass(frozen=True)
class Panel:
    name: str
    #: by their labels; the first is drawn in front
    bands: Mapping[str, Bands]
    observed: tuple[np.ndarray, Array]
    thresholds: Sequence[float] = ()


def series(title: str, panels: Sequence[Panel], issued: Any = None) -> Figure:
    figure = Figure(figsize=(10, 1.4 + 2.6 * len(panels) ** 0.85), layout="constrained")
    add_title(figure, title)
    grid = figure.subplots(len(panels), squeeze=False, sharex=True)[:, 0]
    for axes, panel in zip(grid, panels, strict=True):
        for number, (label, bands) in enumerate(panel.bands.items()):
            _add_bands(axes, bands, label, number)
        if count := len(panel.observed[0]):
            size = 5 if count < 100 else 2
            axes.plot(*panel.observed, ".", color="0.05", ms=size, label="observed", zorder=9)
        for number, threshold in enumerate(panel.thresholds):
            label = "_" if number else "threshold"
            axes.axhline(threshold, color="C3", linewidth=0.8, linestyle=":", label=label)
        if issued is not None:
            axes.axvline(issued, color="0.4", linewidth=0.8, linestyle="--", label="last analysis")
        axes.set_ylabel(textwrap.fill(panel.name, 24))
        axes.grid(True, alpha=0.3)
    if next(iter(panels[0].bands.values())).times.dtype.kind == "M":
        grid[-1].xaxis.set_major_locator(locator := AutoDateLocator())
        grid[-1].xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        grid[-1].set_xlabel("model time")
    legend_below(figure, grid[0])
    return figure


def _add_bands(axes: Axes, bands: Bands, label: str, number: int) -> None:
    """Those behind get their outer band alone."""
    levels, values, colour = bands.levels, bands.quantiles.T, f"C{number}"
    pairs = len(levels) // 2
    style: dict[str, Any]
    for k in range(min(pairs, 1) if number else pairs):
        name = f"{label}, {100 * levels[k]:g}–{100 * levels[-1 - k]:g}%"
        style = {"color": colour, "alpha": 0.2 + 0.5 * k / pairs, "zorder": 4 - 2 * number}
        if len(bands.times) == 1:
            axes.vlines(bands.times, values[k], values[-1 - k], linewidth=12, label=name, **style)
        else:
            axes.fill_between(bands.times, values[k], values[-1 - k], lw=0, label=name, **style)
    if len(levels) % 2:
        name = "median" if levels[pairs] == 0.5 else f"{100 * levels[pairs]:g}%"
        few = len(bands.times) < 30
        style = {"marker": "." if few else "", "linewidth": 1.5 if few else 0.8}
        style |= {"color": colour, "zorder": 5 - 2 * number}
        axes.plot(bands.times, values[pairs], label=f"{label}, {name}", **style)


@dataclass(frozen=True)
class ByLead:
    """One variable's scores."""

    name: str
    crps: Array
    #: by baseline: its CRPS, the skill and that's interval, in rows
    baselines: Mapping[str, Array]
    coverage: Array


def skill(title: str, leads: Array, variables: Sequence[ByLead]) -> Figure:
    figure = Figure(figsize=(10.5, 1.2 + 2.7 * len(variables)), layout="constrained")
    add_title(figure, title)
    grid = figure.subplots(len(variables), 3, squeeze=False, sharex=True)
    for (left, middle, right), own in zip(grid, variables, strict=True):
        left.plot(leads, own.crps, "o-", color="C0", label="forecast")
        for k, (name, (crps, value, low, high)) in enumerate(own.baselines.items()):
            aside = leads + (k - 1) * 0.02 * max(np.ptp(leads), 1)
            if np.isfinite(crps).any():
                left.plot(leads, crps, ".--", color=_COLOURS[name], label=name)
                middle.plot(aside, value, ".-", color=_COLOURS[name])
                middle.vlines(aside, low, high, color=_COLOURS[name], linewidth=2.5, alpha=0.4)
        left.set(ylabel=textwrap.fill(f"CRPS of {own.name}", 24), ylim=(0, None))
        middle.axhline(0, color="0.3", linewidth=0.8)
        middle.set_ylabel("skill, with 95% interval")
        right.plot(leads, own.coverage, "o-", color="C0")
        right.axhline(0.9, color="0.3", linewidth=0.8, linestyle=":")
        right.set(
            ylabel="coverage of the 90% band", ylim=(min(0.5, np.nanmin(own.coverage) - 0.05), 1.01)
        )
    for axes in grid.flat:
        axes.grid(True, alpha=0.3)
    for axes in grid[-1]:
        axes.set_xlabel("lead, in model steps")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    legend_below(figure, grid[0, 0])
    return figure


def ranks(title: str, leads: Array, counts: Mapping[str, Array]) -> Figure:
    """`counts` has a histogram for each lead, by variable."""
    figure = Figure(
        figsize=(max(7, 2.6 * len(leads)), 1.2 + 2.2 * len(counts)), layout="constrained"
    )
    add_title(figure, title)
    grid = figure.subplots(len(counts), len(leads), squeeze=False, sharex=True, sharey="row")
    for row, (name, histograms) in zip(grid, counts.items(), strict=True):
        for axes, own in zip(row, histograms, strict=True):
            width = 1 / len(own)
            shares = own / max(own.sum(), 1)
            axes.bar(np.arange(len(own)) * width, shares, width, align="edge", edgecolor="white")
            axes.axhline(width, color="0.2", linewidth=0.8, linestyle="--")
        row[0].set_ylabel(textwrap.fill(f"share of {name}", 20))
    for lead, top in zip(leads, grid[0], strict=True):
        top.set_title(f"lead {lead}", fontsize="medium")
    figure.supxlabel("the observation's rank in the forecast; flat is reliable", fontsize="medium")
    return figure
