"""The EnKPF, localized in sequence: van Leeuwen et al. (2019), section 5.2.

As in Robert and Künsch (2017), the observations enter one at a time. `enkpf` analyses the state's
value at the observation alone. The state nearby follows by its tapered regression on that value,
which joins the resampled particles to the forecast further off and keeps their covariances.
"""

from dataclasses import dataclass

import numpy as np

from hpcpf.filters.columns import Update, anomalies
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.hybrid.enkpf import largest_share, mixture
from hpcpf.filters.hybrid.subspace import Subspace, copies_of
from hpcpf.filters.local.serial import Group, Groups, Serial, regress
from hpcpf.filters.needs import Need
from hpcpf.filters.shared_options import JITTER, PARTICLE_SHARE, ROTATE, SHARE_ESS
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.resampling import systematic_ancestors
from hpcpf.numerics.weights import effective_size
from hpcpf.options import redefault


@dataclass(frozen=True)
class SerialEnKPF(Serial):
    """The EnKPF for each observed value in turn, and a regression for the rest."""

    has_kalman_step = True
    needs = (*Serial.needs, Need.GAUSSIAN_ERRORS)

    rotate: bool = ROTATE.field()
    min_ess: float = SHARE_ESS.field(0.99)
    particle_share: float = PARTICLE_SHARE.field()
    jitter: float = JITTER.field()
    inflation: float = redefault(Serial, "inflation", 1.05)

    def assimilate(self, prior: Array, groups: Groups, cycle: Cycle) -> Update:
        analysis, (influence, shares) = prior.copy(), np.zeros((2, len(prior)))
        ess = np.full(len(prior), float(prior.shape[1]))
        for group in groups():
            (rows, slots, tapers), values = group.pairs, group.sampled(analysis)
            moved, weights, share = self._for_each(values, group)
            squares = ((spread := anomalies(values)) ** 2).sum(axis=1, keepdims=True)
            moves = (moved - values) / np.where(squares > 0, squares, np.inf)
            regress(analysis, spread, moves, rows, slots, tapers)
            np.add.at(influence, rows, tapers)
            np.add.at(shares, rows, tapers * share[slots])
            np.minimum.at(ess, rows, effective_size(weights)[slots])
        power = shares / np.maximum(influence, 1e-300)
        return Update(prior, analysis, {"influence": influence, "ess": ess, "power": power})

    def _for_each(self, values: Array, group: Group) -> tuple[Array, Array, Array]:
        """The analysis of the state's `values` at each observation, its weights and its share."""
        cycle, rows = group.cycle, values[:, None]
        departures = cycle.observations.departures_at(group.colour.observations, values.copy())
        space = Subspace.of_each(departures)
        share = largest_share(space, self.particle_share, self.min_ess)
        weights, shifts, variances = mixture(space, share)
        offsets = cycle.uniform("comb", group.numbers, 1)[:, 0]
        ancestors = systematic_ancestors(weights, offsets, False)
        noise = anomalies(cycle.normal("serial enkpf", group.numbers, values.shape[1]))[:, None]
        change = space.combine(rows, copies_of(shifts, ancestors) + np.sqrt(variances) * noise)
        return (copies_of(rows, ancestors) + change)[:, 0], weights, share
