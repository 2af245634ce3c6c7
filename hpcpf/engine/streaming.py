"""The filter and the bounds, for an ensemble that is not in memory. It takes no other stage."""

import math

import numpy as np

from hpcpf.diagnostics.scores import weighted_moments
from hpcpf.engine.stage import Analysis
from hpcpf.ensemble.bounds import clip_columns
from hpcpf.ensemble.stored import StoredEnsemble
from hpcpf.filters.local.localized import Localized
from hpcpf.kernels.arrays import Array

#: An ensemble of more values than this is streamed, if its filter can be.
STREAMED_VALUES = 2**24


def analyse_in_pieces(analysis: Analysis) -> None:
    """One pass over the pieces analyses them, keeps their bounds, and finds both spreads."""
    ensemble, cycle, method = analysis.ensemble, analysis.cycle, analysis.method
    assert isinstance(method, Localized)
    assert isinstance(ensemble, StoredEnsemble)
    domain = cycle.domain
    analyse = method.in_pieces(ensemble, cycle) if len(cycle.observations) else None
    # By tile, the sums of the forecast's variance, the analysis's, the ESS and the power
    sums, clipped = np.zeros((len(domain.slices), 4)), np.zeros(1, np.int64)

    def change(tiles: range, columns: Array) -> Array:
        edges = domain.bounds[tiles.start : tiles.stop + 1]
        terms = np.zeros((len(columns), 4))
        terms[:, 0] = weighted_moments(columns, ensemble.weights)[:, 1]
        if analyse:
            update = analyse(tiles, columns)
            columns, notes = update.analysis, update.notes
            terms[:, 2], terms[:, 3] = notes.get("ess", 0.0), notes.get("power", 0.0)
        if cycle.layout.has_bounds:
            clipped[0] += clip_columns(columns, domain.items_of(tiles), cycle.layout)
        terms[:, 1] = weighted_moments(columns, ensemble.weights)[:, 1]
        sums[tiles.start : tiles.stop] = np.add.reduceat(terms, edges[:-1] - edges[0])
        return columns

    with np.errstate(all="ignore"):
        ensemble.change_columns(domain, change)
    means = domain.total(sums, np.arange(len(sums) + 1)) / domain.tiling.length
    cycle.scores |= {"forecast_spread": math.sqrt(means[0]), "spread": math.sqrt(means[1])}
    if means[2]:
        cycle.scores |= {"ess": float(means[2]), "likelihood_power": float(means[3])}
    cycle.scores["clipped_values"] = int(ensemble.comm.sum_counts(clipped)[0])
