"""The ensemble at one grid point: its trajectory and its marginal densities."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from hpcpf.figures.charts.style import add_title, curve, legend_below, look, single
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.weights import effective_size

_MOST_PATHS, _MOST_MARKS = 64, 200


@dataclass(frozen=True)
class Moment:
    """One time: the truth if there is one, and named ensembles as values and weights."""

    time: float
    truth: float | None
    ensembles: Mapping[str, tuple[Array, Array]]


def trajectory(
    title: str,
    times: Array,
    mean: Array,
    spread: Array,
    truth: Array | None,
    particles: Array | None,
) -> Figure:
    figure, axes = single(title)
    if particles is not None:
        paths = axes.plot(times, particles[:, :_MOST_PATHS], color="C0", alpha=0.25, linewidth=0.6)
        paths[0].set_label("particles")
    band = (mean - 2 * spread, mean + 2 * spread)
    axes.fill_between(times, *band, color="C0", alpha=0.15, linewidth=0, label="± 2 spreads")
    curve(axes, times, mean, label="analysis mean", color="C0")
    if truth is not None:
        curve(axes, times, truth, label="truth", color="0.1", linestyle="--")
    axes.set_xlabel("model time")
    legend_below(figure, axes)
    return figure


def densities(title: str, moments: list[Moment]) -> Figure:
    """A kernel estimate of each ensemble, above marks for its particles."""
    figure = Figure(figsize=(9.6, 4.2), layout="constrained")
    add_title(figure, title)
    grid = figure.subplots(1, len(moments), squeeze=False)[0]
    for axes, moment in zip(grid, moments, strict=True):
        for number, (name, (values, weights)) in enumerate(moment.ensembles.items()):
            style, marks = look(number, name), values[weights > 0][:_MOST_MARKS]
            axes.plot(*_estimate(values, weights), **style)
            height = np.full(len(marks), 0.025 + 0.03 * number)
            place = axes.get_xaxis_transform()
            axes.plot(marks, height, "|", color=style["color"], transform=place, scaley=False)
        if moment.truth is not None:
            axes.axvline(moment.truth, color="0.1", linestyle="--", label="truth")
        top = axes.get_ylim()[1]
        axes.set(title=f"time {moment.time:g}", xlabel="value")
        axes.set_ylim(-top * (0.02 + 0.04 * len(moment.ensembles)), top)
    grid[0].set_ylabel("probability density")
    legend_below(figure, axes)
    return figure


def _estimate(values: Array, weights: Array) -> tuple[Array, Array]:
    """A Gaussian kernel density with Silverman's bandwidth. A collapsed ensemble has none."""
    mean, count = weights @ values, effective_size(weights)
    width = 0.9 * np.sqrt(weights @ (values - mean) ** 2) * count**-0.2
    if count < 1.5 or width <= 1e-12 * abs(mean):
        return np.empty(0), np.empty(0)
    kept = values[weights > 1e-3 * weights.max()]
    x = np.linspace(kept.min() - 3 * width, kept.max() + 3 * width, 200)
    density = [weights @ np.exp(-0.5 * ((at - values) / width) ** 2) for at in x]
    return x, np.array(density) / (width * np.sqrt(2 * np.pi))
