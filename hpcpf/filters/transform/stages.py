"""Tempering for any transform: van Leeuwen et al. (2019), section 3.2.

    p(y | x) = p(y | x)^γ₁ ⋯ p(y | x)^γₘ,    Σ γ = 1.    (61)

Each factor is assimilated in a stage of its own, before which the operator is applied anew.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.columns import Update
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.transform.base import Evidence, Transform
from hpcpf.kernels.arrays import Array
from hpcpf.options import option


@dataclass(frozen=True)
class Staged(Transform):
    stages: int = option(
        1, "parts of the likelihood, which are assimilated in turn", minimum=1, maximum=1000
    )

    @property
    def powers(self) -> Array:
        return np.full(self.stages, 1 / self.stages)

    @property
    def _is_one_sweep(self) -> bool:
        return self.stages == 1

    def update(self, ensemble: Ensemble, cycle: Cycle) -> Update:
        if self.stages == 1:
            return self.sweep(ensemble, cycle)
        update = None
        for number, power in enumerate(self.powers):
            if update:
                ensemble.take_columns(cycle.domain, update.analysis)
            method, stage = self.at_stage(number, cycle)
            update = _joined(update, method.sweep(ensemble, stage, partial(tempered, power)), power)
        assert update is not None
        return update

    def at_stage(self, number: int, cycle: Cycle) -> tuple[Self, Cycle]:
        """The first stage alone inflates, and each has random numbers of its own."""
        return replace(self, inflation=1.0) if number else self, cycle.reseeded(number).afresh()


def tempered(power: float, tile: int, evidence: Evidence) -> Evidence:
    return evidence.tempered(np.array([power]))


def _joined(earlier: Update | None, latest: Update, power: float) -> Update:
    """With the first prior, the least ESS of any stage, and the power that all weights took."""
    notes = dict(latest.notes)
    if "power" in notes:
        notes["power"] = power * notes["power"] + (earlier.notes["power"] if earlier else 0)
    if earlier and "ess" in notes:
        notes["ess"] = np.minimum(notes["ess"], earlier.notes["ess"])
    return Update((earlier or latest).prior, latest.analysis, notes)
