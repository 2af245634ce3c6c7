"""The evidence: the density of a cycle's observations, given all that came before."""

import math
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from hpcpf.engine.stage import Analysis, Stage
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.products import cross_product
from hpcpf.ensemble.transposition import Decomposition, Domain, Transposition
from hpcpf.errors import DivergenceError, ZeroWeightsError
from hpcpf.filters.base import Filter
from hpcpf.filters.columns import inflate
from hpcpf.filters.traits import Trait, is_built_in
from hpcpf.filters.transform.base import whole_shares
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.elementary import dot, exp, largest
from hpcpf.numerics import gaussian
from hpcpf.numerics.weights import unbiasing_factor
from hpcpf.observations.batch import Observations, Observer
from hpcpf.observations.general import GeneralErrors
from hpcpf.observations.likelihood import IMPOSSIBLE, Likelihood
from hpcpf.observations.options import ObservationOptions
from hpcpf.observations.shares import Shares, TileShares, log_likelihoods, own_shares, share_out
from hpcpf.observations.status import Status
from hpcpf.parallel.holding import rows_by_rank


class Estimate(Enum):
    """The texts go into the summary. A *block* has the observations at one place."""

    WEIGHTS = "weights"
    GAUSSIAN = "Gaussian"
    WEIGHTS_BY_BLOCKS = "weights by blocks"
    GAUSSIAN_BY_BLOCKS = "Gaussian by blocks"

    @classmethod
    def of(cls, method: Filter, options: ObservationOptions) -> "Estimate | None":
        traits = method.traits
        if not is_built_in(type(method)):
            return None
        if Trait.EXACT_WEIGHTS in traits:
            return cls.WEIGHTS
        if Trait.OWN_MOMENTS in traits:
            return cls.GAUSSIAN
        if Trait.ON_TILES | Trait.MIXES not in traits or Trait.NATIVE_STATE in traits:
            return None
        by_moments = Trait.KALMAN in traits or options.are_gaussian or options.by_model
        is_global = Trait.ONE_TRANSFORM in traits and not options.scopes
        if by_moments and Trait.WEIGHS not in traits:
            return cls.GAUSSIAN if is_global else cls.GAUSSIAN_BY_BLOCKS
        return cls.WEIGHTS if is_global else cls.WEIGHTS_BY_BLOCKS


class LogEvidence(Stage[float | None]):
    """Records the cycle's part, unless a determinant in it would cost too much.

    An exact particle filter has it in its weights. For the others it comes from the forecast.
    """

    phase = "scores"

    def __init__(self, estimate: Estimate, method: Filter) -> None:
        self.estimate = estimate
        self._in_weights = Trait.EXACT_WEIGHTS in method.traits
        self._own = Trait.OWN_MOMENTS in method.traits

    def before(self, analysis: Analysis) -> tuple[Analysis, float | None]:
        if not len(analysis.cycle.observations):
            return analysis, 0.0
        if analysis.findings.errors:  # which have been fitted to these very observations
            is_plain = analysis.batch.observations.observer.errors.independent
            if self._in_weights or self._own or not is_plain:
                return analysis, None
            return analysis, self._of_forecast(_with_stated_errors(analysis))
        if self._in_weights:
            return analysis, analysis.method.log_constant(analysis.cycle)
        return analysis, None if self._own else self._of_forecast(analysis)

    def after(self, analysis: Analysis, result: float | None) -> None:
        if result is not None:
            weighed = self.estimate in (Estimate.WEIGHTS, Estimate.WEIGHTS_BY_BLOCKS)
            mass = analysis.ensemble.log_mass if weighed else 0.0
            analysis.cycle.scores["log_evidence"] = result + mass

    @np.errstate(all="ignore")
    def _of_forecast(self, analysis: Analysis) -> float | None:
        of_correlation = analysis.cycle.observations.observer.errors.log_determinant
        if of_correlation is None or (of_whitening := analysis.findings.log_whitening) is None:
            return None
        if self.estimate is Estimate.WEIGHTS:
            part = _weighed(analysis)
        elif self.estimate is Estimate.GAUSSIAN:
            part = _gaussian(analysis)
        else:
            part = _by_blocks(analysis, self.estimate is Estimate.GAUSSIAN_BY_BLOCKS)
        return part + of_whitening - 0.5 * of_correlation


def _with_stated_errors(analysis: Analysis) -> Analysis:
    assert analysis.findings.screened is not None
    cycle, used = analysis.cycle, analysis.findings.screened.status == Status.USED
    given, observer = analysis.batch.observations, cycle.observations.observer
    errors = observer.errors.with_std(given.observer.errors.std[used])
    stated = Observations(observer.with_errors(errors), given.values[used])
    return replace(analysis, cycle=replace(cycle, observations=stated).afresh())


def _weighed(analysis: Analysis) -> float:
    ensemble, observations = analysis.ensemble, analysis.cycle.observations
    fits = np.maximum(log_likelihoods(ensemble, observations, analysis.cycle.domain), IMPOSSIBLE)
    part = _log_means(fits[None], np.arange(2), ensemble.log_weights)[0]
    _require_possible(part, observations.observer.errors)
    return float(part + observations.observer.errors.constants().sum())


def _gaussian(analysis: Analysis) -> float:
    ensemble, cycle = analysis.ensemble, analysis.cycle
    moves = whole_shares(ensemble, cycle, len(cycle.observations))
    spread, innovation = _moments(analysis, Shares(moves, cycle.domain))
    if isinstance(moves, Decomposition):
        both = np.column_stack([spread, innovation])
        matrix = cross_product(moves, both, both)
    else:
        matrix = spread @ spread.T
    if not np.isfinite(matrix).all():  # which the filter will say
        return math.nan
    if isinstance(moves, Decomposition):
        part = gaussian.log_density_among_members(matrix)
    else:
        part = gaussian.log_density_among_observations(matrix, innovation)
    return part + float(_gaussian_constants(cycle.observations.observer.errors, slice(None)).sum())


def _by_blocks(analysis: Analysis, is_gaussian: bool) -> float:
    """The blocks depend on no option of the filter's, so that its options can be compared."""
    ensemble, domain, observer = (
        analysis.ensemble,
        analysis.cycle.domain,
        analysis.cycle.observations.observer,
    )
    blocks = observer.derived("blocks", lambda: _Blocks.of(observer, domain))
    own, items, order = (
        blocks.shares.of(analysis.cycle.observations),
        blocks.shares.items,
        blocks.order,
    )
    if is_gaussian:
        spread, innovation = _moments(analysis, blocks.shares)
        parts = gaussian.log_densities_of_blocks(spread[order], innovation[order], blocks.bounds)
        constants = _gaussian_constants(own.observer.errors, items)
    else:
        terms = own.terms(blocks.shares.departures(ensemble, own), items)
        parts = _log_means(terms[order], blocks.bounds, ensemble.log_weights)
        constants = own.observer.errors.constants(items)
    if len(parts):
        parts += np.add.reduceat(constants[order], blocks.bounds[:-1])
    total = float(domain.total(parts[:, None], blocks.by_tile)[0])
    if not is_gaussian:
        _require_possible(total, observer.errors)
    return total


def _moments(analysis: Analysis, shares: Shares) -> tuple[Array, Array]:
    """The scaled anomalies Y of the inflated forecast's departures, and their mean."""
    ensemble, factor = analysis.ensemble, getattr(analysis.method, "inflation", 1.0)
    factor = 1.0 if "inflation" in analysis.method.estimated else factor
    own = shares.of(analysis.cycle.observations)
    departures = shares.departures(ensemble, own, lambda columns: inflate(columns, factor))
    weights = ensemble.weights
    mean = _centre(departures, weights, np.sqrt(weights * unbiasing_factor(weights)))
    return departures, mean


def _gaussian_constants(errors: Likelihood, items: Indices | slice) -> Array:
    constants = Likelihood.whitened_constant - np.log(errors.std[items])
    if isinstance(errors, GeneralErrors):
        constants += errors.corrections[items]
    return np.asarray(constants)


def _require_possible(log_density: float, errors: Likelihood) -> None:
    if log_density < 0.5 * IMPOSSIBLE and not errors.additive:
        raise ZeroWeightsError("every particle's weight is zero.")


@dataclass(frozen=True)
class _Blocks:
    shares: Shares
    #: this rank's share, tile by tile and place by place
    order: Indices
    #: where the blocks start and end in that order, and the tiles among the blocks
    bounds: Indices
    by_tile: Indices

    @classmethod
    def of(cls, observer: Observer, domain: Domain) -> "_Blocks":
        comm = domain.comm
        wanted = rows_by_rank(domain.owners(observer.network.elements[:, 0]), comm.size)
        if observer.holding.is_divided:
            shares = share_out(observer, domain, wanted)
        else:
            shares = TileShares(Transposition(comm, domain.particles, wanted), domain)
        network = shares.observer(observer).network
        tiles = domain.tiling.tiles_of(network.elements[shares.items, 0])
        keys = np.column_stack([network.places[shares.items], tiles])
        order = np.lexsort(keys.T)
        is_first = np.diff(keys[order], axis=0, prepend=np.nan).any(axis=1)
        starts = np.flatnonzero(is_first)
        by_tile = np.append(np.searchsorted(tiles[order[starts]], domain.tiles), len(starts))
        return cls(shares, order, np.append(starts, len(order)), by_tile)


def explained(error: ZeroWeightsError, analysis: Analysis, time: float | None) -> DivergenceError:
    """Names the observation that no particle can have given. All ranks call this together."""
    observations, batch = analysis.cycle.observations, analysis.batch
    if observations.observer.errors.additive or not len(observations):
        return DivergenceError(str(error))
    shares = own_shares(observations.observer, analysis.cycle.domain)
    with np.errstate(all="ignore"):
        terms = observations.terms(shares.departures(analysis.ensemble, observations), shares.items)
    chances = shares.collect(_possible(terms, analysis.ensemble)[:, None])[:, 0]
    assert analysis.findings.screened is not None
    row = np.flatnonzero(analysis.findings.screened.status == Status.USED)[chances.argmin()]
    what = f"observation {row + 1} of the twin"
    if batch.origin:
        table, number = batch.origin[0], batch.origin[1][row]
        what = (
            f"{batch.variables[row]} = {table.columns['value'][number]:g} ({table.where(number)})"
        )
    when = "" if time is None else f" at time {time:g} (cycle {analysis.cycle.number})"
    others = " together with the others" if chances.min() else ""
    return DivergenceError(
        f"every particle has zero likelihood{when}: "
        f"none can give {what}{others}. Check that value and the model, use more particles, or "
        "set observations.likelihood_floor, as in 1e-18."
    )


def _possible(terms: Array, ensemble: Ensemble) -> Array:
    """For each observation, how many particles with any weight can have given it."""
    return ((terms > 0.5 * IMPOSSIBLE) & (ensemble.weights > 0)).sum(axis=1).astype(float)


@kernel
def _centre(rows: Array, weights: Array, scales: Array) -> Array:
    """Take its mean from each row and scale it, in place. Returns the means."""
    means = np.empty(len(rows))
    for j in range(len(rows)):
        means[j] = mean = dot(rows[j], weights)
        for i in range(len(weights)):
            rows[j, i] = (rows[j, i] - mean) * scales[i]
    return means


@kernel
def _log_means(terms: Array, bounds: Indices, log_weights: Array) -> Array:
    """For each run of rows, ln of the particles' mean likelihood."""
    means, sums = np.empty(len(bounds) - 1), np.empty(len(log_weights))
    ones = np.ones(len(sums))
    for block in range(len(means)):
        sums[:] = log_weights
        for j in range(bounds[block], bounds[block + 1]):
            for i in range(len(sums)):
                sums[i] += terms[j, i]
        best = largest(sums)
        for i in range(len(sums)):
            sums[i] = exp(sums[i] - best)
        means[block] = best + math.log(dot(sums, ones))
    return means
