"""What the 4D-Var methods share: the ensemble at the start of the window, and its covariance."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.transposition import Transposition
from hpcpf.filters.columns import anomalies
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.local.neighbours import Tapered
from hpcpf.filters.needs import Need
from hpcpf.filters.resampling import resample
from hpcpf.filters.traits import Trait
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.elementary import dot
from hpcpf.numerics.banded import BandedCovariance, narrow_order, require_small, taper_matrix
from hpcpf.options import option, redefault


@dataclass(frozen=True)
class Variational(Tapered):
    """4D-Var whose B is the localized and inflated covariance of the last analysis."""

    needs: ClassVar[tuple[Need, ...]] = (
        Need.MODEL,
        Need.ADJOINT,
        Need.NO_MODEL_ERROR,
        Need.POINTWISE_OPERATOR,
        Need.GAUSSIAN_ERRORS,
        Need.TWO_PARTICLES,
        Need.RECTANGLE,
        Need.WHOLE_STATE,
    )
    declares: ClassVar[Trait] = Trait.RERUNS
    mixes_particles = True
    copies = (5, 2)

    radius: float = redefault(Tapered, "radius", 20.0)
    inflation: float = option(1.02, "factor on the forecast anomalies", above=0, maximum=1e6)
    iterations: int = option(40, "the most Gauss–Newton steps", minimum=1)

    def window_start(self, ensemble: Ensemble, cycle: Cycle) -> Array:
        """This rank's particles as they were then. Unequal weights are resampled away first."""
        assert cycle.window is not None
        if not ensemble.equally_weighted:
            resample(ensemble, cycle)
        return cycle.window.start

    def workspace(self, grid: Grid | Layout, particles: int, ranks: int) -> float:
        """Also refuses too wide a band, before anything is allocated."""
        assert isinstance(grid, Grid)
        across = 2 * self.radius / (grid.spacing if grid.coordinates else 1) + 1
        entries = (
            grid.state_size * len(grid.variables) * math.prod(min(n, across) for n in grid.shape)
        )
        require_small(entries)
        return 10 * entries

    def covariance(self, start: Array, cycle: Cycle) -> BandedCovariance:
        """Each rank finds the rows of its own tiles, and then all get the whole band."""
        pattern, order, near = cycle.observations.observer.derived(
            repr(self), lambda: self._plan(cycle)
        )
        domain, columns = cycle.domain, anomalies(near.to_columns(start))
        mine = pattern[domain.items].tocoo()
        left, right = (
            np.searchsorted(near.items, ends) for ends in (domain.items[mine.row], mine.col)
        )
        entries = (
            mine.data
            * _pair_products(columns, left, right)
            * (self.inflation**2 / (columns.shape[1] - 1))
        )
        matrix = pattern[domain.tiling.items]
        matrix.data = domain.comm.allgather(entries)
        return BandedCovariance(matrix[np.argsort(domain.tiling.items)], order)

    def _plan(self, cycle: Cycle) -> tuple[Any, Indices, Transposition]:
        from scipy import sparse

        grid, domain = cycle.grid, cycle.domain
        variables = np.ones((len(grid.variables),) * 2)
        pattern = sparse.kron(variables, taper_matrix(grid, self.taper, self.radius), "csr")
        wanted = [np.unique(pattern[items].indices).astype(np.int64) for items in domain.wanted]
        return (
            pattern,
            narrow_order(pattern),
            Transposition(domain.comm, domain.particles.count, wanted),
        )


@kernel
def _pair_products(columns: Array, left: Indices, right: Indices) -> Array:
    out = np.empty(len(left))
    for k in range(len(left)):
        out[k] = dot(columns[left[k]], columns[right[k]])
    return out
