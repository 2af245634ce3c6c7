"""The points of values that are appended to the state for an analysis."""

import numpy as np

from hpcpf.geometry.grid import Grid
from hpcpf.geometry.points import PointSet
from hpcpf.geometry.space import Space
from hpcpf.kernels.arrays import Array, Mask

#: Stations crowd if there are more than the first, and more than the second for each point.
_CROWD, _CROWDING = 10_000, 8


class Stations(PointSet):
    """The places of some observations, among which nothing is interpolated."""

    regular, kind, dimensions = False, "list of observations", ("observation",)

    def __init__(
        self, places: Array, space: Space, names: tuple[str, ...], points: int = 0
    ) -> None:
        """If they crowd on a state of so few `points`, they share analyses in larger tiles."""
        self._places, self.space, self.names = places, space, names
        if points and len(places) > max(_CROWD, _CROWDING * points):
            self.tile_points *= _CROWDING
        self.shape, self.grid = (len(places),), Grid(len(places))

    @property
    def places(self) -> Array:
        return self._places

    @property
    def placed(self) -> Mask:
        return np.ones(self.size, bool)
