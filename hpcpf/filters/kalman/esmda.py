"""Multiple data assimilation: van Leeuwen et al. (2019), section 3.2, after Emerick and Reynolds.

A Kalman filter assimilates the same observations several times, with the error covariances R/γ.
That is one Kalman analysis if the problem is linear, and else several smaller linear steps.

With `rerun`, each stage but the last updates the state at the cycle's start and the model's
parameters, and the model runs through the cycle again. So the steps follow a nonlinear model too.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.redistribution import redistribute
from hpcpf.errors import InputError
from hpcpf.filters.columns import Rotating, Update, inflate
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.kalman.enkf import perturbed_analysis
from hpcpf.filters.kalman.etkf import square_root_analysis
from hpcpf.filters.local.localized import OptionallyLocal
from hpcpf.filters.local.parameters import update_by_regions
from hpcpf.filters.needs import Need
from hpcpf.filters.resampling import resample
from hpcpf.filters.transform.base import Evidence
from hpcpf.filters.transform.stages import Staged, tempered
from hpcpf.filters.variational.controls import first_controls, rerun
from hpcpf.kernels.arrays import Array
from hpcpf.options import option, redefault


@dataclass(frozen=True)
class ESMDA(Rotating, Staged, OptionallyLocal):
    """Several Kalman steps, each with a part of the likelihood; local if it has a radius."""

    forms_matrices = True
    copies = (8, 4)

    inflation: float = redefault(Rotating, "inflation", 1.01)
    stages: int = redefault(Staged, "stages", 4)
    growth: float = option(
        2.0, "each stage's part over that of the one before", minimum=1, maximum=100
    )
    perturb: bool = option(False, "perturb the observations, in place of a square-root step")
    rerun: bool = option(False, "run the model through the cycle again after each stage")

    def __post_init__(self) -> None:
        if self.rerun and self.estimated:
            raise InputError(
                f'filter.{self.estimated[0]} cannot be "auto" with filter.rerun. Give a number.'
            )

    @property
    def demands(self) -> tuple[Need, ...]:
        return (*super().demands, *[Need.RERUN] * self.rerun)

    @property
    def powers(self) -> Array:
        parts = self.growth ** np.arange(1.0 - self.stages, 1)
        return np.asarray(parts / parts.sum())

    def transform(self, evidence: Evidence, values: Array) -> Array:
        return (perturbed_analysis if self.perturb else square_root_analysis)(evidence, values)

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        if cycle.window and not ensemble.equally_weighted:
            ancestors = resample(ensemble, cycle)
            redistribute(ensemble.comm, ensemble.partition, cycle.window.start, ancestors)
        super().analyse(ensemble, cycle)

    def update(self, ensemble: Ensemble, cycle: Cycle) -> Update:
        if not cycle.window:
            return super().update(ensemble, cycle)
        prior = inflate(cycle.domain.to_columns(ensemble.states), self.inflation)
        controls = first_controls(ensemble, cycle, cycle.window, self.inflation)
        for number in range(self.stages - 1):
            controls = self._stage(number, ensemble, cycle, controls).analysis
            rerun(ensemble, cycle, cycle.window, controls)
        del controls
        return replace(self._stage(self.stages - 1, ensemble, cycle), prior=prior)

    def _stage(
        self, number: int, ensemble: Ensemble, cycle: Cycle, controls: Array | None = None
    ) -> Update:
        """Analyse the `controls`, or else the forecast, and the parameters with them."""
        (method, cycle), power = self.at_stage(number, cycle), float(self.powers[number])
        parameters, seen = cycle.parameters, {}

        def noting(tile: int, evidence: Evidence) -> Evidence:
            seen["last"] = tempered(power, tile, evidence)
            return seen["last"]

        if not parameters:
            return method.sweep(ensemble, cycle, noting, controls)
        prior = parameters.standardised(ensemble.parameters)
        if self.is_global(cycle):
            update = method.sweep(ensemble, cycle, noting, controls)
            analysis = self.transform(seen["last"], prior.T.copy()[None])[0].T
        else:
            departures = math.sqrt(power) * ensemble.evaluate(cycle.observations.departures)
            update = method.sweep(ensemble, cycle, noting, controls)
            analysis = update_by_regions(prior, departures, self.radius, ensemble, cycle)
        ensemble.parameters = ensemble.comm.broadcast(parameters.restored(analysis))
        return update
