"""The ensemble transform Kalman filter with the symmetric square root, global and local.

With Y the scaled anomalies of h(x), d the scaled innovation and A = I + Yᵀ Y, a row x of the
ensemble with anomalies x′ becomes

    mean x + x′ A⁻¹ Yᵀ d / √(N − 1) + x′ A^(−½).
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcpf.filters.columns import Rotating, anomalies
from hpcpf.filters.local.localized import Localized
from hpcpf.filters.transform.base import Evidence, Transform
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.elementary import dot
from hpcpf.options import redefault


@dataclass(frozen=True)
class ETKF(Rotating, Transform):
    """The ensemble transform Kalman filter."""

    inflation: float = redefault(Transform, "inflation", 1.02)

    def transform(self, evidence: Evidence, values: Array) -> Array:
        prior, y = anomalies(values), evidence.spread
        pull = evidence.observed.sum(y * evidence.innovation) / math.sqrt(y.shape[1] - 1)
        rooted = evidence.observed.solve(np.concatenate([pull[:, None], prior], axis=1), y, -0.5)
        return _assemble(values, prior, rooted)


@dataclass(frozen=True)
class LETKF(ETKF, Localized):
    """The local ensemble transform Kalman filter."""

    forms_matrices = True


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
