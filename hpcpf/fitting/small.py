"""The bootstrap filter of a small model on one rank, without the engine's stages.

For some hundreds of particles those take several times as long as the model. Whether a fit uses
this depends on its settings alone, so its bits do not depend on the ranks.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import cast

import numpy as np

from hpcpf.cycling.assimilation import Assimilation
from hpcpf.engine.batch import Batch
from hpcpf.errors import DivergenceError, ZeroWeightsError
from hpcpf.filters.proposal.bootstrap import Bootstrap
from hpcpf.fitting.filters import Restartable
from hpcpf.fitting.record import Record
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.elementary import dot, exp, largest
from hpcpf.models.adapter import UserModel
from hpcpf.models.context import Members
from hpcpf.models.dynamics import LONGEST_STATE
from hpcpf.models.priors import Unknowns
from hpcpf.numerics.random import Stream
from hpcpf.numerics.resampling import SCHEMES, ancestors_of
from hpcpf.observations.general import summed
from hpcpf.observations.points import Points, Reports
from hpcpf.settings.experiment import Experiment

#: A larger ensemble is worth spreading over ranks.
_MOST_VALUES = 2**16


def is_small(experiment: Experiment) -> bool:
    """Whether its settings ask for nothing that this filter lacks."""
    design, layout, ensemble = experiment.observations, experiment.layout, experiment.ensemble
    if type(experiment.filter) is not Bootstrap or experiment.prior or ensemble.file:
        return False
    if layout.has_bounds or layout.has_directions or any(design.estimates_errors(False)):
        return False
    if design.asynchronous or design.error_length or any(each.withhold for each in design.each):
        return False
    if design.by_model and len(design.each) > 1:
        return False
    if ensemble.block:
        return ensemble.block >= ensemble.size
    return ensemble.size * layout.state_size <= _MOST_VALUES


class SmallFilter(Restartable):
    def __init__(self, job: Assimilation, record: Record, unknowns: Unknowns) -> None:
        super().__init__(job, record, unknowns)
        self.method, self.particles = (
            cast(Bootstrap, self.base.filter),
            range(job.state.ensemble.size),
        )
        cycles = range(1, self.base.run.cycles + 1)
        self._resets = {0, *(step for cycle in cycles for step in record.reports(cycle))}
        self._reports = [
            _reports_of(self.record.batch(cycle))
            for cycle in cycles
            if self.base.observations.by_model
        ]
        self._floor = self.base.observations.each[0].likelihood_floor

    def start(self, experiment: Experiment, table: Array) -> None:
        super().start(experiment, table)
        ensemble, forecaster = self.job.state.ensemble, self.job.engine.setup.forecaster
        assert forecaster is not None
        self._dynamics, self._feed = forecaster.dynamics, self.job.feed
        self._states, self._weights = ensemble.states, np.ones(ensemble.size)
        self._members = Members(self.particles, table, ensemble.forcing_noise)
        self._rng = Stream(experiment.seed, "resampling").generator()

    @property
    def weights(self) -> Array:
        return self._weights

    @contextmanager
    def stepping(self, walking: bool = False) -> Iterator[None]:
        """The model's own context is then cheap to enter for each of its calls."""
        model = self.job.experiment.model
        labelled = model.labelled if isinstance(model, UserModel) else nullcontext()
        with np.errstate(all="ignore"), labelled:
            yield

    def step(self, number: int) -> float:
        return self._cycle(number)[0]

    def step_with(self, number: int, table: Array) -> tuple[float, Indices]:
        self._members = Members(self.particles, table, self._members.forcing_noise)
        part, ancestors = self._cycle(number)
        return part, np.arange(len(table)) if ancestors is None else ancestors

    def _cycle(self, number: int) -> tuple[float, Indices | None]:
        last = self._feed.end(number)
        self._forecast(range(self._feed.end(number - 1) + 1, last + 1))
        fits, constant = self._log_likelihoods(number, last)
        part, ess, has_failed = _reweight(self._weights, fits, self._states)
        self.has_lost_particles |= has_failed
        if not part > -math.inf:
            time = self.base.time_at(last)
            if has_failed:
                raise DivergenceError(
                    "the states or their likelihoods had turned NaN or overflowed by time "
                    f"{time:g}."
                )
            raise ZeroWeightsError(f"every particle has zero likelihood at time {time:g}.")
        if ess >= self.method.resample_below * len(fits) and not has_failed:
            return part + constant, None
        ancestors = ancestors_of(SCHEMES[self.method.resampling](self._weights, self._rng))
        self._states, self._weights[:] = self._states.take(ancestors, 0), 1.0
        if (noise := self._members.forcing_noise) is not None and noise.size:
            noise[:] = noise.take(ancestors, 0)
        return part + constant, ancestors

    def _forecast(self, steps: range) -> None:
        dynamics, seed, simulate = self._dynamics, self.job.experiment.seed, None
        if dynamics.simulator:
            simulate = dynamics.simulator.stepper(self._members, seed, self._resets)
        if simulate and not dynamics.error:
            for step in steps:
                simulate(self._states, step)
        elif steps:
            passage = dynamics.advance(
                self._states, self.particles, steps, measured=False, simulate=simulate
            )
            self._states[passage.failed_at > 0] = np.nan

    def _log_likelihoods(self, number: int, step: int) -> tuple[Array, float]:
        """Each particle's, and what they all lack."""
        observations, experiment = self._feed.batch(number).observations, self.job.experiment
        if not len(observations.values):
            return np.zeros(len(self.particles)), 0.0
        if not self._reports:
            constant = observations.observer.errors.log_constant
            return observations.log_likelihood(self._states), cast(float, constant)
        model, reports = cast(UserModel, experiment.model), self._reports[number - 1]
        blocks = experiment.contexts.blocks(self._members, step, experiment.seed, "likelihood")
        parts = [
            model.of_observations("log_likelihood", self._states[rows], reports, at)
            for rows, at in blocks
        ]
        terms = parts[0] if len(parts) == 1 else np.vstack(parts)
        return summed(np.logaddexp(terms, math.log(self._floor)) if self._floor else terms), 0.0


def _reports_of(batch: Batch) -> Reports:
    observer = batch.observations.observer
    points = observer.derived("points", lambda: Points(observer.network))
    return Reports(
        points, batch.observations.values, (lambda: batch.variables) if batch.origin else None
    )


@kernel
def _reweight(weights: Array, fits: Array, states: Array) -> tuple[float, float, bool]:
    """Multiply the weights, whose mean is 1 before and after, by exp(`fits`).

    Returns ln of their mean in between, their effective number, and whether a particle has failed.
    """
    count, values = len(weights), states.reshape(-1)
    logs, has_failed = np.empty(count), not dot(values, values) < LONGEST_STATE**2
    for i in range(count):
        has_failed |= not fits[i] < np.inf
        logs[i] = fits[i] if (fits[i] < np.inf) & (weights[i] > 0.0) else -np.inf
    if has_failed:
        for i in range(count):
            if not dot(states[i], states[i]) < LONGEST_STATE**2:
                logs[i] = -np.inf
    best = largest(logs)
    if best == -np.inf:
        return best, 0.0, has_failed
    total = 0.0
    for i in range(count):
        weights[i] *= exp(logs[i] - best) if logs[i] > -np.inf else 0.0
    for i in range(count):
        total += weights[i]
    for i in range(count):
        weights[i] *= count / total
    return best + math.log(total / count), count**2 / dot(weights, weights), has_failed
