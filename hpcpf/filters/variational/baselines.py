"""Two ensemble forms of 4D-Var: Morzfeld, Hodyss and Poterjoy (2018), section 5.1."""

from dataclasses import dataclass

import numpy as np

from hpcpf.filters.base import Cycle
from hpcpf.filters.kalman.enkf import EnKF
from hpcpf.filters.variational.smoother import Variational
from hpcpf.filters.variational.window import minimise
from hpcpf.parallel.ensemble import Ensemble
from hpcpf.parallel.products import mean_state


@dataclass(frozen=True)
class E4DVar(Variational):
    """4D-Var for the mean, and a stochastic EnKF for the spread."""

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        start = self.window_start(ensemble, cycle)
        covariance, background = self.covariance(start, cycle), mean_state(start, cycle.domain)
        mode = minimise(cycle, cycle.steps, covariance.times, background[None], self.iterations)
        cycle.report_minimisations(mode.converged)
        EnKF(radius=self.radius, taper=self.taper, inflation=self.inflation).analyse(
            ensemble, cycle
        )
        ensemble.states += mode.trajectory.end - mean_state(ensemble.states, cycle.domain)


@dataclass(frozen=True)
class EDA(Variational):
    """A 4D-Var for each member, with perturbed observations, on the member's own rank."""

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        start = self.window_start(ensemble, cycle)
        covariance, mean = self.covariance(start, cycle), mean_state(start, cycle.domain)
        converged = np.empty(len(start))
        for particles, rows in ensemble.batches():
            noise = cycle.normal("perturbed observations", particles, len(cycle.observations))
            background = mean + self.inflation * (start[rows] - mean)
            mode = minimise(
                cycle, cycle.steps, covariance.times, background, self.iterations, noise
            )
            ensemble.states[rows], converged[rows] = mode.trajectory.end, mode.converged
        cycle.timers.wait()
        cycle.report_minimisations(ensemble.gather(converged) > 0)
