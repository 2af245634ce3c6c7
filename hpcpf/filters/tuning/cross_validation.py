"""How well an analysis with given radii would do, by cross-validation among the members.

Each member in turn stands for the truth, and the others make a local Kalman analysis of its
predicted observations. That is a ridge regression, whose error has a closed form. With Y the scaled
anomalies of the predictions, x those of an element, A = I + Yᵀ ρ Y and b = A⁻¹ x, it is

    |b|² / (1 − d/(N − 1))² + |ρ Y b|²,    d = N − trace A⁻¹,

where the second term is what the observations' errors add. The *cost* of some radii is the mean,
over a sample of elements, of ln of that error over the forecast's. It needs no truth, and heeds the
ensemble's size, its correlations, and the observations' density and precision.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.halo import plan_halos
from hpcpf.filters.columns import anomalies
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.local.neighbours import Tapered
from hpcpf.filters.tuning.survey import Survey
from hpcpf.geometry.tapers import taper
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.numerics.roots import SMALL_MATRIX, inverse_factor
from hpcpf.observations.shares import share_out
from hpcpf.parallel.holding import Holding

#: A sample has one in so many elements, within these limits. More would mostly repeat their
#: neighbours, and the running means average several samples. With the most, a search takes about
#: half as long as an analysis of a thousand points.
_ONE_IN, _FEWEST, _MOST = 4, 12, 64
#: An element looks at no more observations than this many for each member. N members can fit
#: N − 1 numbers, so a radius that takes in more gains next to nothing, and costs time.
_MOST_SEEN = 60
#: No observation counts as more precise than this, over its forecast's variance. It is the inverse
#: root of the rounding error, so that A's inverse keeps half of its digits.
_SHARPEST = 1e8
#: Weights are taken to bear a τ² of so many times ln N. They collapse once τ² is large beside
#: 2 ln N. For `lnetf` in "l96 standard" of drivers/stress_cases.py, 9 gave 1.7 and 1.1 times the
#: CRPS on seeds 21 and 22, and 1 gave 1.0 and 0.8 times.
_BEARABLE = 3.0


class _Row(NamedTuple):
    """An element's anomalies, and those of the observations that it sees."""

    x: Array
    y: Array
    #: how far those are, sideways and upwards
    distances: Array
    rises: Array
    #: their sets' own radii of both kinds, or NaN
    radii: Array
    vertical_radii: Array


class Sample:
    """Some `elements`, shared among the ranks. They see first what `method`'s vertical taper does.

    All ranks make it together, and call `costs` together.
    """

    def __init__(
        self, elements: Indices, found: Survey, method: Tapered, ensemble: Ensemble, cycle: Cycle
    ) -> None:
        self.method, self.comm = method, ensemble.comm
        observer, layout, count = cycle.observations.observer, cycle.layout, ensemble.size
        seen, distances = observer.holding.jointly(
            partial(_nearest, method, cycle, elements, _MOST_SEEN * count)
        )
        #: how far a usual element looks, and whether that takes in all observations
        self.furthest = float(np.median([each.max() for each in distances]))
        self.sees_all = len(seen[0]) == observer.count

        parts = np.array_split(np.arange(len(elements)), self.comm.size)
        wanted = [
            np.unique(np.concatenate([np.empty(0, np.int64), *(seen[k] for k in part)]))
            for part in parts
        ]
        near = share_out(observer, cycle.domain, list(map(observer.holding.own, wanted)))
        mine = parts[self.comm.rank]
        cycle = cycle.seen_in(near)
        own = cycle.observations
        y = near.sampled(ensemble, own.observer) if found.curved else near.departures(ensemble, own)
        y = anomalies(y) * np.sqrt(near.take(found.precision)[:, None] / (count - 1))
        x = anomalies(ensemble.fetch(plan_halos(cycle.domain, [elements[mine]])[0]))

        radii = [own.observer.radii(key, math.nan) for key in ("radius", "vertical_radius")]
        levels, theirs = np.zeros(len(mine)), np.zeros(own.observer.network.size)
        if layout.has_levels:
            heights = own.observer.network.element_heights()
            levels, theirs = heights[elements[mine]], own.observer.network.heights(heights)
        reach, self.rows = method.localization(cycle), []
        for k, own_x, level in zip(mine, x, levels, strict=True):
            at, far = np.searchsorted(near.numbers, seen[k]), distances[k]
            if reach.updates is not None and reach.sets is not None:
                field = layout.layer_fields[layout.split(elements[k])[0]]
                allowed = reach.updates[field, reach.sets[near.items[at]]]
                at, far = at[allowed], far[allowed]
            items = near.items[at]
            rises = np.fmax(abs(level - theirs[items]), 0.0)  # what has no level is near all
            self.rows.append(_Row(own_x, y[at], far, rises, radii[0][items], radii[1][items]))

    def costs(self, radii: Array | float, vertical_radii: Array | float) -> Array:
        """One for each pair of radii. A single number goes with all of the other kind."""
        method, pairs = self.method, np.column_stack(np.broadcast_arrays(radii, vertical_radii))
        table = np.zeros((len(self.rows), len(pairs)))
        for costs, row in zip(table, self.rows, strict=True):
            weights = _tapers(method.taper, row.distances, row.radii, pairs[:, :1])
            if row.rises.any():
                weights *= _tapers(method.taper, row.rises, row.vertical_radii, pairs[:, 1:])
            if (used := weights.any(axis=0)).any() and row.x.any():
                costs[:] = left_out_errors(row.x, row.y[used], weights[:, used], method.regulated)
                if method.relies_on_weights:
                    costs += _strain(row.y[used], weights[:, used])
        return np.asarray(self.comm.allgather(np.nan_to_num(table)).mean(axis=0))


def sample_size(cycle: Cycle) -> int:
    return int(np.clip(cycle.domain.tiling.length // _ONE_IN, _FEWEST, _MOST))


def left_out_errors(
    x: Array, y: Array, weights: Array, regulated: Callable[[Array, Array], Array]
) -> Array:
    """ln of one element's error over its forecast's, for each row of `weights`."""
    count, variances = len(x), (y * y).sum(axis=1)
    weights = regulated(weights, variances) / np.maximum(variances / _SHARPEST, 1)
    if not np.isfinite(variances).all():
        return np.zeros(len(weights))
    if count > SMALL_MATRIX:
        return np.log([_left_out_error(x, y[w > 0], w[w > 0]) / (x @ x) for w in weights])
    inverses = np.linalg.inv(np.eye(count) + (y.T * weights[:, None]) @ y)
    b, left = inverses @ x, (np.trace(inverses, axis1=1, axis2=2) - 1) / (count - 1)
    errors = (b * b).sum(axis=1) / left**2 + ((weights * (b @ y.T)) ** 2).sum(axis=1)
    return np.asarray(np.log(errors / (x @ x)))


def _left_out_error(x: Array, y: Array, weights: Array) -> float:
    """One such error in a large ensemble, from the smaller of Sᵀ S and S Sᵀ, with S = √ρ Y."""
    if not len(y):
        return float(x @ x)
    count, rooted = len(x), np.sqrt(weights[:, None]) * y
    if len(y) < count:
        factor = inverse_factor(rooted @ rooted.T)
        seen = factor @ (rooted @ x) @ factor
        b = x - seen @ rooted
    else:
        factor = inverse_factor(rooted.T @ rooted)
        b = factor @ x @ factor
        seen = rooted @ b
    left = (count - len(factor) + (factor**2).sum() - 1) / (count - 1)
    return float(b @ b / left**2 + weights @ seen**2)


def _tapers(kind: str, distances: Array, own: Array, tried: Array) -> Array:
    return taper(kind, distances / np.where(np.isnan(own), tried, own), 1.0)


def _strain(y: Array, weights: Array) -> Array:
    """A cost that sets in when Snyder's τ² = Σ λ (1 + 3λ/2) outgrows what weights can bear."""
    grams = (y.T * weights[:, None]) @ y
    tau_squared = np.trace(grams, axis1=1, axis2=2) + 1.5 * (grams**2).sum(axis=(1, 2))
    return np.asarray(np.log1p((tau_squared / (_BEARABLE * math.log(y.shape[1]))) ** 2))


def _nearest(
    method: Tapered, cycle: Cycle, elements: Indices, most: int, holding: Holding
) -> tuple[list[Indices], list[Array]]:
    """For each element, the observations nearest to it, ascending, and how far they are.

    Those beyond the vertical taper come last, or a few deep profiles would fill the list.
    """
    layout, places = cycle.layout, cycle.observations.observer.network.places
    most, seen, distances = min(most, count := len(cycle.observations)), [], []
    reach = method.localization(cycle)

    def least(ranks: Array) -> Indices:
        return np.sort(np.argpartition(ranks, most - 1)[:most])

    for element, place in zip(elements, layout.places(elements), strict=True):
        ranks = all_of_them = layout.space.distances(place[None], places)[0]
        if reach.element_heights is not None and most < count:
            beyond = reach.vertical(reach.element_heights[element[None]], np.arange(len(places)))
            ranks = all_of_them + holding.largest(all_of_them) * (beyond == 0)
        seen.append(holding.from_all(least, ranks))
        distances.append(holding.at(seen[-1], all_of_them))
    return seen, distances
