"""The stochastic ensemble Kalman filter, in the space of particles.

Each particle is pulled towards its own perturbed observations. With Y the scaled anomalies of h(x),
D the scaled departures and E standard normals, a row x with anomalies x′ becomes

    x + x′ (I + Yᵀ Y)⁻¹ Yᵀ (D + E) / √(N − 1).

Localization divides each error variance by its taper, and the perturbations grow to match.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

from hpcpf.filters.columns import ColumnFilter, anomalies
from hpcpf.filters.local.localized import OptionallyLocal
from hpcpf.filters.shared_options import ROTATE
from hpcpf.filters.traits import Trait
from hpcpf.filters.transform.base import Evidence
from hpcpf.kernels.arrays import Array
from hpcpf.options import redefault


@dataclass(frozen=True)
class EnKF(OptionallyLocal):
    """The ensemble Kalman filter with perturbed observations; local if it has a radius."""

    declares: ClassVar[Trait] = Trait.KALMAN
    forms_matrices = in_observation_space = True

    rotate: bool = ROTATE.field()
    inflation: float = redefault(ColumnFilter, "inflation", 1.06)

    def transform(self, evidence: Evidence, values: Array) -> Array:
        return perturbed_analysis(evidence, values)


def perturbed_analysis(evidence: Evidence, values: Array) -> Array:
    view, y, noise = evidence.observed, evidence.spread, anomalies(evidence.perturbations())
    gain = view.solve(anomalies(values), y, -1.0) / math.sqrt(values.shape[2] - 1)
    return values + view.through(gain, y, evidence.departures) + view.through(gain, y, noise, 0.5)
