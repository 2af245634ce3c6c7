"""The EnKPF, localized in sequence: van Leeuwen et al. (2019), section 5.2.

As in Robert and Künsch (2017), the observations enter one at a time. `enkpf` analyses the observed
quantity alone. The state nearby follows by its tapered regression on that quantity, which joins the
resampled particles to the forecast further off and keeps the covariances between them.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcpf.filters.base import Cycle, Need
from hpcpf.filters.columns import Rotating, Update, anomalies
from hpcpf.filters.hybrid.enkpf import largest_share, mixture
from hpcpf.filters.hybrid.subspace import Bridging, Subspace
from hpcpf.filters.local.serial import Group, Serial, regress
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.resampling import systematic_ancestors
from hpcpf.numerics.weights import effective_size
from hpcpf.options import redefault


@dataclass(frozen=True)
class SerialEnKPF(Rotating, Bridging, Serial):
    """The EnKPF for each observed value in turn, and a regression for the rest."""

    has_kalman_step = True
    needs = (*Serial.needs, Need.GAUSSIAN_ERRORS)

    inflation: float = redefault(Serial, "inflation", 1.05)
    min_ess: float = redefault(Bridging, "min_ess", 0.99)

    def assimilate(self, prior: Array, cycle: Cycle) -> Update:
        analysis, (influence, shares) = prior.copy(), np.zeros((2, len(prior)))
        ess = np.full(len(prior), float(prior.shape[1]))
        for group in self.groups(cycle, len(prior)):
            (rows, slots, tapers), departures = group.pairs, group.departures(analysis)
            increments, weights, share = self._for_each(departures, group)
            regress(analysis, -anomalies(departures), increments, rows, slots, tapers)
            np.add.at(influence, rows, tapers)
            np.add.at(shares, rows, tapers * share[slots])
            np.minimum.at(ess, rows, effective_size(weights)[slots])
        power = shares / np.maximum(influence, 1e-300)
        return Update(prior, analysis, {"influence": influence, "ess": ess, "power": power})

    def _for_each(self, departures: Array, group: Group) -> tuple[Array, Array, Array]:
        """The moves of the predictions over their sums of squares, the weights and the shares."""
        space, count = Subspace.of_each(departures), departures.shape[1]
        share = largest_share(space, self.particle_share, self.min_ess)
        weights, shifts, variances = mixture(space, share)
        offsets = group.cycle.uniform("comb", group.numbers, 1)[:, 0]
        noise = anomalies(group.cycle.normal("serial enkpf", group.numbers, count))
        variance = space.values[:, 0]
        centres = np.sqrt(variance) * shifts[:, 0] - departures
        moved = np.take_along_axis(centres, systematic_ancestors(weights, offsets, False), axis=1)
        moves = moved + np.sqrt(variance * variances[:, 0]) * noise + departures
        return moves / np.where(variance > 0, (count - 1) * variance, math.inf), weights, share
