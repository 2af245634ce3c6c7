"""The truth beside the mean, time after time, as a GIF."""

import io
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from hpcpf.figures.charts.maps import Panel, Plane, in_pairs, state_scale
from hpcpf.figures.charts.style import legend_below, single
from hpcpf.kernels.arrays import Array

_FRAME_MILLISECONDS = 300


def of_planes(titles: Sequence[str], plane: Plane, named: dict[str, Array]) -> bytes:
    scale = state_scale(next(iter(named.values())))
    panels = [Panel(name, values[0], *scale) for name, values in named.items()]
    figure, images = in_pairs(titles[-1], plane, panels)

    def show(frame: int) -> None:
        for image, values in zip(images, named.values(), strict=True):
            image.set_array(values[frame])

    return _gif(figure, titles, show, images)


def of_lines(titles: Sequence[str], axis: tuple[str, Array], named: dict[str, Array]) -> bytes:
    figure, axes = single(titles[-1])
    colours = ("0.2", "C0")[-len(named) :]
    lines = [
        axes.plot(axis[1], values[0], label=name, color=colour)[0]
        for (name, values), colour in zip(named.items(), colours, strict=True)
    ]
    axes.update_datalim([(axis[1][0], f(v)) for v in named.values() for f in (np.min, np.max)])
    axes.autoscale_view()
    axes.set_xlabel(axis[0])
    legend_below(figure, axes)

    def show(frame: int) -> None:
        for line, values in zip(lines, named.values(), strict=True):
            line.set_ydata(values[frame])

    return _gif(figure, titles, show, lines)


def _gif(
    figure: Figure, titles: Sequence[str], show: Callable[[int], None], moving: Sequence[Artist]
) -> bytes:
    """All but the title and the `moving` artists is drawn once."""
    figure.set_dpi(80)
    canvas, heading, frames = FigureCanvasAgg(figure), figure.suptitle(titles[-1]), []
    for artist in (heading, *moving):
        artist.set_animated(True)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    for frame, title in enumerate(titles):
        canvas.restore_region(background)
        heading.set_text(title)
        show(frame)
        for artist in (heading, *moving):
            figure.draw_artist(artist)
        image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        frames.append(image.quantize(method=Image.Quantize.MAXCOVERAGE))
    timing = {"duration": _FRAME_MILLISECONDS, "loop": 0}
    frames[0].save(gif := io.BytesIO(), "GIF", save_all=True, append_images=frames[1:], **timing)
    return gif.getvalue()
