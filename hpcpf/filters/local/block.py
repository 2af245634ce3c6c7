"""Local resampling: van Leeuwen et al. (2019), section 4.1.1.

Each site weights the particles by its tapered log-likelihood (Eq. 89 in its logarithmic form) and
resamples them systematically. All sites share one random number and survivors keep their places,
so that neighbours choose alike. The seams that remain are smoothed (Eqs. 90 and 91).

As printed, those equations average the field itself, which would blur it even with equal weights.
Here a point averages the values that its neighbours' choices of ancestors give at that point.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hpcpf.filters.columns import ColumnFilter
from hpcpf.filters.local.localized import Localized
from hpcpf.filters.local.scattered_sites import scattered_blocks
from hpcpf.filters.local.sites import Sites, blocks
from hpcpf.filters.shared_options import JITTER, MIN_ESS
from hpcpf.filters.traits import Trait
from hpcpf.filters.transform.base import Evidence
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.points import PointSet
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel
from hpcpf.numerics.resampling import systematic_ancestors
from hpcpf.options import option, redefault


@dataclass(frozen=True)
class LocalResampling(Localized):
    #: whether to resample in order of falling weight
    sorts: ClassVar[bool] = False

    min_ess: float = MIN_ESS.field(0.3)
    jitter: float = JITTER.field()

    def analyse_tile(self, evidence: Evidence, sites: Sites, values: Array) -> Array:
        weights, cycle = evidence.weights(self.min_ess), evidence.cycle
        offset = cycle.once("comb", lambda: cycle.generator("local resampling").random())
        ancestors = systematic_ancestors(weights, np.full(len(weights), offset), self.sorts)
        if sites.blend is None:
            return np.take_along_axis(values, ancestors[:, None], axis=2)
        return _blend_copies(values, ancestors, *sites.blend.by_site)


@dataclass(frozen=True)
class BlockResampling(LocalResampling):
    """Farchi and Bocquet's filter: resampling by blocks, with tapered smoothing."""

    declares: ClassVar[Trait] = Trait.WEIGHS

    smoothing_taper: ClassVar[str] = "gaspari-cohn"

    jitter: float = JITTER.field(4.5)
    rtps: float = redefault(ColumnFilter, "rtps", 0.5)

    smoothing: float = option(
        1.0, "the part of a point's analysis taken from its neighbours", minimum=0, maximum=1
    )
    smoothing_radius: float = option(
        3.0, "how far those neighbours lie, in grid points", minimum=0, maximum=64
    )

    def sites(self, grid: Grid, tile: Array) -> Sites:
        reach, kind = self.smoothing_radius, self.smoothing_taper
        return blocks(grid, tile, self.block, self.smoothing, reach, kind)

    def _scattered_sites(self, points: PointSet, own: Indices) -> Sites:
        reach, kind = self.smoothing_radius, self.smoothing_taper
        return scattered_blocks(points, own, self.block, self.smoothing, reach, kind)

    def site_margin(self) -> float:
        return max(self.block / 2, self.smoothing_radius)


@dataclass(frozen=True)
class Penny(BlockResampling):
    """Penny and Miyoshi's filter: resampling at each point, averaged with its neighbours'."""

    sorts = True
    smoothing_taper = "boxcar"

    smoothing: float = redefault(BlockResampling, "smoothing", 0.5)
    smoothing_radius: float = redefault(BlockResampling, "smoothing_radius", 1.5)


@kernel
def _blend_copies(values: Array, ancestors: Indices, points: Indices, shares: Array) -> Array:
    out = np.zeros_like(values)
    for site in range(len(points)):
        chosen = ancestors[site]
        for k in range(points.shape[1]):
            share, point = shares[site, k], points[site, k]
            for variable in range(values.shape[1] if share > 0.0 else 0):
                source, target = values[point, variable], out[point, variable]
                for i in range(target.size):
                    target[i] += share * source[np.uint64(chosen[i])]
    return out
