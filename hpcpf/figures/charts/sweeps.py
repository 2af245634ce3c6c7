"""A score over a grid of settings, in cuts through the best one."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from hpcpf.figures.charts.style import look, plain_log_ticks
from hpcpf.kernels.arrays import Array

_MOST_LABELS, _MOST_ANNOTATED = 14, 120


@dataclass(frozen=True)
class Landscape:
    """Arrays have an axis for each key, and NaN where a run failed."""

    score: str
    keys: Mapping[str, Sequence[str]]
    mean: Array
    #: half the width of the confidence interval
    margin: Array
    best: tuple[int, ...]

    def cut(self, values: Array, axes: Sequence[int]) -> Array:
        """`values` along these axes, in this order, with the others at the best setting."""
        index = tuple(slice(None) if k in axes else at for k, at in enumerate(self.best))
        return values[index].transpose(np.argsort(np.argsort(axes)))

    def held(self, axes: Sequence[int]) -> str:
        pairs = enumerate(zip(self.keys.items(), self.best, strict=True))
        return ", ".join(f"{key} = {v[at]}" for k, ((key, v), at) in pairs if k not in axes)

    @property
    def is_steep(self) -> bool:
        return bool(0 < 5 * np.nanmin(self.mean) < np.nanmax(self.mean))


def curves(land: Landscape) -> Figure:
    """A panel for each key, with a curve for each value of the next."""
    keys = list(land.keys)
    figure, panels = _panels(len(keys), f"Mean {land.score}")
    if np.isfinite(land.margin).any():
        figure.suptitle(f"Mean {land.score}, with 95% confidence intervals over the seeds")
    for k, axes in enumerate(panels):
        shown = list(dict.fromkeys([(k + 1) % len(keys), k]))
        means, margins = (np.atleast_2d(land.cut(v, shown)) for v in (land.mean, land.margin))
        for number, (mean, margin) in enumerate(zip(means, margins, strict=True)):
            style = look(number, land.keys[keys[shown[0]]][number])
            x = np.arange(len(mean)) + 0.15 * (number - (len(means) - 1) / 2) / len(means)
            axes.errorbar(x, mean, margin, marker="o", markersize=4, capsize=2, **style)
            failed, top = x[np.isnan(mean)], axes.get_xaxis_transform()
            axes.plot(failed, [0.97] * len(failed), "x", color=style["color"], transform=top)
        if land.is_steep:
            axes.set_yscale("log")
            axes.set_ylim(0.7 * np.nanmin(means), 2 * np.nanmax(means))
            plain_log_ticks(axes.yaxis)
        _label(axes.xaxis, keys[k], land.keys[keys[k]])
        crossed = "× a run failed" if np.isnan(means).any() else ""
        axes.set_title("; ".join(filter(None, [land.held(shown), crossed])), fontsize="medium")
        axes.set(ylabel=land.score, xlim=(-0.4, means.shape[1] - 0.6))
        axes.grid(alpha=0.3)
        if len(shown) > 1:
            axes.legend(title=keys[shown[0]], fontsize="small", ncols=1 + len(means) // 8)
    return figure


def heat_maps(land: Landscape) -> Figure:
    """A panel for each pair of keys."""
    keys = list(land.keys)
    pairs = list(itertools.combinations(range(len(keys)), 2))
    figure, panels = _panels(len(pairs), f"Mean {land.score}; the best setting is framed")
    norm = (LogNorm if land.is_steep else Normalize)(np.nanmin(land.mean), np.nanmax(land.mean))
    for (across, up), axes in zip(pairs, panels, strict=True):
        mean = land.cut(land.mean, (up, across))
        image = axes.imshow(mean, "viridis_r", norm, aspect="auto", origin="lower")
        if mean.size <= _MOST_ANNOTATED:
            for (j, i), value in np.ndenumerate(mean):
                text = "failed" if np.isnan(value) else f"{value:.3g}"
                colour = "white" if np.isfinite(value) and norm(value) > 0.5 else "black"
                axes.text(i, j, text, ha="center", va="center", color=colour, fontsize="small")
        corner = (land.best[across] - 0.5, land.best[up] - 0.5)
        axes.add_patch(Rectangle(corner, 1, 1, fill=False, color="C3", lw=2.5, clip_on=False))
        _label(axes.xaxis, keys[across], land.keys[keys[across]])
        _label(axes.yaxis, keys[up], land.keys[keys[up]])
        axes.set_title(land.held((across, up)), fontsize="medium")
    bar = figure.colorbar(image, ax=panels, label=land.score, shrink=min(1, 2.5 / len(pairs)))
    if land.is_steep:
        plain_log_ticks(bar.ax.yaxis)
    return figure


def _panels(count: int, title: str) -> tuple[Figure, list[Axes]]:
    rows, columns = -(-count // 2), min(count, 2)
    figure = Figure(figsize=(4.5 + 3 * columns, 4.3 * rows), layout="constrained")
    figure.suptitle(title)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _label(axis: Any, key: str, values: Sequence[str]) -> None:
    step = -(-len(values) // _MOST_LABELS)
    labels = [v if len(v) <= 24 else f"…{v[-23:]}" for v in values[::step]]
    crowded = axis.axis_name == "x" and sum(map(len, labels)) > 40
    axis.set_ticks(range(0, len(values), step), labels)
    axis.set_tick_params(labelrotation=30 * crowded)
    axis.set_label_text(key)
