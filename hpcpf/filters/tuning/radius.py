"""The localization radius, by cross-validation among the members.

Each member in turn stands for the truth, and the others make a local Kalman analysis of its
predicted observations. That is a ridge regression, whose error has a closed form. With Y the scaled
anomalies of the predictions, x those of an element, A = I + Yᵀ ρ Y and b = A⁻¹ x, it is

    |b|² / (1 − d/(N − 1))² + |ρ Y b|²,    d = N − trace A⁻¹,

where the second term is what the observations' errors add. The radius minimises its mean over a
sample of elements. It needs no truth, and heeds the ensemble's size, its correlations, and the
observations' density and precision.

That is the best radius for one analysis of independent members. While errors are small and each
analysis changes little, a filter's members come to span its errors better than independent ones
would, and the radius is up to doubled. A filter that relies on weights gets no larger radius than
its weights can bear. A lasting inflation shows errors that the members do not foresee, and so
shortens the radius by up to half.
"""

import math
from collections.abc import Callable

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.halo import plan_halos
from hpcpf.ensemble.transposition import Domain
from hpcpf.filters.columns import anomalies
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.local.neighbours import Tapered
from hpcpf.filters.memory import RadiusEstimate
from hpcpf.filters.tuning.survey import Survey
from hpcpf.geometry.tapers import taper
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.observations.shares import share_out

#: ln of the ratio between the radii that are tried. Those that are used are twice as dense.
_RUNG = math.log(2) / 2
#: The search is made at so many first analyses, and then at each that is a multiple of this,
#: and after 60 at every third of those.
_EVERY = 6
#: An element looks at no more observations than this many for each member.
_MOST_SEEN = 60


def estimate_radius(
    found: Survey, method: Tapered, jump: float, ensemble: Ensemble, cycle: Cycle
) -> float:
    """A running mean of the best radii, rounded so that the local filters' plans last.

    A `jump` of ln λ shortens this analysis's radius. Large gains from correlations that have just
    proved wrong could blow the model up.
    """
    mean, analyses, saturation = cycle.memory.radius or (math.nan, 0, 0)
    if analyses < _EVERY or analyses % (_EVERY if analyses < 60 else 3 * _EVERY) == 0:
        sample = _Sample(found, method, ensemble, cycle)
        (best, cost), saturation = sample.search(mean), sample.saturation
        if not method.relies_on_weights:
            mildness = (1 - saturation) * math.exp(min(cost, 0) / 0.4)
            best += math.log(0.9) + math.log(2) * mildness
            if inflation := cycle.memory.inflation:
                best -= 2 * min(inflation.level, 0.3)
        mean = mean + (best - mean) * max(1 / (1 + analyses), 0.3) if analyses else best
    cycle.memory.radius = RadiusEstimate(mean, analyses + 1, saturation)
    now = max(mean - jump / 2, min(mean, math.log(3 * (cycle.layout.spacing or 1.0))))
    return float(f"{math.exp(round(2 * now / _RUNG) * _RUNG / 2):.3g}")


def saturation_of(cycle: Cycle) -> float:
    """That of the last search, or a half if the radius is given."""
    return float(cycle.memory.radius.saturation) if cycle.memory.radius else 0.5


class _Sample:
    """Some elements near observations, shared among the ranks, and what each of them sees."""

    def __init__(self, found: Survey, method: Tapered, ensemble: Ensemble, cycle: Cycle) -> None:
        self.method, self.comm = method, ensemble.comm
        observer, count = cycle.observations.observer, ensemble.size
        elements, patches = observer.from_all(lambda: _draw_elements(cycle))
        seen, distances = observer.from_all(lambda: _nearest(cycle, elements, _MOST_SEEN * count))
        furthest = float(np.median([each.max() for each in distances]))
        least = 2 * (cycle.layout.spacing or 1.0)
        sees_all = len(seen[0]) == observer.count
        self.limits = np.log([least, max(least, furthest * (8 if sees_all else 1))])

        parts = np.array_split(np.arange(len(elements)), self.comm.size)
        wanted = [
            np.unique(np.concatenate([np.empty(0, np.int64), *(seen[k] for k in part)]))
            for part in parts
        ]
        near, mine = share_out(observer, cycle.domain, wanted), parts[self.comm.rank]
        self.cycle = cycle.seen_in(near)
        own = self.cycle.observations
        y = near.sampled(ensemble, own.observer) if found.curved else near.departures(ensemble, own)
        y = anomalies(y) * np.sqrt(near.take(found.precision)[:, None] / (count - 1))
        columns = ensemble.transposed(cycle.domain).columns
        x = anomalies(plan_halos(cycle.domain, [elements[mine]])[0].fetch(columns))
        ratio = _spread_over_variability(columns, cycle.domain, elements, patches)
        #: 0 while the spread is small beside the fields' own variability, and 1 from a third of it
        self.saturation = float(np.clip((ratio - 0.12) / 0.2, 0, 1))
        self.rows = []
        for k, own_x in zip(mine, x, strict=True):
            at = np.searchsorted(near.numbers, seen[k])
            self.rows.append((elements[k], own_x, y[at], near.items[at], distances[k]))

    def search(self, start: float) -> tuple[float, float]:
        """ln of the best radius, by steps downhill from `start` and then a parabola."""
        low, high = self.limits
        at = min(max(low + 4 * _RUNG if math.isnan(start) else start, low), high)
        costs = self._costs(at + _RUNG * np.arange(-1.0, 2))
        way = 1 if costs[2] < costs[0] else -1
        behind, here, ahead = costs[::way]
        while ahead < here - 1e-4 and low <= at + way * _RUNG <= high:
            at += way * _RUNG
            behind, here, ahead = here, ahead, self._costs(np.array([at + way * _RUNG]))[0]
        bend = behind - 2 * here + ahead
        step = min((behind - ahead) / (2 * bend), 1.0) if bend > 0 else float(ahead < here)
        return float(min(max(at + way * step * _RUNG, low), high)), float(here)

    def _costs(self, log_radii: Array) -> Array:
        """For each radius, the mean logarithm of the analysis's error over the forecast's."""
        observer, method = self.cycle.observations.observer, self.method
        own, reach = observer.radii("radius", math.nan), method.localization(self.cycle)
        table = np.zeros((len(self.rows), len(log_radii)))
        for costs, (element, x, y, seen, distances) in zip(table, self.rows, strict=True):
            radii = np.where(np.isnan(own[seen]), np.exp(log_radii)[:, None], own[seen])
            weights = taper(method.taper, distances / radii, 1.0)
            if reach.element_heights is not None:
                weights *= reach.vertical(reach.element_heights[np.array([element])], seen)
            if (used := weights.any(axis=0)).any() and x.any():
                costs[:] = _errors(x, y[used], weights[:, used], method.regulated)
                if method.relies_on_weights:
                    costs += _strain(y[used], weights[:, used])
        return np.asarray(self.comm.allgather(np.nan_to_num(table)).mean(axis=0))


def _spread_over_variability(
    columns: Array, domain: Domain, elements: Indices, patches: list[Indices]
) -> float:
    """The median of the ratio between an element's spread and the members' own within its patch."""
    ratios = [
        columns[row].var() / columns[domain.rows[patch]].var(axis=0).mean()
        for row, patch in zip(domain.rows[elements], patches, strict=True)
        if row >= 0
    ]
    ratios_of_all = domain.comm.allgather(np.array(ratios, float))
    return float(np.sqrt(np.median(np.nan_to_num(ratios_of_all, nan=1.0))))


def _errors(
    x: Array, y: Array, weights: Array, regulated: Callable[[Array, Array], Array]
) -> Array:
    """A row of `weights` for each radius."""
    count, variances = len(x), (y * y).sum(axis=1)
    weights = regulated(weights, variances) / np.maximum(1e-8 * variances, 1)
    if not np.isfinite(variances).all():
        return np.zeros(len(weights))
    inverses = np.linalg.inv(np.eye(count) + (y.T * weights[:, None]) @ y)
    b, left = inverses @ x, (np.trace(inverses, axis1=1, axis2=2) - 1) / (count - 1)
    errors = (b * b).sum(axis=1) / left**2 + ((weights * (b @ y.T)) ** 2).sum(axis=1)
    return np.asarray(np.log(errors / (x @ x)))


def _strain(y: Array, weights: Array) -> Array:
    """A cost that sets in when Snyder's τ² outgrows the logarithm of the ensemble's size."""
    grams = (y.T * weights[:, None]) @ y
    tau_squared = np.trace(grams, axis1=1, axis2=2) + 1.5 * (grams**2).sum(axis=(1, 2))
    return np.asarray(np.log1p((tau_squared / (3 * math.log(y.shape[1]))) ** 2))


def _nearest(cycle: Cycle, elements: Indices, most: int) -> tuple[list[Indices], list[Array]]:
    """For each element, the observations nearest to it, ascending, and how far they are."""
    layout, places = cycle.layout, cycle.observations.observer.network.places
    most, seen, distances = min(most, len(places)), [], []
    for place in layout.places(elements):
        all_of_them = layout.space.distances(place[None], places)[0]
        seen.append(np.sort(np.argpartition(all_of_them, most - 1)[:most]))
        distances.append(all_of_them[seen[-1]])
    return seen, distances


def _draw_elements(cycle: Cycle) -> tuple[Indices, list[Indices]]:
    """Each lies in the tile and the layer of a random observation. All of those come second."""
    layout, tiling = cycle.layout, cycle.domain.tiling
    network, rng = cycle.observations.observer.network, cycle.generator("radius")
    chosen = rng.integers(network.size, size=int(np.clip(tiling.length // 4, 12, 64)))
    read = network.elements[chosen, abs(network.weights[chosen]).argmax(axis=1)]
    patches = []
    for element, tile in zip(read, tiling.tiles_of(read), strict=True):
        items = tiling.items[tiling.bounds[tile] : tiling.bounds[tile + 1]]
        alike = items[layout.split(items)[0] == layout.split(element)[0]]
        patches.append(alike if len(alike) else element[None])
    return np.array([rng.choice(patch) for patch in patches]), patches
