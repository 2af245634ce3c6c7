"""Tempering for any transform: van Leeuwen et al. (2019), section 3.2.

    p(y | x) = p(y | x)^γ₁ ⋯ p(y | x)^γₘ,    Σ γ = 1.    (61)

Each factor is assimilated in a stage of its own, before which the operator is applied anew.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.columns import Update
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.transform.base import Evidence, Transform
from hpcpf.kernels.arrays import Array

T = TypeVar("T", bound=Transform)


def in_stages(
    methods: Sequence[Transform], powers: Array, ensemble: Ensemble, cycle: Cycle
) -> Update:
    """Each of `methods` in turn assimilates its power of the likelihood."""
    if len(methods) == 1:
        return methods[0].one_pass(ensemble, cycle)
    update = None
    for number, (method, power) in enumerate(zip(methods, powers, strict=True)):
        if update:
            ensemble.set_columns(cycle.domain, update.analysis)
        method, stage = at_stage(number, method, cycle)
        update = _joined(update, method.one_pass(ensemble, stage, partial(tempered, power)), power)
    assert update is not None
    return update


def at_stage(number: int, method: T, cycle: Cycle) -> tuple[T, Cycle]:
    """The first stage alone inflates, and each has random numbers of its own."""
    return replace(method, inflation=1.0) if number else method, cycle.reseeded(number).afresh()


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
