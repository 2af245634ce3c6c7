"""A fit's parameters: their traces, their pairs and their profile likelihoods."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hpcpf.figures.charts.style import add_title
from hpcpf.kernels.arrays import Array

#: The drop in the log-likelihood at the ends of a 95% interval.
_DROP = 1.92
_MOST_CHAINS, _MOST_DOTS = 10, 2000


def _panels(title: str, count: int) -> tuple[Figure, list[Any]]:
    columns = 1 if count == 1 else 2 if count <= 6 else 3
    rows = -(-count // columns)
    figure = Figure(figsize=(10, 1 + (3.4 if rows == 1 else 2.1) * rows), layout="constrained")
    add_title(figure, title)
    grid = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for axes in grid:
        axes.grid(True, alpha=0.3)
        axes.ticklabel_format(useOffset=False)
    return figure, grid


def traces(title: str, named: Mapping[str, Array], warm_up: int) -> Figure:
    """Each has a row for each chain or search. The axes suit what follows the first quarter."""
    figure, grid = _panels(title, len(named))
    for axes, (name, chains) in zip(grid, named.items(), strict=True):
        axes.plot(chains[:_MOST_CHAINS].T, linewidth=0.5 if chains.shape[1] > 200 else 1.2)
        late = chains[:, chains.shape[1] // 4 :]
        if name == "log-likelihood" and len(late := late[np.isfinite(late)]) and np.ptp(late):
            axes.set_ylim(late.min() - 0.3 * np.ptp(late), late.max() + 0.2 * np.ptp(late))
        if warm_up:
            axes.axvspan(0, warm_up, color="0.5", alpha=0.15, linewidth=0)
        axes.set_ylabel(name)
    figure.supxlabel(
        "iteration" + ("; the warm-up is shaded" if warm_up else ""), fontsize="medium"
    )
    return figure


def learning(title: str, times: Array, named: Mapping[str, tuple[Array, Array]]) -> Figure:
    """Each one's mean and spread, given the observations so far."""
    figure, grid = _panels(title, len(named))
    for axes, (name, (mean, spread)) in zip(grid, named.items(), strict=True):
        axes.fill_between(times, mean - spread, mean + spread, alpha=0.25, linewidth=0)
        axes.plot(times, mean)
        axes.set_ylabel(name)
    figure.supxlabel("model time; the band is the mean ± the spread", fontsize="medium")
    return figure


def pairs(title: str, named: Mapping[str, Array]) -> Figure:
    """Each one's histogram, and below those the draws of every two."""
    count = len(named)
    edge = max(5.5, min(2.2 * count, 12))
    figure = Figure(figsize=(edge + 1, edge), layout="constrained")
    add_title(figure, title)
    grid = figure.subplots(count, count, squeeze=False, sharex="col")
    for row, (name, values) in enumerate(named.items()):
        some = slice(None, None, -(-len(values) // _MOST_DOTS))
        for column, (other, across) in enumerate(named.items()):
            axes = grid[row, column]
            if column > row:
                axes.remove()
                continue
            if column == row:
                axes.hist(values, min(30, max(5, len(values) // 10)))
                axes.set_yticks([])
            else:
                many = len(values) > 100
                axes.plot(
                    across[some], values[some], ".", ms=2 if many else 8, alpha=0.4 if many else 1
                )
                axes.tick_params(labelleft=not column)
            axes.set(
                xlabel=other if row == count - 1 else "", ylabel=name if row and not column else ""
            )
    return figure


def profiles(title: str, named: Mapping[str, tuple[Array, Array, Array, list[Any]]]) -> Figure:
    """Each has its values, their log-likelihoods and errors, and the ends of its interval."""
    figure, grid = _panels(title, len(named))
    for axes, (name, (values, logs, errors, ends)) in zip(grid, named.items(), strict=True):
        top = logs[np.isfinite(logs)].max(initial=-1e300)
        near = logs > top - 8 * _DROP
        axes.errorbar(
            values[near], logs[near], 2 * np.nan_to_num(errors[near], posinf=0), fmt="o-", ms=4
        )
        axes.axhline(top - _DROP, color="0.4", linewidth=0.8, linestyle=":")
        for end in (end for end in ends if end is not None):
            axes.axvline(end, color="C3", linewidth=0.8, linestyle="--")
        axes.set(xlabel=name, ylabel="log-likelihood")
    return figure
