"""The hybrid of EnVar and a particle filter: van Leeuwen et al. (2019), section 5.5.

The LAPF updates the ensemble. Its mean is then replaced by the minimum of the 3D-Var cost, with

    B v = (1 − s) Σⱼ xⱼ ∘ L (xⱼ ∘ v) + s σ C σ v,

where the xⱼ are the forecast's scaled anomalies, L is the taper, and the static covariance has the
standard deviation σ and the correlation C. C ties no variable or level to another. B is never
formed: each rank applies its own particles' terms. The review keeps the variational analysis apart
from the ensemble; here it is the result.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.products import mean_state, sum_over_particles
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.local.lapf import LAPF
from hpcpf.filters.needs import Need
from hpcpf.filters.resampling import resample
from hpcpf.filters.traits import Trait
from hpcpf.filters.variational.background import LARGEST_SURVEYED, doubt_taper, last_plan, recentre
from hpcpf.filters.variational.tapering import VALUES_PER_ENTRY, StateTaper
from hpcpf.filters.variational.window import minimise
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.banded import require_small
from hpcpf.numerics.solvers import RowMap
from hpcpf.options import option

#: The particles that share one pass through the taper's matrix.
_BATCH = 8


@dataclass(frozen=True)
class PfVar(LAPF):
    """A variational analysis from the LAPF's ensemble and a static covariance."""

    needs = (Need.TWO_PARTICLES, Need.POINTWISE_OPERATOR, Need.GAUSSIAN_ERRORS)
    declares = Trait.NATIVE_STATE | Trait.TAPERS_COVARIANCE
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
        """Its covariance spans the whole state at one time, and all observations."""
        lost = Trait.ON_TILES | Trait.SMOOTHS | Trait.TAPERS | Trait.SHARES
        return super()._adjusted(traits) & ~lost

    def workspace(self, grid: Grid | Layout, particles: int, ranks: int) -> float:
        """Also refuses too large a taper, before it is allocated."""
        layout, entries = Layout.of(grid), 0.0
        if layout.state_size <= LARGEST_SURVEYED and "radius" not in self.estimated:
            require_small(entries := self._taper(layout).node_entries)
        return VALUES_PER_ENTRY * entries + super().workspace(grid, particles, ranks)

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        if not ensemble.equally_weighted:
            resample(ensemble, cycle)
        background = mean_state(ensemble.states, cycle.domain)
        covariance = self.covariance(ensemble, cycle, background)
        mode = minimise(cycle, range(0), covariance, background[None], self.iterations)
        del covariance
        cycle.report_minimisations(mode.converged)
        super().analyse(ensemble, cycle)
        recentre(ensemble, cycle.domain, mode.start)

    def covariance(self, ensemble: Ensemble, cycle: Cycle, mean: Array) -> RowMap:
        """B for one row. All ranks must call it together."""
        layout, comm, count = cycle.layout, ensemble.comm, ensemble.size
        if self._is_plain(layout):
            doubt_taper(self, cycle)
        by_pressure = cycle.observations.observer.network.by_pressure
        taper, correlate = last_plan(
            cycle,
            (self.taper, self.radius, self.vertical_radius, self.static_fraction),
            lambda: (self._taper(layout, by_pressure), self._static_correlation(layout)),
        )
        elements = taper.elements
        spread = (ensemble.states - mean) * (self.inflation / math.sqrt(count - 1))
        spread[:, cycle.domain.others] = 0.0
        variances = sum_over_particles(comm, ensemble.partition, spread**2, layout.state_size)
        static = self.static_std**2 or _layer_means(layout, variances)
        spread = spread.take(elements, axis=1)

        def apply(row: Array) -> Array:
            vector, flow = row[0, elements], np.zeros(layout.state_size)
            batches = (spread[k : k + _BATCH] for k in range(0, len(spread), _BATCH))
            terms = (term for x in batches for term in x * taper.times((x * vector).T).T)
            flow[elements] = sum_over_particles(comm, ensemble.partition, terms, len(elements))
            fixed = static * correlate(row[0])
            return np.asarray((1 - self.static_share) * flow + self.static_share * fixed)[None]

        return apply

    def _is_plain(self, layout: Layout) -> bool:
        """Whether released versions took it. Their numbers rest on tapers that are not mended."""
        return bool(layout.grid) and self.vertical_radius == math.inf

    def _taper(self, layout: Layout, by_pressure: bool = False) -> StateTaper:
        radii, mended = (self.radius, self.vertical_radius), not self._is_plain(layout)
        return StateTaper(layout, layout.analysed, self.taper, *radii, by_pressure, mended)

    def _static_correlation(self, layout: Layout) -> RowMap:
        """C for one state. The layers that lie on the same points are the columns of one table."""
        radius, mended, parts = self.static_fraction * self.radius, not self._is_plain(layout), []
        wet = [field for field in layout.analysed if field.water.any()]
        for points in dict.fromkeys(field.points for field in wet):
            fields = [field for field in wet if field.points is points]
            taper = StateTaper(layout, fields, self.taper, radius, mended=mended)
            layers = np.unique(layout.split(taper.elements)[0], return_inverse=True)[1]
            parts.append((taper, layers))

        def correlate(state: Array) -> Array:
            out = np.zeros_like(state)
            for taper, layers in parts:
                table = np.zeros((taper.shape[0], layers.max() + 1))
                table[taper.sites, layers] = state[taper.elements]
                out[taper.elements] = taper.horizontal.times(table)[taper.sites, layers]
            return out

        return correlate


def _layer_means(layout: Layout, variances: Array) -> Array:
    """For each element, the mean of those in its layer that are not zero."""
    layers = np.split(variances, layout.layer_starts[1:])
    means = [layer.sum() / max(np.count_nonzero(layer), 1) for layer in layers]
    return np.repeat(means, list(map(len, layers)))
