"""Reading a small table, from text or from memory."""

from dataclasses import replace

import numpy as np

from hpcpf.formats.clock import Clock
from hpcpf.formats.observations.formats import read_sets
from hpcpf.formats.observations.request import Request
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Layout
from hpcpf.geometry.levels import HEIGHT, Levels
from hpcpf.observations.options import ObservationOptions

AXES = {"lat": np.arange(-85, 90, 10), "lon": np.arange(0, 360, 10)}
SURFACE = Layout.of(Grid((18, 36), variables=["f"], coordinates=AXES))
NEW_YEAR = Clock.of("days since 2020-01-01")


def with_levels(dimension, heights, above=""):
    field, heights = SURFACE["f"], np.array(heights, float)
    levels = Levels(dimension, {HEIGHT: heights[:, None]}, dimension, above=above)
    sizes, axes = {dimension: len(heights), **field.sizes}, {dimension: abs(heights)}
    return Layout([replace(field, sizes=sizes, axes=axes, levels=levels)], units={dimension: "m"})


def read(source, layout=SURFACE, cycling=False, **keys):
    """A text is saved in the current folder. The state's time is the start of 2020."""
    is_text = isinstance(source, str)
    if is_text:
        with open("obs.txt", "w") as file:
            file.write(source)
    options = ObservationOptions(**{"file": "obs.txt" if is_text else "-", "error_std": 1.0} | keys)
    request = Request(layout, options, cycling, None if cycling else NEW_YEAR)
    return read_sets([request], None if is_text else source)


def beside(headings, *rows):
    """A table with these columns after a place and a value."""
    return "".join(
        f"{start},{rest}\n"
        for start, rest in [("lat,lon,f", headings), *(("5,40,15", row) for row in rows)]
    )


def quietly(source, *layout, **keys):
    table = read(source, *layout, **keys)
    assert not table.warnings
    return {name: values.tolist() for name, values in table.columns.items()}
