"""Tempering of the likelihood: van Leeuwen et al. (2019), section 3.2.

The likelihood enters in powers that add up to 1, each the largest that keeps the effective sample
size. After each, the particles are resampled and moved. The moves act on the last step's model
error, whose density is known (Eq. 63): with x = f + b, the proposal

    x′ = f + √(1 − s²) b + s L ξ

leaves the prior as it is, so accepting with the ratio of tempered likelihoods keeps the posterior.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcpf.diagnostics.scores import score_state
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.proposal.model_error import last_error, noise_inputs
from hpcpf.filters.proposal.relaxation import LastStep
from hpcpf.filters.resampling import note_ess, note_lineage, resample
from hpcpf.filters.traits import Trait
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.tempering import temper
from hpcpf.observations.likelihood import IMPOSSIBLE
from hpcpf.observations.shares import batches_for, log_likelihoods
from hpcpf.options import option

#: The step s adapts towards this rate of acceptance.
ACCEPTANCE = 0.3


@dataclass(frozen=True)
class Tempering(LastStep):
    """The likelihood in small powers, with Metropolis moves between."""

    declares = Trait.NO_COPIES
    copies = (3, 1)

    min_ess: float = option(
        0.5, "the ESS that each stage keeps, as a fraction of the ensemble", minimum=0, maximum=1
    )
    stages: int = option(20, "the most stages; the last takes what is left", minimum=1)
    moves: int = option(3, "Metropolis moves after each stage", minimum=0)

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        if not ensemble.equally_weighted:
            note_ess(ensemble, cycle)
            resample(ensemble, cycle, self.resampling)
        centres, left, step = ensemble.states.copy(), 1.0, 0.5
        origins, inherited = np.arange(ensemble.size), _variance(ensemble, cycle)
        self.finish_forecast(ensemble, cycle)
        # The moves renew the last step's model error, and nothing older. Each mixes about one
        # direction of it, and none in which there is no error.
        renewable = _variance(ensemble, cycle) > 2 * inherited
        fits = log_likelihoods(ensemble, cycle.observations, cycle.domain)
        for number in range(self.stages):
            stage = cycle.reseeded(number)
            fraction = self.min_ess if number + 1 < self.stages else 0.0
            finite = np.maximum(left * fits[None], IMPOSSIBLE)
            power = left * ensemble.comm.broadcast(temper(finite, fraction)[1])[0]
            ensemble.reweight(power * fits)
            note_ess(ensemble, cycle)
            with ensemble.accompanied_by(centres):
                ancestors = resample(ensemble, stage, self.resampling)
            fits, origins, left = fits[ancestors], origins[ancestors], left - power
            for move in range(self.moves):
                moved = metropolis(
                    ensemble, stage.reseeded((move + 1) << 32), centres, fits, 1 - left, step
                )
                step = min(1.0, step * math.exp(np.mean(moved != fits) - ACCEPTANCE))
                fits = moved
            if not left:
                break
        cycle.scores["stages"] = number + 1
        small = cycle.layout.state_size <= self.moves * (number + 1)
        if not (
            renewable and small and noise_inputs(cycle).sum() >= len(cycle.domain.tiling.items)
        ):
            note_lineage(cycle, origins)


def _variance(ensemble: Ensemble, cycle: Cycle) -> float:
    return score_state(ensemble, cycle.domain, None).means["variance"]


def metropolis(
    ensemble: Ensemble, cycle: Cycle, centres: Array, fits: Array, power: float, step: float
) -> Array:
    """One move of every particle. `fits` are all the log-likelihoods, and so is the result."""
    error, new = last_error(cycle), np.empty(len(centres))
    for particles, rows in batches_for(ensemble, cycle.observations.observer):
        states = ensemble.states[rows]
        trial = centres[rows] + math.sqrt(1 - step**2) * (states - centres[rows])
        error.add_root(step * cycle.normal("move", particles, states.shape[1]), trial)
        fit = cycle.observations.log_likelihood(trial)
        accepted = np.log(cycle.uniform("accept", particles, 1)[:, 0]) < power * (
            fit - fits[particles]
        )
        states[accepted], new[rows] = trial[accepted], np.where(accepted, fit, fits[particles])
    return ensemble.gather(new)
