"""The transform form of the EnKPF: van Leeuwen et al. (2019), section 5.2, after Robert et al.

The analysis is X W (Eq. 122), where W = W^μ W^α + W^ξ (Eq. 123) moves the particles to the centres
of `enkpf`'s mixture, resamples those, and adds a part that takes the place of its noise. That part
is the smallest for which the analysis has the mixture's mean and covariance exactly. With no share
for the particle filter, this is the ETKF.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcpf.filters.columns import anomalies, weight_notes
from hpcpf.filters.hybrid.enkpf import EnKPF, largest_share, mixture
from hpcpf.filters.hybrid.subspace import Subspace, copies_of, shared_ancestors
from hpcpf.filters.local.localized import OptionallyLocal
from hpcpf.filters.transform.base import Evidence
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.rows import times_each
from hpcpf.numerics.roots import nearest_with_root
from hpcpf.options import redefault


@dataclass(frozen=True)
class ETKPF(EnKPF, OptionallyLocal):
    """The EnKPF with no random noise; local if it has a radius."""

    forms_matrices = True
    matrices = 10

    radius: float = redefault(OptionallyLocal, "radius", math.inf)
    inflation: float = redefault(EnKPF, "inflation", 1.02)

    def transform(self, evidence: Evidence, values: Array) -> Array:
        space, count = Subspace.of(evidence), values.shape[2]
        share = largest_share(space, self.particle_share, self.min_ess)
        weights, shifts, variances = mixture(space, share)
        evidence.notes |= weight_notes(weights, share)
        centres = np.eye(count) + space.vectors @ shifts / math.sqrt(count - 1)
        mean = centres @ weights[..., None]
        between = (centres - mean) * np.sqrt(count * weights[:, None])
        covariance = between @ between.mT + space.vectors @ (variances * space.vectors.mT)
        sizes, axes = np.linalg.eigh(covariance + 1 / count)  # which leaves out the constant
        root = anomalies((axes * np.sqrt(np.maximum(sizes, 0))[:, None]) @ axes.mT)
        resampled = anomalies(copies_of(centres, shared_ancestors(evidence, weights)))
        prior = anomalies(values)
        return values - prior + times_each(prior, mean + nearest_with_root(root, resampled))
