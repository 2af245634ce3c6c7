"""Applying an estimated inflation, within limits that keep it from running away.

The estimate speaks of the observed values. Inflating those is safe, since the observations then
hold them. Three rules guard the rest of the state.

- No member is inflated across a bound. Clipping it would move the mean, always the same way.
- A layer that no observation reads is inflated to no more than a part of its own range
  (`diagnostics.ranges`). So its increments are limited too.
- What the analysis made no use of is taken back.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hpcpf.diagnostics.ranges import Layers, Ranges
from hpcpf.diagnostics.scores import weighted_moments
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.pieces import Piece
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.tuning.inflation import MOST_AT_ONCE, TINY
from hpcpf.filters.tuning.survey import room_within_bounds
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.elementary import total
from hpcpf.parallel.holding import Holding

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
    """What is applied to the forecast at each of this rank's items."""

    #: ln λ, and the variance that it gives
    log_factors: Array
    variances: Array
    #: each layer's in the forecast, unless there is only one, which is then observed
    extents: Array | None

    @classmethod
    def limited(cls, log_factors: Array, ensemble: Ensemble, cycle: Cycle) -> "Inflation":
        """As much of `log_factors` as the limits allow. It changes them in place."""
        domain, layers = cycle.domain, Layers.of(cycle.domain)
        moments, extents = np.empty((domain.length, 2)), None
        for piece in ensemble.pieces(domain):
            moments[piece.rows] = weighted_moments(piece.columns, ensemble.weights)
            if cycle.layout.has_bounds:
                room = room_within_bounds(piece.columns, piece.elements, cycle.layout, ensemble)
                np.fmin(log_factors[piece.rows], room, out=log_factors[piece.rows])
        if layers.count > 1:
            kept = cycle.memory.ranges
            ranges = Ranges.first(layers, moments) if kept is None else Ranges(*kept.reshape(3, -1))
            ranges = ranges.after_forecast(extents := layers.extents(moments, ranges.centres))
            cycle.memory.ranges, unobserved = np.concatenate(ranges), ~_observed_layers(cycle)
            for run in map(domain.state.rows_of, domain.state.runs):
                rows = run.start + np.flatnonzero(unobserved[layers.numbers[run]])
                room = np.log(_PART * ranges.ranges[layers.numbers[rows]] / moments[rows, 1])
                log_factors[rows] = np.fmax(np.fmin(log_factors[rows], room), 0)
        variances = np.exp(log_factors)
        variances *= moments[:, 1]
        return cls(log_factors, variances, extents)

    def take_back(self, analysis: Iterable[Piece], weights: Array, cycle: Cycle) -> Array:
        """The change of ln λ that undoes the inflation where the analysis made no use of it.

        Otherwise the spread of what the observations say nothing about would grow. An element keeps
        a part in proportion to how much the analysis narrowed it, but at least what that took.
        To spare memory, the result takes the place of the `variances`.
        """
        domain, changes = cycle.domain, self.variances
        observed = cycle.observations.observer.derived("observed", lambda: _observed(cycle))
        variances, sums = np.empty(domain.length), np.empty((len(domain.tiles), 2))
        extents = None if self.extents is None else _Extents(cycle)
        for piece in analysis:
            rows, seen = piece.rows, observed[piece.rows]
            means, variances[rows] = weighted_moments(piece.columns, weights).T
            narrowing = np.nan_to_num(np.log(self.variances[rows] / variances[rows]))
            changes[rows] = narrowing = np.clip(narrowing, 0, MOST_AT_ONCE)
            terms = np.column_stack([narrowing * seen, seen])
            sums[piece.tiles.start : piece.tiles.stop] = domain.by_tile(terms, piece.tiles)
            if extents:
                extents.add_means(means, piece.tiles)
        summed, count = domain.total_of_tiles(sums)
        for rows in map(domain.rows_of, domain.runs):
            narrowing, applied = changes[rows], self.log_factors[rows]
            part = np.where(observed[rows], 1, narrowing * count / (_WELL_SEEN * summed + TINY))
            changes[rows] = np.minimum(np.maximum(part * applied, narrowing) - applied, 0)
            variances[rows] *= np.exp(changes[rows])
        if extents and self.extents is not None:
            ranges = extents.ranges.after_analysis(self.extents, extents.given(variances))
            cycle.memory.ranges = np.concatenate(ranges)
        return changes

    def record(self, cycle: Cycle) -> None:
        factors = cycle.maps["inflation"] = self.log_factors / 2
        total = cycle.domain.total(np.exp(factors, out=factors)[:, None])[0]
        cycle.scores["inflation"] = float(total / cycle.domain.tiling.length)


class _Extents:
    """Each layer's in the analysis, whose means are known before its variances are."""

    def __init__(self, cycle: Cycle) -> None:
        assert cycle.memory.ranges is not None
        self.ranges = Ranges(*cycle.memory.ranges.reshape(3, -1))
        self._layers = Layers.of(cycle.domain)
        self._squares = np.empty((len(self._layers.domain.tiles), self._layers.count))

    def add_means(self, means: Array, tiles: range) -> None:
        """Those of a run of this rank's tiles, of which only the state's own count."""
        layers = self._layers
        if own := range(tiles.start, min(tiles.stop, len(self._squares))):
            centres = self.ranges.centres[layers.numbers[layers.domain.rows_of(own)]]
            squares = (means[: len(centres)] - centres) ** 2
            self._squares[own.start : own.stop] = layers.by_tile(squares, own)

    def given(self, variances: Array) -> Array:
        by_tile = self._layers.by_tile(variances, range(len(self._squares)))
        return self._layers.mean_of_tiles(self._squares + by_tile)


def scale(columns: Array, log_factors: Array) -> None:
    """Multiply each row's variance by e to its number, in place."""
    _scale(columns, np.expm1(log_factors / 2))


def _observed(cycle: Cycle) -> Mask:
    """Which of this rank's items an observation reads."""
    domain, observer = cycle.domain, cycle.observations.observer
    observed = np.zeros(domain.tiling.size, bool)
    observed[observer.network.read_elements] = True
    return domain.for_items(observer.holding.comm.any(observed).take, bool)


def _observed_layers(cycle: Cycle) -> Mask:
    """Those that an observation reads, or whose predictions are carried beside the state."""
    observer = cycle.observations.observer

    def find(holding: Holding) -> Mask:
        network = observer.network
        observed = np.zeros(len(network.layout.layer_starts), bool)
        observed[network.layout.split(network.read_elements)[0]] = True
        observed[network.stencils.layers] = True
        return holding.comm.any(observed)

    return observer.derived("observed layers", lambda: observer.holding.jointly(find))


@kernel
def _scale(columns: Array, more: Array) -> None:
    """Add `more` times its anomalies to each row. With none, it keeps its bits."""
    for item in range(len(columns)):
        row = columns[item]
        mean = total(row) / len(row)
        for k in range(len(row)):
            row[k] += more[item] * (row[k] - mean)
