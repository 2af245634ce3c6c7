"""The stage for a filter whose `radius`, `vertical_radius` or `inflation` is "auto"."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hpcpf.engine.stage import Analysis, Stage
from hpcpf.filters.resampling import resample
from hpcpf.filters.tuning.first_spread import narrow_first_ensemble
from hpcpf.filters.tuning.inflation import Estimate, TaperedSums
from hpcpf.filters.tuning.radius import estimate_radii
from hpcpf.filters.tuning.survey import Survey, survey
from hpcpf.filters.tuning.widening import Inflation, scale
from hpcpf.observations.batch import Observations
from hpcpf.observations.status import Status


class Tuning(Stage[Inflation | None]):
    """Estimates what is "auto", inflates, and hands on a filter that has numbers in their place."""

    def applies(self, analysis: Analysis) -> bool:
        return len(analysis.cycle.observations) > 0

    @np.errstate(all="ignore")
    def before(self, analysis: Analysis) -> tuple[Analysis, Inflation | None]:
        analysis, inflation = tuned(analysis)
        if inflation is not None:
            scale(analysis.ensemble.columns_to_change(analysis.cycle.domain), inflation.log_factors)
        return analysis, inflation

    @np.errstate(all="ignore")
    def after(self, analysis: Analysis, result: Inflation | None) -> None:
        if result is not None:
            ensemble, cycle = analysis.ensemble, analysis.cycle
            changes = result.take_back(ensemble.pieces(cycle.domain), ensemble.weights, cycle)
            scale(ensemble.columns_to_change(cycle.domain), changes)
            result.record(cycle)


def tuned(analysis: Analysis) -> tuple[Analysis, Inflation | None]:
    """With numbers in place of "auto". An estimated inflation is left for the caller to apply."""
    ensemble, cycle, estimated = analysis.ensemble, analysis.cycle, analysis.method.estimated
    method: Any = analysis.method
    if not ensemble.equally_weighted:
        resample(ensemble, cycle)
    found = survey(ensemble, cycle)
    if "inflation" in estimated and narrow_first_ensemble(found, ensemble, cycle):
        found = survey(ensemble, cycle)
    estimate = None
    if "inflation" in estimated:
        estimate = Estimate(_without_bias(analysis) or found, method.inflation, cycle)
    if {"radius", "vertical_radius"} & set(estimated):
        jump = estimate.jump if estimate else 0.0
        cycle.scores |= (radii := estimate_radii(found, method, jump, ensemble, cycle))
        method = replace(method, **radii)
    if estimate is None:
        return replace(analysis, method=method), None
    radius = getattr(method, "radius", math.inf)
    sums = TaperedSums(
        radius=radius,
        block=cycle.layout.points_within(radius / 3),
        vertical_radius=getattr(method, "vertical_radius", math.inf),
    )
    inflation = Inflation.limited(estimate.at_elements(sums, ensemble), ensemble, cycle)
    if cycle.window:  # whose reruns then treat the inflation as they do model error
        cycle = replace(cycle, window=replace(cycle.window, repeats_forecast=False))
    return replace(analysis, cycle=cycle, method=replace(method, inflation=1.0)), inflation


def _without_bias(analysis: Analysis) -> Survey | None:
    """A bias that counts as error weighs more than its size, and would hide a lack of spread."""
    errors, screened, cycle = analysis.findings.errors, analysis.findings.screened, analysis.cycle
    if not (errors and errors.centred and screened):
        return None
    values, std = (each[screened.status == Status.USED] for each in errors.centred)
    observer = cycle.observations.observer
    centred = Observations(observer.with_errors(observer.errors.with_std(std)), values)
    return survey(analysis.ensemble, replace(cycle, observations=centred))
