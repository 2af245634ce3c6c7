"""The ensemble transform Kalman filter with the symmetric square root, global and local.

With Y the scaled anomalies of h(x), d the scaled innovation and A = I + Yᵀ Y, a row x of the
ensemble with anomalies x′ becomes

    mean x + x′ A⁻¹ Yᵀ d / √(N − 1) + x′ A^(−½).
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hpcpf.errors import SolverError
from hpcpf.filters.columns import anomalies
from hpcpf.filters.local.localized import Localized
from hpcpf.filters.shared_options import ROTATE
from hpcpf.filters.traits import Trait, is_built_in
from hpcpf.filters.transform.base import Evidence, Transform
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.rows import times_each
from hpcpf.numerics.roots import shifted_by_roots
from hpcpf.options import redefault


@dataclass(frozen=True)
class ETKF(Transform):
    """The ensemble transform Kalman filter."""

    declares: ClassVar[Trait] = Trait.KALMAN

    rotate: bool = ROTATE.field()
    inflation: float = redefault(Transform, "inflation", 1.02)

    def transform(self, evidence: Evidence, values: Array) -> Array:
        return square_root_analysis(evidence, values)


@dataclass(frozen=True)
class LETKF(Localized):
    """The local ensemble transform Kalman filter."""

    declares: ClassVar[Trait] = Trait.KALMAN
    forms_matrices = in_observation_space = True

    rotate: bool = ROTATE.field()
    inflation: float = redefault(ETKF, "inflation", 1.02)

    @property
    def _stacks(self) -> bool:
        return is_built_in(type(self))

    def _adjusted(self, traits: Trait) -> Trait:
        traits = super()._adjusted(traits)
        return traits | Trait.ONE_TRANSFORM if self.is_unbounded else traits

    def transform(self, evidence: Evidence, values: Array) -> Array:
        return square_root_analysis(evidence, values)


def square_root_analysis(evidence: Evidence, values: Array) -> Array:
    y = evidence.spread
    if evidence.observed.is_stiff(y):
        return _by_singular_values(evidence, values)
    view, innovation = evidence.observed, evidence.innovation / math.sqrt(y.shape[1] - 1)
    if (roots := view.roots(y, *values.shape[:2])) is not None:
        return shifted_by_roots(np.ascontiguousarray(values), roots, view.sum(y * innovation))
    prior = anomalies(values)
    rooted, shifts = view.root_and_gain(prior, y, innovation)
    rooted += (values[..., 0] - prior[..., 0] + shifts)[..., None]
    return rooted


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
