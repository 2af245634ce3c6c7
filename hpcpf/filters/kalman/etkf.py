"""The ensemble transform Kalman filter with the symmetric square root, global and local.

With Y the scaled anomalies of h(x), d the scaled innovation and A = I + Yᵀ Y, a row x of the
ensemble with anomalies x′ becomes

    mean x + x′ A⁻¹ Yᵀ d / √(N − 1) + x′ A^(−½).
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcpf.errors import SolverError
from hpcpf.filters.columns import anomalies
from hpcpf.filters.local.localized import Localized
from hpcpf.filters.shared_options import ROTATE
from hpcpf.filters.traits import Trait
from hpcpf.filters.transform.base import Evidence, Transform
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.elementary import dot, multiply, padded_width, total
from hpcpf.kernels.rows import times_each
from hpcpf.options import redefault


@dataclass(frozen=True)
class ETKF(Transform):
    """The ensemble transform Kalman filter."""

    rotate: bool = ROTATE.field()
    inflation: float = redefault(Transform, "inflation", 1.02)

    def transform(self, evidence: Evidence, values: Array) -> Array:
        return square_root_analysis(evidence, values)


@dataclass(frozen=True)
class LETKF(Localized):
    """The local ensemble transform Kalman filter."""

    forms_matrices = True

    rotate: bool = ROTATE.field()
    inflation: float = redefault(ETKF, "inflation", 1.02)

    def _adjusted(self, traits: Trait) -> Trait:
        traits = super()._adjusted(traits)
        return traits | Trait.ONE_TRANSFORM if self.is_unbounded else traits

    def transform(self, evidence: Evidence, values: Array) -> Array:
        return square_root_analysis(evidence, values)


def square_root_analysis(evidence: Evidence, values: Array) -> Array:
    y = evidence.spread
    if evidence.observed.is_stiff(y):
        return _by_singular_values(evidence, values)
    pull = evidence.observed.sum(y * evidence.innovation) / math.sqrt(y.shape[1] - 1)
    if (roots := evidence.observed.roots(y, *values.shape[:2])) is not None:
        return _by_roots(np.ascontiguousarray(values), roots, pull)
    prior = anomalies(values)
    rooted = evidence.observed.solve(np.concatenate([pull[:, None], prior], axis=1), y, -0.5)
    return _assemble(values, prior, rooted)


def _by_singular_values(evidence: Evidence, values: Array) -> Array:
    """The same analysis from √ρ Y = U S Vᵀ, which loses half as many digits as Yᵀ ρ Y does."""
    both = evidence.observed.rooted(np.hstack([evidence.innovation, evidence.spread]))
    if not abs(both[..., 1:]).max() < 1e13:
        raise SolverError(
            "the forecast's spread is over 10¹³ times the error of some observations, or not "
            "finite. Raise observations.error_std, or check the units."
        )
    u, s, vectors = np.linalg.svd(both[..., 1:], full_matrices=False)
    s = np.where(s > 1e-14 * s[:, :1], s, 0.0)[:, None]
    shift = (both[:, None, :, 0] @ u) * s / (1 + s**2) / math.sqrt(values.shape[2] - 1)
    parts = times_each(anomalies(values), np.ascontiguousarray(vectors.mT))
    change = times_each(parts * (1 / np.sqrt(1 + s**2) - 1), vectors)
    return np.asarray(values + change + (parts * shift).sum(axis=2, keepdims=True))


@kernel
def _assemble(values: Array, prior: Array, rooted: Array) -> Array:
    """`rooted` holds A^(−½) times the pull Yᵀ d / √(N − 1), then times each row's anomalies."""
    analysis = np.empty_like(values)
    for site in range(len(values)):
        for k in range(values.shape[1]):
            new = rooted[site, k + 1]
            mean = values[site, k, 0] - prior[site, k, 0] + dot(new, rooted[site, 0])
            for i in range(len(new)):
                analysis[site, k, i] = mean + new[i]
    return analysis


@kernel
def _by_roots(values: Array, roots: Array, pull: Array) -> Array:
    """From each site's A^(−½) itself. The shift of the mean joins it in one matrix."""
    rows, count = values.shape[1:]
    analysis, prior, means = np.empty_like(values), np.empty((rows, count)), np.empty(rows)
    matrix, half = np.zeros((count, padded_width(count))), np.empty(count)
    for site in range(len(values)):
        root = roots[site]
        for i in range(count):
            half[i] = dot(root[i], pull[site])
        for i in range(count):
            shift = dot(root[i], half)
            for j in range(count):
                matrix[i, j] = root[i, j] + shift
        for k in range(rows):
            means[k] = total(values[site, k]) / count
            for i in range(count):
                prior[k, i] = values[site, k, i] - means[k]
        multiply(prior, matrix, analysis[site])
        for k in range(rows):
            for i in range(count):
                analysis[site, k, i] += means[k]
    return analysis
