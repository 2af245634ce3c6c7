"""The location particle filter: van Leeuwen et al. (2019), section 4.3, Algorithm 12.

The observations enter one by one, in the order of the grid. Whenever the effective sample size has
fallen below `resample_below`, whole particles are resampled and their copies jittered.
"""

from dataclasses import dataclass

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.needs import Need
from hpcpf.filters.resampling import ResamplingFilter, note_ess, note_lineage
from hpcpf.filters.traits import Trait
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.weights import effective_size, normalise
from hpcpf.observations.shares import departure_rows
from hpcpf.options import redefault

#: So many observations are looked at in one exchange.
WINDOW = 64


@dataclass(frozen=True)
class Location(ResamplingFilter):
    """Weighting, resampling and jitter from one place to the next."""

    needs = (Need.INDEPENDENT_ERRORS,)
    declares = Trait.ON_TILES | Trait.EXACT_WEIGHTS
    copies = (4, 1)

    resample_below: float = redefault(ResamplingFilter, "resample_below", 0.5)
    jitter: float = redefault(ResamplingFilter, "jitter", 0.5)

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        done, origins = 0, np.arange(ensemble.size)
        while done < len(cycle.observations):
            totals = self.log_likelihoods(ensemble, cycle, done).cumsum(axis=1).T
            sizes = effective_size(normalise(ensemble.log_weights + totals)[1])
            enough = np.append(sizes[:-1] < self.resample_below * ensemble.size, True)
            last = int(ensemble.comm.broadcast(np.array([enough.argmax()]))[0])
            ensemble.reweight(totals[last])
            note_ess(ensemble, cycle)
            if ensemble.ess < self.resample_below * ensemble.size:
                origins = origins[self.copy_and_jitter(ensemble, cycle.reseeded(done), shrink=True)]
            done += last + 1
        if not self.jitter:
            note_lineage(cycle, origins)

    def log_likelihoods(self, ensemble: Ensemble, cycle: Cycle, first: int) -> Array:
        """A row for every particle, and a column for each of the next few observations."""
        kept = np.zeros(len(cycle.observations), bool)
        kept[first : first + WINDOW] = True
        some = cycle.observations.subset(kept)
        departures = departure_rows(ensemble, some, cycle.domain)
        return ensemble.gather(some.terms(departures))
