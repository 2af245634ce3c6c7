"""Slabs: a few whole layers of a field, which bound the memory of a pass over a large state."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from hpcpf.geometry.layout import Field, Layout

#: A slab has at most this many values, unless one level has more.
SLAB_VALUES = 2**19


@dataclass(frozen=True)
class Slab:
    #: the field with these layers alone, for its shape and its mask
    field: Field
    layers: slice
    #: its place in the state
    elements: slice
    #: its range along the field's first dimension that is not horizontal, if there is one
    cut: dict[str, slice]


def slabs(layout: Layout, field: Field, multiple: int = 1, at_least: int = 0) -> Iterator[Slab]:
    """Cut a field along its first dimension that is not horizontal, at multiples of `multiple`.

    `at_least` may raise the limit on a slab's values.
    """
    start, points = layout.slices[field.name].start, field.points.size
    if not field.axes:
        yield Slab(field, slice(0, 1), layout.slices[field.name], {})
        return
    dimension, axis = next(iter(field.axes.items()))
    inner = field.layers // len(axis)
    step = multiple * max(1, max(SLAB_VALUES, at_least) // (multiple * inner * points))
    for first in range(0, len(axis), step):
        cut = slice(first, min(first + step, len(axis)))
        layers = slice(cut.start * inner, cut.stop * inner)
        part = replace(
            field,
            sizes={**field.sizes, dimension: cut.stop - cut.start},
            axes={**field.axes, dimension: axis[cut]},
            levels=None,
            wet=None if field.wet is None else field.wet[layers],
        )
        elements = slice(start + layers.start * points, start + layers.stop * points)
        yield Slab(part, layers, elements, {dimension: cut})


def all_slabs(layout: Layout) -> Iterator[Slab]:
    """The slabs of all the fields that are analysed."""
    for field in layout.analysed:
        yield from slabs(layout, field)
