"""The one point of a state that has no dimensions."""

import numpy as np

from hpcpf.geometry.grid import Grid
from hpcpf.geometry.points import Rectangle
from hpcpf.kernels.arrays import Array, Indices, Mask


class Nowhere(Rectangle):
    """It has no coordinates. For tiles and distances, its `grid` is a line of one point."""

    names = ()
    kind = "single point"

    def __init__(self, declared: Grid) -> None:
        super().__init__(Grid(1, variables=declared.variables, auxiliary=declared.auxiliary))
        #: the model's own
        self.declared = declared
        self.dimensions, self.shape = (), ()

    def coordinates_at(self, positions: Array) -> Array:
        return positions[:, :0]

    def tile_numbers(self, wet: Mask, halvings: int = 0) -> Indices:
        return np.zeros(1, np.int64)
