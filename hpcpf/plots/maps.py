"""Maps of the truth, the mean, its error and the spread."""

import numpy as np
from matplotlib.figure import Figure

from hpcpf.numerics.arrays import Array


def maps(
    title: str, variable: str, times: Array, truth: Array | None, mean: Array, spread: Array
) -> Figure:
    """The last time of planes, or of a volume's first level, or lines against time."""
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
    moment = f" at time {times[-1]:g}" if planar else ""
    figure.suptitle(f"{title}: {variable}{moment}")
    rows = np.arange(len(mean)) if planar else times
    grid = figure.subplots(len(panels) // 2, 2, sharex=True, sharey=True)
    for axes, (name, values, colours, low, high) in zip(grid.flat, panels, strict=True):
        columns = np.arange(values.shape[1])
        image = axes.pcolormesh(columns, rows, values, cmap=colours, vmin=low, vmax=high)
        axes.set(title=name, aspect="equal" if planar else "auto", xlabel="x (grid points)")
        axes.set_ylabel("y (grid points)" if planar else "model time")
        axes.label_outer()
        figure.colorbar(image, ax=axes, shrink=0.85)
    return figure
