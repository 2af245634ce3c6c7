"""Global resampling, with optional jitter of the duplicates."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.products import mean_state, weighted_covariance
from hpcpf.filters.base import Filter
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.shared_options import LAG
from hpcpf.filters.traits import Trait
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.elementary import add_multiple
from hpcpf.kernels.rows import times
from hpcpf.numerics.resampling import SCHEMES, ancestors_of
from hpcpf.numerics.weights import unbiasing_factor
from hpcpf.options import option


@dataclass(frozen=True)
class ResamplingFilter(Filter):
    """The options and the last step of every filter with one weight for each particle."""

    declares: ClassVar[Trait] = Trait.RESAMPLES | Trait.SMOOTHS | Trait.WEIGHS

    resampling: str = option("systematic", "the resampling scheme", choices=SCHEMES)
    resample_below: float = option(
        1.0, "resample when the ESS is below this fraction of the ensemble", minimum=0, maximum=1
    )
    jitter: float = option(
        0.0, "noise on duplicates, as a multiple of Scott's bandwidth", minimum=0, maximum=1e6
    )
    _: KW_ONLY
    lag: int = LAG.field()

    @property
    def can_collapse(self) -> bool:
        return Trait.NO_COPIES not in self.traits

    def resample(self, ensemble: Ensemble, cycle: Cycle) -> None:
        """Record the ESS, and resample if it is below `resample_below` of the ensemble."""
        if note_ess(ensemble, cycle) < self.resample_below * ensemble.size:
            self.copy_and_jitter(ensemble, cycle)

    def copy_and_jitter(self, ensemble: Ensemble, cycle: Cycle, shrink: bool = False) -> Indices:
        """Returns the ancestors.

        Jitter that is repeated within a cycle would pile up. With `shrink` the duplicates first
        move towards the mean, so that the covariance stays (Liu and West 2001). The bandwidth is
        then doubled, or else copies stay so alike that later resamplings lose that covariance.
        """
        if not self.jitter:
            return resample(ensemble, cycle, self.resampling)
        bandwidth = self.jitter * ensemble.size ** (-1 / (cycle.domain.tiling.length + 4))
        if shrink:
            bandwidth = min(2 * bandwidth, 1.0)
        pull = 1 - math.sqrt(1 - bandwidth**2) if shrink else 0.0
        # The noise is drawn in the space of the particles or of the state, whichever is smaller.
        if ensemble.state_size >= ensemble.size:
            ancestors = _jitter_columns(ensemble, cycle, self.resampling, bandwidth, pull)
        else:
            ancestors = _jitter_rows(ensemble, cycle, self.resampling, bandwidth, pull)
        if Trait.ON_TILES not in self.traits:
            ensemble.to_rows()
        return ancestors


def note_ess(ensemble: Ensemble, cycle: Cycle) -> float:
    """Returns the effective sample size. A cycle that resamples often reports the least."""
    ess = ensemble.ess
    cycle.scores["ess"] = min(ess, cycle.scores.get("ess", math.inf))
    return ess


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


def _jitter_columns(
    ensemble: Ensemble, cycle: Cycle, scheme: str, bandwidth: float, pull: float
) -> Indices:
    """Resample, `pull` the duplicates towards the mean, and add noise to them."""
    count, weights = ensemble.size, _telling_weights(ensemble)
    columns = ensemble.columns_to_change(cycle.domain)
    spread = (columns - times(columns, weights[:, None])) * np.sqrt(
        weights * unbiasing_factor(weights)
    )
    noise = times(spread, cycle.normal("jitter", range(count), count))
    del columns, spread
    ancestors = resample(ensemble, cycle, scheme)
    columns = ensemble.columns_to_change(cycle.domain)
    noise *= bandwidth
    if pull:
        noise -= pull * (columns - columns.mean(axis=1, keepdims=True))
    np.add(columns, noise, out=columns, where=np.bincount(ancestors)[ancestors] > 1)
    return ancestors


def _jitter_rows(
    ensemble: Ensemble, cycle: Cycle, scheme: str, bandwidth: float, pull: float
) -> Indices:
    """The same through the state's covariance matrix."""
    domain, mine, weights = cycle.domain, ensemble.mine, _telling_weights(ensemble)
    covariance = unbiasing_factor(weights) * weighted_covariance(ensemble, weights)
    variances, axes = np.linalg.eigh(covariance)
    root = np.sqrt(np.maximum(variances, 0.0))[:, None] * axes.T
    root[:, domain.others] = 0.0
    ancestors = resample(ensemble, cycle, scheme)
    duplicates = np.flatnonzero(np.bincount(ancestors)[ancestors[mine.start : mine.stop]] > 1)
    if pull:
        away = ensemble.states[duplicates] - mean_state(ensemble.states, domain)
        away[:, domain.others] = 0.0
        _add_to_rows(ensemble.states, duplicates, -pull, away)
    noise = times(cycle.normal("jitter", mine.start + duplicates, len(root)), root)
    _add_to_rows(ensemble.states, duplicates, bandwidth, noise)
    return ancestors


def _telling_weights(ensemble: Ensemble) -> Array:
    """Weights that have collapsed say nothing about spread, and are replaced by equal ones."""
    if unbiasing_factor(ensemble.weights):
        return ensemble.weights
    return np.full(ensemble.size, 1 / ensemble.size)


@kernel
def _add_to_rows(states: Array, rows: Indices, factor: float, noise: Array) -> None:
    for k in range(len(rows)):
        add_multiple(states[rows[k]], factor, noise[k])
