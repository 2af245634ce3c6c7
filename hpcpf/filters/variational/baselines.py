"""Two ensemble forms of 4D-Var: Morzfeld, Hodyss and Poterjoy (2018), section 5.1."""

from dataclasses import dataclass

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.products import mean_state
from hpcpf.filters.base import propagate
from hpcpf.filters.columns import anomalies, inflate
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.kalman.enkf import EnKF
from hpcpf.filters.kalman.etkf import LETKF
from hpcpf.filters.variational.background import background_state, recentre
from hpcpf.filters.variational.smoother import Variational
from hpcpf.filters.variational.window import find_mode, minimise
from hpcpf.options import option


@dataclass(frozen=True)
class E4DVar(Variational):
    """4D-Var for the mean, and an ensemble Kalman filter for the spread.

    The paper's stochastic EnKF updates the anomalies at the observations' time. Updating them at
    the start of the window and running them again gives covariances that fit the analysed
    trajectory.
    """

    as_printed: bool = option(False, "follow the paper to the letter")

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        start, domain = self.window_start(ensemble, cycle), cycle.domain
        covariance, background = self.covariance(start, cycle), background_state(start, domain)
        mode = find_mode(cycle, covariance.times, background, self.iterations)
        keys = "radius", "vertical_radius", "taper", "inflation"
        options = {key: getattr(self, key) for key in keys}
        if self.as_printed:
            EnKF(**options).analyse(ensemble, cycle)
            recentre(ensemble, domain, mode.trajectory.end)
            return
        columns = inflate(domain.to_columns(start), self.inflation)
        update = LETKF(**options).one_pass(
            ensemble, cycle, lambda tile, evidence: evidence, columns
        )
        ensemble.states = start.copy()  # for the land and the auxiliary variables of that time
        ensemble.set_columns(domain, anomalies(update.analysis) + mode.start[0, domain.items, None])
        propagate(ensemble, cycle, cycle.dynamics, cycle.steps)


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
            background[:, cycle.domain.others] = start[rows, cycle.domain.others]
            mode = minimise(
                cycle, cycle.steps, covariance.times, background, self.iterations, noise
            )
            ensemble.states[rows], converged[rows] = mode.trajectory.end, mode.converged
        cycle.timers.wait()
        cycle.report_minimisations(ensemble.gather(converged) > 0)
