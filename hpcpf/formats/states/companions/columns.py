"""Companions that are sums or means over the levels, such as sea level and depth-mean currents."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcpf.formats.states.companions.member import Member, Rule, aligned
from hpcpf.geometry.layout import Field
from hpcpf.geometry.levels import HEIGHT
from hpcpf.kernels.arrays import Array, Indices


@dataclass
class ColumnTotal(Rule):
    """The target gets the sum or the mean of the increments, over the dimensions that it lacks."""

    targets: Sequence[str]
    origin: str
    source: str
    is_mean: bool
    #: from the source's units to the target's
    factor: float = 1.0
    #: a row for each level, with one value or one for each point. Else the levels' spacing serves
    thickness: Array | None = None

    def apply(self, member: Member) -> None:
        (target,) = self.targets
        frame, field = member.entry(target), member.layout[self.origin]
        kept = {d: len(axis) for d, axis in field.axes.items() if d in frame.long}
        groups = _groups(field, kept)
        totals, weights = np.zeros((2, math.prod(kept.values()), field.points.size))
        for slab, old, increments in member.increments(self.source, field):
            # Below the floor, a current that no mask covers is exactly zero.
            wet = np.isfinite(increments) & ((old != 0) | (increments != 0))
            wet &= slab.field.water.reshape(wet.shape)
            for row, layer in enumerate(range(slab.layers.start, slab.layers.stop)):
                weight = np.where(wet[row], self._weight(field, layer), 0.0)
                totals[groups[layer]] += weight * np.nan_to_num(increments[row])
                weights[groups[layer]] += weight
        if self.is_mean:
            totals /= np.where(weights > 0, weights, 1.0)
        totals = self.factor * totals.reshape(*kept.values(), *field.points.shape)
        member.add(target, aligned(totals, [*kept, *field.points.dimensions], frame))

    def _weight(self, field: Field, layer: int) -> Array | float:
        if not self.is_mean:
            return 1.0
        level = field.level_numbers[layer]
        if self.thickness is not None:
            return np.nan_to_num(self.thickness[level])
        assert field.levels is not None
        heights = field.levels.values[HEIGHT]
        first, last = max(level - 1, 0), min(level + 1, len(heights) - 1)
        return np.asarray(np.nan_to_num(abs(heights[last] - heights[first])) / (last - first))


def _groups(field: Field, kept: dict[str, int]) -> Indices:
    """Each layer's flat index along the `kept` dimensions."""
    lengths = list(map(len, field.axes.values()))
    numbers = np.arange(math.prod(kept.values())).reshape([kept.get(d, 1) for d in field.axes])
    return np.broadcast_to(numbers, lengths).ravel()
