"""New members in place of those whose program has failed."""

import math

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.transposition import Decomposition
from hpcpf.errors import MemberError
from hpcpf.filters.cycle import Cycle
from hpcpf.formats.paths import some_of
from hpcpf.geometry.tiles import tile_sequence
from hpcpf.kernels.arrays import Array, Indices

#: A new member has this part of a second survivor's anomaly.
_BLEND = 0.5


def refill(ensemble: Ensemble, cycle: Cycle, lost: Indices, fault: str, weighs: bool) -> None:
    """Each takes the files and the parameters of a survivor that is drawn at random.

    Under a filter that `weighs` whole particles it gets the weight 0.
    """
    alive = np.setdiff1d(np.flatnonzero(ensemble.weights), lost)
    if not len(alive):
        raise MemberError(
            f"all members that had any weight failed in cycle {cycle.number}: {fault}."
        )
    order = cycle.generator("refill").permutation(alive)
    donors, partners = np.resize(order, len(lost)), np.resize(np.roll(order, -1), len(lost))
    ancestors = np.arange(ensemble.size)
    ancestors[lost] = donors
    ensemble.copy_from(lambda: ancestors)
    if weighs:
        ensemble.reweight(np.where(ancestors != np.arange(ensemble.size), -np.inf, 0.0))
        rule = "get the weight 0"
    else:  # a bare copy would stay equal to its donor for ever
        _blend(ensemble, cycle, lost, partners, alive)
        rule = "are refilled with blends of two survivors"
    cycle.scores["failed_particles"] = cycle.scores.get("failed_particles", 0) + len(lost)
    cycle.warnings.append(
        f"{some_of([f'member {k + 1}' for k in lost])} failed in cycle {cycle.number}: "
        f"{fault}. {len(alive)} members go on, and the failed ones {rule}"
    )


def _blend(
    ensemble: Ensemble, cycle: Cycle, lost: Indices, partners: Indices, alive: Indices
) -> None:
    """Mix the copies with their `partners`: their states, their past and their companions."""

    def mix(columns: Array) -> None:
        mean = sum(columns[..., [k]] for k in alive) / len(alive)
        own, other = columns[..., lost] - mean, columns[..., partners] - mean
        columns[..., lost] = mean + math.sqrt(1 - _BLEND**2) * own + _BLEND * other

    mix(ensemble.columns_to_change(cycle.domain))
    ensemble.to_rows()
    if ensemble.past is not None:
        mix(ensemble.past)
    for rows in ensemble.companions:
        tiles: Decomposition = cycle.domain
        if not (cycle.window and rows is cycle.window.start):
            tiles = Decomposition(ensemble.comm, ensemble.partition, tile_sequence(rows.shape[1]))
        columns = tiles.to_columns(rows)
        mix(columns)
        tiles.to_rows(columns, rows)
