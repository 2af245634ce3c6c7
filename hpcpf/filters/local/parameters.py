"""One Kalman update of global parameters, under a filter that analyses the state place by place.

The observations are cut into regions about as wide as the filter's radius. In region b the
innovation is d = G z + E w + ε. Here z holds the parameters in units of their spread, G is the
regression of the predictions on them, and E is the rest of the predictions' spread. All regions
share z, and each has its own w. With S = I + E Eᵀ,

    Î = Σ Gᵀ S⁻¹ G,    s = Σ Gᵀ S⁻¹ d,    z = (1 + Î)⁻¹ s.

So each observation counts once, and one region gives the ETKF.

A small ensemble also finds a G by chance, and neighbouring regions err alike. *Decoys* measure
both: they are random parameters that the model never saw. Only the part I of Î that stands out from
theirs is information, and their s shows by what factor κ its variance exceeds Î. The best gain on s
is then I / (I² + κ Î), and it leaves the variance κ Î / (I² + κ Î).
"""

import math

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.transposition import Decomposition
from hpcpf.filters.cycle import Cycle
from hpcpf.geometry.tiles import Tiling
from hpcpf.kernels.arrays import Array

_DECOYS = 64
#: At least this part of a small Î counts as information, or a parameter that is seen faintly in
#: each cycle would never move.
_LEAST_REAL = 0.2


def update_by_regions(
    prior: Array, departures: Array, radius: float, ensemble: Ensemble, cycle: Cycle
) -> Array:
    """The analysis of `prior`, which has a row for each particle, by the forecast.

    `departures` are `Observations.departures` of this rank's particles.
    """
    count, mean = ensemble.size, prior.mean(axis=0)
    basis, sizes, axes = np.linalg.svd(prior - mean, full_matrices=False)
    rank = int((sizes > 1e-12 * max(sizes[0], 1.0)).sum())
    regions = cycle.observations.observer.derived(
        ("regions", radius), lambda: _regions(ensemble, cycle, radius)
    )
    if not (rank and regions.tiling.count):
        return prior
    basis, columns = basis[:, :rank], regions.to_columns(departures)
    decoys = _decoys(basis, cycle)
    widths = np.cumsum([rank * rank, rank, rank * count, _DECOYS, _DECOYS])
    terms = np.empty((len(regions.slices), widths[-1]))
    for region, rows in enumerate(regions.slices):
        terms[region] = np.concatenate(_evidence(columns[rows], basis, decoys), axis=None)
    total = regions.total(terms, np.arange(len(terms) + 1))
    information, score, pull, chance, luck = np.split(total, widths[:-1])
    seen, directions = np.linalg.eigh(information.reshape(rank, rank))
    gain, variance = _gain_and_variance(seen := seen.clip(1e-300), chance, luck)

    def scaled(factors: Array) -> Array:
        return np.asarray(directions * factors @ directions.T)

    turned = basis.T + scaled((1 + seen) ** -0.5) @ pull.reshape(rank, count)
    left, _, right = np.linalg.svd(turned, full_matrices=False)
    shift = scaled(gain) @ score / math.sqrt(count - 1)
    rows = shift[:, None] + scaled(np.sqrt(variance)) @ left @ right
    if rotation := cycle.applied_rotation:
        rotation.apply(rows, np.ones(rank))
    return np.asarray(mean + rows.T * sizes[:rank] @ axes[:rank])


def _gain_and_variance(seen: Array, chance: Array, luck: Array) -> tuple[Array, Array]:
    """`chance` and `luck` are the decoys' Î and s. Within their scatter, Î counts for little."""
    beyond = (seen - chance.mean()).clip(1e-150)
    real = beyond - chance.var() / beyond
    real = np.maximum(real, _LEAST_REAL * np.minimum(seen, 1))
    noise = seen * max(1.0, float(luck @ luck) / max(float(chance.sum()), 1e-300))
    return real / (real**2 + noise), noise / (real**2 + noise)


def _decoys(basis: Array, cycle: Cycle) -> Array:
    """Columns of unit length and zero mean, which are uncorrelated with the parameters."""
    decoys = cycle.normal("decoy parameters", range(len(basis)), _DECOYS)
    decoys -= decoys.mean(axis=0)
    decoys -= basis @ (basis.T @ decoys)
    return np.asarray(decoys / np.linalg.norm(decoys, axis=0))


def _evidence(departures: Array, basis: Array, decoys: Array) -> tuple[Array, ...]:
    """One region's terms of Î and s, its pull on each particle, and the decoys' terms of Î and s.

    The pull is how far the region's ETKF turns the parameters' anomalies away from the state's. It
    keeps their covariance in step with the state's own analysis.
    """
    innovation = departures.mean(axis=1)
    spread = (innovation[:, None] - departures) / math.sqrt(len(basis) - 1)
    left, sizes, right = np.linalg.svd(spread, full_matrices=False)
    # The ETKF's mean weights, and the part of each direction's variance that it removes
    weights = (sizes / (1 + sizes**2) * (innovation @ left)) @ right
    removed, own = sizes**2 / (1 + sizes**2), right @ basis
    shares, axes = np.linalg.eigh(own.T * removed @ own)
    gains = 1 / (1 - shares).clip(1e-15)
    turned = basis.T + own.T * ((1 + sizes**2) ** -0.5 - 1) @ right
    pull = np.linalg.solve(turned @ basis, turned) - basis.T
    theirs = removed @ (right @ decoys) ** 2
    rest = (1 - theirs).clip(1e-15)
    return (
        axes * (shares * gains) @ axes.T,
        axes * gains @ axes.T @ (weights @ basis),
        axes * np.sqrt(gains) @ axes.T @ pull,
        theirs / rest,
        weights @ decoys / rest,
    )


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
    return Decomposition(ensemble.comm, ensemble.partition, tiling)
