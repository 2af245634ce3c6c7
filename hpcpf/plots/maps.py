"""Maps of the truth, the mean, its error and the spread."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from hpcpf.numerics.arrays import Array


def maps(
    title: str,
    variable: str,
    grid_axes: Mapping[str, Array],
    truth: Array | None,
    mean: Array,
    spread: Array,
) -> Figure:
    """The last time of planes, or of a volume's first level, or lines against time.

    `grid_axes` has a label and values for each axis of the fields, time first.
    """
    times, *_ = grid_axes.values()
    (up, rows), (across, columns) = list(grid_axes.items())[-2:]
    planar, at = mean.ndim > 2, (-1, 0)[: mean.ndim - 2]
    mean, spread = mean[at], spread[at]
    reference = mean if truth is None else truth[at]
    low, high = float(reference.min()), float(reference.max())
    extreme = max(-low, high) or 1.0
    scale = ("RdBu_r", -extreme, extreme) if low <= 0 <= high else ("cividis", low, high)
    typical = float(np.quantile(np.abs([mean - reference, spread]), 0.998)) or 1.0
    panels = [("Analysis mean", mean, *scale), ("Spread", spread, "viridis", 0, typical)]
    if truth is not None:
        error = ("Mean − truth", mean - reference, "PuOr_r", -typical, typical)
        panels = [("Truth", reference, *scale), panels[0], error, panels[1]]
    figure = Figure(figsize=(9.6, 2.05 * len(panels)), layout="constrained")
    similar = planar and np.ptp(rows) / 4 < np.ptp(columns) < 4 * np.ptp(rows)
    moment = f" at time {times[-1]:g}" if planar else ""
    figure.suptitle(f"{title}: {variable}{moment}")
    grid = figure.subplots(len(panels) // 2, 2, sharex=True, sharey=True)
    for axes, (name, values, colours, low, high) in zip(grid.flat, panels, strict=True):
        image = axes.pcolormesh(columns, rows, values, cmap=colours, vmin=low, vmax=high)
        axes.set(title=name, aspect="equal" if similar else "auto", xlabel=across, ylabel=up)
        axes.label_outer()
        figure.colorbar(image, ax=axes, shrink=0.85)
    return figure
