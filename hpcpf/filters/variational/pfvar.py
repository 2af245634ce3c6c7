"""The hybrid of EnVar and a particle filter: van Leeuwen et al. (2019), section 5.5.

The LAPF updates the ensemble. Its mean is then replaced by the minimum of the 3D-Var cost, with

    B v = (1 − s) Σⱼ xⱼ ∘ L (xⱼ ∘ v) + s σ C σ v,

where the xⱼ are the forecast's scaled anomalies, L is the taper, and the static covariance has the
standard deviation σ and the correlation C. B is never formed: each rank applies its own particles'
terms. The review keeps the variational analysis apart from the ensemble; here it is the result.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.products import mean_state, sum_in_order
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.local.lapf import LAPF
from hpcpf.filters.needs import Need
from hpcpf.filters.resampling import resample
from hpcpf.filters.traits import Trait
from hpcpf.filters.variational.window import minimise
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.banded import taper_map
from hpcpf.numerics.solvers import RowMap
from hpcpf.options import option


@dataclass(frozen=True)
class PfVar(LAPF):
    """A variational analysis from the LAPF's ensemble and a static covariance."""

    needs = (Need.TWO_PARTICLES, Need.POINTWISE_OPERATOR, Need.GAUSSIAN_ERRORS, Need.RECTANGLE)
    copies = (5, 1)

    static_share: float = option(
        0.3, "the static part of the background covariance", minimum=0, maximum=1
    )
    static_std: float = option(
        0.0, "its standard deviation; 0 for each variable's mean forecast spread", minimum=0
    )
    static_fraction: float = option(
        0.3, "where its correlation reaches zero, as a part of `radius`", above=0
    )
    iterations: int = option(20, "the most Gauss–Newton steps", minimum=1)

    def _adjusted(self, traits: Trait) -> Trait:
        """Its covariance spans whole columns at one time, and all observations."""
        lost = Trait.ON_TILES | Trait.SMOOTHS | Trait.TAPERS | Trait.SHARES
        return super()._adjusted(traits) & ~lost

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        if not ensemble.equally_weighted:
            resample(ensemble, cycle)
        background = mean_state(ensemble.states, cycle.domain)
        covariance = self.covariance(ensemble, cycle, background)
        mode = minimise(cycle, range(0), covariance, background[None], self.iterations)
        del covariance
        cycle.report_minimisations(mode.converged)
        super().analyse(ensemble, cycle)
        shift = mode.start - mean_state(ensemble.states, cycle.domain)
        shift[:, cycle.domain.others] = 0.0
        ensemble.states += shift

    def covariance(self, ensemble: Ensemble, cycle: Cycle, mean: Array) -> RowMap:
        """B for one row. All ranks must call it together."""
        grid, comm, count = cycle.grid, ensemble.comm, ensemble.size
        radii = self.radius, self.static_fraction * self.radius
        localize, correlate = cycle.observations.observer.derived(
            (self.taper, radii), lambda: [taper_map(grid, self.taper, radius) for radius in radii]
        )
        spread = (ensemble.states - mean) * (self.inflation / math.sqrt(count - 1))
        spread[:, cycle.domain.others] = 0.0
        variances = sum_in_order(comm, spread**2, count, grid.state_size).reshape(-1, grid.points)
        static = self.static_std**2 or variances.sum(axis=1, keepdims=True) / np.maximum(
            (variances > 0).sum(axis=1, keepdims=True), 1
        )
        spread = spread.reshape(-1, *variances.shape)

        def apply(row: Array) -> Array:
            fields = row.reshape(variances.shape)
            terms = (x * localize(np.einsum("vp,vp->p", x, fields)[None]) for x in spread)
            flow = sum_in_order(comm, terms, count, grid.state_size)
            fixed = (static * correlate(fields)).ravel()
            return np.asarray((1 - self.static_share) * flow + self.static_share * fixed)[None]

        return apply
