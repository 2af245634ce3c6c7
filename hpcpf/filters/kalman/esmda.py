"""Multiple data assimilation: van Leeuwen et al. (2019), section 3.2, after Emerick and Reynolds.

A Kalman filter assimilates the same observations several times, with the error covariances R/γ.
That is one Kalman analysis if the problem is linear, and else several smaller linear steps.

With `rerun`, each stage but the last updates the state at the cycle's start and the model's
parameters, and the model runs through the cycle again. So the steps follow a nonlinear model too.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.columns import ColumnFilter, Update, inflate
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.kalman.enkf import perturbed_analysis
from hpcpf.filters.kalman.etkf import square_root_analysis
from hpcpf.filters.local.localized import OptionallyLocal
from hpcpf.filters.local.parameters import update_by_regions
from hpcpf.filters.needs import Need
from hpcpf.filters.shared_options import ROTATE, STAGES
from hpcpf.filters.traits import Trait
from hpcpf.filters.transform.base import Evidence
from hpcpf.filters.transform.stages import at_stage, in_stages, tempered
from hpcpf.filters.variational.controls import first_controls, rerun
from hpcpf.kernels.arrays import Array
from hpcpf.observations.shares import departure_rows
from hpcpf.options import option, redefault


@dataclass(frozen=True)
class ESMDA(OptionallyLocal):
    """Several Kalman steps, each with a part of the likelihood; local if it has a radius."""

    declares: ClassVar[Trait] = Trait.KALMAN
    forms_matrices = in_observation_space = True
    copies = (8, 4)

    rotate: bool = ROTATE.field()
    stages: int = STAGES.field(4)
    inflation: float = redefault(ColumnFilter, "inflation", 1.01)
    growth: float = option(
        2.0, "each stage's part over that of the one before", minimum=1, maximum=100
    )
    perturb: bool = option(False, "perturb the observations, in place of a square-root step")
    rerun: bool = option(False, "run the model through the cycle again after each stage")

    @property
    def all_needs(self) -> tuple[Need, ...]:
        return (*super().all_needs, Need.RERUN) if self.rerun else super().all_needs

    def _adjusted(self, traits: Trait) -> Trait:
        return super()._adjusted(traits | Trait.RERUNS if self.rerun else traits)

    @property
    def _is_one_pass(self) -> bool:
        return self.stages == 1

    @property
    def powers(self) -> Array:
        parts = self.growth ** np.arange(1.0 - self.stages, 1)
        return np.asarray(parts / parts.sum())

    def transform(self, evidence: Evidence, values: Array) -> Array:
        return (perturbed_analysis if self.perturb else square_root_analysis)(evidence, values)

    def update(self, ensemble: Ensemble, cycle: Cycle) -> Update:
        if not (window := cycle.window):
            return in_stages([self] * self.stages, self.powers, ensemble, cycle)
        prior = inflate(ensemble.transposed(cycle.domain).columns.copy(), self.inflation)
        controls = first_controls(ensemble, cycle, window, self.inflation, bounded=True)
        for number in range(self.stages - 1):
            controls = self._stage(number, ensemble, cycle, controls).analysis
            rerun(ensemble, cycle, window, controls, bounded=True)
        del controls
        return replace(self._stage(self.stages - 1, ensemble, cycle), prior=prior)

    def _stage(
        self, number: int, ensemble: Ensemble, cycle: Cycle, controls: Array | None = None
    ) -> Update:
        """Analyse the `controls`, or else the forecast, and the parameters with them."""
        (method, cycle), power = at_stage(number, self, cycle), float(self.powers[number])
        parameters, seen = cycle.window and cycle.window.parameters, {}

        def noting(tile: int, evidence: Evidence) -> Evidence:
            seen["last"] = tempered(power, tile, evidence)
            return seen["last"]

        if not parameters:
            return method.one_pass(ensemble, cycle, noting, controls)
        prior = parameters.standardised(ensemble.parameters)
        if self.is_global(cycle):
            update = method.one_pass(ensemble, cycle, noting, controls)
            analysis = self.transform(seen["last"], prior.T.copy()[None])[0].T
        else:
            departures = math.sqrt(power) * departure_rows(
                ensemble, cycle.observations, cycle.domain
            )
            update = method.one_pass(ensemble, cycle, noting, controls)
            analysis = update_by_regions(prior, departures, self.radius, ensemble, cycle)
        ensemble.parameters = ensemble.comm.broadcast(parameters.restored(analysis))
        return update
