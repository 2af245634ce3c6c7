"""The stochastic ensemble Kalman filter, in the space of particles.

Each particle is pulled towards its own perturbed observations. With Y the scaled anomalies of h(x),
D the scaled departures and E standard normals, a row x with anomalies x′ becomes

    x + x′ (I + Yᵀ Y)⁻¹ Yᵀ (D + E) / √(N − 1).

Localization divides each error variance by its taper, and the perturbations grow to match.
"""

import math
from dataclasses import dataclass

from hpcpf.filters.base import Cycle
from hpcpf.filters.columns import Rotating, Update, anomalies
from hpcpf.filters.local.localized import Localized
from hpcpf.filters.transform.base import Evidence, Transform
from hpcpf.numerics.arrays import Array
from hpcpf.options import redefault
from hpcpf.parallel.ensemble import Ensemble


@dataclass(frozen=True)
class EnKF(Rotating, Localized):
    """The ensemble Kalman filter with perturbed observations; local if it has a radius."""

    forms_matrices = True
    copies = (4, 4)

    inflation: float = redefault(Localized, "inflation", 1.06)
    radius: float = redefault(Localized, "radius", math.inf)

    def update(self, ensemble: Ensemble, cycle: Cycle) -> Update:
        return (Transform if math.isinf(self.radius) else Localized).update(self, ensemble, cycle)

    def transform(self, evidence: Evidence, values: Array) -> Array:
        view, y, count = evidence.observed, evidence.spread, values.shape[2]
        noise = anomalies(evidence.cycle.normal("perturbed observations", view.items, count))
        gain = view.solve(anomalies(values), y, -1.0) / math.sqrt(count - 1)
        return (
            values + view.through(gain, y, evidence.departures) + view.through(gain, y, noise, 0.5)
        )
