"""The analysis of a model's parameters, in the way that suits the filter.

- A filter that weighs whole particles takes their parameters along. Copies are then parted by the
  kernel of Liu and West (2001), which keeps the mean and the covariance.
- A global transform gets them as further elements of the state.
- A filter that runs the model again updates them itself, between its runs.
- Under any other filter they get one Kalman update from all observations (`local/parameters.py`).

All of it works on `Parameters.standardised` values, whose first spread is 1.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.base import Filter
from hpcpf.filters.columns import ColumnFilter
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.local.localized import OptionallyLocal
from hpcpf.filters.local.neighbours import Tapered
from hpcpf.filters.local.parameters import update_by_regions
from hpcpf.filters.resampling import ResamplingFilter, resample
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.points import Stations
from hpcpf.kernels.arrays import Array
from hpcpf.models.parameters import Parameters
from hpcpf.numerics.weights import unbiasing_factor
from hpcpf.observations.batch import Observer

#: In the state they are this small, so that they add nothing to the distances between particles.
_TINY = 2.0**-80
#: The part of a copy's spread that is drawn anew.
_BANDWIDTH = 0.3


def analyse_with_parameters(
    method: Filter,
    parameters: Parameters,
    ensemble: Ensemble,
    cycle: Cycle,
    analyse: Callable[[], None],
) -> None:
    """`analyse` is the state's analysis by `method`."""
    if not parameters or type(method) is Filter:
        analyse()
    elif cycle.window:
        cycle.parameters = parameters
        analyse()
        if rotation := cycle.made("rotation"):
            rows = parameters.standardised(ensemble.parameters).T.copy()
            rotation.apply(rows, np.ones(len(rows)))
            _adopt(parameters, rows.T, ensemble)
    elif not method.mixes_particles:
        _along_with_the_particles(method, parameters, ensemble, cycle, analyse)
    else:
        if not ensemble.equally_weighted:
            resample(ensemble, cycle)
        prior = parameters.standardised(ensemble.parameters)
        if _is_global_transform(method, cycle):
            analysis = _in_the_state(prior, ensemble, cycle, analyse)
            # Inflation must not widen for ever a parameter that the observations say nothing of.
            analysis = _with_spread(analysis, ensemble.weights, 0, prior.std(0, ddof=1).clip(1))
        else:
            departures = ensemble.evaluate(cycle.observations.departures)
            analyse()
            radius = cycle.scores.get("radius", getattr(method, "radius", math.inf))
            analysis = update_by_regions(prior, departures, radius, ensemble, cycle)
            # A state that gets its spread back would else seem to depend on them more than it does.
            relaxed = max(getattr(method, "rtps", 0), getattr(method, "rtpp", 0))
            before, after = prior.std(0, ddof=1), analysis.std(0, ddof=1)
            wanted = after + relaxed * (before - after)
            analysis = _with_spread(analysis, np.full(len(prior), 1 / len(prior)), wanted, np.inf)
        _adopt(parameters, analysis, ensemble)


def keep_spread_alive(parameters: Parameters, ensemble: Ensemble, cycle: Cycle) -> None:
    """Once in each cycle: add the `drift`, and raise the spread to `min_spread`."""
    values, weights = parameters.standardised(ensemble.parameters), ensemble.weights
    drift, least = parameters.column("drift"), parameters.column("min_spread")
    spread = moments(values, weights)[1]
    if ensemble.size < 2 or not (drift.any() or (spread < least).any()):
        return
    noise = cycle.normal("parameter drift", range(ensemble.size), len(parameters))
    noise -= weights @ noise
    # A spread that has collapsed has no shape left to stretch.
    values += noise * np.hypot(drift, least * (spread < least / 2))
    if unbiasing_factor(weights):
        values = _with_spread(values, weights, least, np.inf)
    _adopt(parameters, values, ensemble)


def moments(table: Array, weights: Array) -> tuple[Array, Array]:
    """Each column's mean and unbiased standard deviation."""
    mean = weights @ table
    return mean, np.sqrt(unbiasing_factor(weights) * weights @ (table - mean) ** 2)


def _adopt(parameters: Parameters, standardised: Array, ensemble: Ensemble) -> None:
    """The root's arithmetic holds for every rank."""
    ensemble.parameters = ensemble.comm.broadcast(parameters.restored(standardised))


def _with_spread(table: Array, weights: Array, least: Array | float, most: Array | float) -> Array:
    mean, spread = moments(table, weights)
    factors = np.clip(spread, least, most) / np.where(spread > 0, spread, np.inf)
    return np.asarray(mean + factors * (table - mean))


def _along_with_the_particles(
    method: Filter,
    parameters: Parameters,
    ensemble: Ensemble,
    cycle: Cycle,
    analyse: Callable[[], None],
) -> None:
    before, weights = ensemble.parameters, ensemble.weights
    analyse()
    if ensemble.parameters is before:
        if ensemble.weights is weights and not isinstance(method, ResamplingFilter):
            cycle.warnings.append(
                "the filter neither weighs nor copies particles, so the parameters learn nothing. "
                "If it mixes them, set `mixes_particles = True` in its class"
            )
        return
    values = parameters.standardised(ensemble.parameters)
    mean = ensemble.weights @ values
    scaled = np.sqrt(ensemble.weights * unbiasing_factor(ensemble.weights))[:, None]
    _, sizes, axes = np.linalg.svd(scaled * (values - mean), full_matrices=False)
    noise = cycle.normal("parameter kernel", range(ensemble.size), len(sizes)) * sizes @ axes
    noise -= ensemble.weights @ noise
    parted = mean + math.sqrt(1 - _BANDWIDTH**2) * (values - mean) + _BANDWIDTH * noise
    _adopt(parameters, parted, ensemble)


def _is_global_transform(method: Filter, cycle: Cycle) -> bool:
    if cycle.observations.observer.operator.sample:  # it must see the model's own states
        return False
    if isinstance(method, OptionallyLocal):
        return "radius" not in method.estimated and method.is_global(cycle)
    return isinstance(method, ColumnFilter) and not isinstance(method, Tapered)


def _in_the_state(
    prior: Array, ensemble: Ensemble, cycle: Cycle, analyse: Callable[[], None]
) -> Array:
    observations, layout, mine = cycle.observations, cycle.layout, ensemble.mine
    observer, count = observations.observer, prior.shape[1]

    def lengthened() -> Observer:
        places = layout.places(cycle.domain.tiling.items[[0] * count])
        field = Field("the parameters", Stations(places, layout.space, layout.names), {"": count})
        network = replace(observer.network, layout=Layout([*layout, field]))
        return Observer(network, observer.operator, observer.errors, observer.scopes)

    cycle.observations = replace(observations, observer=observer.derived("longer", lengthened))
    ensemble.states = np.hstack([ensemble.states, _TINY * prior[mine.start : mine.stop]])
    analyse()
    cycle.observations = observations
    ensemble.states, analysis = ensemble.states[:, :-count].copy(), ensemble.states[:, -count:]
    return ensemble.gather(analysis / _TINY)
