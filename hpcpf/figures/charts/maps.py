"""Maps of planes at the last time, or of lines against time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure

from hpcpf.figures.charts.style import add_title
from hpcpf.kernels.arrays import Array


@dataclass(frozen=True)
class Plane:
    """The label and the values of the upward axis, and of the one across."""

    up: tuple[str, Array]
    across: tuple[str, Array]
    spatial: bool = True


class Panel(NamedTuple):
    name: str
    values: Array
    colours: str
    low: float
    high: float


def state_scale(reference: Array) -> tuple[str, float, float]:
    low, high = float(np.nanmin(reference)), float(np.nanmax(reference))
    extreme = max(-low, high) or 1.0
    return ("RdBu_r", -extreme, extreme) if low <= 0 <= high else ("cividis", low, high)


def maps(title: str, plane: Plane, truth: Array | None, mean: Array, spread: Array) -> Figure:
    reference = mean if truth is None else truth
    scale = state_scale(reference)
    typical = float(np.nanquantile(np.abs([mean - reference, spread]), 0.998)) or 1.0
    panels = [Panel("Analysis mean", mean, *scale), Panel("Spread", spread, "viridis", 0, typical)]
    if truth is not None:
        error = Panel("Mean − truth", mean - truth, "PuOr_r", -typical, typical)
        panels = [Panel("Truth", truth, *scale), panels[0], error, panels[1]]
    return in_pairs(title, plane, panels)[0]


def local_ess(title: str, plane: Plane, named: dict[str, Array], particles: int) -> Figure:
    panels = [Panel(name, values, "magma", 1, particles) for name, values in named.items()]
    return in_pairs(title, plane, panels)[0]


def in_pairs(title: str, plane: Plane, panels: Sequence[Panel]) -> tuple[Figure, list[QuadMesh]]:
    rows = -(-len(panels) // 2)
    figure = Figure(figsize=(9.6, 4.1 * rows), layout="constrained")
    add_title(figure, title)
    grid = figure.subplots(rows, min(2, len(panels)), sharex=True, sharey=True, squeeze=False)
    return figure, [_paint(axes, plane, p) for axes, p in zip(grid.flat, panels, strict=True)]


def _paint(axes: Axes, plane: Plane, panel: Panel) -> QuadMesh:
    (up, rows), (across, columns) = plane.up, plane.across
    similar = plane.spatial and np.ptp(rows) / 4 < np.ptp(columns) < 4 * np.ptp(rows)
    image = axes.pcolormesh(
        _edges(columns),
        _edges(rows),
        panel.values,
        cmap=panel.colours,
        vmin=panel.low,
        vmax=panel.high,
    )
    axes.set(title=panel.name, aspect="equal" if similar else "auto", xlabel=across, ylabel=up)
    axes.label_outer()
    axes.figure.colorbar(image, ax=axes, shrink=0.85)
    return image


def _edges(centres: Array) -> Array:
    halves = np.diff(centres) / 2 if len(centres) > 1 else np.array([0.5])
    return np.append(
        centres - np.append(halves[0], halves[: len(centres) - 1]), centres[-1] + halves[-1]
    )
