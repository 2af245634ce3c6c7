"""The analysis of a model's parameters, by the stage that suits the filter.

All of it works on `Parameters.standardised` values, whose first spread is 1.
"""

import math
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from hpcpf.diagnostics.history import series_of
from hpcpf.engine.extension import extended, own_new_elements, shorten
from hpcpf.engine.parameter_doubts import at_bound, at_floor
from hpcpf.engine.stage import Analysis, Stage
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.transposition import Domain
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.local.parameters import update_by_regions
from hpcpf.filters.resampling import resample
from hpcpf.filters.traits import Trait
from hpcpf.geometry.layout import PARAMETERS, Field
from hpcpf.geometry.stations import Stations
from hpcpf.kernels.arrays import Array
from hpcpf.models.parameters import Parameters
from hpcpf.numerics.liu_west import moments, reflect, shrink_and_part
from hpcpf.numerics.weights import unbiasing_factor
from hpcpf.observations.batch import Observer
from hpcpf.observations.shares import departure_rows

T = TypeVar("T")

#: The part of a copy's spread that is drawn anew.
_BANDWIDTH = 0.3
#: If an analysis takes a larger part of the values past a bound, their reflection is no posterior.
_MUCH_REFLECTED = 0.5


class _OfParameters(Stage[T]):
    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters

    def applies(self, analysis: Analysis) -> bool:
        return len(analysis.cycle.observations) > 0

    def _standardised(self, ensemble: Ensemble) -> Array:
        return self.parameters.standardised(ensemble.parameters)

    def _equally_weighted(self, analysis: Analysis) -> Array:
        """Their standardised values, after a resampling if need be."""
        if not analysis.ensemble.equally_weighted:
            resample(analysis.ensemble, analysis.cycle)
        return self._standardised(analysis.ensemble)

    def _adopt(self, standardised: Array, analysis: Analysis) -> None:
        """The root's arithmetic holds for every rank."""
        ensemble, parameters = analysis.ensemble, self.parameters
        ensemble.parameters = ensemble.comm.broadcast(parameters.restored(standardised))
        if parameters.has_bounds:
            outside = parameters.outside(standardised)
            for name in np.array(list(parameters.each))[outside > _MUCH_REFLECTED]:
                analysis.cycle.warnings.append(at_bound(name, parameters.each[name]))


def updates(parameters: Parameters, traits: Trait) -> list[Stage[Any]]:
    """One of these applies in each cycle that has observations."""
    if Trait.RERUNS in traits:
        return [InWindow(parameters)]
    if Trait.MIXES not in traits:
        return [WithParticles(parameters)]
    return [InState(parameters), ByRegions(parameters)]


def _is_global(analysis: Analysis) -> bool:
    scopes = analysis.cycle.observations.observer.scopes
    return Trait.ONE_TRANSFORM in analysis.method.traits and not scopes


class InWindow(_OfParameters[None]):
    """A filter that runs the model again updates them itself. They follow its last rotation."""

    def after(self, analysis: Analysis, result: None) -> None:
        ensemble, rotation = analysis.ensemble, analysis.cycle.applied_rotation
        if ensemble.comm.anyone(rotation is not None):
            rows = self._standardised(ensemble).T.copy()
            analysis.cycle.rotation().apply(rows, np.ones(len(rows)))
            self._adopt(rows.T, analysis)


class WithParticles(_OfParameters[tuple[int, int]]):
    """A filter that weighs whole particles takes their parameters along.

    Copies are then parted by the kernel of Liu and West (2001), which keeps the mean and the
    covariance.
    """

    def before(self, analysis: Analysis) -> tuple[Analysis, tuple[int, int]]:
        return analysis, (analysis.ensemble.reweightings, analysis.ensemble.copyings)

    def after(self, analysis: Analysis, result: tuple[int, int]) -> None:
        ensemble, cycle, (reweightings, copyings) = analysis.ensemble, analysis.cycle, result
        if ensemble.copyings > copyings:
            self._part_copies(analysis)
        elif (
            ensemble.reweightings == reweightings and Trait.RESAMPLES not in analysis.method.traits
        ):
            cycle.warnings.append(
                "the filter neither weighs nor copies particles, so the parameters learn nothing. "
                "If it mixes them, set `mixes_particles = True` in its class"
            )

    def _part_copies(self, analysis: Analysis) -> None:
        ensemble, cycle, parameters = analysis.ensemble, analysis.cycle, self.parameters
        if not cycle.dynamics.simulator:
            return self._part_along_axes(analysis)
        white = cycle.normal("parameter kernel", range(len(parameters)), ensemble.size)
        if parameters.has_transforms:
            shrink_and_part(
                values := self._standardised(ensemble), ensemble.weights, white, _BANDWIDTH
            )
            return self._adopt(values, analysis)
        # The copying has just made this table, so nothing else holds it.
        shrink_and_part(ensemble.parameters, ensemble.weights, white, _BANDWIDTH)
        if parameters.has_bounds:
            reflect(ensemble.parameters, parameters.minima, parameters.maxima)
        ensemble.comm.broadcast(ensemble.parameters)

    def _part_along_axes(self, analysis: Analysis) -> None:
        """The same with other draws, which are those that the releases give a model with `step`."""
        ensemble, cycle = analysis.ensemble, analysis.cycle
        values = self._standardised(ensemble)
        mean = ensemble.weights @ values
        scaled = np.sqrt(ensemble.weights * unbiasing_factor(ensemble.weights))[:, None]
        _, sizes, axes = np.linalg.svd(scaled * (values - mean), full_matrices=False)
        noise = cycle.normal("parameter kernel", range(ensemble.size), len(sizes)) * sizes @ axes
        noise -= ensemble.weights @ noise
        parted = mean + math.sqrt(1 - _BANDWIDTH**2) * (values - mean) + _BANDWIDTH * noise
        self._adopt(parted, analysis)


class InState(_OfParameters[Array]):
    """A global transform gets them as a further block of the transposed state."""

    def applies(self, analysis: Analysis) -> bool:
        return super().applies(analysis) and _is_global(analysis)

    def before(self, analysis: Analysis) -> tuple[Analysis, Array]:
        prior, cycle = self._equally_weighted(analysis), analysis.cycle
        observer, longer = cycle.observations.observer.derived(
            PARAMETERS, lambda: self._longer(cycle)
        )
        given = cycle.observations.observer
        observer = observer.with_operator(given.operator.within(cycle.layout), given.errors)
        analysis.ensemble.append(longer, prior.T[own_new_elements(longer)])
        return extended(analysis, longer, replace(cycle.observations, observer=observer)), prior

    def after(self, analysis: Analysis, result: Array) -> None:
        ensemble, longer = analysis.ensemble, analysis.cycle.domain
        values, gather = np.empty_like(result), ensemble.comm.allgather
        values[:, gather(own_new_elements(longer))] = gather(
            ensemble.transposed(longer).parameters
        ).T
        shorten(analysis)
        # Inflation must not widen for ever a parameter that the observations say nothing of.
        most = result.std(0, ddof=1).clip(1)
        self._adopt(_with_spread(values, ensemble.weights, 0, most), analysis)

    def _longer(self, cycle: Cycle) -> tuple[Observer, Domain]:
        """They lie at the state's first point, since every element needs a place."""
        observer, layout, count = cycle.observations.observer, cycle.layout, len(self.parameters)

        def domain() -> Domain:
            places = layout.places(cycle.domain.tiling.items[[0] * count])
            field = Field(PARAMETERS, Stations(places, layout.space, layout.names), {"": count})
            return cycle.domain.extended(layout.extended([field]))

        longer = cycle.domain.derived(PARAMETERS, domain)
        network = replace(observer.network, layout=longer.layout)
        return Observer(network, observer.operator, observer.errors), longer


class ByRegions(_OfParameters[tuple[Array, Array]]):
    """Under any other filter they get one Kalman update from all observations."""

    def applies(self, analysis: Analysis) -> bool:
        return super().applies(analysis) and not _is_global(analysis)

    def before(self, analysis: Analysis) -> tuple[Analysis, tuple[Array, Array]]:
        prior, cycle = self._equally_weighted(analysis), analysis.cycle
        return analysis, (
            prior,
            departure_rows(analysis.ensemble, cycle.observations, cycle.domain),
        )

    def after(self, analysis: Analysis, result: tuple[Array, Array]) -> None:
        (prior, departures), method, cycle = result, analysis.method, analysis.cycle
        radius = cycle.scores.get("radius", getattr(method, "radius", math.inf))
        values = update_by_regions(prior, departures, radius, analysis.ensemble, cycle)
        # A state that gets its spread back would else seem to depend on them more than it does.
        relaxed = max(getattr(method, "rtps", 0), getattr(method, "rtpp", 0))
        before, after = prior.std(0, ddof=1), values.std(0, ddof=1)
        wanted, equal = after + relaxed * (before - after), np.full(len(prior), 1 / len(prior))
        self._adopt(_with_spread(values, equal, wanted, np.inf), analysis)


class LiveSpread(_OfParameters[None]):
    """Once in each cycle, adds the `drift`, and raises the spread to `min_spread`."""

    def __init__(self, parameters: Parameters) -> None:
        super().__init__(parameters)
        self._drift, self._least = parameters.column("drift"), parameters.column("min_spread")
        self._drifts = bool(self._drift.any())

    def applies(self, analysis: Analysis) -> bool:
        return analysis.ensemble.size > 1

    def after(self, analysis: Analysis, result: None) -> None:
        ensemble, parameters = analysis.ensemble, self.parameters
        weights, drift, least = ensemble.weights, self._drift, self._least
        if parameters.has_transforms:
            spread = moments(self._standardised(ensemble), weights)[1]
        else:
            spread = moments(ensemble.parameters, weights)[1] / parameters.widths
        if not (self._drifts or (spread < least).any()):
            return
        for name in np.array(list(parameters.each))[(spread < least) & (drift == 0)]:
            analysis.cycle.warnings.append(at_floor(name, parameters.each[name]))
        values = self._standardised(ensemble)
        noise = analysis.cycle.normal("parameter drift", range(ensemble.size), len(parameters))
        noise -= weights @ noise
        # A spread that has collapsed has no shape left to stretch.
        values += noise * np.hypot(drift, least * (spread < least / 2))
        if unbiasing_factor(weights):
            values = _with_spread(values, weights, least, np.inf)
        self._adopt(values, analysis)


class Estimates(Stage[None]):
    """Records each one's mean and spread."""

    phase = "scores"

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters

    def after(self, analysis: Analysis, result: None) -> None:
        for name, parts in estimates(self.parameters, analysis.ensemble).items():
            analysis.cycle.scores |= {series_of(name, part): parts[part] for part in parts}


def estimates(parameters: Parameters, ensemble: Ensemble) -> dict[str, dict[str, float]]:
    both = zip(*moments(ensemble.parameters, ensemble.weights), strict=True)
    return {
        name: {"mean": float(mean), "spread": float(spread)}
        for name, (mean, spread) in zip(parameters.each, both, strict=True)
    }


def _with_spread(table: Array, weights: Array, least: Array | float, most: Array | float) -> Array:
    mean, spread = moments(np.ascontiguousarray(table), weights)
    factors = np.clip(spread, least, most) / np.where(spread > 0, spread, np.inf)
    return np.asarray(mean + factors * (table - mean))
