"""Global resampling, with optional jitter of the duplicates."""

from dataclasses import dataclass

import numpy as np

from hpcpf.filters.base import Cycle, Filter
from hpcpf.numerics.arrays import Array, Indices
from hpcpf.numerics.resampling import SCHEMES, ancestors_of
from hpcpf.numerics.rows import times
from hpcpf.numerics.weights import unbiasing_factor
from hpcpf.options import option
from hpcpf.parallel.ensemble import Ensemble
from hpcpf.parallel.products import scatter_matrix


@dataclass(frozen=True)
class ResamplingFilter(Filter):
    """The options and the last step of every filter with one weight for each particle."""

    resampling: str = option("systematic", "the resampling scheme", choices=SCHEMES)
    resample_below: float = option(
        1.0, "resample when the ESS is below this fraction of the ensemble", minimum=0, maximum=1
    )
    jitter: float = option(
        0.0, "noise on duplicates, as a multiple of Scott's bandwidth", minimum=0, maximum=1e6
    )

    def resample(self, ensemble: Ensemble, cycle: Cycle) -> None:
        cycle.scores["ess"] = ensemble.ess
        if ensemble.ess >= self.resample_below * ensemble.size:
            return
        noise = _draw_from_covariance(ensemble, cycle) if self.jitter else None
        ancestors = resample(ensemble, cycle, self.resampling)
        if noise is not None:
            bandwidth = self.jitter * ensemble.size ** (-1 / (ensemble.states.shape[1] + 4))
            duplicated = np.bincount(ancestors)[ancestors[ensemble.mine]] > 1
            noise *= bandwidth * duplicated[:, None]
            ensemble.states += noise


def resample(ensemble: Ensemble, cycle: Cycle, scheme: str = "systematic") -> Indices:
    """Replace weights by copies, and return each particle's ancestor."""
    ancestors = ensemble.copy_from(
        lambda: ancestors_of(SCHEMES[scheme](ensemble.weights, cycle.generator("resampling")))
    )
    ensemble.equalise()
    return ancestors


def _draw_from_covariance(ensemble: Ensemble, cycle: Cycle) -> Array:
    """For each of this rank's particles, a Gaussian draw with the weighted ensemble's covariance.

    Works with the state's covariance matrix or in the space of particles, whichever is smaller.
    Weights that have collapsed say nothing about spread, and are replaced by equal ones.
    """
    count, size = ensemble.size, ensemble.states.shape[1]
    weights = ensemble.weights if unbiasing_factor(ensemble.weights) else np.full(count, 1 / count)
    scale = np.sqrt(weights * unbiasing_factor(weights))
    columns = cycle.domain.to_columns(ensemble.states)
    columns -= times(columns, weights[:, None])
    columns *= scale
    rows = np.empty_like(ensemble.states)
    if size >= count:
        cycle.domain.to_rows(times(columns, cycle.normal("jitter", range(count), count)), rows)
        return rows
    cycle.domain.to_rows(columns, rows)
    variances, axes = np.linalg.eigh(scatter_matrix(ensemble.comm, ensemble.partition, rows))
    root = np.sqrt(np.maximum(variances, 0.0))[:, None] * axes.T
    return times(cycle.normal("jitter", ensemble.mine, size), root)
