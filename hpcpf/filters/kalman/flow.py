"""The particle flow of Daum and Huang, and of Reich: van Leeuwen et al. (2019), section 3.3.

In a time s from 0 to 1 the particles pass through the densities p(x) p(y | x)^s (Eqs. 64–67). If
those are Gaussian, with C the ensemble's covariance of x and h(x), they follow

    dx/ds = −½ C R⁻¹ (h(x) + mean h(x) − 2 y).

A step of length Δs takes h as linear, and then has an exact solution: the ETKF's analysis with the
errors R/Δs. So the stiffness of precise observations cannot upset it, and a linear operator needs
one step. Each site follows its own flow, with steps that shrink the variance by equal factors.
"""

from dataclasses import dataclass

import numpy as np

from hpcpf.filters.columns import ColumnFilter
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.kalman.etkf import square_root_analysis
from hpcpf.filters.local.localized import OptionallyLocal
from hpcpf.filters.shared_options import ROTATE
from hpcpf.filters.transform.base import FLOWING, Evidence, sampled_columns
from hpcpf.filters.views import View
from hpcpf.kernels.arrays import Array
from hpcpf.options import option, redefault

#: So many sites flow side by side.
_SITES = 16


@dataclass(frozen=True)
class Flow(OptionallyLocal):
    """The flow for a Gaussian prior; local if it has a radius."""

    needs = FLOWING
    forms_matrices = in_observation_space = True

    rotate: bool = ROTATE.field()
    inflation: float = redefault(ColumnFilter, "inflation", 1.01)
    steps: int = option(12, "steps of the flow, if the operator is not linear", minimum=1)

    observed_columns = sampled_columns

    def transform(self, evidence: Evidence, values: Array) -> Array:
        view, cycle = evidence.observed, evidence.cycle
        if cycle.observations.observer.operator.linear:
            return square_root_analysis(_evidence(cycle, view, view.values), values)
        batches = (slice(first, first + _SITES) for first in range(0, len(values), _SITES))
        return np.concatenate([self._flow(cycle, view.at(b).apart(), values[b]) for b in batches])

    def _flow(self, cycle: Cycle, view: View, values: Array) -> Array:
        """The values at a site's observations move with its rows of the state."""
        sites, count = len(values), values.shape[2]
        rows = np.hstack([view.values.reshape(sites, -1, count), values])
        seen, left = len(view.values) // sites, np.ones(sites)
        for steps in range(self.steps, 0, -1):
            now = _evidence(cycle, view, rows[:, :seen].reshape(-1, count))
            sharpness = now.observed.sum((now.spread**2).sum(axis=1, keepdims=True))[:, 0] + 1e-100
            length = np.minimum(np.expm1(np.log1p(sharpness * left) / steps) / sharpness, left)
            rows, left = square_root_analysis(now.tempered(length), rows), left - length
        return np.asarray(rows[:, seen:])


def _evidence(cycle: Cycle, view: View, sampled: Array) -> Evidence:
    departures = cycle.observations.departures_at(view.items, sampled.copy())
    return Evidence(cycle, view.holding(departures))
