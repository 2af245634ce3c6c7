"""All members on this rank's tiles."""

from dataclasses import dataclass

import numpy as np

from hpcpf.ensemble.transposition import Domain
from hpcpf.geometry.layout import PARAMETERS
from hpcpf.kernels.arrays import Array


@dataclass
class Transposed:
    """The `columns` have a row for each of this rank's items, and a column for each particle.

    They consist of blocks: the `state`, then any `predictions` of observations, then any
    `parameters`. A filter treats all rows alike, and a smoother's `Ensemble.past` with them.
    """

    domain: Domain
    columns: Array

    @property
    def state(self) -> Array:
        return self.columns[: self.domain.state.length]

    @property
    def predictions(self) -> Array:
        return self.columns[self.domain.state.length : self._first_parameter]

    @property
    def parameters(self) -> Array:
        return self.columns[self._first_parameter :]

    def rows(self, outside: Array) -> Array:
        """Transpose back. `outside` has this rank's particles' values at what is in no tile."""
        rows = np.empty((len(outside), self.domain.tiling.size))
        rows[:, self.domain.others] = outside
        self.domain.to_rows(self.columns, rows)
        return rows

    @property
    def _first_parameter(self) -> int:
        domain = self.domain
        if domain.shorter and domain.layout.variables[-1] == PARAMETERS:
            return domain.shorter.length
        return domain.length
