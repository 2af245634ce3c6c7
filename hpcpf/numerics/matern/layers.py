"""The factors of a layout's layers. Those with the same points, mask and distance share one."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from hpcpf.geometry.adjacency import Adjacency, adjacency
from hpcpf.geometry.layout import Layout
from hpcpf.geometry.points import PointSet
from hpcpf.geometry.space import Sphere
from hpcpf.kernels.arrays import Indices, Mask
from hpcpf.numerics.matern.vecchia import Factor, Water, factorise

#: Those that have been made, by distance and mask. They last as long as their points.
_FACTORS: WeakKeyDictionary[PointSet, dict[tuple[float, bytes], Factor]] = WeakKeyDictionary()


@dataclass
class Layer:
    points: PointSet
    wet: Mask
    distance: float
    #: shared with the other layers that are set up together
    adjacencies: dict[PointSet, Adjacency]

    @cached_property
    def key(self) -> tuple[float, bytes]:
        return self.distance, np.packbits(self.wet).tobytes()

    @property
    def is_made(self) -> bool:
        return self.key in _FACTORS.get(self.points, {})

    def factor(self) -> Factor:
        if not self.is_made:
            wet = np.flatnonzero(self.wet)
            correlated = self.distance and len(wet)
            self.keep(factorise(wet, self._water()) if correlated else _independent(wet))
        return _FACTORS[self.points][self.key]

    def keep(self, factor: Factor) -> None:
        _FACTORS.setdefault(self.points, {})[self.key] = factor

    def _water(self) -> Water:
        points, distance = self.points, self.distance
        if points not in self.adjacencies:
            self.adjacencies[points] = adjacency(points)
        starts, neighbours, lengths, coast = self.adjacencies[points].within(self.wet)
        lengths = (lengths / np.float64(distance)).astype(np.float32)
        axes = len(points.space.periods)
        places, periods = np.zeros((len(coast), 3)), np.zeros(3)
        places[:, :axes], periods[:axes] = points.places[self.wet], points.space.periods
        x, y, z = np.where(periods > 0, periods / distance, np.inf).tolist()
        diameter = 2 * Sphere.RADIUS / distance if isinstance(points.space, Sphere) else math.inf
        return Water(places / distance, (x, y, z), diameter, starts, neighbours, lengths, coast)


def layers_of(layout: Layout, distances: Mapping[str, float]) -> Iterator[tuple[str, list[Layer]]]:
    """Those of each field in `distances`."""
    adjacencies: dict[PointSet, Adjacency] = {}
    for name, distance in distances.items():
        field = layout[name]
        masks = field.water.reshape(field.layers, -1)
        yield name, [Layer(field.points, wet, distance, adjacencies) for wet in masks]


def _independent(points: Indices) -> Factor:
    factor = Factor.empty(len(points), 0)
    factor.points[:], factor.numbers[:], factor.residuals[:] = points, np.arange(len(points)), 1
    return factor
