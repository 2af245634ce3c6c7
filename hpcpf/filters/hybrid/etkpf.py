"""The transform form of the EnKPF: van Leeuwen et al. (2019), section 5.2, after Robert et al.

The analysis is X W (Eq. 122), where W = W^μ W^α + W^ξ (Eq. 123) moves the particles to the centres
of `enkpf`'s mixture, resamples those, and adds a part that takes the place of its noise. That part
gives the analysis the mixture's mean and covariance C exactly: the anomalies are X C^½ Ω, where Ω
is the orthogonal matrix that best imitates the resampling. With no share for the particle filter,
this is the ETKF.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hpcpf.filters.columns import anomalies, weight_notes
from hpcpf.filters.hybrid.enkpf import EnKPF, largest_share, mixture
from hpcpf.filters.hybrid.subspace import Subspace, copies_of, shared_ancestors
from hpcpf.filters.local.localized import OptionallyLocal
from hpcpf.filters.transform.base import Evidence
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.rows import times_each
from hpcpf.numerics.roots import nearest_turn
from hpcpf.numerics.weight_roots import times_weight_root
from hpcpf.options import option, redefault


@dataclass(frozen=True)
class ETKPF(EnKPF, OptionallyLocal):
    """The EnKPF with no random noise; local if it has a radius."""

    forms_matrices = True
    matrices = 10

    radius: float = redefault(OptionallyLocal, "radius", math.inf)
    inflation: float = redefault(EnKPF, "inflation", 1.02)
    moments: str = option(
        "mixture",
        "match the mixture's moments, or those after resampling, which keeps separate peaks apart",
        choices=("mixture", "resampled"),
    )

    def _before_last_stage(self) -> Self:
        """Exact moments flatten the ensemble's shape, which would mislead the next weights."""
        return replace(self, moments="resampled")

    def transform(self, evidence: Evidence, values: Array) -> Array:
        space, count = Subspace.of(evidence), values.shape[2]
        share = largest_share(space, self.particle_share, self.min_ess)
        weights, shifts, variances = mixture(space, share)
        evidence.notes |= weight_notes(weights, share)
        centres = np.eye(count) + space.vectors @ shifts / math.sqrt(count - 1)
        ancestors = shared_ancestors(evidence, weights)
        if self.moments == "resampled":
            weights = (ancestors[:, None] == np.arange(count)[:, None]).mean(axis=2)
        mean = centres @ weights[..., None]
        between = (centres - mean) * np.sqrt(count * weights[:, None])
        covariance = between @ between.mT + space.vectors @ (variances * space.vectors.mT)
        sizes, axes = np.linalg.eigh(covariance + 1 / count)  # which leaves out the constant
        root = anomalies((axes * np.sqrt(np.maximum(sizes, 0))[:, None]) @ axes.mT)
        identity, prior = np.tile(np.eye(count), (len(values), 1, 1)), anomalies(values)
        resampling = anomalies(copies_of(identity, ancestors))
        turn = nearest_turn(math.sqrt(count) * times_weight_root(weights, identity), resampling)
        return values - prior + times_each(prior, mean + root @ turn)
