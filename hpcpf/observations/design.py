"""The observing system of a twin experiment: the ``[observations]`` table."""

from dataclasses import dataclass

import numpy as np

from hpcpf.errors import InputError
from hpcpf.numerics.arrays import Array, Mask
from hpcpf.numerics.grid import Grid
from hpcpf.observations.batch import Observer
from hpcpf.observations.error_models import GaussianErrors
from hpcpf.observations.network import Network
from hpcpf.observations.operators import OPERATORS
from hpcpf.options import option


@dataclass(frozen=True)
class ObservationDesign:
    """The networks of Ades and van Leeuwen (2015), section 4.2, and random ones."""

    every: int = option(50, "model steps between analyses", minimum=1, maximum=10**9)
    network: str = option(
        "regular",
        "every `stride`-th grid point, or `count` at random",
        choices=("regular", "random"),
    )
    stride: int = option(2, "spacing of a regular network along each axis", minimum=1)
    count: int = option(0, "number of points in a random network", minimum=0)
    unobserved: str = option(
        "none",
        "a part left out: the south-east quadrant, or the east half",
        choices=("none", "quadrant", "half"),
    )
    operator: str = option("identity", "the function of the state observed", choices=OPERATORS)
    error_std: float = option(
        0.05, "standard deviation of the errors", minimum=1e-100, maximum=1e100
    )

    def check(self, grid: Grid) -> None:
        """Refuse settings that do not suit each other or the grid."""
        if self.unobserved == "quadrant" and len(grid.shape) < 2:
            raise InputError(
                'observations.unobserved = "quadrant" needs two dimensions. Use "half".'
            )
        if self.network == "regular" and self.count:
            raise InputError('observations.count needs observations.network = "random".')
        available = self._points_observed(grid, 1)
        if self.network == "random" and not 0 < self.count <= available:
            raise InputError(
                f"observations.count must be between 1 and {available}, the number of grid points "
                f"in the observed region, not {self.count}."
            )

    def size(self, grid: Grid) -> int:
        """The number of observations in a cycle, found without building the network."""
        points = self.count or self._points_observed(grid, self.stride)
        return points * len(grid.variables)

    def observer(self, grid: Grid, rng: np.random.Generator) -> Observer:
        positions = grid.positions(np.arange(grid.points))
        positions = positions[~self._hidden(grid, positions)]
        if self.network == "random":
            positions = positions[np.sort(rng.choice(len(positions), self.count, replace=False))]
        else:
            positions = positions[(positions % self.stride == 0).all(axis=1)]
        variables = np.repeat(np.arange(len(grid.variables)), len(positions))
        network = Network(grid, np.tile(positions, (len(grid.variables), 1)), variables)
        errors = GaussianErrors(np.full(network.size, self.error_std))
        return Observer(network, OPERATORS[self.operator], errors)

    def _hidden(self, grid: Grid, positions: Array) -> Mask:
        east = positions[:, -1] >= grid.shape[-1] // 2
        south = positions[:, 0] < grid.shape[0] // 2
        return {"none": np.zeros_like(east), "half": east, "quadrant": east & south}[
            self.unobserved
        ]

    def _points_observed(self, grid: Grid, stride: int) -> int:
        rows, columns = (len(range(0, length, stride)) for length in grid.plane)
        south, west = (len(range(0, length // 2, stride)) for length in grid.plane)
        hidden_rows = {"none": 0, "half": rows, "quadrant": south}[self.unobserved]
        return rows * columns - hidden_rows * (columns - west)
