"""Maps of the truth, the mean, its error and the spread."""

import numpy as np
from matplotlib.figure import Figure

from hpcpf.numerics.arrays import Array


def maps(
    title: str, variable: str, times: Array, truth: Array, mean: Array, spread: Array
) -> Figure:
    """The last time of two-dimensional fields, or one-dimensional fields against time."""
    planar = truth.ndim == 3
    if planar:
        truth, mean, spread = truth[-1], mean[-1], spread[-1]
    error = mean - truth
    extreme = float(np.abs(truth).max()) or 1.0
    typical = float(np.quantile(np.abs([error, spread]), 0.998)) or 1.0
    panels = (
        ("Truth", truth, "RdBu_r", -extreme, extreme),
        ("Analysis mean", mean, "RdBu_r", -extreme, extreme),
        ("Mean − truth", error, "PuOr_r", -typical, typical),
        ("Spread", spread, "viridis", 0, typical),
    )
    figure = Figure(figsize=(9.6, 8.2), layout="constrained")
    moment = f" at time {times[-1]:g}" if planar else ""
    figure.suptitle(f"{title}: {variable}{moment}")
    rows = np.arange(len(truth)) if planar else times
    grid = figure.subplots(2, 2, sharex=True, sharey=True)
    for axes, (name, values, colours, low, high) in zip(grid.flat, panels, strict=True):
        columns = np.arange(values.shape[1])
        image = axes.pcolormesh(columns, rows, values, cmap=colours, vmin=low, vmax=high)
        axes.set(title=name, aspect="equal" if planar else "auto", xlabel="x (grid points)")
        axes.set_ylabel("y (grid points)" if planar else "model time")
        axes.label_outer()
        figure.colorbar(image, ax=axes, shrink=0.85)
    return figure
