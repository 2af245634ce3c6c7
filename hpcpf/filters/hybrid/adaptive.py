"""The adaptive hybrid: each likelihood is split into a Gaussian and what that leaves.

The LETKF assimilates the Gaussian parts g, as `gaussian_parts.py` describes. Local tempered weights
then take the remainders r, through the second-order exact transform.

So each observation sets its own balance. A linear operator with Gaussian errors has r = 1, and the
filter is the LETKF. An observation with two peaks that are both likely has τ near 0.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.columns import Update
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.hybrid.gaussian_parts import GaussianParts
from hpcpf.filters.kalman.etkf import LETKF
from hpcpf.filters.local.localized import Localized
from hpcpf.filters.needs import Need
from hpcpf.filters.shared_options import JITTER, MIN_ESS, ROTATE
from hpcpf.filters.transform.base import Evidence
from hpcpf.filters.transform.netf import LNETF
from hpcpf.options import option, redefault


@dataclass(frozen=True)
class Adaptive(Localized):
    """The LETKF for the Gaussian part of each likelihood, and local weights for the rest."""

    has_kalman_step = True
    needs = (Need.TWO_PARTICLES, Need.POINTWISE_OPERATOR, Need.INDEPENDENT_ERRORS)
    copies = (4, 3)

    rotate: bool = ROTATE.field()
    min_ess: float = MIN_ESS.field(0.5)
    jitter: float = JITTER.field()
    inflation: float = redefault(Localized, "inflation", 1.02)
    iterations: int = option(
        2, "passes that fit the Gaussian parts; a single one can overshoot", minimum=1
    )
    weight_fraction: float = option(
        0.2, "the part of `radius` within which the remainders give weights", above=0, maximum=1
    )

    @property
    def can_collapse(self) -> bool:
        return False

    def update(self, ensemble: Ensemble, cycle: Cycle) -> Update:
        kalman = LETKF(
            radius=self.radius,
            taper=self.taper,
            block=self.block,
            inflation=self.inflation,
            vertical_radius=self.vertical_radius,
        )
        if cycle.observations.observer.is_linear_gaussian:
            update = kalman.update(ensemble, cycle)
            ones = np.ones(len(update.prior))
            update.notes |= {"ess": ensemble.size * ones, "power": ones}
            return update
        parts = GaussianParts(kalman)
        update = parts.assimilate(ensemble, cycle, self.iterations)
        prior, influence = update.prior, update.notes["influence"]
        ensemble.set_columns(cycle.domain, update.analysis)
        del update
        radius = self.weight_fraction * self.radius
        weights = LNETF(
            radius=radius,
            taper=self.taper,
            min_ess=self.min_ess,
            inflation=1.0,
            vertical_radius=self.vertical_radius,
        )
        update = weights.one_pass(
            ensemble, self._narrowed(cycle), _of_logarithms, observe=parts.remainders
        )
        return Update(prior, update.analysis, update.notes | {"influence": influence})

    def _rotates(self, cycle: Cycle, part: Update) -> bool:
        """Without a rotation, the weights leave all the spread to a few particles in the end."""
        weighted = not cycle.observations.observer.is_linear_gaussian
        return self.rotate or (weighted and cycle.has_whole_particles)

    def _narrowed(self, cycle: Cycle) -> Cycle:
        """With the part `weight_fraction` of the observation sets' own radii."""
        observer = cycle.observations.observer
        scopes = tuple(
            replace(s, radius=s.radius and self.weight_fraction * s.radius) for s in observer.scopes
        )
        return replace(
            cycle,
            observations=replace(cycle.observations, observer=replace(observer, scopes=scopes)),
        )


def _of_logarithms(tile: int, evidence: Evidence) -> Evidence:
    """For a view that holds log-likelihoods in place of departures."""
    evidence.log_likelihood = evidence.observed.sum(evidence.observed.values)
    return evidence
