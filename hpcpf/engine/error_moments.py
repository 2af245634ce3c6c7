"""The variance of errors that depend on the state, for Kalman filters, screening and the scores."""

from dataclasses import replace
from typing import cast

import numpy as np

from hpcpf.diagnostics.scores import predicted_moments
from hpcpf.engine.batch import Batch
from hpcpf.engine.stage import Analysis, Stage
from hpcpf.observations.batch import Observations
from hpcpf.observations.general import GeneralErrors


class ErrorMoments(Stage[None]):
    """Takes its mean over the forecast, which makes a Kalman filter's the best linear estimate."""

    phase = "scores"

    def applies(self, analysis: Analysis) -> bool:
        return len(analysis.batch.observations) > 0

    def before(self, analysis: Analysis) -> tuple[Analysis, None]:
        batch, cycle = analysis.batch, analysis.cycle
        observer, given = batch.observations.observer, batch.observations.values
        mean, variance = predicted_moments(analysis.ensemble, observer, cycle.domain).T
        errors, values = cast(GeneralErrors, observer.errors).matched(given, mean, variance)
        matched = Observations(observer.with_errors(errors), values)
        cycle = replace(cycle, observations=matched.subset(~batch.withheld))
        return replace(analysis, batch=batch.with_observations(matched), cycle=cycle), None


def with_variances_at_values(batch: Batch) -> Batch:
    """For a proposal that steers towards the observations before there is a forecast."""
    observer, values = batch.observations.observer, batch.observations.values
    errors = cast(GeneralErrors, observer.errors)
    laws = [(max(law.limit, 1.0) if law.is_count else law.limit) for law in errors.laws]
    means = np.maximum(values, np.array(laws)[errors.sets])
    std = np.sqrt(errors.variances(values, means, np.zeros(len(values))))
    observations = Observations(observer.with_errors(errors.with_std(std)), values)
    return batch.with_observations(observations)
