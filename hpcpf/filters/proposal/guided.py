"""The guided particle filter: van Leeuwen et al. (2019), section 3.2.

On the way to the observations, the particles are weighted by p(y | x)^γ as if y were due already,
and resampled. γ grows with the time gone. Each such guide is divided out at the next, and the last
at the observations, so the posterior is unchanged. Model error separates the copies.
"""

from dataclasses import dataclass

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.base import propagate
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.proposal.relaxation import UNBROKEN, Relaxation
from hpcpf.filters.resampling import note_ess
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.weights import kept_alive
from hpcpf.observations.shares import log_likelihoods
from hpcpf.options import option, redefault


@dataclass(frozen=True)
class Guided(Relaxation):
    """Resampling ahead of time, by a flattened likelihood."""

    relaxation: float = redefault(Relaxation, "relaxation", 0.0)
    stages: int = option(4, "the parts of a forecast, between which it is guided", minimum=1)
    guidance: float = option(
        0.3,
        "the likelihood's power ahead of time, over the part of the forecast gone",
        minimum=0,
        maximum=1,
    )

    def forecast(self, ensemble: Ensemble, cycle: Cycle) -> Array:
        steps, steering = cycle.steps, self.steering(cycle)
        pieces = cycle.dynamics.pieces(steps)
        count = min(self.stages, len(pieces))
        if count == 1 and min(self.stages, len(steps)) > 1:
            cycle.warnings.append(f"'guided' cannot guide the members {UNBROKEN}")
        guide, done = np.zeros(ensemble.size), 0
        for number in range(1, count):
            end = pieces[number * len(pieces) // count].start - steps.start
            log_ratio = propagate(ensemble, cycle, cycle.dynamics, steps[done:end], steering)
            fits = kept_alive(log_likelihoods(ensemble, cycle.observations, cycle.domain))
            new = self.guidance * end / len(steps) * fits
            ensemble.reweight(log_ratio + new - guide)
            note_ess(ensemble, cycle)
            ancestors = self.copy_and_jitter(ensemble, cycle.reseeded(number), shrink=True)
            guide, done = new[ancestors], end
        ensemble.reweight(-guide)
        return propagate(ensemble, cycle, cycle.dynamics, steps[done:], steering)
