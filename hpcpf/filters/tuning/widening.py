"""Applying an estimated inflation, within limits that keep it from running away.

The estimate speaks of the observed values. Inflating those is safe, since the observations then
hold them. Three rules guard the rest of the state.

- No member is inflated across a bound. Clipping it would move the mean, always the same way.
- A layer that no observation reads is inflated to no more than a part of its own range
  (`diagnostics.ranges`). So its increments are limited too.
- What the analysis made no use of is taken back.
"""

from dataclasses import dataclass

import numpy as np

from hpcpf.diagnostics.ranges import Layers, Ranges
from hpcpf.diagnostics.scores import weighted_moments
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.tuning.inflation import MOST_AT_ONCE, TINY
from hpcpf.filters.tuning.survey import room_within_bounds
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.elementary import total

#: An element keeps all of its inflation if the analysis narrows it this part as much as the
#: observed ones. Unobserved points among observed ones are narrowed less, and need as much.
#: In drivers/inflation_constants.py, half or twice this changes the CRPS by under 1%.
_WELL_SEEN = 2 / 3
#: The part of its range to which an unobserved layer's variance may be inflated. All of it would
#: leave no room for the mean to vary. With a radar that sees only the rain of a convection model,
#: a quarter and the whole gave the same errors within the scatter of six seeds.
_PART = 0.5


@dataclass(frozen=True)
class Inflation:
    """What has been applied to the forecast at each of this rank's items."""

    #: ln λ, and the variance that it gave
    log_factors: Array
    variances: Array
    #: each layer's in the forecast, unless there is only one, which is then observed
    extents: Array | None

    @classmethod
    def apply(cls, log_factors: Array, ensemble: Ensemble, cycle: Cycle) -> "Inflation":
        """As much of `log_factors` as the limits allow. It changes them in place."""
        columns, layers = ensemble.columns_to_change(cycle.domain), Layers.of(cycle.domain)
        moments, extents = weighted_moments(columns, ensemble.weights), None
        if layers.count > 1:
            kept = cycle.memory.ranges
            ranges = Ranges.first(layers, moments) if kept is None else Ranges(*kept.reshape(3, -1))
            ranges = ranges.after_forecast(extents := layers.extents(moments, ranges.centres))
            cycle.memory.ranges = np.concatenate(ranges)
            rows = np.flatnonzero(~_observed_layers(cycle)[layers.numbers])
            room = np.log(_PART * ranges.ranges[layers.numbers[rows]] / moments[rows, 1])
            log_factors[rows] = np.fmax(np.fmin(log_factors[rows], room), 0)
        if cycle.layout.has_bounds:
            room = room_within_bounds(columns, cycle.domain.items, cycle.layout, ensemble)
            np.fmin(log_factors, room, out=log_factors)
        _scale(columns, np.expm1(log_factors / 2))
        return cls(log_factors, moments[:, 1] * np.exp(log_factors), extents)

    def take_back(self, ensemble: Ensemble, cycle: Cycle) -> None:
        """After the analysis, undo the inflation where that made no use of it.

        Otherwise the spread of what the observations say nothing about would grow. An element keeps
        a part in proportion to how much the analysis narrowed it, but at least what that took.
        """
        domain, columns = cycle.domain, ensemble.columns_to_change(cycle.domain)
        moments = weighted_moments(columns, ensemble.weights)
        narrowing = np.clip(np.nan_to_num(np.log(self.variances / moments[:, 1])), 0, MOST_AT_ONCE)
        observed = cycle.observations.observer.derived("observed", lambda: _observed(cycle))
        summed, count = domain.total(np.column_stack([narrowing * observed, observed]))
        part = np.where(observed, 1, narrowing * count / (_WELL_SEEN * summed + TINY))
        change = np.minimum(np.maximum(part * self.log_factors, narrowing) - self.log_factors, 0)
        _scale(columns, np.expm1(change / 2))
        if self.extents is not None and cycle.memory.ranges is not None:
            ranges = Ranges(*cycle.memory.ranges.reshape(3, -1))
            moments[:, 1] *= np.exp(change)
            extents = Layers.of(domain).extents(moments, ranges.centres)
            cycle.memory.ranges = np.concatenate(ranges.after_analysis(self.extents, extents))


def _observed(cycle: Cycle) -> Mask:
    """Which of this rank's items an observation reads."""
    domain, observer = cycle.domain, cycle.observations.observer
    observed = np.zeros(domain.tiling.size, bool)
    observed[observer.network.elements[observer.network.weights != 0]] = True
    return np.asarray((domain.comm.any(observed) if observer.root else observed)[domain.items])


def _observed_layers(cycle: Cycle) -> Mask:
    """Those that an observation reads, or whose predictions are carried beside the state."""
    observer = cycle.observations.observer

    def find() -> Mask:
        network = observer.network
        observed = np.zeros(len(network.layout.layer_starts), bool)
        observed[network.layout.split(network.elements[network.weights != 0])[0]] = True
        observed[network.stencils.layers] = True
        return observed

    return observer.derived("observed layers", lambda: observer.from_all(find))


@kernel
def _scale(columns: Array, more: Array) -> None:
    """Add `more` times its anomalies to each row. With none, it keeps its bits."""
    for item in range(len(columns)):
        row = columns[item]
        mean = total(row) / len(row)
        for k in range(len(row)):
            row[k] += more[item] * (row[k] - mean)
