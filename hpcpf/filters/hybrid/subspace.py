"""What the Gaussian-mixture filters share: the ensemble's span, and a resampling of it."""

import math
from dataclasses import dataclass

import numpy as np

from hpcpf.filters.columns import Weighting, anomalies
from hpcpf.filters.transform.base import Evidence
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.rows import times_each
from hpcpf.numerics.resampling import systematic_ancestors
from hpcpf.options import option


@dataclass(frozen=True)
class Bridging(Weighting):
    """The likelihood is split between a particle filter and a Kalman filter, site by site."""

    min_ess: float = option(
        0.5,
        "lower the particle filter's share until the ESS is this fraction of the ensemble",
        minimum=0,
        maximum=1,
    )
    particle_share: float = option(
        1.0, "the most of the likelihood that the particle filter takes", minimum=0, maximum=1
    )


class Subspace:
    """With Yᵀ ρ Y = V diag(λ) Vᵀ, every gain and covariance of the ensemble is diagonal in V."""

    def __init__(self, evidence: Evidence) -> None:
        view, y, departures = evidence.observed, evidence.spread, evidence.departures
        values, self.vectors = view.spectrum(y)
        #: λ, with axes for sites, directions and particles
        self.values = values[..., None]
        #: Vᵀ Yᵀ ρ d
        self.pulls = self.vectors.mT @ view.cross(y, departures)
        #: dᵀ ρ d
        self.misfits = view.sum(departures**2)

    def combine(self, values: Array, coefficients: Array) -> Array:
        """X V · coefficients, where X holds the scaled anomalies of `values`."""
        patterns = times_each(anomalies(values), self.vectors) / math.sqrt(values.shape[2] - 1)
        return times_each(patterns, coefficients)


def shared_ancestors(evidence: Evidence, weights: Array, purpose: str = "comb") -> Indices:
    """A systematic resampling at each site, with one random number for all so that they agree."""
    cycle = evidence.cycle
    offset = cycle.once(purpose, lambda: cycle.generator(purpose).random())
    return systematic_ancestors(weights, np.full(len(weights), offset), False)


def copies_of(values: Array, ancestors: Indices) -> Array:
    return np.take_along_axis(values, ancestors[:, None], axis=2)
