"""How high or deep each element of a state lies, for vertical distances."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hpcpf.geometry.layout import LEVEL, Field, Layout
from hpcpf.geometry.levels import HEIGHT, PRESSURE
from hpcpf.geometry.points import PointSet
from hpcpf.kernels.arrays import Array, Indices


@dataclass(frozen=True)
class Heights:
    """The elements' levels in one measure. NaN stands for an element that is at every level."""

    layout: Layout
    #: for each field, with a row for each layer; views, where its levels are flat
    tables: list[Array]

    @classmethod
    def of(cls, layout: Layout, measure: str) -> Self:
        return cls(layout, [_heights_of(layout, field, measure) for field in layout])

    def __getitem__(self, elements: Indices) -> Array:
        layers, points = self.layout.split(elements)
        heights, fields = np.empty(elements.shape), self.layout.layer_fields[layers]
        for number in np.unique(fields):
            own = fields == number
            heights[own] = self.tables[number][layers[own] - self._first(number), points[own]]
        return heights

    def of_layer(self, layer: int) -> Array:
        number = self.layout.layer_fields[layer]
        return np.asarray(self.tables[number][layer - self._first(number)])

    def _first(self, field: int) -> int:
        return int(np.searchsorted(self.layout.layer_fields, field))


def is_soil(field: Field) -> bool:
    """A soil's depths count from the ground, and not from sea level."""
    return bool(field.levels and field.levels.of_soil)


def _heights_of(layout: Layout, field: Field, measure: str) -> Array:
    levels = field.levels
    own: Array | float = np.nan
    if field.auxiliary:
        pass
    elif levels and measure in levels.values:
        own = levels.values[measure][field.level_numbers]
        if is_soil(field) and measure == HEIGHT:
            own = own + _surface(layout, measure, field.points)
    elif measure != LEVEL:
        own = _surface(layout, measure, field.points)
    elif levels and levels.dimension:
        own = field.level_numbers[:, None].astype(float)
    return np.broadcast_to(own, (field.layers, field.points.size))


def unmeasured(layout: Layout, measure: str) -> list[str]:
    """The fields whose levels are not known in this measure, apart from those of a soil."""
    deep = (
        f
        for f in layout.analysed
        if f.levels and f.levels.dimension and measure not in f.levels.values
    )
    return [field.name for field in deep if measure != LEVEL and not is_soil(field)]


def _surface(layout: Layout, measure: str, points: PointSet) -> Array | float:
    """Sea level above an ocean or a soil, and the lowest level below an atmosphere."""
    deep = [
        f for f in layout.analysed if f.levels and f.levels.dimension and measure in f.levels.values
    ]
    other = min(deep, key=lambda field: (is_soil(field), field.points is not points))
    assert other.levels is not None
    values = other.levels.values[measure]
    if measure == HEIGHT and other.levels.submerged:
        return 0.0
    lowest = np.asarray((np.fmax if measure == PRESSURE else np.fmin).reduce(values))
    if len(lowest) == 1 or other.points is points:
        return lowest
    return np.asarray(lowest[other.points.placed][other.points.tree.query(points.places)[1]])
