"""What the figures share."""

import io
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from hpcpf.kernels.arrays import Array


@contextmanager
def literal_text() -> Iterator[None]:
    """Make and render figures within this, so that a $ in someone's name stays a $."""
    literal: Any = {"text.parse_math": False, "text.usetex": False}
    literal["axes.formatter.use_mathtext"] = False
    with matplotlib.rc_context(literal), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # letters that the font lacks, empty axes
        yield


def png(figure: Figure) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=110)
    return buffer.getvalue()


def add_title(figure: Figure, title: str) -> None:
    """Wrap the title here, since Matplotlib's own wrapping would read a $ as mathematics."""
    figure.suptitle(textwrap.fill(title, 80))


def single(title: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(8.5, 4.2), layout="constrained")
    add_title(figure, title)
    return figure, figure.add_subplot()


def legend_below(figure: Figure, axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    columns = max(1, min(len(labels), 100 // (8 + max(map(len, labels), default=0))))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def look(number: int, label: str) -> dict[str, Any]:
    """The style of one of many curves. The space keeps a name that starts with _ in the legend."""
    dashes = ("-", "-.", (0, (1, 1)))[number // 10 % 3]
    return {"label": f" {label}", "color": f"C{number % 10}", "linestyle": dashes}


def curve(axes: Axes, x: np.ndarray, y: Array, **style: Any) -> None:
    few = len(x) <= 50
    axes.plot(x, y, **{"marker": "." if few else "", "linewidth": 1.5 if few else 0.8, **style})
    axes.grid(True, alpha=0.3)


def plain_log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis with plain numbers, since `literal_text` turns mathematics off."""
    low, high = sorted(axis.get_view_interval())
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
