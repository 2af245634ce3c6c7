"""What the Gaussian-mixture filters share: the ensemble's span, and a resampling of it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcpf.filters.columns import anomalies
from hpcpf.filters.transform.base import Evidence
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.rows import times_each
from hpcpf.numerics.resampling import systematic_ancestors


@dataclass(frozen=True)
class Subspace:
    """With Yᵀ ρ Y = V diag(λ) Vᵀ, every gain and covariance of the ensemble is diagonal in V."""

    #: λ, with axes for sites, directions and particles
    values: Array
    vectors: Array
    #: Vᵀ Yᵀ ρ d
    pulls: Array
    #: dᵀ ρ d
    misfits: Array

    @classmethod
    def of(cls, evidence: Evidence) -> "Subspace":
        view, y, departures = evidence.observed, evidence.spread, evidence.departures
        values, vectors = view.spectrum(y)
        if values.shape[1] < y.shape[1]:
            pulls = view.through(vectors.mT, y, departures)
        else:
            pulls = vectors.mT @ view.cross(y, departures)
        return cls(values[..., None], vectors, pulls, view.sum(departures**2))

    @classmethod
    def of_each(cls, departures: Array) -> "Subspace":
        """With a site for each observation, which sees that alone."""
        y = anomalies(departures) * (-1 / math.sqrt(departures.shape[1] - 1))
        size = np.sqrt((y * y).sum(axis=1))[:, None, None]
        vectors = y[..., None] / np.maximum(size, 1e-300)
        return cls(size**2, vectors, size * departures[:, None], departures**2)

    @cached_property
    def squared_pulls(self) -> Array:
        return self.pulls**2

    def patterns(self, values: Array) -> Array:
        """X V, where X holds the scaled anomalies of `values`."""
        return times_each(anomalies(values), self.vectors) / math.sqrt(values.shape[2] - 1)

    def combine(self, values: Array, coefficients: Array) -> Array:
        """X V · coefficients."""
        return times_each(self.patterns(values), coefficients)


def shared_ancestors(evidence: Evidence, weights: Array, purpose: str = "comb") -> Indices:
    """A systematic resampling at each site, with one random number for all so that they agree."""
    cycle = evidence.cycle
    offset = cycle.once(purpose, lambda: cycle.generator(purpose).random())
    return systematic_ancestors(weights, np.full(len(weights), offset), False)


def copies_of(values: Array, ancestors: Indices) -> Array:
    return np.take_along_axis(values, ancestors[:, None], axis=2)
