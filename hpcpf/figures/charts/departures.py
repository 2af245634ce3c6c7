"""How far the observations lie from the forecast and from the analysis, in all and by level."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpcpf.figures.charts.style import add_title
from hpcpf.kernels.arrays import Array


@dataclass(frozen=True)
class Profile:
    name: str
    units: str
    #: what the levels are, and whether they count downwards
    label: str
    downwards: bool
    #: by name, the levels and the values there
    curves: Mapping[str, tuple[Array, Array]]


def histograms(title: str, departures: Mapping[str, tuple[str, Array, Array]]) -> Figure:
    """`departures` has each variable's units, and its departures from forecast and analysis."""
    figure, panels = _panels(title, len(departures), 4.6, 3.6)
    for axes, (name, (units, before, after)) in zip(panels, departures.items(), strict=False):
        reach = float(np.quantile(abs(np.concatenate([before, after])), 0.995)) or 1.0
        edges = np.linspace(
            -1.05 * reach, 1.05 * reach, 2 * int(np.clip(np.sqrt(len(before)), 5, 30)) + 2
        )
        for stage, values in (("forecast", before), ("analysis", after)):
            label = f"{stage}: mean {values.mean():.3g}, RMS {np.sqrt(np.mean(values**2)):.3g}"
            axes.hist(np.clip(values, edges[0], edges[-1]), edges, alpha=0.55, label=label)
        axes.set(
            title=name,
            xlabel=_with_units("observation − ensemble mean", units),
            ylabel="observations",
        )
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        axes.margins(y=0.3)
        axes.legend(fontsize="small", loc="upper right")
    return figure


def profiles(title: str, each: Sequence[Profile]) -> Figure:
    figure, panels = _panels(title, len(each), 4.0, 4.8)
    styles = {"forecast spread": "C0-", "analysis spread": "C1-", "increment": "k-"}
    styles |= {"forecast departure": "C0o:", "analysis departure": "C1o:"}
    for axes, profile in zip(panels, each, strict=False):
        for name, (levels, values) in profile.curves.items():
            axes.plot(values, levels, styles[name], label=name, markersize=4)
        quantity = _with_units("root mean square", profile.units)
        axes.set(title=profile.name, xlabel=quantity, ylabel=profile.label)
        axes.set_xlim(left=0)
        axes.yaxis.set_inverted(profile.downwards)
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")
    return figure


def _with_units(label: str, units: str) -> str:
    return f"{label} ({units})" if units else label


def _panels(title: str, count: int, width: float, height: float) -> tuple[Figure, list]:
    columns, rows = min(count, 3), -(-count // 3)
    figure = Figure(figsize=(max(width * columns, 7.5), height * rows + 0.4), layout="constrained")
    add_title(figure, title)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
