"""Global resampling, with optional jitter of the duplicates."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.products import mean_state, weighted_covariance
from hpcpf.filters.base import Lagging
from hpcpf.filters.cycle import Cycle
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.elementary import add_multiple
from hpcpf.kernels.rows import times
from hpcpf.numerics.resampling import SCHEMES, ancestors_of
from hpcpf.numerics.weights import unbiasing_factor
from hpcpf.options import option


@dataclass(frozen=True)
class ResamplingFilter(Lagging):
    """The options and the last step of every filter with one weight for each particle."""

    resampling: str = option("systematic", "the resampling scheme", choices=SCHEMES)
    resample_below: float = option(
        1.0, "resample when the ESS is below this fraction of the ensemble", minimum=0, maximum=1
    )
    jitter: float = option(
        0.0, "noise on duplicates, as a multiple of Scott's bandwidth", minimum=0, maximum=1e6
    )

    @property
    def can_collapse(self) -> bool:
        return True

    def resample(self, ensemble: Ensemble, cycle: Cycle) -> None:
        """Record the ESS, and resample if it is below `resample_below` of the ensemble."""
        note_ess(ensemble, cycle)
        if ensemble.ess < self.resample_below * ensemble.size:
            self.copy_and_jitter(ensemble, cycle)

    def copy_and_jitter(self, ensemble: Ensemble, cycle: Cycle, shrink: bool = False) -> Indices:
        """Returns the ancestors.

        Jitter that is repeated within a cycle would pile up. With `shrink` the duplicates first
        move towards the mean, so that the covariance stays (Liu and West 2001). The bandwidth is
        then doubled, or else copies stay so alike that later resamplings lose that covariance.
        """
        if not self.jitter:
            return resample(ensemble, cycle, self.resampling)
        draw, domain = _weighted_gaussian(ensemble, cycle), cycle.domain
        ancestors = resample(ensemble, cycle, self.resampling)
        bandwidth = self.jitter * ensemble.size ** (-1 / (domain.tiling.length + 4))
        mine = ancestors[ensemble.mine.start : ensemble.mine.stop]
        duplicates = np.flatnonzero(np.bincount(ancestors)[mine] > 1)
        if shrink:
            bandwidth = min(2 * bandwidth, 1.0)
            away = ensemble.states[duplicates] - mean_state(ensemble.states, domain)
            away[:, domain.others] = 0.0
            _add_to_rows(ensemble.states, duplicates, math.sqrt(1 - bandwidth**2) - 1, away)
        _add_to_rows(ensemble.states, duplicates, bandwidth, draw(duplicates))
        return ancestors


def note_ess(ensemble: Ensemble, cycle: Cycle) -> None:
    """A cycle that resamples several times reports its least effective sample size."""
    cycle.scores["ess"] = min(ensemble.ess, cycle.scores.get("ess", np.inf))


def note_lineage(cycle: Cycle, origins: Indices) -> None:
    """Mild resamplings add up. If all particles descend from one, that is a collapse too."""
    shares = np.bincount(origins) / len(origins)
    if (size := 1 / (shares @ shares)) < 2:
        cycle.scores["ess"] = min(float(size), cycle.scores["ess"])


def resample(ensemble: Ensemble, cycle: Cycle, scheme: str = "systematic") -> Indices:
    """Replace weights by copies, and return each particle's ancestor."""
    ancestors = ensemble.copy_from(
        lambda: ancestors_of(SCHEMES[scheme](ensemble.weights, cycle.generator("resampling")))
    )
    ensemble.equalise()
    return ancestors


def _weighted_gaussian(ensemble: Ensemble, cycle: Cycle) -> Callable[[Indices], Array]:
    """Draws with the weighted ensemble's covariance, for some of this rank's rows.

    Works with the state's covariance matrix or in the space of particles, whichever is smaller.
    Weights that have collapsed say nothing about spread, and are replaced by equal ones.
    """
    count, size, mine = ensemble.size, ensemble.states.shape[1], ensemble.mine
    weights = ensemble.weights if unbiasing_factor(ensemble.weights) else np.full(count, 1 / count)
    factor = unbiasing_factor(weights)
    if size >= count:
        columns = cycle.domain.to_columns(ensemble.states)
        columns -= times(columns, weights[:, None])
        columns *= np.sqrt(weights * factor)
        columns = times(columns, cycle.normal("jitter", range(count), count))
        draws = np.zeros_like(ensemble.states)
        cycle.domain.to_rows(columns, draws)
        return lambda rows: draws[rows]
    covariance = factor * weighted_covariance(ensemble, weights)
    variances, axes = np.linalg.eigh(covariance)
    root = np.sqrt(np.maximum(variances, 0.0))[:, None] * axes.T
    root[:, cycle.domain.others] = 0.0
    return lambda rows: times(cycle.normal("jitter", mine.start + rows, size), root)


@kernel
def _add_to_rows(states: Array, rows: Indices, factor: float, noise: Array) -> None:
    for k in range(len(rows)):
        add_multiple(states[rows[k]], factor, noise[k])
