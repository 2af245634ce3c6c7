"""Values and observations drawn where they lie, on any kind of grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcpf.figures.charts.maps import Panel
from hpcpf.figures.charts.style import add_title, legend_below
from hpcpf.kernels.arrays import Array

#: No more markers than these are drawn of one kind.
MOST_MARKERS = 100_000


@dataclass(frozen=True)
class Frame:
    """The names of the coordinates across and upwards. A line has the first alone."""

    names: tuple[str, ...]
    #: the longitude in the middle, so that a region over the date line stays whole
    middle: float = 0.0

    @classmethod
    def round(cls, coordinates: Mapping[str, Array]) -> "Frame":
        if set(coordinates) != {"lat", "lon"}:
            return cls(tuple(coordinates)[::-1][:2])
        centre = np.exp(1j * np.radians(coordinates["lon"])).mean()
        return cls(
            ("lon", "lat"), float(np.degrees(np.angle(centre))) if abs(centre) > 0.3 else 0.0
        )

    def axes(self, coordinates: Mapping[str, Array]) -> list[Array]:
        across, *up = (coordinates[name] for name in self.names)
        if self.names == ("lon", "lat"):
            across = self.middle + (across - self.middle + 180) % 360 - 180
        return [across, *up]

    def label(self, axes: Axes) -> None:
        words = {"lon": "longitude (°E)", "lat": "latitude (°N)"}
        axes.set(
            **dict(zip(("xlabel", "ylabel"), (words.get(n, n) for n in self.names), strict=False))
        )


@dataclass(frozen=True)
class Sheet:
    """One layer of a variable. Its panels have NaN on land."""

    coordinates: Mapping[str, Array]
    #: the shape in which its points are neighbours, if they are those of a plain grid
    shape: tuple[int, ...]
    units: str
    panels: Sequence[Panel]


def sheets(title: str, frame: Frame, rows: Sequence[Sheet]) -> Figure:
    columns = max(len(sheet.panels) for sheet in rows)
    figure = Figure(figsize=(4.4 * columns + 0.6, 3.4 * len(rows) + 0.5), layout="constrained")
    add_title(figure, title)
    for line, sheet in zip(figure.subplots(len(rows), columns, squeeze=False), rows, strict=True):
        for axes, panel in zip(line, sheet.panels, strict=True):
            frame.label(axes)
            axes.set_title(panel.name, fontsize="medium")
            if image := _paint(axes, frame.axes(sheet.coordinates), sheet.shape, panel):
                figure.colorbar(image, ax=axes, label=sheet.units)
    return figure


def _paint(axes: Axes, at: list[Array], shape: tuple[int, ...], panel: Panel) -> Any:
    if len(at) == 1:
        order = np.argsort(at[0])
        axes.plot(at[0][order], panel.values[order])
        return None
    axes.set_facecolor("0.8")
    scale: dict[str, Any] = {"cmap": panel.colours, "vmin": panel.low, "vmax": panel.high}
    if len(shape) == 2 and min(shape) > 1:
        x, y, values = (array.reshape(shape) for array in (*at, panel.values))
        for axis in (0, 1):  # a full circle of longitude is put in order
            if not np.ptp(x, axis=1 - axis).any():
                order = np.argsort(x.take(0, 1 - axis))
                x, y, values = (array.take(order, axis) for array in (x, y, values))
        if (
            max(abs(np.diff(x, axis=axis)).max() for axis in (0, 1)) <= 0.6 * np.ptp(x)
            or min(shape) == 2
        ):
            return axes.pcolormesh(x, y, values, shading="nearest", **scale)
    wet = np.flatnonzero(np.isfinite(panel.values))
    wet = wet[:: -(-len(wet) // MOST_MARKERS) or 1]
    wet = wet[np.argsort(abs(panel.values[wet]), kind="stable")]
    size = np.clip(60_000 / max(len(wet), 1), 1.5, 120)
    return axes.scatter(
        at[0][wet], at[1][wet], size, panel.values[wet], marker="s", linewidths=0, **scale
    )


def by_status(
    title: str, frame: Frame, sea: Mapping[str, Array], table: Mapping[str, np.ndarray]
) -> Figure:
    """The observations of `table` over the points of the `sea`. On a line, values go upwards."""
    figure = Figure(figsize=(8.5, 5.5), layout="constrained")
    add_title(figure, title)
    axes, statuses = figure.add_subplot(), table["status"]
    across, up, *_ = *frame.axes(table), table["value"]
    frame.label(axes)
    if len(ground := frame.axes(sea)) == 2:
        step = -(-len(ground[0]) // MOST_MARKERS)
        axes.plot(
            ground[0][::step],
            ground[1][::step],
            "s",
            color="0.88",
            markersize=np.clip(250 / np.sqrt(len(ground[0]) / step), 1.5, 8),
            label="the state's points",
        )
    else:
        axes.set_ylabel("observed value")
    names = sorted(set(statuses), key=lambda name: (name != "used", name))
    first = 0 if "used" in names else 1  # the first colour is kept for the used observations
    for number, name in enumerate(names, first):
        rows = np.flatnonzero(statuses == name)
        label, rows = (
            f"{name.replace('_', ' ')} ({len(rows):,})",
            rows[:: -(-len(rows) // MOST_MARKERS)],
        )
        marker = "o" if name == "used" else "x+^vsD"[(number - 1) % 6]
        axes.plot(
            across[rows],
            up[rows],
            marker,
            color=f"C{number}",
            markersize=5 if len(statuses) < 2000 else 2,
            label=label,
            zorder=4 if name == "used" else 3,
        )
    legend_below(figure, axes)
    return figure
