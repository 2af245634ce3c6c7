"""One Kalman update of global parameters, under a filter that analyses the state place by place.

The observations are cut into regions about as wide as the filter's radius. In region b the
innovation is d = G z + E w + ε. Here z holds the parameters in units of their spread, G is the
regression of the predictions on them, and E is the rest of the predictions' spread. All regions
share z, and each has its own w. With S = I + E Eᵀ,

    Î = Σ Gᵀ S⁻¹ G,    s = Σ Gᵀ S⁻¹ d,    z = (1 + Î)⁻¹ s.

So each observation counts once. One region gives the ETKF.

A small ensemble finds a G by chance, which adds to Î as much as a column of E would: ν. Only the
rest, I = Î − ν, is information. The best gain on s is then I / (I² + Î), and it leaves the variance
Î / (I² + Î).
"""

import math

import numpy as np

from hpcpf.filters.base import Cycle
from hpcpf.geometry.tiles import Tiling
from hpcpf.kernels.arrays import Array
from hpcpf.parallel.ensemble import Ensemble
from hpcpf.parallel.transposition import Decomposition

#: At least this part of a small Î counts as information. ν is only what chance adds on average, and
#: with none left a parameter that is seen faintly in each cycle would never move.
_LEAST_REAL = 0.2


def departures_of(ensemble: Ensemble, cycle: Cycle) -> Array:
    """R^(−½) (y − h(x)) of this rank's particles."""
    observations = cycle.observations
    return ensemble.evaluate(
        lambda states: observations.observer.errors.whiten(observations.innovations(states))
    )


def update_by_regions(
    prior: Array, departures: Array, radius: float, ensemble: Ensemble, cycle: Cycle
) -> Array:
    """The analysis of `prior`, which has a row for each particle, by the forecast's departures."""
    count, mean = ensemble.size, prior.mean(axis=0)
    basis, sizes, axes = np.linalg.svd(prior - mean, full_matrices=False)
    rank = int((sizes > 1e-12 * max(sizes[0], 1.0)).sum())
    regions = cycle.observations.observer.derived(
        ("regions", radius), lambda: _regions(ensemble, cycle, radius)
    )
    if not (rank and regions.tiling.count):
        return prior
    basis, columns = basis[:, :rank], regions.to_columns(departures)
    terms = np.empty((len(regions.slices), rank, rank + 2 + count))
    for region, rows in enumerate(regions.slices):
        terms[region] = _evidence(columns[rows], basis)
    width = terms.shape[1] * terms.shape[2]
    total = regions.total(terms.reshape(-1, width), np.arange(len(terms) + 1)).reshape(rank, -1)
    seen, directions = np.linalg.eigh(total[:, :rank])
    seen, score, pull = seen.clip(1e-300), total[:, rank], total[:, -count:]
    chance = total[0, rank + 1]
    real = np.maximum(seen - chance, _LEAST_REAL * np.minimum(seen, 1))
    gain, variance = real / (real**2 + seen), seen / (real**2 + seen)

    def scaled(factors: Array) -> Array:
        return np.asarray(directions * factors @ directions.T)

    left, _, right = np.linalg.svd(basis.T + scaled((1 + seen) ** -0.5) @ pull, full_matrices=False)
    shift = scaled(gain) @ score / math.sqrt(count - 1)
    rows = shift[:, None] + scaled(np.sqrt(variance)) @ left @ right
    if rotation := cycle.made("rotation"):
        rotation.apply(rows, np.ones(rank))
    return np.asarray(mean + rows.T * sizes[:rank] @ axes[:rank])


def _evidence(departures: Array, basis: Array) -> Array:
    """One region's terms of Î, s and ν side by side, and then its pull on each particle.

    The pull is how far the region's ETKF turns the parameters' anomalies away from the state's. It
    keeps their covariance in step with the state's own analysis.
    """
    count, rank = basis.shape
    innovation = departures.mean(axis=1)
    spread = (innovation[:, None] - departures) / math.sqrt(count - 1)
    slopes = spread @ basis
    left, sizes, _ = np.linalg.svd(spread - slopes @ basis.T, full_matrices=False)
    fitted = sizes**2 / (1 + sizes**2)
    solved = slopes - left * fitted @ (left.T @ slopes)
    freedom = count - 1 - rank
    chance = fitted.sum() / max(freedom - fitted.sum(), 1e-3)
    _, sizes, right = np.linalg.svd(spread, full_matrices=False)
    turned = basis.T + basis.T @ right.T * ((1 + sizes**2) ** -0.5 - 1) @ right
    pull = np.linalg.solve(turned @ basis, turned) - basis.T
    information = solved.T @ slopes
    values, axes = np.linalg.eigh(information)
    pull = axes * np.sqrt(1 + values.clip(0)) @ axes.T @ pull
    return np.column_stack([information, solved.T @ innovation, np.full(rank, chance), pull])


def _regions(ensemble: Ensemble, cycle: Cycle, radius: float) -> Decomposition:
    """The observations of a set that has `updates` are in none."""
    observer = cycle.observations.observer
    network, items = observer.network, np.arange(len(cycle.observations))
    if observer.scopes:
        items = items[np.array([not s.updates for s in observer.scopes])[network.stencils.sets]]
    leaders = np.zeros(len(items), np.int64)
    if radius < math.inf and len(items):
        leaders = cycle.layout.space.clusters(network.places[items], radius / 2)
    bounds = np.append(0, np.unique(leaders, return_counts=True)[1].cumsum())
    tiling = Tiling(items[np.argsort(leaders, kind="stable")], bounds, network.size)
    return Decomposition(ensemble.comm, ensemble.size, tiling)
